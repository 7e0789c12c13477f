"""libfuse 3's low-level interface (fuse_lowlevel.h), through ctypes.

Its path-based interface cannot give both `fstat` of an unlinked file and an atomic rename over an
open one. mfusepy supplies the layouts that differ between processors and versions of libfuse.
"""

import ctypes
import os
from ctypes import c_char_p, c_double, c_int, c_int64, c_size_t, c_uint, c_uint64, c_void_p
from ctypes.util import find_library
from typing import Any

from .needs import INSTALL_FUSE, lacking

_name = find_library("fuse3")
if _name is None:
    raise lacking(f"libfuse 3 is missing; {INSTALL_FUSE}")
os.environ["FUSE_LIBRARY_PATH"] = _name  # mfusepy would prefer libfuse 2
try:
    import mfusepy
except ImportError:
    raise lacking('mounting needs mfusepy; run `pip install ".[mount]"` in a clone') from None

Stat: Any = mfusepy.c_stat
StatVfs: Any = mfusepy.c_statvfs
FileInfo: Any = mfusepy.fuse_file_info
Connection: Any = mfusepy.fuse_conn_info

SET_MODE, SET_SIZE, SET_MTIME, SET_MTIME_NOW = 1 << 0, 1 << 3, 1 << 5, 1 << 8
CAP_AUTO_INVAL_DATA, CAP_HANDLE_KILLPRIV = 1 << 12, 1 << 20
RENAME_NOREPLACE = 1


class Entry(ctypes.Structure):
    _fields_ = (
        ("ino", c_uint64),
        ("generation", c_uint64),
        ("attr", Stat),
        ("attr_timeout", c_double),
        ("entry_timeout", c_double),
    )


class Arguments(ctypes.Structure):
    _fields_ = (("argc", c_int), ("argv", ctypes.POINTER(c_char_p)), ("allocated", c_int))


_NODE, _NAME, _INFO, _OFFSET = c_uint64, c_char_p, c_void_p, c_int64

# struct fuse_lowlevel_ops, in order: what each callback takes after its first pointer.
CALLBACKS: dict[str, tuple[Any, ...] | None] = {
    "init": (c_void_p,),
    "destroy": None,
    "lookup": (_NODE, _NAME),
    "forget": (_NODE, c_uint64),
    "getattr": (_NODE, _INFO),
    "setattr": (_NODE, c_void_p, c_int, _INFO),
    "readlink": (_NODE,),
    "mknod": (_NODE, _NAME, c_uint, c_uint64),
    "mkdir": (_NODE, _NAME, c_uint),
    "unlink": (_NODE, _NAME),
    "rmdir": (_NODE, _NAME),
    "symlink": (_NAME, _NODE, _NAME),
    "rename": (_NODE, _NAME, _NODE, _NAME, c_uint),
    "link": (_NODE, _NODE, _NAME),
    "open": (_NODE, _INFO),
    "read": (_NODE, c_size_t, _OFFSET, _INFO),
    "write": (_NODE, c_void_p, c_size_t, _OFFSET, _INFO),
    "flush": (_NODE, _INFO),
    "release": (_NODE, _INFO),
    "fsync": (_NODE, c_int, _INFO),
    "opendir": (_NODE, _INFO),
    "readdir": (_NODE, c_size_t, _OFFSET, _INFO),
    "releasedir": (_NODE, _INFO),
    "fsyncdir": (_NODE, c_int, _INFO),
    "statfs": (_NODE,),
    "setxattr": None,  # the kernel asks once, and then refuses these itself
    "getxattr": None,
    "listxattr": None,
    "removexattr": None,
    "access": None,  # default_permissions leaves this to the kernel
    "create": (_NODE, _NAME, c_uint, _INFO),
}

_library = ctypes.CDLL(_name)


def _function(name: str, result: Any, *arguments: Any) -> Any:
    function = getattr(_library, f"fuse_{name}")
    function.restype, function.argtypes = result, arguments
    return function


session_new = _function("session_new", c_void_p, c_void_p, c_void_p, c_size_t, c_void_p)
session_mount = _function("session_mount", c_int, c_void_p, c_char_p)
session_receive = _function("session_receive_buf", c_int, c_void_p, c_void_p)
session_process = _function("session_process_buf", None, c_void_p, c_void_p)
invalidate = _function("lowlevel_notify_inval_inode", c_int, c_void_p, _NODE, _OFFSET, _OFFSET)
reply_none = _function("reply_none", None, c_void_p)
reply_error = _function("reply_err", c_int, c_void_p, c_int)
reply_entry = _function("reply_entry", c_int, c_void_p, ctypes.POINTER(Entry))
reply_create = _function("reply_create", c_int, c_void_p, ctypes.POINTER(Entry), _INFO)
reply_attr = _function("reply_attr", c_int, c_void_p, ctypes.POINTER(Stat), c_double)
reply_readlink = _function("reply_readlink", c_int, c_void_p, c_char_p)
reply_open = _function("reply_open", c_int, c_void_p, _INFO)
reply_write = _function("reply_write", c_int, c_void_p, c_size_t)
reply_buffer = _function("reply_buf", c_int, c_void_p, c_void_p, c_size_t)
reply_statfs = _function("reply_statfs", c_int, c_void_p, ctypes.POINTER(StatVfs))
add_entry = _function(
    "add_direntry", c_size_t, c_void_p, c_void_p, c_size_t, _NAME, ctypes.POINTER(Stat), _OFFSET
)
_context = _function("req_ctx", ctypes.POINTER(c_uint * 3), c_void_p)

_from_memory = ctypes.PYFUNCTYPE(ctypes.py_object, c_void_p, ctypes.c_ssize_t, c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)
_READ_ONLY = 0x100


def view(address: int, size: int) -> memoryview:
    """libfuse's buffer, without a copy. It is valid until the callback returns."""
    memory: memoryview = _from_memory(address, size, _READ_ONLY)
    return memory


def caller(request: int) -> int:
    """The process that made a request."""
    _uid, _gid, pid = _context(request).contents
    return int(pid)
