"""Saving and loading: state dicts, and the migrations from older formats."""
