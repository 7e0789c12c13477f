"""Bytes on untrusted storage: back ends, and the header, body and name of each file.

A *key* in this package is a stored path, relative to the vault's root and joined with "/".
A *path* is a tuple of plain names inside one class.
"""
