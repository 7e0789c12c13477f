"""What the vault needs from a store. A back end sees ciphertext only."""

import errno
import os
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from hashlib import sha256
from typing import NamedTuple, Self

from .. import system
from ..errors import FileChanged
from . import times as times
from .permissions import NotPermitted as NotPermitted

TEMPORARY_DIR = "tmp"
# A file's random nonces lie within this many bytes of its start, so they tell versions apart.
VERSION_SIZE = 286
ABANDONED_AFTER = 24 * 3600
_STEPS_A_REQUEST = 4

Buffer = bytes | bytearray | memoryview


class Item(NamedTuple):
    name: str
    is_dir: bool
    size: int = 0
    mtime_ns: int = 0
    etag: str = ""
    """The store's name for this version of a file, where a listing gives one."""


class Source(ABC):
    """One version of a stored file. Once that is gone, reads give it still or `FileChanged`."""

    size: int
    mtime_ns: int
    head: bytes
    """The start of the file, fetched on opening."""
    etag = ""
    """As `Item.etag`."""

    @abstractmethod
    def read(self, start: int, end: int) -> bytes:
        """Return a range that is not empty and lies within the file."""

    def read_into(self, start: int, buffer: memoryview) -> memoryview:
        """Return `len(buffer)` bytes, in `buffer` if that saves an allocation."""
        return memoryview(self.read(start, start + len(buffer)))

    def stream(self, start: int, end: int, step: int) -> Iterator[Buffer]:
        """Yield a long range in pieces of `step` bytes, each valid until the next is asked for."""
        for at in range(start, end, _STEPS_A_REQUEST * step):
            fetched = memoryview(self.read(at, min(at + _STEPS_A_REQUEST * step, end)))
            for skip in range(0, len(fetched), step):
                yield fetched[skip : skip + step]

    def version(self) -> bytes:
        """What differs between this and any other version of the file."""
        return self.head[:VERSION_SIZE] + b"%d %d" % (self.size, self.mtime_ns)

    def close(self) -> None:  # noqa: B027 - most sources hold nothing
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Terms(NamedTuple):
    """How a file is to appear."""

    exclusive: bool = False
    """Fail with FileExistsError if the key is taken."""
    unchanged: Source | None = None
    """Fail with `FileChanged` unless the key still holds this version."""
    durable: bool = False
    """Survive a power cut, once committed."""
    mtime_ns: int | None = None
    """Its time. With `Traits.advances_mtime`, `times.stored_time` has the last word on it."""
    was_just_seen: bool = False
    """`unchanged` was opened a request ago, by a caller who would replace any version."""


PLAINLY = Terms()


class Extension(NamedTuple):
    """Bytes to add to a stored file, and the header that makes them count."""

    first_header: bytes | None
    """To be written and flushed first, if the present header does not say where the file ends."""
    offset: int
    old_size: int
    """What the file's size is set back to, if `last_header` is never written."""
    pieces: Iterable[bytes]
    new_size: int
    last_header: Callable[[], bytes]
    """It is called under the store's lock, once the pieces are flushed. It may refuse."""
    durable: bool


class Sink(ABC):
    """A file being written, which nobody sees before `commit`."""

    @abstractmethod
    def write(self, data: Buffer) -> None: ...

    def amend(self, start: bytes) -> None:  # noqa: B027 - it only makes a time more exact
        """With `Traits.advances_mtime`: after the last `write`, replace the first bytes."""

    def close(self) -> None:  # noqa: B027 - most sinks hold nothing
        """Say that no more data will come."""

    def close_in_parts(self) -> None:
        """As `close`, but go the way of a large file, for a probe to see what holds on it."""
        self.close()

    @abstractmethod
    def commit(self, terms: Terms = PLAINLY) -> None:
        """Make the file appear, whole. Data that replaces a file is flushed first.

        After FileNotFoundError, which means that its directory is missing, it may be called again.
        FileExistsError and `FileChanged` mean that it certainly never appeared, and it may be
        called again on other terms. If an answer was lost and the store does not show what came of
        it, the error is `OutcomeUnknown`.
        """

    def read_back(self) -> Source:
        """With `Traits.read_back`: open what was written. It stays readable after `abort`."""
        raise os_error(errno.ENOTSUP)

    @abstractmethod
    def abort(self) -> None:
        """Leave nothing behind. Never raises, and does nothing after a commit."""


