"""What an open file's handles read: a stored version, with this mount's changes.

    base    the stored version, opened when it is first needed
    spool   changes laid over the base; a small new file is all in memory
    stream  instead of those, a file written in order that goes straight to the store's staging area
    tail    appended bytes, kept apart so that they can follow any version

Callers hold the node's lock.
"""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from hackey_vault import FileChanged, HackeyFileSystem
from hackey_vault.filesystem.spool import IN_MEMORY, Spool, spool_folder

_STEP = 1 << 20


class Content:
    def __init__(self, fs: HackeyFileSystem, is_local: bool, reopen: Callable[[], Any]) -> None:
        """`reopen` gives a new reader of the base, or raises `FileChanged`."""
        self.base: Any = None
        self.stream: Any = None
        self.tail: Spool | None = None
        self._fs = fs
        self._is_local = is_local
        self._reopen = reopen
        self._spool: Spool | None = None
        self._streamed: Any = None
        self._tail_start = 0

    @property
    def size(self) -> int:
        return self._tail_start + (self.tail.size if self.tail else 0)

    @property
    def is_readable(self) -> bool:
        return not self.stream or self._spool is not None

    @property
    def has_copy(self) -> bool:
        """Whether what was streamed can be had again."""
        return self._is_local or self.is_readable

    @property
    def needs_base(self) -> bool:
        return bool(self._spool.base_size if self._spool else self._tail_start)

    # Reading. Several threads may do it at once.

    def read(self, offset: int, size: int) -> bytes:
        start, data = self._tail_start, b""
        if offset < start:
            read = self._spool.read if self._spool else self._read_base
            data = read(offset, min(size, start - offset))
        if self.tail and offset + size > start:
            data += self.tail.read(max(offset - start, 0), size - len(data))
        return data

    def pieces(self, start: int) -> Iterator[bytes]:
        return (self.read(offset, _STEP) for offset in range(start, self.size, _STEP))

    def _read_base(self, offset: int, size: int) -> bytes:
        if self.base:
            with suppress(FileChanged):  # a remote store makes a new object even for `chmod`
                return bytes(self.base.read_at(offset, size))
        self.base = self._reopen()
        return bytes(self.base.read_at(offset, size))

    # Changing.

    def append(self, data: memoryview) -> None:
        self.tail = self.tail or Spool(self._read_base, 0)
        self.tail.write(self.tail.size, data)

    def outgrows_memory(self, offset: int, size: int) -> bool:
        """Whether this write is the one from which to stream."""
        is_in_order = offset == self.size <= IN_MEMORY < offset + size
        return is_in_order and not (self.stream or self.tail or self.needs_base)

    def write(self, offset: int, data: memoryview) -> None:
        if not self.stream:
            self._changes().write(offset, data)
        else:
            self.stream.write(data)
            if self._spool:  # an upload cannot be read back, so keep a copy while there is room
                try:
                    self._spool.write(offset, data)
                except OSError:
                    self._close_spool()
        self._tail_start = max(self._tail_start, offset + len(data))

    def truncate(self, size: int) -> None:
        if size:
            self._changes().truncate(size)
        else:
            self._drop_changes()
        self._tail_start = size

    def _changes(self) -> Spool:
        self._spool = self._spool or Spool(self._read_base, self._tail_start)
        if self.tail:
            for piece in self.tail.pieces():
                self._spool.write(self._spool.size, memoryview(piece))
            self.tail.close()
            self.tail, self._tail_start = None, self._spool.size
        return self._spool

    def secure(self) -> None:
        """Make it outlast the stored version, which on a remote store takes a copy."""
        if not self.needs_base or self._streamed:
            return
        if self._is_local:
            self.base = self.base or self._reopen()
            return
        disk = os.statvfs(spool_folder())
        if self.size <= IN_MEMORY or 2 * self.size < disk.f_bavail * disk.f_frsize:
            self._spool = self._spool or Spool(self._read_base, self._tail_start)
            self._spool.absorb_base()

    # Streaming.

    def start_stream(self, writer: Any) -> None:
        self.stream = writer
        for piece in self.pieces(0):
            writer.write(piece)
        if self._is_local:
            self._close_spool()
        else:
            self._changes()

    def end_stream(self) -> None:
        """Make what was streamed readable, where the store can give it back."""
        if self._is_local:
            self._streamed = self.stream.read_back(self._fs)
            self._spool = Spool(self._streamed.read_at, self._tail_start)

    def require_copy(self, path: str) -> None:
        if not self.has_copy:
            reason = "The spool has no room for a copy; set TMPDIR to a larger disk and mount again"
            raise OSError(errno.ENOSPC, reason, path)

    def drop_stream(self) -> None:
        stream, self.stream = self.stream, None
        if stream:
            stream.discard()

    # Starting again.

    def read_back(self, writer: Any) -> Any:
        """The base that follows a writer's commit, if it is worth having and can be had."""
        is_small = self.size <= IN_MEMORY and not (self.needs_base or self.tail)
        return writer.read_back(self._fs) if self._is_local and not is_small else None

    def committed(self, base: Any) -> None:
        """All of it is stored now. Without a base, a spool that is a whole copy serves as one."""
        if base or self.tail or self.needs_base:
            self.reset(base, self.size)
        else:
            self.drop_stream()
            self._set_base(None)

    def reset(self, base: Any, size: int) -> None:
        self._drop_changes()
        self.rebase(base, size)

    def rebase(self, base: Any, size: int) -> None:
        """Keep the tail, and put another version before it."""
        self._close_spool()
        self._set_base(base)
        self._tail_start = size

    def _set_base(self, base: Any) -> None:
        if self.base:
            self.base.close()
        self.base = base

    def _close_spool(self) -> None:
        for held in (self._spool, self._streamed):
            if held:
                held.close()
        self._spool = self._streamed = None

    def _drop_changes(self) -> None:
        self.drop_stream()
        self._close_spool()
        if self.tail:
            self.tail.close()
            self.tail = None
