"""Changing who opens what: each change is one signed manifest."""