class Traits(NamedTuple):
    """What a store promises, and what it costs. The layers above ask nothing else about it."""

    atomic_create: bool = False
    """`Terms.exclusive` holds against other clients too, and not only until just before."""
    conditional_write: bool = False
    """So does `Terms.unchanged`."""
    atomic_replace: bool = True
    """A file that is being replaced is never missing, or half there."""
    rename: bool = False
    """It renames a file or directory in one step, and has a `lock` that all clients honour."""
    patch: bool = False
    """It changes a file in place."""
    extend: bool = False
    """It adds to a file in place, and those who have the file open can go on reading it."""
    read_back: bool = False
    """A file can be read before it is committed."""
    can_set_mtime: bool = False
    """It keeps a given time exactly."""
    advances_mtime: bool = False
    """Each version of a file gets its time from `times.stored_time`, so that mirrors see it."""
    has_directories: bool = True
    """False where a directory exists only as the prefix of keys."""
    hides_below_files: bool = True
    """Without directories: it may leave all below `a/` out of listings while `a` is a file."""
    remote: bool = True
    """A request costs enough to be worth avoiding."""
    concurrency: int = 1
    max_key_size: int = 4096


class Backend(ABC):
    location: str
    """Names the store in pins and messages. Holds no credentials."""
    former_location: str | None = None
    """The name that version 1.0 pinned it by, if that did not tell servers apart."""
    traits: Traits
    looks_first = True
    """Check a condition before sending it, which leaves a short window where it is ignored."""
    lock: AbstractContextManager[object]
    """Held around `patch` and `rename`."""

    @abstractmethod
    def list(self, key: str) -> Sequence[Item]:
        """Return a directory's entries. Raises FileNotFoundError or NotADirectoryError."""

    @abstractmethod
    def stat(self, key: str) -> Item: ...

    @abstractmethod
    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        """Open a file, with at least `prefetch` bytes in its `head` if it has that many."""

    @abstractmethod
    def create(self, key: str) -> Sink: ...

    @abstractmethod
    def delete(self, key: str, unchanged: Source | None = None) -> None:
        """Delete a file. Raises FileNotFoundError, or what `Sink.commit` does."""

    def add(self, key: str, data: bytes, durable: bool) -> None:
        """Store a small file under a key that nobody else will choose.

        Unless it is `durable`, it may be seen empty. Raises FileNotFoundError as a commit does.
        """
        sink = self.create(key)
        try:
            sink.write(data)
            sink.commit(Terms(durable=durable))
        finally:
            sink.abort()

    def keep(self, key: str, new_key: str, seen: Source) -> None:
        """Give the version at `key` that is open as `seen` a second key, durably.

        Raises `FileChanged` if that version is gone, and FileNotFoundError if the new key's
        directory is missing. A store that can link or copy by itself spares these bytes the trip.
        """
        sink = self.create(new_key)
        try:
            sink.write(seen.head)
            if len(seen.head) < seen.size:
                for piece in seen.stream(len(seen.head), seen.size, 1 << 20):
                    sink.write(piece)
            sink.commit(Terms(durable=True))
        finally:
            sink.abort()

    def make_root(self) -> None:  # noqa: B027 - only where there are directories
        """Make the vault's top folder, unless it exists."""

    def make_dir(self, key: str) -> None:  # noqa: B027 - only where there are directories
        """Make one directory. Raises FileExistsError or FileNotFoundError."""

    def remove_dir(self, key: str) -> None:  # noqa: B027 - only where there are directories
        """Remove an empty directory."""

    def flush(self, key: str) -> None:  # noqa: B027 - only where commits are not durable anyway
        """Make a file or directory, and the way to it, survive a power cut."""

    def rename(self, key: str, new_key: str) -> None:
        """With `Traits.rename`: rename a file or directory, durably."""
        raise os_error(errno.ENOTSUP)

    def can_patch(self, key: str, new_key: str | None = None) -> bool:
        """`new_key` is where it will be renamed to between two patches."""
        return False

    def patch(self, key: str, offset: int, data: bytes, *, flush: bool = False) -> None:
        """If `can_patch`: overwrite part of a header, and advance the stored time."""
        raise os_error(errno.ENOTSUP)

    def extend(self, key: str, seen: Source, extension: Extension) -> Source:
        """With `Traits.extend`, and if `can_patch`: add to a file, and open the result.

        Raises `FileChanged`, and adds nothing, unless the file still has the header that was seen.
        """
        raise os_error(errno.ENOTSUP)

    def wrong_permissions(self, key: str) -> Mapping[str, str]:
        """For each entry of a directory that is at odds with the top folder, by name, how."""
        return {}

    def mend_permissions(self, key: str) -> None:
        """Give a file or directory those of the top folder. Raises PermissionError."""
        raise os_error(errno.ENOTSUP)

    def batch(self) -> AbstractContextManager[None]:
        """Around many changes in quick succession, so that what they share is done once."""
        return nullcontext()

    def keeps_replaced(self) -> str | None:
        """If the store is seen to keep what is replaced or deleted: how, and how to stop it.

        This may take a request. It is None where the store does not say, or does not let us ask.
        """
        return None

    def disk_usage(self) -> tuple[int, int] | None:
        """Total and free bytes, if the store has such a thing."""
        return None

    def find(self, key: str) -> Item | None:
        try:
            return self.stat(key)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def entries(self, key: str) -> Sequence[Item]:
        """As `list`, but a directory that is not there is empty."""
        try:
            return self.list(key)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def walk(self, key: str) -> Iterator[Item]:
        """Yield all below a directory, named from there, each directory before its entries."""
        pending = [("", self.list(key))]
        while pending:
            prefix, items = pending.pop()
            for item in items:
                name = prefix + item.name
                yield item._replace(name=name) if prefix else item
                if item.is_dir:
                    try:
                        pending.append((name + "/", self.list(f"{key}/{name}")))
                    except FileNotFoundError:
                        continue

    def subdirectories(self, key: str, most_requests: int) -> Collection[str] | None:
        """The names of those in a directory, or None if that would take more requests."""
        return {item.name for item in self.entries(key) if item.is_dir}

    def last(self, key: str, pattern: re.Pattern[str]) -> Item | None:
        """Return the entry of a directory whose name matches and sorts last."""
        return max((item for item in self.list(key) if pattern.fullmatch(item.name)), default=None)

    def delete_many(self, keys: Sequence[str]) -> None:
        """Delete files, the last only once the rest have gone. One already gone is no error."""
        for key in keys:
            with suppress(FileNotFoundError):
                self.delete(key)

    def make_dirs(self, key: str) -> None:
        """Make a directory and those above it within the vault, unless they exist."""
        names = key.split("/")
        for depth in range(1, len(names) + 1):
            with suppress(FileExistsError):
                self.make_dir("/".join(names[:depth]))

    def require_unchanged(self, key: str, seen: Source) -> None:
        with suppress(FileNotFoundError), self.open(key) as now:
            if now.version() == seen.version():
                return
        raise FileChanged

    def abandoned_writes(self) -> Sequence[str]:
        """Return the keys of unfinished writes whose writer is gone."""
        items = self.entries(TEMPORARY_DIR)
        return [f"{TEMPORARY_DIR}/{item.name}" for item in items if _is_abandoned(item)]

    def clear_abandoned_write(self, key: str) -> None:
        self.delete_many([key])


def os_error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def write_all(descriptor: int, data: Buffer) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])


def temporary_key() -> str:
    """Says who is writing, and since when: the file's own time may be set back before a commit."""
    unique = f"{int(time.time()) & 0xFFFFFFFF:08x}{os.urandom(8).hex()}"
    return f"{TEMPORARY_DIR}/{_host_tag()}-{os.getpid()}-{unique}"


@cache
def _host_tag() -> str:
    return sha256(system.host_name().encode()).hexdigest()[:8]


def _is_abandoned(item: Item) -> bool:
    """A wrong guess here only makes a slow writer fail; its source is still intact."""
    ours = re.fullmatch("([0-9a-f]{8})-([0-9]{1,9})-([0-9a-f]{8})?[0-9a-f]{16}", item.name)
    if not ours or item.is_dir:
        return False
    if ours[1] == _host_tag() and os.name == "posix":
        try:
            os.kill(int(ours[2]), 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
        return False
    return time.time() - max(item.mtime_ns / 1e9, int(ours[3] or "0", 16)) > ABANDONED_AFTER
