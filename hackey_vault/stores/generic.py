"""A vault on any fsspec filesystem, using only what they all have.

Writes go to `tmp/` and are moved into place. Conditions are checked just before the move, so
they hold against this process but leave other clients a window of one request.
"""

import errno
import re
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.dirfs import DirFileSystem

from ..errors import FileChanged, UsageError
from .backend import (
    PLAINLY,
    TEMPORARY_DIR,
    VERSION_SIZE,
    Backend,
    Buffer,
    Item,
    Sink,
    Source,
    Terms,
    Traits,
    os_error,
    temporary_key,
)

_TIME_FIELDS = ("mtime", "LastModified", "last_modified", "updated", "created")


def location_of(fs: AbstractFileSystem, root: str) -> str:
    """Name a store by all that tells it from others, and by nothing secret."""
    if isinstance(fs, CachingFileSystem):
        raise UsageError("a cache must come first among a vault's stores, or it would go stale")
    if isinstance(fs, DirFileSystem):
        return location_of(fs.fs, f"{fs.path.rstrip('/')}/{root.lstrip('/')}")
    protocol = fs.protocol if isinstance(fs.protocol, str) else fs.protocol[0]
    host, port, account = map(fs.storage_options.get, ("host", "port", "account_name"))
    server = f"{host or ''}{f':{port}' if port else ''}"
    if server and not root.startswith("/"):
        server += "/"
    location = f"{protocol}://{server}{re.sub('^[a-z]+://([^/]*@)?', '', root)}".rstrip("/")
    if isinstance(inner := getattr(fs, "fs", None), AbstractFileSystem):
        return f"{location}::{location_of(inner, '')}"
    return f"{location} ({account})" if account else location


class Guard:
    """Lets one thread at a time use a filesystem, and turns its own errors into OSError."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        self._lock.release()
        if isinstance(error, NotImplementedError):
            raise OSError(errno.ENOTSUP, "This kind of store cannot do that") from error
        if isinstance(error, Exception) and not isinstance(error, OSError | MemoryError):
            raise OSError(
                errno.EIO, f"The store failed: {type(error).__name__}: {error}"
            ) from error


def item_from_info(info: Mapping[str, Any]) -> Item:
    moment = next((info[field] for field in _TIME_FIELDS if info.get(field)), 0)
    if isinstance(moment, datetime):
        moment = moment.timestamp()
    mtime_ns = int(moment * 1e9) if isinstance(moment, int | float) else 0
    name = info["name"].rstrip("/").rpartition("/")[2]
    is_dir = info["type"] == "directory"
    return Item(name, is_dir, 0 if is_dir else info["size"] or 0, mtime_ns)


class GenericSource(Source):
    def __init__(self, backend: "GenericBackend", key: str, prefetch: int) -> None:
        self._backend = backend
        self._key = key
        item = backend.stat(key)
        if item.is_dir:
            raise os_error(errno.EISDIR)
        self.size, self.mtime_ns = item.size, item.mtime_ns
        wanted = min(max(prefetch, VERSION_SIZE), self.size)
        self.head = self._fetch(0, wanted) if wanted else b""
        if backend.find(key) != item:  # or the size would be another version's
            raise FileChanged

    def read(self, start: int, end: int) -> bytes:
        if end <= len(self.head):
            return self.head[start:end]
        data, version = self._fetch(start, end), self.head[:VERSION_SIZE]
        if self._fetch(0, len(version)) != version:
            raise FileChanged
        return data

    def _fetch(self, start: int, end: int) -> bytes:
        backend = self._backend
        try:
            with backend.lock:
                data: bytes = backend.fs.cat_file(backend.path(self._key), start=start, end=end)
        except FileNotFoundError:
            raise FileChanged from None
        if len(data) != end - start:
            raise FileChanged
        return data


class GenericSink(Sink):
    def __init__(self, backend: "GenericBackend", key: str) -> None:
        self._backend = backend
        self._key = key
        self._temporary = temporary_key()
        path = backend.path(self._temporary)
        with backend.lock:
            try:
                self._file = backend.fs.open(path, "wb")
            except FileNotFoundError:
                backend.make_dirs(TEMPORARY_DIR)
                self._file = backend.fs.open(path, "wb")

    def write(self, data: Buffer) -> None:
        with self._backend.lock:
            self._file.write(bytes(data))

    def close(self) -> None:
        with self._backend.lock:
            if self._file is not None:
                file, self._file = self._file, None
                file.close()

    def commit(self, terms: Terms = PLAINLY) -> None:
        self.close()
        backend = self._backend
        with backend.lock:
            if terms.unchanged:
                backend.require_unchanged(self._key, terms.unchanged)
            backend.move(self._temporary, self._key, terms.exclusive)
        self._temporary = ""

    def abort(self) -> None:
        with suppress(Exception):
            self.close()
        if self._temporary:
            with suppress(Exception):
                self._backend.delete(self._temporary)


class GenericBackend(Backend):
    traits = Traits()

    def __init__(self, fs: AbstractFileSystem, root: str, location: str) -> None:
        self.fs = fs
        self.root = root.rstrip("/")
        self.location = location
        # Few fsspec filesystems promise to be safe from several threads.
        self.lock = Guard()

    def path(self, key: str) -> str:
        return f"{self.root}/{key}"

    def make_root(self) -> None:
        with self.lock:
            self.fs.makedirs(self.root, exist_ok=True)

    def list(self, key: str) -> Sequence[Item]:
        with self.lock:
            self.fs.invalidate_cache()
            infos = self.fs.ls(self.path(key), detail=True)
        own = self.path(key).strip("/")
        if any(info["name"].lstrip("/") == own and info["type"] != "directory" for info in infos):
            raise os_error(errno.ENOTDIR)
        return [item_from_info(info) for info in infos if info["name"].strip("/") != own]

    def stat(self, key: str) -> Item:
        with self.lock:
            self.fs.invalidate_cache()
            return item_from_info(self.fs.info(self.path(key)))

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        return GenericSource(self, key, prefetch)

    def create(self, key: str) -> Sink:
        return GenericSink(self, key)

    def move(self, key: str, new_key: str, exclusive: bool) -> None:
        if (existing := self.find(new_key)) and (exclusive or existing.is_dir):
            raise os_error(errno.EEXIST if exclusive else errno.EISDIR)
        self.fs.mv(self.path(key), self.path(new_key))

    def delete(self, key: str, unchanged: Source | None = None) -> None:
        with self.lock:
            if unchanged:
                self.require_unchanged(key, unchanged)
            if self.stat(key).is_dir:
                raise os_error(errno.EISDIR)
            self.fs.rm_file(self.path(key))

    def make_dir(self, key: str) -> None:
        with self.lock:
            if self.find(key):
                raise os_error(errno.EEXIST)
            self.fs.mkdir(self.path(key), create_parents=False)

    def remove_dir(self, key: str) -> None:
        with self.lock:
            if self.find(key):
                if self.list(key):
                    raise os_error(errno.ENOTEMPTY)
                self.fs.rmdir(self.path(key))
