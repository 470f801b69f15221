"""Saving and loading: state dicts, the schema of each format, and old pickles."""
