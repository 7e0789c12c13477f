"""Nodes and disks, as the kernel is told of them."""

import os
import stat

from . import wire
from .access import Access
from .nodes import Link, Node

TYPES = {"file": stat.S_IFREG, "directory": stat.S_IFDIR, "symlink": stat.S_IFLNK}
KEPT_FOR = 1
"""Seconds."""
KEPT_MISS = wire.ENTRY_OUT.pack(0, KEPT_FOR, 0).ljust(len(wire.NO_ENTRY), b"\0")

_STATUS_KEPT = wire.ATTR_OUT.pack(KEPT_FOR)
_PREFERRED_IO = 128 << 10
_DISK_BLOCK = 4096
_BOUNDLESS = 1 << 50
_LONGEST_NAME = 255


def _attributes(node: Node, access: Access) -> bytes:
    changed = seconds, nanos = divmod(node.touched_ns or node.mtime_ns, 1_000_000_000)
    if node.kind == "directory":
        changed, node.is_told = divmod(node.changed_ns, 1_000_000_000), True
    mode = access.shared_mode(node) if access.is_shared else node.mode
    return wire.ATTRIBUTES.pack(
        node.number, node.size, (node.size + 511) // 512,
        seconds, seconds, changed[0], nanos, nanos, changed[1],
        TYPES[node.kind] | mode, node.link is not Link.REMOVED, access.uid, access.gid,
        _PREFERRED_IO,
    )  # fmt: skip


def status(node: Node, access: Access) -> bytes:
    return _STATUS_KEPT + _attributes(node, access)


def entry(node: Node, raw_name: bytes, access: Access) -> bytes:
    # The kernel cannot know that a change under one spelling of a name affects the other.
    name_kept = KEPT_FOR if raw_name.isascii() else 0
    return wire.ENTRY_OUT.pack(node.number, name_kept, KEPT_FOR) + _attributes(node, access)


def disk(path: str) -> bytes:
    real = os.statvfs(path)
    counts = real.f_blocks, real.f_bfree, real.f_bavail, real.f_files, real.f_ffree
    return wire.STATFS_OUT.pack(*counts, real.f_frsize, _LONGEST_NAME, real.f_frsize)


def room(capacity: tuple[int, int] | None) -> bytes:
    total, free = (size // _DISK_BLOCK for size in capacity or (_BOUNDLESS, _BOUNDLESS))
    counts = total, free, free, total, free
    return wire.STATFS_OUT.pack(*counts, _DISK_BLOCK, _LONGEST_NAME, _DISK_BLOCK)
