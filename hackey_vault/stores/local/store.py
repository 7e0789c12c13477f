"""A vault on a disk or share.

Writes go to `tmp/` and are renamed into place. Every change to a name or a header happens under
one lock for the vault, held only for that step, which is what makes conditional writes and
renames in place safe between processes.
"""

import errno
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from ... import system
from .. import times
from ..backend import (
    PLAINLY,
    VERSION_SIZE,
    Buffer,
    Extension,
    Item,
    Sink,
    Source,
    Terms,
    Traits,
    write_all,
)
from ..permissions import NotPermitted
from ..staged import StagedBackend, StagedSink
from . import changes, extending
from .lock import VaultLock
from .source import LocalSource, open_source

if sys.platform == "win32":
    from .top_folder_windows import TopFolder
else:
    from .top_folder import TopFolder

Method = TypeVar("Method", bound=Callable[..., Any])

_DELETED_AT_ONCE = 128
_CLOCK_LAG = 10**8  # of the time that the kernel gives a write
_MOST_REMEMBERED = 1 << 14
_last_times: dict[str, int] = {}
"""The stored times of files that this process took from their paths, for their successors."""


def _explained(method: Method) -> Method:
    """Have a refusal by the OS say what is in the way, whose it is, and the cure."""

    @wraps(method)
    def explaining(self: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return method(self, *arguments, **options)
        except NotPermitted:
            raise
        except PermissionError as error:
            raise getattr(self, "backend", self).refusal(error) from None
        except OSError as error:
            system.require_folders(error)
            raise

    return cast(Method, explaining)


def _time_at(path: str) -> int | None:
    """The stored time of the last file at a path, so far as it is known."""
    remembered = _last_times.get(path)
    if not os.access(path, os.F_OK):
        return remembered
    present = os.lstat(path).st_mtime_ns
    return present if remembered is None else max(present, remembered)


def _remember_time(path: str) -> None:
    try:
        last = os.lstat(path).st_mtime_ns
    except (FileNotFoundError, NotADirectoryError):
        return
    if last + times.STEP > time.time_ns() and last > _last_times.get(path, 0):
        if len(_last_times) >= _MOST_REMEMBERED:
            _last_times.clear()
        _last_times[path] = last


def _advance_time(file: str | int, previous: int | None, wanted: int | None = None) -> None:
    moment = times.stored_time(previous, wanted)
    try:
        os.utime(file, ns=(moment, moment))
    except OSError as error:  # only the owner may set a time, and not on every share
        if error.errno not in (*system.UNSUPPORTED, errno.EACCES):
            raise


class LocalSink(StagedSink["LocalBackend"]):
    _flushed = False

    @_explained
    def begin(self) -> None:
        self._path, self._target = self.backend.path(self.temporary), self.backend.path(self.key)
        self._descriptor = self.backend.new_file(self._path, os.O_WRONLY | os.O_EXCL)

    def append(self, data: Buffer) -> None:
        write_all(self._descriptor, data)

    write = append  # a disk loses no answer, so the file need not be recognised

    def amend(self, start: bytes) -> None:
        os.lseek(self._descriptor, 0, os.SEEK_SET)
        write_all(self._descriptor, start)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)  # a share may report a full disk only now

    @_explained
    def commit(self, terms: Terms = PLAINLY) -> None:
        """The vault's lock makes each condition hold against other clients too."""
        self.close()
        if terms.durable or terms.unchanged or not self._place(terms):
            system.flush_path(self._path)  # can be slow, so never under the lock
            self._flushed = True
            self._place(terms)
        self.temporary = ""
        if terms.durable:
            self.backend.flush(self.key.rpartition("/")[0])

    def _place(self, terms: Terms) -> bool:
        """Put the file in place, unless it would replace another before it was flushed."""
        target = self._target
        with self.backend.lock:
            if terms.unchanged:
                self.backend.require_unchanged(self.key, terms.unchanged)
            previous = _time_at(target)
            is_new = previous is None or not os.access(target, os.F_OK)
            if not (is_new or self._flushed or terms.exclusive):
                return False
            _advance_time(self._path, previous, terms.mtime_ns)
            self.move(terms.exclusive)
        return True

    def move(self, exclusive: bool) -> None:
        (system.rename_new if exclusive else system.replace)(self._path, self._target)

    def read_back(self) -> Source:
        return LocalSource(self._path, VERSION_SIZE)


