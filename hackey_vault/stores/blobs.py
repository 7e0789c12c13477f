"""What Azure and Google Cloud Storage have in common. Each supplies its single requests.

An object appears whole or not at all, and the server checks each condition. A condition is the
tag that the key must hold, `ABSENT`, or None for whatever it holds.
"""

import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ..errors import FileChanged, UsageError
from ..threads import concurrently
from .backend import (
    PLAINLY,
    VERSION_SIZE,
    Backend,
    Buffer,
    Item,
    Sink,
    Source,
    Terms,
    Traits,
    os_error,
)
from .prefixes import as_tree, directories_among
from .ranges import RangeSource, Stamp
from .web import Refusal

ABSENT = "absent"
WRITE_ID = "hackey_write"
PART_SIZE = 8 << 20
_PARTS_OF_ONE_SIZE = 10_000
_KEY_SIZE = 1024


class Blob(NamedTuple):
    stamp: Stamp
    write_id: str = ""
    is_dir: bool = False
    """An empty object that another tool, or a hierarchical namespace, keeps for a directory."""


class Upload(ABC):
    """An object that goes in parts."""

    @abstractmethod
    def add(self, part: bytes, is_last: bool) -> None: ...

    @abstractmethod
    def finish(self, condition: str | None) -> None: ...

    def discard(self) -> None:  # noqa: B027 - a store may drop the parts by itself
        """Remove what is left over, whether or not it was finished."""


class BlobBackend(Backend):
    def __init__(self, protocol: str, root: str) -> None:
        self.bucket, _, prefix = root.strip("/").partition("/")
        if not self.bucket or set(self.bucket) & set("@:") or "?" in root:
            raise UsageError(
                f"this kind of vault is {protocol}://BUCKET/PREFIX; "
                "credentials go in the environment, or in `target_options`"
            )
        self.prefix = prefix and prefix + "/"
        self.location = f"{protocol}://{self.bucket}/{prefix}".rstrip("/")
        self.traits = Traits(
            atomic_create=True, conditional_write=True, has_directories=False,
            hides_below_files=False, concurrency=16,
            max_key_size=_KEY_SIZE - len(self.prefix.encode()),
        )  # fmt: skip

    # Each of these raises FileNotFoundError for a missing object, and `Refusal` for the rest.

    @abstractmethod
    def head_object(self, key: str) -> Blob: ...

    @abstractmethod
    def get_range(self, key: str, start: int, end: int) -> tuple[Stamp, bytes]: ...

    @abstractmethod
    def list_objects(self, prefix: str, deep: bool, most: int | None) -> Iterator[Item]:
        """Yield objects and common prefixes by their whole names, a directory's ending in "/"."""

    @abstractmethod
    def put_object(self, key: str, data: bytes, write_id: str, condition: str | None) -> None: ...

    @abstractmethod
    def start_upload(self, key: str, write_id: str) -> Upload: ...

    @abstractmethod
    def delete_object(self, key: str, condition: str | None = None) -> None: ...

    def look(self, key: str) -> Blob | None:
        with suppress(FileNotFoundError):
            return self.head_object(key)
        return None

    def _below(self, key: str, deep: bool, most: int | None = None) -> Iterator[Item]:
        prefix, is_found = self.prefix + (key and key + "/"), not key
        if len(prefix.encode()) <= _KEY_SIZE:
            for item in self.list_objects(prefix, deep, most):
                is_found = True
                yield item._replace(name=item.name[len(prefix) :])
        if not is_found:
            raise os_error(errno.ENOENT)

    def list(self, key: str) -> Sequence[Item]:
        items = dict.fromkeys(self._below(key, False))
        return [item._replace(name=name) for item in items if (name := item.name.strip("/"))]

    def subdirectories(self, key: str, most_requests: int) -> set[str] | None:
        return directories_among((item.name for item in self._below(key, False)), most_requests)

    def walk(self, key: str) -> Iterator[Item]:
        return as_tree(self._below(key, True))

    def stat(self, key: str) -> Item:
        name = key.rpartition("/")[2]
        if found := self.look(key):
            return Item(name, found.is_dir, found.stamp.size, found.stamp.mtime_ns)
        next(self._below(key, True, 1), None)
        return Item(name, True)

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        return RangeSource(partial(self.get_range, key), prefetch)

    def create(self, key: str) -> Sink:
        return BlobSink(self, key)

    def condition(self, key: str, terms: Terms) -> str | None:
        if not (terms.unchanged or terms.exclusive):
            return None
        wanted = getattr(terms.unchanged, "tag", "") if terms.unchanged else ABSENT
        if self.looks_first:
            found = self.look(key)
            if (found.stamp.tag if found else ABSENT) != wanted:
                raise FileChanged if terms.unchanged else os_error(errno.EEXIST)
        return wanted

    def delete(self, key: str, unchanged: Source | None = None) -> None:
        if not unchanged:
            return self.delete_object(key)
        try:
            self.delete_object(key, self.condition(key, Terms(unchanged=unchanged)))
        except FileNotFoundError:
            pass  # it was there just now, so an earlier try, its answer lost, deleted it
        except Refusal as refusal:
            if refusal.status != 412:
                raise
            if self.look(key):
                raise FileChanged from None
        return None

    def delete_many(self, keys: Sequence[str]) -> None:
        delete, threads = super().delete_many, min(self.traits.concurrency, len(keys) - 1)
        for _ in concurrently(delete, ([key] for key in keys[:-1]), threads):
            pass
        delete(keys[-1:])

    def remove_dir(self, key: str) -> None:
        for name in (key + "/", key):
            if len(name) <= self.traits.max_key_size and (found := self.look(name)):
                self.delete_many([name] if found.is_dir else [])


class BlobSink(Sink):
    def __init__(self, backend: BlobBackend, key: str) -> None:
        self._backend = backend
        self._key = key
        self._write_id = os.urandom(16).hex()
        self._held = bytearray()
        self._parts = 0
        self._upload: Upload | None = None

    def write(self, data: Buffer) -> None:
        self._held += data
        while len(self._held) > (size := PART_SIZE << self._parts // _PARTS_OF_ONE_SIZE):
            self._send(size)

    def _send(self, size: int) -> None:
        self._upload = self._upload or self._backend.start_upload(self._key, self._write_id)
        self._upload.add(bytes(memoryview(self._held)[:size]), size == len(self._held))
        del self._held[:size]
        self._parts += 1

    def close_in_parts(self) -> None:
        self._send(len(self._held))

    def close(self) -> None:
        if self._upload and self._held:
            self.close_in_parts()

    def commit(self, terms: Terms = PLAINLY) -> None:
        self.close()
        backend = self._backend
        condition = backend.condition(self._key, terms)
        try:
            if self._upload:
                self._upload.finish(condition)
            else:
                backend.put_object(self._key, bytes(self._held), self._write_id, condition)
        except (Refusal, FileNotFoundError) as error:
            if isinstance(error, Refusal) and error.status != 412:
                raise
            # A request whose answer was lost fails its own condition when it is sent again.
            found = backend.look(self._key)
            if not found or found.write_id != self._write_id:
                raise os_error(errno.EEXIST) if terms.exclusive else FileChanged from None
        self.abort()

    def abort(self) -> None:
        self._held, upload, self._upload = bytearray(), self._upload, None
        if upload:
            with suppress(OSError):
                upload.discard()
