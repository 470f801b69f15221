"""Advice to the user. Nothing here changes a step."""
