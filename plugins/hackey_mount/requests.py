"""The kernel's requests: unpack one, call the tree, and return the reply."""

import errno
import itertools
import os
import stat
import time
import traceback
import unicodedata
from contextlib import suppress

from hackey_vault import FileChanged, HackeyFileSystem, UsageError

from . import closing, replies, wire
from .access import Access
from .entries import Entries
from .file import SMALL, Handle
from .listings import Listings
from .misses import Misses
from .nodes import ROOT, Node, log, refusal
from .options import Options
from .session import Session
from .subtree import Subtree
from .tree import Tree

_READ_ONLY = 0  # all such handles are alike
_READING = Handle(reads=True)
# From Linux 6.6, a write that bypasses the page cache also clears it for other handles.
_COHERENT_DIRECT_WRITES = 39
_SAVING = ("flush", "fsync", "release")
_NO_HARD_LINKS = (
    "refused a hard link, which a vault cannot store; to make copies in their place, "
    "mount with --copy-hard-links (in fstab, copy_hard_links)"
)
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
    """Its public methods are mostly the session's handlers."""

    def __init__(
        self, fs: HackeyFileSystem, disk: str | None, session: Session, path: str, options: Options
    ) -> None:
        """`disk` is the store's folder, if it is local."""

        def drop_attributes(node: Node) -> None:
            session.drop_attributes(node.number)

        self.tree = (
            Subtree(fs, disk is not None, drop_attributes, options.folder)
            if options.folder
            else Tree(fs, disk is not None, drop_attributes)
        )
        self._access = Access(fs, options)
        self._one_step = fs.one_step()
        """For requests that ask whether a class is still the same one, and then use it."""
        self._copies_links = options.copy_hard_links
        self._has_refused_a_link = False
        self._entries = Entries(self.tree, session.alone)
        self._listings = Listings(self.tree, self._access)
        self._misses = Misses(is_local=disk is not None)
        self._disk = disk
        self._session = session
        self._mount_point = path
        self._nodes = self.tree.nodes.by_number
        self._writers: dict[int, Handle] = {}
        self._retrying: dict[int, str] = {}
        """For each thread whose open was just refused as stale, the path."""
        self._handles = itertools.count(_READ_ONLY + 1)

    def errno_of(self, operation: str, number: int, error: Exception) -> int:
        code = _errno_of(error)
        if operation in _SAVING or code not in _ORDINARY or isinstance(error, FileChanged):
            node = self._nodes.get(number)
            report((node and node.path) or self._mount_point, error)
        return code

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

    # Attributes.

    def lookup(self, number: int, caller: int, body: memoryview) -> bytes:
        folder, raw = self._nodes[number], bytes(body[:-1])
        try:
            with self._one_step:
                return replies.entry(self.tree.lookup(folder, _name(raw)), raw, self._access)
        except OSError as error:
            self._retrying.pop(caller, None)
            if error.errno != errno.ENOENT:
                raise
        return replies.KEPT_MISS if self._misses.may_be_kept(folder, raw) else wire.NO_ENTRY

    def forget(self, number: int, _caller: int, body: memoryview) -> None:
        self.tree.nodes.forget(number, *wire.NUMBER.unpack(body))

    def batch_forget(self, _number: int, _caller: int, body: memoryview) -> None:
        for number, lookups in wire.FORGET_IN.iter_unpack(body[wire.NUMBER.size :]):
            self.tree.nodes.forget(number, lookups)

    def getattr(self, number: int, _caller: int, _body: memoryview) -> bytes:
        node = self._nodes[number]
        self.tree.stat(node)
        return replies.status(node, self._access)

    def setattr(self, number: int, _caller: int, body: memoryview) -> bytes:
        """Owners and access times are not stored, and changes to them are ignored."""
        node, mtime_ns = self._nodes[number], None
        which, size, seconds, nanoseconds, mode = wire.SETATTR_IN.unpack_from(body)
        if which & wire.SET_MTIME_NOW:
            mtime_ns = time.time_ns()
        elif which & wire.SET_MTIME:
            mtime_ns = max(1 - (1 << 63), min(seconds * 1_000_000_000 + nanoseconds, (1 << 63) - 1))
        if which & wire.SET_SIZE:
            key = wire.NUMBER.unpack_from(body, wire.NUMBER.size)[0]
            self.tree.truncate(
                node, self._writers[key] if which & wire.SET_BY_HANDLE else None, size
            )
        mode = stat.S_IMODE(mode) if which & wire.SET_MODE else None
        self.tree.set_attributes(node, mode, mtime_ns)
        return replies.status(node, self._access)

    def readlink(self, number: int, _caller: int, _body: memoryview) -> bytes:
        return self.tree.readlink(self._nodes[number]).encode("utf-8", "surrogateescape")

    def statfs(self, _number: int, _caller: int, _body: memoryview) -> bytes:
        return replies.disk(self._disk) if self._disk else replies.room(self.tree.fs.capacity())

    # A folder's entries.

    def mknod(self, folder: int, _caller: int, body: memoryview) -> bytes:
        (mode,), (raw,) = wire.MKNOD_IN.unpack_from(body), wire.names(body[wire.MKNOD_IN.size :])
        if not stat.S_ISREG(mode):
            raise refusal(errno.EPERM)
        node = self._entries.mknod(self._nodes[folder], _name(raw), stat.S_IMODE(mode))
        return replies.entry(node, raw, self._access)

    def mkdir(self, folder: int, _caller: int, body: memoryview) -> bytes:
        (mode,), (raw,) = wire.MKDIR_IN.unpack_from(body), wire.names(body[wire.MKDIR_IN.size :])
        node = self._entries.mkdir(self._nodes[folder], _name(raw), stat.S_IMODE(mode))
        return replies.entry(node, raw, self._access)

    def symlink(self, folder: int, _caller: int, body: memoryview) -> bytes:
        raw, target = wire.names(body)
        text = target.decode("utf-8", "surrogateescape")
        node = self._entries.symlink(self._nodes[folder], _name(raw), text)
        return replies.entry(node, raw, self._access)

    def link(self, folder: int, _caller: int, body: memoryview) -> bytes:
        source = self._nodes[wire.NUMBER.unpack_from(body)[0]]
        raw = bytes(body[wire.NUMBER.size : -1])
        if not self._copies_links:  # a stored file is bound to one path
            if not self._has_refused_a_link:  # git tries for every object, and then does without
                self._has_refused_a_link = True
                log.warning("%s: %s", source.path, _NO_HARD_LINKS)
            raise refusal(errno.EPERM)
        if (file := self.tree.files.get(source)) and file.writers:
            self._session.write_back_during_call(source.number)
        node = self._entries.copy(source, self._nodes[folder], _name(raw))
        self._session.drop_attributes(source.number)  # older kernels count one more link to it
        return replies.entry(node, raw, self._access)

    def unlink(self, folder: int, _caller: int, body: memoryview) -> bytes:
        with self._one_step:
            self._entries.unlink(self._nodes[folder], _name(bytes(body[:-1])))
        return b""

    def rmdir(self, folder: int, _caller: int, body: memoryview) -> bytes:
        self._entries.rmdir(self._nodes[folder], _name(bytes(body[:-1])))
        return b""

    def rename(self, folder: int, _caller: int, body: memoryview) -> bytes:
        return self._rename(folder, wire.NUMBER.unpack_from(body)[0], 0, body[wire.NUMBER.size :])

    def rename2(self, folder: int, _caller: int, body: memoryview) -> bytes:
        new_folder, flags = wire.RENAME2_IN.unpack_from(body)
        return self._rename(folder, new_folder, flags, body[wire.RENAME2_IN.size :])

    def _rename(self, folder: int, new_folder: int, flags: int, names: memoryview) -> bytes:
        if flags & ~wire.RENAME_NOREPLACE:
            raise refusal(errno.EINVAL)
        name, new_name = map(_name, wire.names(names))
        source, target = self._nodes[folder], self._nodes[new_folder]
        self._entries.rename(source, name, target, new_name, may_replace=not flags)
        return b""

    def opendir(self, _number: int, _caller: int, _body: memoryview) -> bytes:
        return wire.OPEN_OUT.pack(next(self._handles), 0)

    def readdir(self, number: int, _caller: int, body: memoryview, plus: bool = False) -> bytes:
        handle, offset, size, _ = wire.IO_IN.unpack(body)
        return self._listings.read(self._nodes[number], handle, offset, size, with_entries=plus)

    def readdirplus(self, number: int, caller: int, body: memoryview) -> bytes:
        return self.readdir(number, caller, body, plus=True)

    def releasedir(self, _number: int, _caller: int, body: memoryview) -> bytes:
        self._listings.close(wire.NUMBER.unpack_from(body)[0])
        return b""

    # Open files.

    def create(self, number: int, caller: int, body: memoryview) -> bytes:
        flags, mode = wire.CREATE_IN.unpack_from(body)
        folder, raw = self._nodes[number], bytes(body[wire.CREATE_IN.size : -1])
        name, exclusive = _name(raw), bool(flags & os.O_EXCL)
        if self._misses.was_kept(folder, raw) and self.tree.fs.exists(self.tree.path(folder, name)):
            raise refusal(errno.ESTALE)  # so the kernel looks it up after all
        handle = _handle(flags | os.O_TRUNC, caller)
        with self._one_step:
            node = self.tree.create(folder, name, stat.S_IMODE(mode), handle, exclusive)
        return replies.entry(node, raw, self._access) + self._writing_handle(handle, is_news=False)

    def open(self, number: int, caller: int, body: memoryview) -> bytes:
        node, handle = self._nodes[number], _handle(wire.OPEN_IN.unpack(body)[0], caller)
        path = node.path
        is_retry = self._retrying.pop(caller, None) == path
        try:
            if handle.writes or node.was_opened:
                with self._one_step:
                    is_news = self.tree.open(node, handle, is_retry)
            else:
                return self._open_first(node, is_retry)
        except OSError as error:
            if error.errno == errno.ESTALE and caller and not is_retry:
                self._retrying[caller] = path
            raise
        if handle.writes:
            return self._writing_handle(handle, is_news)
        return wire.OPEN_OUT.pack(_READ_ONLY, wire.NO_FLUSH)

    def _open_first(self, node: Node, is_retry: bool) -> bytes:
        """The kernel has none of its pages, so a small file's content can go with the handle."""
        flags = wire.NO_FLUSH
        with node.lock:  # no other handle is opened meanwhile
            is_first = not node.was_opened
            is_news = self.tree.open(node, _READING, is_retry)
            if is_first and not is_news and 0 < node.size <= SMALL:
                with suppress(OSError):  # the read will say why
                    content = self.tree.files[node].read(0, node.size)
                    flags |= wire.KEEP_CACHE * self._session.fill_cache(node.number, content)
        return wire.OPEN_OUT.pack(_READ_ONLY, flags)

    def _writing_handle(self, handle: Handle, is_news: bool) -> bytes:
        is_direct = not handle.reads and (handle.truncates or handle.appends)
        is_direct = is_direct and self._session.kernel_minor >= _COHERENT_DIRECT_WRITES
        # The kernel would cache an append at the end of the version that it knew.
        handle.is_direct = is_direct or (handle.appends and is_news)
        self._writers[key := next(self._handles)] = handle
        return wire.OPEN_OUT.pack(key, wire.DIRECT_IO * handle.is_direct)

    def read(self, number: int, _caller: int, body: memoryview) -> bytes:
        key, offset, size, _ = wire.IO_IN.unpack(body)
        self._writers.get(key, _READING).require_sound()
        return self.tree.read(self._nodes[number], offset, size)

    def write(self, number: int, caller: int, body: memoryview) -> bytes:
        key, offset, size, flags = wire.IO_IN.unpack_from(body)  # a mapping's pages have no flags
        node, handle, data = self._nodes[number], self._writers[key], body[wire.IO_IN.size :]
        handle.user = caller
        self.tree.write(node, handle, None if flags & os.O_APPEND else offset, data)
        if flags & os.O_DSYNC and handle.is_direct:  # otherwise the kernel sends an fsync
            self.tree.flush(node, handle)  # a write that fails has not been made
            self.tree.sync(node)
        return wire.WRITE_OUT.pack(size)

    def flush(self, number: int, caller: int, body: memoryview) -> bytes:
        node, handle = self._nodes[number], self._writers.get(wire.NUMBER.unpack_from(body)[0])
        if handle and self._commits(caller, node, handle):
            try:
                self.tree.flush(node, handle)
            except Exception:
                self._session.write_back(number)  # which also drops the pages that were lost
                raise
        return b""

    def _commits(self, closer: int, node: Node, handle: Handle) -> bool:
        file = self.tree.files[node]
        if closing.is_bystander(closer, handle.user):
            return False
        if handle.error or not file.is_dirty:
            return True
        if not file.is_written:
            return not self._has_a_copy(node, handle, {closer})
        # The first close commits, so that the one command in `cmd > file` hears of a failure.
        if handle.has_committed and self._has_a_copy(
            node, handle, {closer, closing.parent_of(closer), handle.opener}
        ):
            self.tree.later.add(node)
            return False
        handle.has_committed = True
        return True

    def _has_a_copy(self, node: Node, handle: Handle, processes: set[int]) -> bool:
        others = sum(
            other is not handle
            and other.appends == handle.appends
            and any(closing.is_thread_of(other.opener, each) for each in processes)
            for other in self.tree.files[node].writers.copy()
        )
        inside = node.path.removeprefix(f"{self._nodes[ROOT].path}/")
        path = f"{self._mount_point}/{inside}"
        return closing.keeps_a_copy(processes, path, handle.appends, others)

    def fsync(self, number: int, _caller: int, body: memoryview) -> bytes:
        self.tree.sync(self._nodes[number], self._writers.get(wire.NUMBER.unpack_from(body)[0]))
        return b""

    fsyncdir = fsync

    def release(self, number: int, _caller: int, body: memoryview) -> bytes:
        handle = self._writers.pop(wire.NUMBER.unpack_from(body)[0], None)
        self.tree.release(self._nodes[number], handle or _READING)
        return b""


def _handle(flags: int, opener: int) -> Handle:
    mode, truncates = flags & os.O_ACCMODE, bool(flags & os.O_TRUNC)
    if mode == os.O_RDONLY and not truncates:
        return _READING
    return Handle(mode != os.O_WRONLY, True, bool(flags & os.O_APPEND), truncates, opener, opener)


def _errno_of(error: Exception) -> int:
    if isinstance(error, UsageError):
        return errno.EINVAL
    code = error.errno if isinstance(error, OSError) else None
    # ENOSYS would tell the kernel never to ask again, and so to skip every later flush.
    return code if code and code in errno.errorcode and code != errno.ENOSYS else errno.EIO
