"""The messages on /dev/fuse, as <linux/fuse.h> defines them. They are alike on every processor.

Each layout skips the fields that the mount has no use for.
"""

import stat
from struct import Struct

MAJOR, MINOR, OLDEST_MINOR = 7, 35, 12
SHORT_INIT_BEFORE, SHORT_INIT = 23, 24  # a minor version, and the size of INIT_OUT until then
LARGEST_WRITE = 1 << 20

OPERATIONS = {
    1: "lookup", 2: "forget", 3: "getattr", 4: "setattr", 5: "readlink", 6: "symlink", 8: "mknod",
    9: "mkdir", 10: "unlink", 11: "rmdir", 12: "rename", 13: "link", 14: "open", 15: "read",
    16: "write", 17: "statfs", 18: "release", 20: "fsync", 25: "flush", 27: "opendir",
    28: "readdir", 29: "releasedir", 30: "fsyncdir", 35: "create", 42: "batch_forget",
    44: "readdirplus", 45: "rename2",
}  # fmt: skip
INIT = 26
INVALIDATE, STORE = 2, 4

ASYNC_READ, ATOMIC_O_TRUNC, BIG_WRITES = 1 << 0, 1 << 3, 1 << 5
DO_READDIRPLUS, PARALLEL_DIROPS, MAX_PAGES = 1 << 13, 1 << 18, 1 << 22
SET_MODE, SET_SIZE, SET_MTIME, SET_BY_HANDLE, SET_MTIME_NOW = 1 << 0, 1 << 3, 1 << 5, 1 << 6, 1 << 8
DIRECT_IO, KEEP_CACHE, NO_FLUSH = 1 << 0, 1 << 1, 1 << 5
RENAME_NOREPLACE = 1

REQUEST = Struct("=4x I Q Q 8x I 4x")  # operation, tag, node, calling thread
INIT_IN = Struct("=I I I I")  # major, minor, read-ahead, abilities
NUMBER = Struct("=Q")  # a handle, a folder, or a count of lookups
FORGET_IN = Struct("=Q Q")  # node, lookups
SETATTR_IN = Struct("=I 12x Q 16x q 12x I 4x I")  # which, size, seconds, nanoseconds, mode
MKNOD_IN = Struct("=I 12x")  # mode
MKDIR_IN = Struct("=I 4x")  # mode
RENAME2_IN = Struct("=Q I 4x")  # new folder, flags
OPEN_IN = Struct("=I 4x")  # flags
CREATE_IN = Struct("=I I 8x")  # flags, mode
IO_IN = Struct("=Q Q I 12x I 4x")  # handle, offset, size, flags

REPLY = Struct("=I i Q")  # size, minus an errno or else a notice's kind, tag
# major, minor, read-ahead, abilities, requests in the background and when that is congested,
# largest write, grain of times, pages in a request
INIT_OUT = Struct("=I I I I H H I I H 34x")
OPEN_OUT = Struct("=Q I 4x")  # handle, flags
WRITE_OUT = Struct("=I 4x")  # size
# blocks: all, free and available; files: all and free; block size, longest name, block size
STATFS_OUT = Struct("=Q Q Q Q Q I I I 28x")
INVALIDATE_OUT = Struct("=Q q q")  # node, offset, size
STORE_OUT = Struct("=Q Q I 4x")  # node, offset, size
# node, size, blocks, three times' seconds and their nanoseconds, mode, links, uid, gid, best I/O
ATTRIBUTES = Struct("=Q Q Q 3q 3I I I I I 4x I 4x")
ATTR_OUT = Struct("=Q 8x")  # seconds to keep them; ATTRIBUTES follow
ENTRY_OUT = Struct("=Q 8x Q Q 8x")  # node, seconds to keep its name and its ATTRIBUTES, as above
NO_ENTRY = bytes(ENTRY_OUT.size + ATTRIBUTES.size)
_DIRENT = Struct("=Q Q I I")  # node, next offset, size of the name, type


def dirent(name: bytes, number: int, mode: int, next_offset: int) -> bytes:
    start = _DIRENT.pack(number, next_offset, len(name), stat.S_IFMT(mode) >> 12)
    return start + name + bytes(-len(name) % 8)


def record_size(name: bytes, with_entry: bool) -> int:
    return with_entry * len(NO_ENTRY) + _DIRENT.size + (len(name) + 7 & ~7)


def names(body: memoryview) -> list[bytes]:
    return bytes(body[:-1]).split(b"\0")
