"""The file object for the modes with `+`. Changes wait in a spool, and are stored on closing."""

import errno
import io
import operator
import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..folders.blame import failure
from .reader import Reader, position_after_seek
from .spool import BLOCK, Spool
from .unsaved import Unsaved
from .writer import Writer, byte_view

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_LINE_STEP = 1024


class Editor(Unsaved):
    def __init__(
        self,
        path: str,
        mode: str,
        base: Reader | None,
        open_writer: Callable[[], Writer],
        autocommit: bool,
    ) -> None:
        """`base` is the content to start from. Unless it is changed, it is not written again."""
        self.mode = mode
        self._base = base
        self._open_writer = open_writer
        self._writer: Writer | None = None
        self._spool = Spool(base.read_at, base.size) if base else Spool(lambda *_: b"", 0)
        self._appends = mode.startswith("a")
        self._position = self._spool.size if self._appends else 0
        super().__init__(path, autocommit)
        self.is_changed = base is None

    @property
    def size(self) -> int:
        return self._spool.size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        self._require_open()
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._lock:
            self._position = position_after_seek(self, operator.index(offset), whence)
            return self._position

    def read(self, size: int | None = -1) -> bytes:
        with self._lock:
            self._require_open()
            wanted = self.size if size is None or size < 0 else operator.index(size)
            data = self._spool.read(self._position, wanted)
            self._position += len(data)
            return data

    def read1(self, size: int = -1) -> bytes:
        return self.read(BLOCK if size < 0 else size)

    def peek(self, size: int = 0) -> bytes:
        """Without it, `readline` would read byte by byte."""
        with self._lock:
            self._require_open()
            return self._spool.read(self._position, _LINE_STEP)

    def write(self, data: "ReadableBuffer") -> int:
        view = byte_view(data)
        with self._lock:
            self._require_open()
            if view:
                start = self.size if self._appends else self._position
                self._change(lambda: self._spool.write(start, view))
                self._position = start + len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        with self._lock:
            self._require_open()
            end = self._position if size is None else operator.index(size)
            if end < 0:
                raise failure(errno.EINVAL, self.name, "Cannot truncate to a negative size")
            if end != self.size:
                self._change(lambda: self._spool.truncate(end))
            return end

    def _change(self, step: Callable[[], None]) -> None:
        if self._pid != os.getpid():  # both would seal blocks under one key and one nonce
            raise io.UnsupportedOperation(f"{self.name} was opened before a fork; open it again")
        self.is_changed = True
        try:
            step()
        except BaseException as error:
            self._fail(error)
            raise

    def _finish(self) -> None:
        try:
            if self.is_changed:
                self._writer = self._open_writer()
                with self._writer as writer:
                    for piece in self._spool.pieces():
                        writer.write(piece)
        except BaseException:
            self._failed = True
            raise
        finally:
            self._release()

    def commit(self) -> None:
        with self._lock:
            if self._failed:
                raise failure(errno.EIO, self.name, "Not saved, because writing it failed")
            if not self.closed:
                self._finish()
            if self._writer:
                self._writer.commit()

    def discard(self) -> None:
        with self._lock:
            if self._writer:
                self._writer.discard()
            self._release()

    def _release(self) -> None:
        self._spool.close()
        if self._base:
            self._base.close()
        io.BufferedIOBase.close(self)
