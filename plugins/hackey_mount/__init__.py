"""`hackey mount`: the vault as an ordinary folder, through libfuse 3. It has no Python API.

Imports point one way: cli, daemon, requests, session and libfuse, tree, file, spool, nodes.
"""
