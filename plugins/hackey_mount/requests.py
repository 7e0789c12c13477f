"""The kernel's requests: unpack one, call the tree, and reply exactly once."""

import ctypes
import errno
import itertools
import os
import stat
import threading
import time
import traceback
import unicodedata
from collections.abc import Callable
from typing import Any

from hackey_vault import FileChanged, HackeyFileSystem, UsageError

from . import closing, libfuse
from .libfuse import FileInfo, reply_error
from .nodes import Link, Node, refusal
from .session import Session
from .tree import Tree, log

_KERNEL_KEEPS = 1.0
_TYPES = {"file": stat.S_IFREG, "directory": stat.S_IFDIR, "symlink": stat.S_IFLNK}
_PREFERRED_IO = 128 << 10
_UNKNOWN_NUMBER = 0xFFFFFFFF
_DISK_BLOCK = 4096
_BOUNDLESS = 1 << 50
_READ_ONLY = 0  # all such handles are alike
# From Linux 6.6, a write that bypasses the page cache also clears it for other handles.
_COHERENT_DIRECT_WRITES = (7, 39)
# A program's own business, and not worth a line in the log.
_ORDINARY = {
    errno.ENOENT, errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG, errno.EPERM,
    errno.EINVAL, errno.ENOTEMPTY, errno.ESTALE, errno.EFBIG,
}  # fmt: skip


def _name(raw: bytes) -> str:
    name = raw.decode("utf-8", "surrogateescape")
    return name if name.isascii() else unicodedata.normalize("NFC", name)


def report(subject: str, error: Exception) -> None:
    if isinstance(error, OSError | UsageError):
        reason = getattr(error, "strerror", None) or str(error)
        subject = getattr(error, "filename", None) or subject
        log.error("%s", reason if reason.startswith(subject) else f"{subject}: {reason}")
    else:  # its message might quote content
        where = traceback.extract_tb(error.__traceback__)[-1]
        log.error("%s: %s at %s:%s", subject, type(error).__name__, where.filename, where.lineno)


