"""An open file. All its handles share one of these, and so see each other's writes.

Its content is in one of three states:

    clean      the stored version
    spooled    changes laid over the stored version; a small new file is all in memory
    streaming  written in order from its start, and going straight to the store's staging area

Callers hold the node's lock.
"""

import errno
import time
from contextlib import suppress
from typing import Any

from hackey_vault import FileChanged, HackeyFileSystem

from .nodes import Link, Node, refusal
from .spool import IN_MEMORY, Spool

MAX_SIZE = 4 << 40
NO_LONGER_A_FILE = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP)
_COARSEST_CLOCK_NS = 2_000_000_000


class OpenFile:
    def __init__(self, fs: HackeyFileSystem, node: Node, is_local: bool) -> None:
        self.node = node
        self.handles = 0
        self.is_dirty = False
        self.is_written = False
        """Whether there is more to commit than an empty file."""
        self.is_stored = True
        self.exclusive = False
        self.error: int | None = None
        """Once a write is lost, nothing is committed: the stored version is the better one."""
        self._fs = fs
        self._is_local = is_local
        self._stored = node.status
        self._reader: Any = None
        self._version: bytes | None = None
        self._spool: Spool | None = None
        self._stream: Any = None
        self._streamed_mode = 0
        self._is_withdrawn = False
        self._keeps_time = False

    # The stored version.

    def load(self) -> None:
        """Take whichever version is stored now."""
        self._adopt(self._fs.open(self.node.path, "rb"), any_version=True)

    def is_current(self) -> bool:
        """Whether the path still leads to this file. Until they are committed, changes win."""
        if self.is_dirty or self.error:
            return not self.error
        try:
            self._reopen()
        except FileChanged:
            return False
        return True

    def _reopen(self) -> None:
        try:
            reader = self._fs.open(self.node.path, "rb")
        except OSError as error:
            if error.errno in NO_LONGER_A_FILE:
                raise self._changed() from None
            raise
        self._adopt(reader)

    def _adopt(self, reader: Any, *, any_version: bool = False) -> None:
        try:
            # This authenticates the size, beyond which the kernel would never ask.
            status = reader.status
            if self._version:
                is_same = reader.version == self._version
            else:  # just written or moved, and the store may have rounded the time
                drift = abs(status.mtime_ns - self._stored.mtime_ns)
                is_same = status.size == self._stored.size and drift <= _COARSEST_CLOCK_NS
            if not (is_same or any_version):
                raise self._changed()
        except BaseException:
            reader.close()
            raise
        self._close_reader()
        self._reader, self._version, self._stored = reader, reader.version, status
        if not self.is_dirty:
            self.node.update(status)

    def _changed(self) -> OSError:
        reason = "Changed by another client while it was open; open it again"
        return FileChanged(errno.ESTALE, reason, self.node.path)

    def _read_base(self, offset: int, size: int) -> bytes:
        if self._reader is None:
            if self.node.link is not Link.NAMED:
                raise self._changed()
            self._reopen()
        data: bytes = self._reader.read_at(offset, size)
        return data

    def _close_reader(self) -> None:
        if self._reader:
            self._reader.close()
            self._reader = None

    # Reading and writing.

    def read(self, offset: int, size: int) -> bytes:
        if self.error:
            raise refusal(self.error)
        if offset >= self.node.size:
            return b""
        if self._stream:
            self._stop_streaming()
        return self._spool.read(offset, size) if self._spool else self._read_base(offset, size)

    def write(self, offset: int, data: memoryview) -> None:
        node = self.node
        self._require_writable(offset + len(data))
        if self._stream and offset != node.size:
            self._stop_streaming()
        try:
            if not self._stream:
                spool = self._changes()
                outgrows_memory = offset == node.size <= IN_MEMORY < offset + len(data)
                if outgrows_memory and not spool.base_size and node.link is Link.NAMED:
                    self._start_streaming(spool)
                else:
                    spool.write(offset, data)
            if self._stream:
                self._write_stream(offset, data)
        except BaseException as error:
            self.fail(error)
            raise
        self.is_written = True
        self._resized(max(node.size, offset + len(data)))

    def truncate(self, size: int) -> None:
        self._require_writable(size)
        if not size:
            self.close()
            self._spool, self.is_written = Spool(self._read_base, 0), False
        elif size != self.node.size:
            self._stop_streaming()
            try:
                self._changes().truncate(size)
            except BaseException as error:
                self.fail(error)
                raise
            self.is_written = True
        elif not self.is_dirty:
            return
        self._resized(size)

    def set_time(self, mtime_ns: int) -> None:
        self.node.mtime_ns, self._keeps_time = mtime_ns, True

    def _require_writable(self, size: int) -> None:
        if self.error:
            raise refusal(self.error)
        if self.node.link is Link.STALE:
            raise self._changed()
        if size > MAX_SIZE:
            raise refusal(errno.EFBIG)

    def _resized(self, size: int) -> None:
        self.node.size, self.node.mtime_ns = size, time.time_ns()
        self.is_dirty, self._keeps_time = True, False

    def _changes(self) -> Spool:
        if self._spool is None:
            self._spool = Spool(self._read_base, self.node.size)
        return self._spool

    # Streaming.

    def _create(self, mtime_ns: int | None) -> Any:
        mode = "xb" if self.exclusive else "wb"
        return self._fs.open(self.node.path, mode, permissions=self.node.mode, mtime_ns=mtime_ns)

    def _start_streaming(self, spool: Spool) -> None:
        self._stream, self._streamed_mode = self._create(None), self.node.mode
        for piece in spool.pieces():
            self._stream.write(piece)
        if self._is_local:
            self._close_spool()

    def _write_stream(self, offset: int, data: memoryview) -> None:
        self._stream.write(data)
        if self._spool:  # an upload cannot be read back, so keep a copy while there is room
            try:
                self._spool.write(offset, data)
            except OSError:
                self._close_spool()

    def _stop_streaming(self) -> None:
        """Turn what was streamed into the start of a spool, still without committing it."""
        if not self._stream:
            return
        if not (self._is_local or self._spool):
            reason = "The spool has no room for a copy; set TMPDIR to a larger disk and mount again"
            raise OSError(errno.ENOSPC, reason, self.node.path)
        try:
            if self._is_local:
                self._close_reader()
                self._reader, self._is_withdrawn = self._stream.withdraw(self._fs), True
                self._changes()
            self._stream.discard()
        except BaseException as error:
            self.fail(error)
            raise
        self._stream = None

    # Committing.

    def commit(self) -> None:
        """Replace the stored version, whole. If that fails, spooled changes are kept."""
        node = self.node
        if self.error:
            raise refusal(self.error)
        if not self.is_dirty or node.link is Link.REMOVED:
            return
        if node.link is Link.STALE:
            raise self._changed()
        if not self._stream:
            self._commit_spool(self._changes())
            self._committed()
            return
        try:
            self._stream.commit()
        except BaseException as error:
            self.fail(error)
            raise
        self._committed()
        if node.mode != self._streamed_mode:
            self._fs.chmod(node.path, node.mode)
        if self._keeps_time:
            self._fs.utime(node.path, node.mtime_ns)
        else:
            node.mtime_ns = self._fs.lstat(node.path).mtime_ns
        self._stored = node.status

    def _commit_spool(self, spool: Spool) -> None:
        if spool.size > IN_MEMORY and (room := self._fs.capacity()) and spool.size > room[1]:
            raise refusal(errno.ENOSPC)  # rather than fill the disk to find out
        with self._create(self.node.mtime_ns) as writer:
            for piece in spool.pieces():
                writer.write(piece)
            if spool.base_size and not self._is_withdrawn:
                self._reopen()  # a change to part of a file must not undo another client's

    def _committed(self) -> None:
        self.close()
        self.is_dirty = self.is_written = self.exclusive = False
        self.is_stored, self._stored = True, self.node.status
        self.node.checked_at = time.monotonic()

    def fail(self, error: BaseException) -> None:
        self.error = self.error or getattr(error, "errno", None) or errno.EIO
        self.is_dirty, self.node.checked_at = False, 0.0
        self.close()

    # Changes to the stored file that this mount makes while it is open.

    def before_move(self) -> None:
        self._stop_streaming()

    def after_rewrite(self) -> None:
        """It was renamed, or its mode or time was set. A remote store made a new object for it."""
        if not self.is_dirty:
            self._stored = self.node.status
        if not self._is_withdrawn:
            self._close_reader()
        self._version = None

    def before_removal(self) -> None:
        """Take hold of the content, for the handles that outlive the name."""
        self._stop_streaming()
        needed = self._spool.base_size if self._spool else self.node.size
        if self.error or not needed:
            return
        # Content that is damaged or gone gives its handles an error, but may still be removed.
        with suppress(OSError):
            if not self._is_local:
                self._changes().absorb_base()
            elif self._reader is None:
                self._reopen()

    def _close_spool(self) -> None:
        if self._spool:
            self._spool.close()
            self._spool = None

    def close(self) -> None:
        """Let go of everything, committed or not."""
        stream, self._stream = self._stream, None
        if stream:
            stream.discard()
        self._close_spool()
        self._close_reader()
        self._version, self._is_withdrawn = None, False