class _Last(NamedTuple):
    """The entry that `last` found in a directory, and the directory's stamp at the time."""

    directory: str
    stamp: changes.Stamp | None
    pattern: re.Pattern[str]
    name: str
    file: str


class LocalBackend(StagedBackend):
    lock: VaultLock

    def __init__(self, root: str) -> None:
        super().__init__()
        self.location = root
        self._root = system.long_path(root)
        self.lock = VaultLock(self._open_lock, lambda: bool(self.batches))
        self._top: TopFolder | None = None
        self._flushed_before: set[str] = set()
        self.batches: list[TopFolder] = []
        """The top folder, as each batch that is running found it."""
        self._last: dict[str, _Last] = {}
        self._flushed: dict[str, changes.Stamp | None] = {}
        """Each directory as it was when last flushed. Even an idle flush waits for the disk."""
        self.traits = Traits(
            atomic_create=True, conditional_write=True, rename=True, patch=True,
            extend=not system.OPEN_FILES_ARE_IN_THE_WAY,
            read_back=not system.OPEN_FILES_ARE_IN_THE_WAY,
            can_set_mtime=True, advances_mtime=True, remote=False,
            max_key_size=system.longest_path() - len(os.fsencode(root)) - 2,
        )  # fmt: skip

    def path(self, key: str) -> str:
        return system.long_path(f"{self.location}/{key}")

    @contextmanager
    def batch(self) -> Iterator[None]:
        """The top folder is looked at once, and the lock's file stays open. Others still get it."""
        self.batches.append(top := self._present_top())
        try:
            yield
        finally:
            self.batches.remove(top)
            self.lock.close()

    def _top_folder(self) -> TopFolder:
        latest = self.batches[-1:]
        return latest[0] if latest else self._present_top()

    def _present_top(self) -> TopFolder:
        status, top = os.stat(self._root), self._top
        if top is None or not top.is_as(status):
            top = self._top = TopFolder(self.location, status)
        return top

    def refusal(self, error: PermissionError) -> PermissionError:
        try:
            return self._top_folder().refusal(error)
        except OSError:
            return error

    def new_file(self, path: str, flags: int) -> int:
        top = self._top_folder()
        descriptor = os.open(path, flags | os.O_CREAT | system.BINARY, top.file_mode)
        top.bestow(descriptor)
        return descriptor

    @_explained
    def _open_lock(self, key: str) -> int:
        try:
            return system.open_file(self.path(key), os.O_RDWR)
        except FileNotFoundError:
            return self.new_file(self.path(key), os.O_RDWR | system.GUARDED)
        except PermissionError:
            return system.open_file(self.path(key), os.O_RDONLY)  # another user made it

    @_explained
    def wrong_permissions(self, key: str) -> Mapping[str, str]:
        top, faults = self._top_folder(), {}
        with os.scandir(self.path(key)) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    if fault := top.fault_in(entry.path, entry.stat(follow_symlinks=False)):
                        faults[entry.name] = fault
        return faults

    def mend_permissions(self, key: str) -> None:
        self._top_folder().mend(key)

    @_explained
    def list(self, key: str) -> Sequence[Item]:
        items = []
        with os.scandir(self.path(key)) as entries:
            for entry in entries:
                try:
                    items.append(_item(entry.name, entry.stat(follow_symlinks=False)))
                except FileNotFoundError:
                    continue
        return items

    @_explained
    def last(self, key: str, pattern: re.Pattern[str]) -> Item | None:
        """It is asked before every operation, so it lists only a directory that has changed."""
        while True:
            found = self._last.get(key)
            path = found.directory if found else self.path(key)
            stamp = changes.stamp(path)
            if not (found and stamp and stamp == found.stamp and pattern is found.pattern):
                name = max(filter(pattern.fullmatch, os.listdir(path)), default="")
                found = _Last(path, stamp, pattern, name, self.path(f"{key}/{name}"))
                self._last[key] = found
            try:  # a file can be overwritten without a change to its directory
                return _item(found.name, os.lstat(found.file)) if found.name else None
            except FileNotFoundError:
                self._last.pop(key, None)

    @_explained
    def stat(self, key: str) -> Item:
        return _item(key.rpartition("/")[2], os.lstat(self.path(key)))

    @_explained
    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        return open_source(self.path(key), prefetch)

    def create(self, key: str) -> Sink:
        return LocalSink(self, key)

    @_explained
    def delete(self, key: str, unchanged: Source | None = None) -> None:
        with self.lock:
            if unchanged:
                self.require_unchanged(key, unchanged)
            _remember_time(path := self.path(key))
            system.remove(path)

    @_explained
    def add(self, key: str, data: bytes, durable: bool) -> None:
        if durable:
            return super().add(key, data, durable)
        descriptor = self.new_file(self.path(key), os.O_WRONLY | os.O_EXCL)
        try:
            return write_all(descriptor, data)
        finally:
            os.close(descriptor)

    @_explained
    def keep(self, key: str, new_key: str, seen: Source) -> None:
        """By a hard link. A file that has two is never changed in place, so the link stays true."""
        try:
            with self.lock:
                self.require_unchanged(key, seen)
                os.link(self.path(key), self.path(new_key))
        except OSError as error:
            if error.errno not in (*system.UNSUPPORTED, errno.EACCES, errno.EXDEV, errno.EINVAL):
                raise
            return super().keep(key, new_key, seen)
        if not system.keeps_order(self._root):
            directory = new_key.rpartition("/")[0]
            above = directory.rpartition("/")[0]
            system.flush_path(self.path(directory))
            if above in self._flushed_before:  # and so is the way to it
                system.flush_path(self.path(above))
            else:
                self.flush(above)
                self._flushed_before.add(above)
        return None

    def remove_file(self, key: str) -> None:
        system.remove(self.path(key))

    def delete_many(self, keys: Sequence[str]) -> None:
        for start in range(0, len(keys), _DELETED_AT_ONCE):
            with self.lock:
                super().delete_many(keys[start : start + _DELETED_AT_ONCE])

    @_explained
    def make_dir(self, key: str) -> None:
        with self.lock:  # or a colleague's commit could find it before it is open to them
            os.mkdir(self.path(key))
            self._top_folder().bestow_on_directory(self.path(key))

    @_explained
    def remove_dir(self, key: str) -> None:
        os.rmdir(self.path(key))

    def disk_usage(self) -> tuple[int, int]:
        return system.disk_usage(self._root)

    @_explained
    def can_patch(self, key: str, new_key: str | None = None) -> bool:
        """Not if it has hard links: they may be a backup, which must keep its old header."""
        status = os.lstat(self.path(key))
        if status.st_nlink != 1 or not os.access(self.path(key), os.W_OK):
            return False
        if TopFolder.may_date(status):
            return True
        # Anyone else's patch is dated by the kernel, which must be far enough on.
        last = max(status.st_mtime_ns, _time_at(self.path(new_key or key)) or 0)
        return last + times.STEP + _CLOCK_LAG <= time.time_ns()

    @_explained
    def patch(self, key: str, offset: int, data: bytes, *, flush: bool = False) -> None:
        previous = _time_at(path := self.path(key))
        descriptor = system.open_file(path, os.O_WRONLY)
        try:
            os.lseek(descriptor, offset, os.SEEK_SET)
            write_all(descriptor, data)
        except BaseException:
            os.close(descriptor)
            raise
        system.close_dated(descriptor, path, lambda file: _advance_time(file, previous), flush)
        _remember_time(path)  # it may be about to be renamed

    @_explained
    def extend(self, key: str, seen: Source, extension: Extension) -> Source:
        return extending.extend(self.path(key), seen, extension, self.lock, _advance_time)

    @_explained
    def rename(self, key: str, new_key: str) -> None:
        _remember_time(self.path(new_key))
        system.replace(self.path(key), self.path(new_key))
        self.flush(new_key.rpartition("/")[0])

    @_explained
    def flush(self, key: str) -> None:
        system.flush_path(self.path(key))
        while key:  # any directory on the way may be new
            key = key.rpartition("/")[0]
            stamp = changes.stamp(path := self.path(key))
            if stamp is None or stamp != self._flushed.get(key):
                system.flush_path(path)
                if len(self._flushed) >= _MOST_REMEMBERED:
                    self._flushed.clear()
                self._flushed[key] = stamp


def _item(name: str, status: os.stat_result) -> Item:
    is_dir = system.is_directory(status)
    return Item(name, is_dir, 0 if is_dir else status.st_size, status.st_mtime_ns)
