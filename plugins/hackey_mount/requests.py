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
from dataclasses import dataclass
from typing import Any

from hackey_vault import FileChanged, HackeyFileSystem, UsageError

from . import closing, libfuse
from .entries import Entries
from .libfuse import FileInfo, reply_error
from .nodes import ROOT, Link, Node, log, refusal
from .session import Session
from .tree import Access, Tree

_KERNEL_KEEPS = 1.0
_TYPES = {"file": stat.S_IFREG, "directory": stat.S_IFDIR, "symlink": stat.S_IFLNK}
_PREFERRED_IO = 128 << 10
_DISK_BLOCK = 4096
_BOUNDLESS = 1 << 50
_READ_ONLY = 0  # all such handles are alike
_READING = Access(reads=True)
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


@dataclass(slots=True)
class _Handle:
    """One that can write."""

    access: Access
    is_direct: bool
    opener: int
    user: int
    """The thread that last wrote, or else the opener."""
    has_committed: bool = False


class Requests:
    def __init__(self, fs: HackeyFileSystem, disk: str | None, session: Session, path: str) -> None:
        """`disk` is the store's folder, if it is local."""
        self.tree = Tree(fs, disk is not None, lambda node: session.drop_attributes(node.number))
        self._entries = Entries(self.tree, session.alone)
        self._disk = disk
        self.started = threading.Event()
        self.is_closed = False
        self._session = session
        self._mount_point = path
        self._nodes = self.tree.nodes.by_number
        self._owner = os.getuid(), os.getgid()
        self._listings: dict[int, list[tuple[bytes, int, int]]] = {}
        self._writers: dict[int, _Handle] = {}
        self._retrying: dict[int, str] = {}
        """For each thread whose open was just refused as stale, the path."""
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

    def commit_later(self) -> None:
        """Run by a thread of its own, for as long as the process lives."""
        serving = self._session.enlist()

        def commit(node: Node) -> None:
            try:
                with serving:
                    self.tree.commit_due(node)
            except Exception as error:
                report(node.path, error)

        self.tree.later.run(commit)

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
        if node.kind == "directory":
            status.st_ctimespec = divmod(node.changed_ns, 1_000_000_000)
        return status

    def _entry(self, node: Node, raw_name: bytes) -> libfuse.Entry:
        entry = libfuse.Entry(node.number)
        self._fill(entry.attr, node)
        entry.attr_timeout = _KERNEL_KEEPS
        # The kernel cannot know that a change under one spelling of a name affects the other.
        entry.entry_timeout = _KERNEL_KEEPS if raw_name.isascii() else 0
        return entry

    def lookup(self, request: int, folder: int, name: bytes) -> None:
        try:
            node = self.tree.lookup(self._nodes[folder], _name(name))
        except OSError:
            if self._retrying:
                self._retrying.pop(libfuse.caller(request), None)
            raise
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
        disk = libfuse.StatVfs(f_bsize=_DISK_BLOCK, f_frsize=_DISK_BLOCK, f_namemax=255)
        if self._disk:
            real = os.statvfs(self._disk)
            disk.f_bsize = disk.f_frsize = real.f_frsize
            for field in ("f_blocks", "f_bfree", "f_bavail", "f_files", "f_ffree", "f_favail"):
                setattr(disk, field, getattr(real, field))
        else:
            total, free = self.tree.fs.capacity() or (_BOUNDLESS, _BOUNDLESS)
            disk.f_blocks = disk.f_files = total // _DISK_BLOCK
            disk.f_bfree = disk.f_bavail = disk.f_ffree = disk.f_favail = free // _DISK_BLOCK
        libfuse.reply_statfs(request, disk)

    # A folder's entries.

    def mknod(self, request: int, folder: int, name: bytes, mode: int, _device: int) -> None:
        if not stat.S_ISREG(mode):
            raise refusal(errno.EPERM)
        node = self._entries.mknod(self._nodes[folder], _name(name), stat.S_IMODE(mode))
        libfuse.reply_entry(request, self._entry(node, name))

    def mkdir(self, request: int, folder: int, name: bytes, mode: int) -> None:
        node = self._entries.mkdir(self._nodes[folder], _name(name), stat.S_IMODE(mode))
        libfuse.reply_entry(request, self._entry(node, name))

    def symlink(self, request: int, target: bytes, folder: int, name: bytes) -> None:
        text = target.decode("utf-8", "surrogateescape")
        node = self._entries.symlink(self._nodes[folder], _name(name), text)
        libfuse.reply_entry(request, self._entry(node, name))

    def link(self, _request: int, _number: int, _folder: int, _name: bytes) -> None:
        raise refusal(errno.EPERM)  # a file is bound to one path

    def unlink(self, request: int, folder: int, name: bytes) -> None:
        self._entries.unlink(self._nodes[folder], _name(name))
        reply_error(request, 0)

    def rmdir(self, request: int, folder: int, name: bytes) -> None:
        self._entries.rmdir(self._nodes[folder], _name(name))
        reply_error(request, 0)

    def rename(
        self, request: int, folder: int, name: bytes, new_folder: int, new_name: bytes, flags: int
    ) -> None:
        if flags & ~libfuse.RENAME_NOREPLACE:  # which the kernel has just checked
            raise refusal(errno.EINVAL)
        self._entries.rename(
            self._nodes[folder], _name(name), self._nodes[new_folder], _name(new_name)
        )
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
        number_of = self.tree.nodes.number_of
        above = number_of(folder.path.rpartition("/")[0]) if "/" in folder.path else ROOT
        listing = [(b".", folder.number, stat.S_IFDIR), (b"..", above, stat.S_IFDIR)]
        for name, is_folder in self.tree.entries(folder).items():
            # Only its header tells a file from a symlink, so that type is left unknown.
            kind = stat.S_IFDIR if is_folder else 0
            raw = name.encode("utf-8", "surrogateescape")
            listing.append((raw, number_of(f"{folder.path}/{name}".lstrip("/")), kind))
        return listing

    def releasedir(self, request: int, _number: int, info: int) -> None:
        self._listings.pop(FileInfo.from_address(info).fh, None)
        reply_error(request, 0)

    # Open files.

    def create(self, request: int, folder: int, name: bytes, mode: int, address: int) -> None:
        info = FileInfo.from_address(address)
        access, exclusive = _access(info.flags | os.O_TRUNC), bool(info.flags & os.O_EXCL)
        node = self.tree.create(
            self._nodes[folder], _name(name), stat.S_IMODE(mode), access, exclusive
        )
        self._make_handle(libfuse.caller(request), info, access, is_news=False)
        libfuse.reply_create(request, self._entry(node, name), address)

    def open(self, request: int, number: int, address: int) -> None:
        node, info = self._nodes[number], FileInfo.from_address(address)
        access, caller, path = _access(info.flags), libfuse.caller(request), node.path
        is_retry = self._retrying.pop(caller, None) == path
        try:
            is_news = self.tree.open(node, access, is_retry)
        except OSError as error:
            if error.errno == errno.ESTALE and caller and not is_retry:
                self._retrying[caller] = path
            raise
        self._make_handle(caller, info, access, is_news)
        libfuse.reply_open(request, address)

    def _make_handle(self, caller: int, info: Any, access: Access, is_news: bool) -> None:
        if not access.writes:
            info.fh, info.noflush = _READ_ONLY, True
            return
        is_direct = not access.reads and (access.truncates or access.appends)
        # The kernel would cache an append at the end of the version that it knew.
        is_direct = (is_direct and self._writes_directly) or (access.appends and is_news)
        info.fh, info.direct_io = next(self._handles), is_direct
        self._writers[info.fh] = _Handle(access, is_direct, caller, caller)

    def read(self, request: int, number: int, size: int, offset: int, _info: int) -> None:
        data = self.tree.read(self._nodes[number], offset, size)
        libfuse.reply_buffer(request, data, len(data))

    def write(
        self, request: int, number: int, data: int, size: int, offset: int, address: int
    ) -> None:
        node, info = self._nodes[number], FileInfo.from_address(address)
        handle, flags = self._writers[info.fh], info.flags  # a mapping's pages come with no flags
        handle.user = libfuse.caller(request)
        self.tree.write(node, None if flags & os.O_APPEND else offset, libfuse.view(data, size))
        if flags & os.O_DSYNC and handle.is_direct:  # otherwise the kernel sends an fsync
            self.tree.sync(node)
        libfuse.reply_write(request, size)

    def flush(self, request: int, number: int, info: int) -> None:
        node, handle = self._nodes[number], self._writers.get(FileInfo.from_address(info).fh)
        if handle and self._commits(libfuse.caller(request), node, handle):
            try:
                self.tree.flush(node)
            except Exception:
                self._session.drop_attributes(number)
                raise
        reply_error(request, 0)

    def _commits(self, closer: int, node: Node, handle: _Handle) -> bool:
        file, path = self.tree.files[node], f"{self._mount_point}/{node.path}"
        if closing.is_bystander(closer, handle.user):
            return False
        if not file.is_dirty:
            return True
        if not file.is_written:
            return not closing.keeps_a_copy({closer}, path)
        # The first close commits, so that the one command in `cmd > file` hears of a failure.
        if handle.has_committed and closing.keeps_a_copy(
            {closer, closing.parent_of(closer), handle.opener}, path
        ):
            self.tree.later.add(node)
            return False
        handle.has_committed = True
        return True

    def fsync(self, request: int, number: int, _data_only: int, _info: int) -> None:
        self.tree.sync(self._nodes[number])
        reply_error(request, 0)

    fsyncdir = fsync

    def release(self, request: int, number: int, info: int) -> None:
        handle = self._writers.pop(FileInfo.from_address(info).fh, None)
        self.tree.release(self._nodes[number], handle.access if handle else _READING)
        reply_error(request, 0)


def _access(flags: int) -> Access:
    mode, truncates = flags & os.O_ACCMODE, bool(flags & os.O_TRUNC)
    if mode == os.O_RDONLY and not truncates:
        return _READING
    return Access(mode != os.O_WRONLY, True, bool(flags & os.O_APPEND), truncates)


def _errno_of(error: Exception) -> int:
    if isinstance(error, UsageError):
        return errno.EINVAL
    code = error.errno if isinstance(error, OSError) else None
    # ENOSYS would tell the kernel never to ask again, and so to skip every later flush.
    return code if code and code in errno.errorcode and code != errno.ENOSYS else errno.EIO
