"""Putting, getting, copying, moving and removing many files."""
