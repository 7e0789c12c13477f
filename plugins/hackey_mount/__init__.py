"""`hackey mount`: the vault as an ordinary folder, through libfuse 3. It has no Python API.

cli, needs, places    the commands, what they need, and where they mount
daemon                the life of the serving process
requests, closing     the kernel's requests, turned into calls on the tree
session, libfuse      the connection to the kernel
tree, entries, nodes  what each call means for the vault
file, content, later  an open file, its uncommitted changes, and when they are committed
conflicts, folders    other clients' changes
"""
