"""`hackey mount`: the vault as an ordinary folder, through libfuse 3. It has no Python API.

cli, daemon, places   the commands, and the life of the serving process
requests, closing     the kernel's requests, turned into calls on the tree
session, libfuse      the connection to the kernel
tree, nodes           what each call means for the vault
file, spool           an open file and its uncommitted changes
"""
