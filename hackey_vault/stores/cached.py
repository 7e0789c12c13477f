"""A local cache of ciphertext in front of another back end.

fsspec's caches know a file by its path, so they serve a replaced file stale, and they would hold
back manifests and listings too. Here each open asks the store which version is there, and only
blocks of that very version come from the cache. All else goes straight to the store.
"""

import io
import os
import re
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from ..errors import VaultError
from ..format.offsets import FIRST_CHUNK, STORED_CHUNK
from ..kdf import sha256
from .backend import VERSION_SIZE, Backend, Buffer, Item, Sink, Source

if TYPE_CHECKING:
    from .local import LocalBackend

_BLOCK = 8 * STORED_CHUNK
_ALWAYS_FETCHED = FIRST_CHUNK + STORED_CHUNK  # costs no more than asking for the version alone
_CHECKSUM_SIZE = 4


class CachedSource(Source):
    """Blocks start at the first chunk, so that no chunk lies in two."""

    def __init__(self, source: Source, directory: str, prefetch: int) -> None:
        self.original = source
        self.size, self.mtime_ns, self.head = source.size, source.mtime_ns, source.head
        self._directory = directory
        self._version = sha256(source.version()).hex()[:32]
        self._has_tidied = False
        if len(self.head) < min(prefetch, self.size):
            self.head = self.read(0, min(prefetch, self.size))

    def read(self, start: int, end: int) -> bytes:
        if end <= len(self.head):
            return self.head[start:end]
        data = io.BytesIO()
        data.write(self.head[start:FIRST_CHUNK])
        first = max(start - FIRST_CHUNK, 0) // _BLOCK
        for at, block in self._blocks(range(FIRST_CHUNK + first * _BLOCK, end, _BLOCK)):
            data.write(block[max(start - at, 0) : end - at])
        return data.getvalue()

    def _blocks(self, starts: range) -> Iterator[tuple[int, memoryview]]:
        """Yield each block with its offset. Neighbours that are missing take one request."""
        missing: list[int] = []
        for at in starts:
            if (block := self._load(at)) is None:
                missing.append(at)
                continue
            yield from self._fetch(missing)
            missing = []
            yield at, block
        yield from self._fetch(missing)

    def _fetch(self, starts: list[int]) -> Iterator[tuple[int, memoryview]]:
        if starts:
            fetched = memoryview(self.original.read(starts[0], min(starts[-1] + _BLOCK, self.size)))
            for at in starts:
                block = fetched[at - starts[0] :][:_BLOCK]
                with suppress(OSError):  # a full cache only makes reading slower
                    self._save(at, block)
                yield at, block

    def _path(self, at: int) -> str:
        return os.path.join(self._directory, f"{self._version}-{at}")

    def _load(self, at: int) -> memoryview | None:
        """The checksum tells a damaged cache from a damaged store. It is no defence: tags are."""
        try:
            with open(self._path(at), "rb") as file:
                checksum, block = file.read(_CHECKSUM_SIZE), file.read(_BLOCK)
        except OSError:
            return None
        is_whole = len(block) == min(_BLOCK, self.size - at) and checksum == _checksum(block)
        return memoryview(block) if is_whole else None

    def _save(self, at: int, block: memoryview) -> None:
        if not self._has_tidied:
            os.makedirs(self._directory, 0o700, exist_ok=True)
            for name in os.listdir(self._directory):
                if not name.startswith(self._version):
                    os.unlink(os.path.join(self._directory, name))
            self._has_tidied = True
        descriptor, temporary = tempfile.mkstemp(prefix=self._version, dir=self._directory)
        try:
            with open(descriptor, "wb") as file:
                file.writelines((_checksum(block), block))
            os.replace(temporary, self._path(at))
        except BaseException:
            os.unlink(temporary)
            raise

    def close(self) -> None:
        self.original.close()


def _checksum(block: Buffer) -> bytes:
    return zlib.crc32(block).to_bytes(_CHECKSUM_SIZE)


