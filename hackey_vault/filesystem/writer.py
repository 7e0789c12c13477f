"""The file objects for writing. Nothing appears until a clean close, and then all of it does."""

import errno
import io
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from opcode import opmap
from types import FrameType
from typing import TYPE_CHECKING, NoReturn

from ..folders.blame import failure
from ..folders.content import StoredFile
from ..folders.moves import Place
from ..format.header import Attributes
from ..vault.open import FOR_WRITING, Vault
from .reader import Reader

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

    from .spec import HackeyFileSystem

_RECHECK_AFTER = 0.1
_CLOSERS_SEARCHED = 12


class Writer(io.BufferedIOBase):
    mode = "wb"
    _settled = True

    def __init__(
        self,
        vault: Vault,
        place: Place,
        attributes: Attributes,
        *,
        mtime_ns: int | None = None,
        exclusive: bool = False,
        durable: bool = False,
        autocommit: bool = True,
        extends: StoredFile | None = None,
    ) -> None:
        self.path = self.name = str(place)
        self.autocommit = autocommit
        self._vault = vault
        self._place = place
        self._exclusive = exclusive
        self._durable = durable
        self._extends = extends
        self._lock = threading.RLock()
        self._opened_at = time.monotonic()
        self._pid = os.getpid()
        # An exception that was already being handled is none of this file's business.
        self._handling = sys.exception()
        self._position = 0
        self._failed = False
        self._new = place.folder.create(place.path, attributes, mtime_ns)
        self._settled = False
        if extends:
            with self._discarding_on_error():
                for block in extends.blocks():
                    self.write(block)

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: "ReadableBuffer") -> int:
        view = memoryview(data)
        view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
        with self._lock:
            if self.closed:
                raise ValueError("I/O operation on closed file")
            try:
                self._new.write(view)
            except BaseException:
                self._failed = True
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
                with self._discarding_on_error():
                    self._new.finish()
                super().close()

    def commit(self) -> None:
        """Make the file appear, and close it."""
        with self._lock:
            if self._failed:
                raise failure(errno.EIO, self.name, "Not saved, because writing it failed")
            if self._settled:
                return
            with self._discarding_on_error():
                if time.monotonic() - self._opened_at > _RECHECK_AFTER:
                    self._require_same_class()
                unchanged = self._extends.source if self._extends else None
                self._new.commit(
                    exclusive=self._exclusive, unchanged=unchanged, durable=self._durable
                )
            self._settle()

    def discard(self) -> None:
        """Close the file and leave the old content, if any, as it was."""
        with self._lock:
            if not self._settled:
                self._new.abort()
                self._settle()

    def withdraw(self, fs: "HackeyFileSystem") -> Reader:
        """Discard the file, but return a reader of what was written. On local disk only."""
        folder, path = self._place
        if not folder.backend.in_place():
            raise io.UnsupportedOperation("only a local store can give back an unfinished file")
        with self._lock, self._discarding_on_error():
            source = self._new.read_back()
            header = folder.header_of(source)
            file = StoredFile(self.name, source, header, header.slot_of(path), False)
            self.discard()
        return Reader(fs, file)

    def _settle(self) -> None:
        self._settled = True
        if self._extends:
            self._extends.close()
        super().close()

    @contextmanager
    def _discarding_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._failed = True
            self.discard()
            raise

    def _require_same_class(self) -> None:
        """A file that lands in a class after its removal would be lost without a word."""
        opened = self._place.folder
        if self._vault.folder(opened.name, FOR_WRITING).keys.context != opened.keys.context:
            raise failure(errno.ENOENT, self.name, "Its class was removed while it was written")

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self.close()
        else:
            self.discard()

    def __del__(self) -> None:
        if not self._settled and self._pid == os.getpid():
            self.discard()
            message = f"{self.name} was never closed or committed, so it was not saved"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def __repr__(self) -> str:
        return f"<hackey file {self.name!r}, mode 'wb'>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a file that is being written cannot be pickled")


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
