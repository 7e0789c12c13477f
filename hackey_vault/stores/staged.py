"""Stores with real directories, where a write goes to `tmp/` and is moved into place.

`Terms.unchanged` is checked just before the move, so it holds against this process but leaves
other clients a window of one request.
"""

import errno
import threading
from abc import abstractmethod
from contextlib import AbstractContextManager, suppress
from typing import Protocol

from ..errors import FileChanged, VaultError
from .backend import (
    PLAINLY,
    TEMPORARY_DIR,
    VERSION_SIZE,
    Backend,
    Buffer,
    Sink,
    Source,
    Terms,
    os_error,
    temporary_key,
)
from .web import without_secrets


class Guard:
    """Lets one thread at a time use a store, and turns its library's errors into Python's own."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        self._lock.release()
        is_ours = isinstance(error, VaultError | FileChanged | MemoryError)
        if isinstance(error, Exception) and not is_ours:
            plain = self.explain(error)
            if plain is not error:
                raise plain from None

    def explain(self, error: Exception) -> OSError:
        if isinstance(error, NotImplementedError):
            return OSError(errno.ENOTSUP, "This kind of store cannot do that")
        if isinstance(error, OSError) and type(error).__module__ == "builtins":
            return error
        if isinstance(error, OSError) and error.errno:  # Python picks the class by the number
            return OSError(error.errno, error.strerror)
        for kind in (FileNotFoundError, FileExistsError, PermissionError):
            if isinstance(error, kind):
                return kind(without_secrets(error))
        reason = f"{type(error).__name__}: {without_secrets(error)}"
        return OSError(errno.EIO, f"The store failed: {reason}")


class Writer(Protocol):
    def write(self, data: bytes, /) -> object: ...

    def close(self) -> None: ...


class StagedBackend(Backend):
    def lock_of(self, key: str) -> AbstractContextManager[object]:
        """Held around each step of a change to one file."""
        return self.lock

    @abstractmethod
    def writer(self, key: str) -> Writer:
        """Start a new file in `tmp/`. Raises FileNotFoundError if that is missing."""

    def drop(self, writer: Writer) -> None:
        writer.close()

    @abstractmethod
    def move(self, key: str, new_key: str, exclusive: bool) -> None: ...

    @abstractmethod
    def remove_file(self, key: str) -> None: ...

    def create(self, key: str) -> Sink:
        return StagedSink(self, key)

    def delete(self, key: str, unchanged: Source | None = None) -> None:
        with self.lock_of(key):
            if unchanged:
                self.require_unchanged(key, unchanged)
            else:
                self.require_no_directory(key)
            self.remove_file(key)

    def require_no_directory(self, key: str) -> None:
        """Some servers would delete it, with all that it holds."""
        if (found := self.find(key)) and found.is_dir:
            raise os_error(errno.EISDIR) from None


class StagedSink(Sink):
    def __init__(self, backend: StagedBackend, key: str) -> None:
        self._backend = backend
        self._key = key
        self._lock = backend.lock_of(key)
        self._temporary = temporary_key()
        self._start = b""
        self._file: Writer | None
        with self._lock:
            try:
                self._file = backend.writer(self._temporary)
            except FileNotFoundError:
                backend.make_dirs(TEMPORARY_DIR)
                self._file = backend.writer(self._temporary)

    def write(self, data: Buffer) -> None:
        assert self._file is not None
        self._start += data[: VERSION_SIZE - len(self._start)]
        with self._lock:
            self._file.write(bytes(data))

    def close(self) -> None:
        with self._lock:
            if self._file is not None:
                file, self._file = self._file, None
                file.close()

    def commit(self, terms: Terms = PLAINLY) -> None:
        self.close()
        backend = self._backend
        with self._lock:
            if terms.durable:
                backend.flush(self._temporary)
            if terms.unchanged:
                backend.require_unchanged(self._key, terms.unchanged)
            elif terms.exclusive and backend.looks_first and backend.find(self._key):
                raise os_error(errno.EEXIST)
            try:
                backend.move(self._temporary, self._key, terms.exclusive)
            except OSError:
                if not self._has_landed():
                    raise
        self._temporary = ""

    def _has_landed(self) -> bool:
        """A move whose answer was lost fails when it is sent again."""
        with suppress(OSError):
            if not self._backend.find(self._temporary):
                with self._backend.open(self._key) as source:
                    return source.head[:VERSION_SIZE] == self._start
        return False

    def abort(self) -> None:
        file, self._file = self._file, None
        with suppress(Exception), self._lock:
            if file is not None:
                self._backend.drop(file)
        with suppress(Exception), self._lock:
            if temporary := self._temporary:
                self._temporary = ""
                self._backend.remove_file(temporary)