class Requests:
    def __init__(self, fs: HackeyFileSystem, is_local: bool, session: Session, path: str) -> None:
        self.tree = Tree(fs, is_local, session.alone)
        self.started = threading.Event()
        self.is_closed = False
        self._session = session
        self._mount_point = path
        self._nodes = self.tree.nodes.by_number
        self._owner = os.getuid(), os.getgid()
        self._listings: dict[int, list[tuple[bytes, int, int]]] = {}
        self._last_users: dict[int, int] = {}
        """For each handle that can write, the thread that last did, or else opened it."""
        self._handles = itertools.count(_READ_ONLY + 1)
        self._writes_directly = False

    def handlers(self) -> dict[str, Callable[..., None]]:
        served = (name for name, arguments in libfuse.CALLBACKS.items() if arguments)
        guarded = {name: self._guarded(name) for name in served}
        return {**guarded, "init": self.init, "forget": self.forget}

    def _guarded(self, operation: str) -> Callable[..., None]:
        handler = getattr(self, operation)
        saves = operation in ("flush", "fsync", "release")

        def serve(request: int, *arguments: Any) -> None:
            if self.is_closed:
                reply_error(request, errno.ENOTCONN)
                return
            try:
                handler(request, *arguments)
            except Exception as error:
                code = _errno_of(error)
                try:
                    if saves or code not in _ORDINARY or isinstance(error, FileChanged):
                        node = self._nodes.get(arguments[0])
                        report((node and node.path) or self._mount_point, error)
                finally:
                    reply_error(request, code)

        return serve

    def init(self, _data: int, address: int) -> None:
        connection = libfuse.Connection.from_address(address)
        # Content never changes under an open handle, so reads need not ask about it first.
        connection.want &= ~(libfuse.CAP_AUTO_INVAL_DATA | libfuse.CAP_HANDLE_KILLPRIV)
        protocol = connection.proto_major, connection.proto_minor
        self._writes_directly = protocol >= _COHERENT_DIRECT_WRITES
        self.started.set()

    # Attributes.

    def _fill(self, status: Any, node: Node) -> Any:
        status.st_ino = node.number
        status.st_mode = _TYPES[node.kind] | node.mode
        status.st_nlink = node.link is not Link.REMOVED
        status.st_uid, status.st_gid = self._owner
        status.st_size = node.size
        status.st_blksize = _PREFERRED_IO
        status.st_blocks = (node.size + 511) // 512
        when = divmod(node.touched_ns or node.mtime_ns, 1_000_000_000)
        status.st_atimespec = status.st_mtimespec = status.st_ctimespec = when
        return status

    def _entry(self, node: Node, raw_name: bytes) -> libfuse.Entry:
        entry = libfuse.Entry(node.number)
        self._fill(entry.attr, node)
        entry.attr_timeout = _KERNEL_KEEPS
        # The kernel cannot know that a change under one spelling of a name affects the other.
        entry.entry_timeout = _KERNEL_KEEPS if raw_name.isascii() else 0
        return entry

    def lookup(self, request: int, folder: int, name: bytes) -> None:
        node = self.tree.lookup(self._nodes[folder], _name(name))
        libfuse.reply_entry(request, self._entry(node, name))

    def forget(self, request: int, number: int, lookups: int) -> None:
        self.tree.nodes.forget(number, lookups)
        libfuse.reply_none(request)

    def getattr(self, request: int, number: int, _info: int | None) -> None:
        node = self._nodes[number]
        self.tree.stat(node)
        libfuse.reply_attr(request, self._fill(libfuse.Stat(), node), _KERNEL_KEEPS)

    def setattr(
        self, request: int, number: int, address: int, which: int, info: int | None
    ) -> None:
        """Owners and access times are not stored, and changes to them are ignored."""
        node, wanted = self._nodes[number], libfuse.Stat.from_address(address)
        size = wanted.st_size if which & libfuse.SET_SIZE else None
        mode = stat.S_IMODE(wanted.st_mode) if which & libfuse.SET_MODE else None
        mtime_ns = None
        if which & libfuse.SET_MTIME_NOW:
            mtime_ns = time.time_ns()
        elif which & libfuse.SET_MTIME:
            mtime_ns = wanted.st_mtimespec.tv_sec * 1_000_000_000 + wanted.st_mtimespec.tv_nsec
            mtime_ns = max(1 - (1 << 63), min(mtime_ns, (1 << 63) - 1))
        if size is not None and not info:
            self.tree.truncate_by_name(node, size)
            size = None
        self.tree.set_attributes(node, size, mode, mtime_ns)
        libfuse.reply_attr(request, self._fill(libfuse.Stat(), node), _KERNEL_KEEPS)

    def readlink(self, request: int, number: int) -> None:
        target = self.tree.readlink(self._nodes[number])
        libfuse.reply_readlink(request, target.encode("utf-8", "surrogateescape"))

    def statfs(self, request: int, _number: int) -> None:
        total, free = self.tree.fs.capacity() or (_BOUNDLESS, _BOUNDLESS)
        disk = libfuse.StatVfs(f_bsize=_DISK_BLOCK, f_frsize=_DISK_BLOCK, f_namemax=255)
        disk.f_blocks = disk.f_files = total // _DISK_BLOCK
        disk.f_bfree = disk.f_bavail = disk.f_ffree = disk.f_favail = free // _DISK_BLOCK
        libfuse.reply_statfs(request, disk)

    # A folder's entries.

    def mknod(self, request: int, folder: int, name: bytes, mode: int, _device: int) -> None:
        if not stat.S_ISREG(mode):
            raise refusal(errno.EPERM)
        node = self.tree.mknod(self._nodes[folder], _name(name), stat.S_IMODE(mode))
        libfuse.reply_entry(request, self._entry(node, name))

    def mkdir(self, request: int, folder: int, name: bytes, mode: int) -> None:
        node = self.tree.mkdir(self._nodes[folder], _name(name), stat.S_IMODE(mode))
        libfuse.reply_entry(request, self._entry(node, name))

    def symlink(self, request: int, target: bytes, folder: int, name: bytes) -> None:
        text = target.decode("utf-8", "surrogateescape")
        node = self.tree.symlink(self._nodes[folder], _name(name), text)
        libfuse.reply_entry(request, self._entry(node, name))

    def link(self, _request: int, _number: int, _folder: int, _name: bytes) -> None:
        raise refusal(errno.EPERM)  # a file is bound to one path

    def unlink(self, request: int, folder: int, name: bytes) -> None:
        self.tree.unlink(self._nodes[folder], _name(name))
        reply_error(request, 0)

    def rmdir(self, request: int, folder: int, name: bytes) -> None:
        self.tree.rmdir(self._nodes[folder], _name(name))
        reply_error(request, 0)

    def rename(
        self, request: int, folder: int, name: bytes, new_folder: int, new_name: bytes, flags: int
    ) -> None:
        if flags & ~libfuse.RENAME_NOREPLACE:  # which the kernel has just checked
            raise refusal(errno.EINVAL)
        self.tree.rename(self._nodes[folder], _name(name), self._nodes[new_folder], _name(new_name))
        reply_error(request, 0)

    def opendir(self, request: int, _number: int, info: int) -> None:
        FileInfo.from_address(info).fh = next(self._handles)
        libfuse.reply_open(request, info)

    def readdir(self, request: int, number: int, size: int, offset: int, info: int) -> None:
        handle = FileInfo.from_address(info).fh
        if not offset or handle not in self._listings:
            self._listings[handle] = self._listing(self._nodes[number])
        listing, status = self._listings[handle], libfuse.Stat()
        buffer = ctypes.create_string_buffer(size)
        start, used = ctypes.addressof(buffer), 0
        for position in range(offset, len(listing)):
            name, status.st_ino, status.st_mode = listing[position]
            room = size - used
            needed = libfuse.add_entry(request, start + used, room, name, status, position + 1)
            if needed > room:
                break
            used += needed
        libfuse.reply_buffer(request, buffer, used)

    def _listing(self, folder: Node) -> list[tuple[bytes, int, int]]:
        listing = [(b".", folder.number, stat.S_IFDIR), (b"..", _UNKNOWN_NUMBER, stat.S_IFDIR)]
        for name, is_folder in self.tree.entries(folder).items():
            node = self.tree.nodes.by_path.get(f"{folder.path}/{name}".lstrip("/"))
            # Only its header tells a file from a symlink, so that type is left unknown.
            kind = stat.S_IFDIR if is_folder else 0
            raw = name.encode("utf-8", "surrogateescape")
            listing.append((raw, node.number if node else _UNKNOWN_NUMBER, kind))
        return listing

    def releasedir(self, request: int, _number: int, info: int) -> None:
        self._listings.pop(FileInfo.from_address(info).fh, None)
        reply_error(request, 0)

    # Open files.

    def create(self, request: int, folder: int, name: bytes, mode: int, address: int) -> None:
        info = FileInfo.from_address(address)
        exclusive = bool(info.flags & os.O_EXCL)
        node = self.tree.create(self._nodes[folder], _name(name), stat.S_IMODE(mode), exclusive)
        self._make_handle(request, info, is_empty=True)
        libfuse.reply_create(request, self._entry(node, name), address)

    def open(self, request: int, number: int, address: int) -> None:
        node, info = self._nodes[number], FileInfo.from_address(address)
        truncate, known = bool(info.flags & os.O_TRUNC), node.status
        self.tree.open(node, truncate)
        if not truncate and node.status != known:  # or reads would stop at the old size
            self._session.drop_attributes(number)
        self._make_handle(request, info, is_empty=truncate)
        libfuse.reply_open(request, address)

    def _make_handle(self, request: int, info: Any, is_empty: bool) -> None:
        access = info.flags & os.O_ACCMODE
        if access == os.O_RDONLY and not is_empty:
            info.fh, info.noflush = _READ_ONLY, True
        else:
            info.fh = next(self._handles)
            self._last_users[info.fh] = libfuse.caller(request)
            info.direct_io = access == os.O_WRONLY and is_empty and self._writes_directly

    def read(self, request: int, number: int, size: int, offset: int, _info: int) -> None:
        node = self._nodes[number]
        with node.lock:
            data = self.tree.files[node].read(offset, size)
        libfuse.reply_buffer(request, data, len(data))

    def write(
        self, request: int, number: int, data: int, size: int, offset: int, info: int
    ) -> None:
        node = self._nodes[number]
        self._last_users[FileInfo.from_address(info).fh] = libfuse.caller(request)
        with node.lock:
            self.tree.files[node].write(offset, libfuse.view(data, size))
        libfuse.reply_write(request, size)

    def flush(self, request: int, number: int, info: int) -> None:
        node = self._nodes[number]
        if self._commits(request, node, FileInfo.from_address(info).fh):
            try:
                self.tree.flush(node)
            except Exception:
                self._session.drop_attributes(number)
                raise
        reply_error(request, 0)

    def _commits(self, request: int, node: Node, handle: int) -> bool:
        file, closer = self.tree.files[node], libfuse.caller(request)
        if handle == _READ_ONLY or closing.is_bystander(closer, self._last_users[handle]):
            return False
        is_only_emptied = file.is_dirty and not file.is_written
        path = f"{self._mount_point}/{node.path}"
        return not (is_only_emptied and closing.keeps_a_copy(closer, path))

    def fsync(self, request: int, number: int, _data_only: int, _info: int) -> None:
        self.tree.sync(self._nodes[number])
        reply_error(request, 0)

    fsyncdir = fsync

    def release(self, request: int, number: int, info: int) -> None:
        handle = FileInfo.from_address(info).fh
        self._last_users.pop(handle, None)
        self.tree.release(self._nodes[number], wrote=handle != _READ_ONLY)
        reply_error(request, 0)


def _errno_of(error: Exception) -> int:
    if isinstance(error, UsageError):
        return errno.EINVAL
    code = error.errno if isinstance(error, OSError) else None
    # ENOSYS would tell the kernel never to ask again, and so to skip every later flush.
    return code if code and code in errno.errorcode and code != errno.ENOSYS else errno.EIO