def _original(source: Source | None) -> Source | None:
    return source.original if isinstance(source, CachedSource) else source


def _forget(directory: str) -> None:
    shutil.rmtree(directory, ignore_errors=True)


def _forget_own(directory: str, pid: int) -> None:
    if pid == os.getpid():
        _forget(directory)


class CachedSink(Sink):
    """Caches nothing. It only drops the blocks of the version that it replaces."""

    def __init__(self, sink: Sink, directory: str) -> None:
        self._sink = sink
        self._directory = directory

    def write(self, data: Buffer) -> None:
        self._sink.write(data)

    def close(self) -> None:
        self._sink.close()

    def commit(
        self,
        *,
        exclusive: bool = False,
        unchanged: Source | None = None,
        durable: bool = False,
        mtime_ns: int | None = None,
    ) -> None:
        self._sink.commit(
            exclusive=exclusive, unchanged=_original(unchanged), durable=durable, mtime_ns=mtime_ns
        )
        _forget(self._directory)

    def abort(self) -> None:
        self._sink.abort()


class CachedBackend(Backend):
    def __init__(self, store: Backend, directory: str | None) -> None:
        """With no directory, the cache lasts as long as this object."""
        self.store = store
        self.location = store.location
        self.remote = store.remote
        self.concurrency = store.concurrency
        self.has_directories = store.has_directories
        self.can_set_mtime = store.can_set_mtime
        self.max_key_size = store.max_key_size
        try:
            if directory is None:
                directory = tempfile.mkdtemp(prefix="hackey-cache-")
                weakref.finalize(self, _forget_own, directory, os.getpid())
            os.makedirs(directory, 0o700, exist_ok=True)
        except OSError as error:
            raise VaultError(
                f"cannot keep a cache in {error.filename}: {error.strerror}; "
                "choose another `cache_storage`"
            ) from None
        self._directory = os.path.abspath(directory)

    @property
    def atomic_create(self) -> bool:  # type: ignore[override]
        return self.store.atomic_create

    def _directory_of(self, key: str) -> str:
        name = sha256(f"{self.location}/{key}".encode("utf-8", "surrogateescape")).hex()[:32]
        return os.path.join(self._directory, f"hackey-{name}")

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        if not key.startswith("classes/"):
            return self.store.open(key, prefetch)
        source = self.store.open(key, min(prefetch, _ALWAYS_FETCHED))
        try:
            return CachedSource(source, self._directory_of(key), prefetch)
        except BaseException:
            source.close()
            raise

    def create(self, key: str) -> Sink:
        return CachedSink(self.store.create(key), self._directory_of(key))

    def delete(self, key: str, unchanged: Source | None = None) -> None:
        self.store.delete(key, _original(unchanged))
        _forget(self._directory_of(key))

    def delete_many(self, keys: Sequence[str]) -> None:
        self.store.delete_many(keys)
        for key in keys:
            _forget(self._directory_of(key))

    def require_unchanged(self, key: str, seen: Source) -> None:
        self.store.require_unchanged(key, _original(seen) or seen)

    def list(self, key: str) -> Sequence[Item]:
        return self.store.list(key)

    def walk(self, key: str) -> Iterator[Item]:
        return self.store.walk(key)

    def last(self, key: str, pattern: re.Pattern[str]) -> Item | None:
        return self.store.last(key, pattern)

    def stat(self, key: str) -> Item:
        return self.store.stat(key)

    def make_dir(self, key: str) -> None:
        self.store.make_dir(key)

    def remove_dir(self, key: str) -> None:
        self.store.remove_dir(key)

    def set_mtime(self, key: str, mtime_ns: int) -> None:
        self.store.set_mtime(key, mtime_ns)

    def in_place(self) -> "LocalBackend | None":
        return self.store.in_place()

    def disk_usage(self) -> tuple[int, int] | None:
        return self.store.disk_usage()

    def abandoned_writes(self) -> Sequence[str]:
        return self.store.abandoned_writes()

    def clear_abandoned_write(self, key: str) -> None:
        self.store.clear_abandoned_write(key)
