"""Ciphertext on untrusted storage: one interface, and its back ends. None knows a secret.

A *key* in this package is a stored path, relative to the vault's root and joined with "/".
"""
