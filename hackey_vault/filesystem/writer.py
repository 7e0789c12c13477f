"""The file object that streams to the store. Nothing appears until it is saved, then all does."""

import io
from typing import TYPE_CHECKING, NoReturn

from fsspec import AbstractFileSystem

from ..folders.writing import NewFile
from .reader import Reader
from .unsaved import Unsaved

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class Stream(Unsaved):
    """A file that is written from start to end, and cannot seek."""

    _position: int

    @property
    def _new(self) -> NewFile:
        raise NotImplementedError

    @property
    def version(self) -> bytes:
        """What `version` its readers will have, once it is committed."""
        return self._new.version

    def is_outdated(self) -> bool:
        """Whether its class has a newer epoch than the one that it is being written in."""
        return self._new.is_outdated()

    def tell(self) -> int:
        return self._position

    def seek(self, *_: int) -> NoReturn:
        seekable = "r+b" if self.mode == "ab" else "w+b in place of wb, or x+b in place of xb"
        raise io.UnsupportedOperation(
            f"{self.name} is written as a stream; to seek, use mode {seekable}"
        )

    def withdraw(self, fs: AbstractFileSystem) -> Reader:
        """Discard the file, but return a reader of what was written. On local disk only."""
        reader = self.read_back(fs)
        self.discard()
        return reader

    def read_back(self, fs: AbstractFileSystem) -> Reader:
        """End the writing. The reader outlasts `discard` or `commit`, even one that fails."""
        if not self._new.can_be_read_back:
            raise io.UnsupportedOperation("only a local store can give back an unfinished file")
        with self._lock:
            try:
                return Reader(fs, self._new.read_back())
            except BaseException as error:
                self._fail(error)
                raise


class Writer(Stream):
    mode = "wb"

    def __init__(self, new: NewFile, autocommit: bool) -> None:
        self._file, self._position = new, 0
        super().__init__(new.name, autocommit)

    @property
    def _new(self) -> NewFile:
        return self._file

    def write(self, data: "ReadableBuffer") -> int:
        view = byte_view(data)
        with self._lock:
            self._require_open()
            try:
                self._file.write(view)
            except BaseException as error:
                self._fail(error)
                raise
            self._position += len(view)
        return len(view)

    def _finish(self) -> None:
        io.BufferedIOBase.close(self)
        self._file.finish()

    def commit(self) -> None:
        with self._lock:
            try:
                self._file.commit()
            finally:
                self.discard()

    def discard(self) -> None:
        with self._lock:
            self._file.discard()
            io.BufferedIOBase.close(self)


def byte_view(data: "ReadableBuffer") -> memoryview:
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
