"""The file objects for the modes with `a` or `+`. Each is an `Edit` that is committed once."""

import errno
import io
import operator
import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..folders.blame import failure
from ..folders.writing import NewFile
from .edit import Edit
from .reader import position_after_seek
from .spool import BLOCK, IN_MEMORY
from .unsaved import Unsaved
from .writer import Stream, byte_view

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_LINE_STEP = 1024


class _Editing(Unsaved):
    def __init__(self, edit: Edit, mode: str, autocommit: bool) -> None:
        self.mode = mode
        self._edit = edit
        edit._is_read_after_commit = False
        self._position = edit.size if mode.startswith("a") else 0
        super().__init__(edit.path, autocommit)
        self.is_changed = edit.is_changed

    def _change(self, step: Callable[[], object]) -> None:
        self._require_open()
        self.is_changed = True
        try:
            step()
        except io.UnsupportedOperation:  # in a forked child, which must leave the file alone
            raise
        except BaseException as error:
            self._fail(error)
            raise

    def _finish(self) -> None:
        # A rewrite is staged now, so that a long transaction holds no spools for it.
        if self._edit.is_changed and not self._edit._expects_a_patch:
            self._change(lambda: self._edit._staged().finish())
        io.BufferedIOBase.close(self)

    def commit(self) -> None:
        with self._lock:
            if self._failed:
                raise failure(errno.EIO, self.name, "Not saved, because writing it failed")
            try:
                if self._edit.is_changed:
                    self._edit.commit()
                    self._committed()
            except BaseException:
                self._failed = True
                raise
            finally:
                self.discard()

    def _committed(self) -> None:
        pass

    def discard(self) -> None:
        with self._lock:
            self._edit.close()
            io.BufferedIOBase.close(self)


class Appender(_Editing, Stream):
    """Mode `ab`. The bytes wait for the commit, or if many are streamed after the old content."""

    def __init__(self, edit: Edit, autocommit: bool) -> None:
        self._old_size, self._version = edit.size, edit.version
        edit.append(b"")  # like any stream, it is stored even if nothing is written
        super().__init__(edit, "ab", autocommit)

    @property
    def _new(self) -> NewFile:
        with self._lock:
            if not self.closed:
                self._change(self._edit._staged)
            return self._edit._staged()

    @property
    def version(self) -> bytes:
        is_settled = self.closed and not self._edit.is_changed
        return self._version or b"" if is_settled else self._new.version

    def _committed(self) -> None:
        self._version = self._edit.version

    def write(self, data: "ReadableBuffer") -> int:
        view = byte_view(data)
        with self._lock:
            added = self._position + len(view) - self._old_size
            if added > IN_MEMORY and (added > self._old_size or not self._edit._expects_a_patch):
                self._change(self._edit._staged)
            self._change(lambda: self._edit.append(view))
            self._position += len(view)
        return len(view)


class Editor(_Editing):
    @property
    def size(self) -> int:
        return self._edit.size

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
            data = self._edit.read(self._position, wanted)
            self._position += len(data)
            return data

    def read1(self, size: int = -1) -> bytes:
        return self.read(BLOCK if size < 0 else size)

    def peek(self, size: int = 0) -> bytes:
        """Without it, `readline` would read byte by byte."""
        with self._lock:
            self._require_open()
            return self._edit.read(self._position, _LINE_STEP)

    def write(self, data: "ReadableBuffer") -> int:
        view = byte_view(data)
        with self._lock:
            self._require_open()
            if view and self.mode.startswith("a"):
                self._change(lambda: self._edit.append(view))
                self._position = self.size
            elif view:
                self._change(lambda: self._edit.write(self._position, view))
                self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        with self._lock:
            self._require_open()
            end = self._position if size is None else operator.index(size)
            if end < 0:
                raise failure(errno.EINVAL, self.name, "Cannot truncate to a negative size")
            if end != self.size:
                self._change(lambda: self._edit.truncate(end))
            return end
