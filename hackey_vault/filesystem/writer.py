"""The file objects for writing. Nothing appears until a clean close, and then all of it does."""

import io
import sys
import threading
from opcode import opmap
from types import FrameType
from typing import TYPE_CHECKING, NoReturn

from fsspec import AbstractFileSystem

from ..folders.content import StoredFile
from ..folders.moves import Place
from ..format.header import Attributes
from ..stores.backend import Terms
from .reader import Reader

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_CLOSERS_SEARCHED = 12


class Writer(io.BufferedIOBase):
    mode = "wb"

    def __init__(
        self, place: Place, attributes: Attributes, terms: Terms, autocommit: bool
    ) -> None:
        self.path = self.name = str(place)
        self.autocommit = autocommit
        self._place = place
        self._replaced = terms.unchanged
        self._lock = threading.RLock()
        # An exception that was already being handled is none of this file's business.
        self._handling = sys.exception()
        self._position = 0
        self._new = place.folder.create(place.path, attributes, terms)

    @property
    def version(self) -> bytes:
        """What `version` its readers will have, once it is committed."""
        return self._new.version

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: "ReadableBuffer") -> int:
        view = byte_view(data)
        with self._lock:
            if self.closed:
                raise ValueError("I/O operation on closed file")
            try:
                self._new.write(view)
            except BaseException:
                self.discard()
                raise
            self._position += len(view)
        return len(view)

    def close(self) -> None:
        with self._lock:
            if self.closed:
                return
            if sys.exception() not in (None, self._handling) and _closed_by_failing_with():
                self.discard()
            elif self.autocommit:
                self.commit()
            else:
                super().close()
                self._new.finish()

    def commit(self) -> None:
        """Make the file appear, and close it."""
        with self._lock:
            try:
                self._new.commit()
            finally:
                self.discard()

    def discard(self) -> None:
        """Close the file and leave the old content, if any, as it was."""
        with self._lock:
            self._new.discard()
            if self._replaced:
                self._replaced.close()
            super().close()

    def withdraw(self, fs: AbstractFileSystem) -> Reader:
        """Discard the file, but return a reader of what was written. On local disk only."""
        reader = self.read_back(fs)
        self.discard()
        return reader

    def read_back(self, fs: AbstractFileSystem) -> Reader:
        """End the writing. The reader outlasts `discard` or `commit`, even one that fails."""
        folder, path = self._place
        if not folder.backend.traits.read_back:
            raise io.UnsupportedOperation("only a local store can give back an unfinished file")
        with self._lock:
            source = self._new.read_back()
        header = folder.header_of(source)
        return Reader(fs, StoredFile(self.name, source, header, header.slot_of(path), False))

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self.close()
        else:
            self.discard()

    def __del__(self) -> None:
        """Leave it to the `NewFile`: the base class would close, and so save half a file."""

    def __repr__(self) -> str:
        return f"<hackey file {self.name!r}, mode 'wb'>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a file that is being written cannot be pickled")


def byte_view(data: "ReadableBuffer") -> memoryview:
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def _closed_by_failing_with() -> bool:
    """Whether a `with` block that raised is closing this file through some wrapper.

    Text mode, compression, `fsspec.open` and pandas all call a bare `close()` on the way out. A
    `close()` written in an `except` or `finally` clause is the user's own, and saves the file.
    """
    frame: FrameType | None = sys._getframe(2)
    for _ in range(_CLOSERS_SEARCHED):
        if frame is None:
            break
        code = frame.f_code
        # A wrapper's __exit__ may be written in C, so ask the frame that holds the block.
        if code.co_code[frame.f_lasti] == opmap["WITH_EXCEPT_START"]:
            return True
        if "close" not in code.co_name and "exit" not in code.co_name:
            break
        frame = frame.f_back
    return False
