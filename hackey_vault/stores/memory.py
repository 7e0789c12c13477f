"""A vault on fsspec's `memory://`, whose own files share one handle and appear half-written."""

import errno
import io
import threading

from fsspec import AbstractFileSystem

from .backend import PLAINLY, VERSION_SIZE, Buffer, Sink, Source, Terms, Traits, os_error
from .generic import GenericBackend

_LOCK = threading.RLock()  # every memory:// instance shares one store


class MemorySource(Source):
    def __init__(self, data: bytes, mtime_ns: int) -> None:
        self.head, self.size, self.mtime_ns = data, len(data), mtime_ns

    def read(self, start: int, end: int) -> bytes:
        return self.head[start:end]


class MemorySink(Sink):
    def __init__(self, backend: "MemoryBackend", key: str) -> None:
        self._backend = backend
        self._key = key
        self._data = io.BytesIO()

    def write(self, data: Buffer) -> None:
        self._data.write(data)

    def commit(self, terms: Terms = PLAINLY) -> None:
        backend = self._backend
        with backend.lock:
            if terms.unchanged:
                backend.require_unchanged(self._key, terms.unchanged)
            if (existing := backend.find(self._key)) and (terms.exclusive or existing.is_dir):
                raise os_error(errno.EEXIST if terms.exclusive else errno.EISDIR)
            try:
                backend.fs.pipe_file(backend.path(self._key), self._data.getvalue())
            except FileExistsError:
                raise os_error(errno.ENOTDIR) from None

    def abort(self) -> None:
        self._data = io.BytesIO()


class MemoryBackend(GenericBackend):
    traits = Traits(atomic_create=True, conditional_write=True, has_directories=False, remote=False)

    def __init__(self, fs: AbstractFileSystem, root: str) -> None:
        super().__init__(fs, root)
        self.lock = _LOCK

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        with self.lock:
            item = self.stat(key)
            if item.is_dir:
                raise os_error(errno.EISDIR)
            return MemorySource(self.fs.cat_file(self.path(key)), item.mtime_ns)

    def create(self, key: str) -> Sink:
        return MemorySink(self, key)

    def make_root(self) -> None:
        pass

    def make_dir(self, key: str) -> None:
        pass
