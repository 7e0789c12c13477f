"""`hackey mount`: the vault as an ordinary folder, through FUSE. It has no Python API.

cli, fstab, options   the commands, the helper for `mount`, and what either can ask for
needs, places         what a mount needs, and where it is made
daemon                the life of the serving process
session, wire         the connection to the kernel, and its messages
requests, replies     the kernel's requests, turned into calls on the tree
access                the owners and modes by which the kernel lets users in
closing, misses       which closes commit, and which missing names the kernel may remember
listings, ahead       reading a folder
tree, entries, nodes  what each call means for the vault
subtree               a tree whose top is one class or folder
file, later           an open file, and when its changes are committed
conflicts, folders    other clients' changes
classes               admins' changes
"""
