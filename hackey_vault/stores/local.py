"""A vault on a POSIX disk or share.

Writes go to `tmp/` and are renamed into place. Every change to a name or a header happens under
one `flock` for the vault, held only for that step, which is what makes conditional writes and
renames in place safe between processes.
"""

import errno
import fcntl
import os
import re
import stat
import threading
from collections.abc import Sequence
from contextlib import suppress

from ..errors import FileChanged, IntegrityError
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
    temporary_key,
    write_all,
)

# The store is not trusted: a planted symlink is not followed, and a planted FIFO does not block.
_GUARDED = os.O_NOFOLLOW | os.O_NONBLOCK
_UNSUPPORTED = {errno.EPERM, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}


def _flush(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some shares cannot flush a directory
            raise
    finally:
        os.close(descriptor)


class VaultLock:
    """Excludes other threads and processes. The thread that holds it may take it again."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._threads = threading.RLock()
        self._depth = 0
        self._descriptor = -1

    def __enter__(self) -> None:
        self._threads.acquire()
        try:
            if not self._depth:
                self._descriptor = self._acquire()
            self._depth += 1
        except BaseException:
            self._threads.release()
            raise

    def _acquire(self) -> int:
        try:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | _GUARDED, 0o666)
        except PermissionError:
            if not os.path.exists(self._path):
                raise
            descriptor = os.open(self._path, os.O_RDONLY | _GUARDED)  # another user made it
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except BaseException:
            os.close(descriptor)
            raise
        return descriptor

    def __exit__(self, *_: object) -> None:
        try:
            self._depth -= 1
            if not self._depth:
                # Closing is not enough: a child forked meanwhile shares the descriptor.
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)
                os.close(self._descriptor)
        finally:
            self._threads.release()


class LocalSource(Source):
    _descriptor = -1

    def __init__(self, path: str, prefetch: int) -> None:
        try:
            self._descriptor = os.open(path, os.O_RDONLY | _GUARDED)
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.ENXIO):
                raise IntegrityError("a symlink or a socket is stored in its place") from None
            raise
        try:
            status = os.fstat(self._descriptor)
            if stat.S_ISDIR(status.st_mode):
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
            self.size, self.mtime_ns = status.st_size, status.st_mtime_ns
            wanted = min(prefetch, self.size)
            self.head = os.pread(self._descriptor, wanted, 0) if wanted else b""
        except BaseException:
            self.close()
            raise

    def read(self, start: int, end: int) -> bytes:
        data = os.pread(self._descriptor, end - start, start)
        if len(data) != end - start:
            raise FileChanged
        return data

    def read_into(self, start: int, buffer: memoryview) -> memoryview:
        if os.preadv(self._descriptor, [buffer], start) != len(buffer):
            raise FileChanged
        return buffer

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    __del__ = close


class LocalSink(Sink):
    def __init__(self, backend: "LocalBackend", key: str) -> None:
        self._backend = backend
        self._key = key
        self._temporary = backend.path(temporary_key())
        self._flushed = False
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        try:
            self._descriptor = os.open(self._temporary, flags, 0o666)
        except FileNotFoundError:
            backend.make_dirs(TEMPORARY_DIR)
            self._descriptor = os.open(self._temporary, flags, 0o666)

    def write(self, data: Buffer) -> None:
        write_all(self._descriptor, data)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)  # a share may report a full disk only now

    def commit(self, terms: Terms = PLAINLY) -> None:
        self.close()
        if terms.mtime_ns is not None:
            os.utime(self._temporary, ns=(terms.mtime_ns, terms.mtime_ns))
        if terms.durable or terms.unchanged or not self._place(terms.exclusive, None):
            _flush(self._temporary)  # can be slow, so never under the lock
            self._flushed = True
            self._place(terms.exclusive, terms.unchanged)
        self._temporary = ""
        if terms.durable:
            self._backend.flush(self._key.rpartition("/")[0])

    def _place(self, exclusive: bool, unchanged: Source | None) -> bool:
        """Put the file in place, unless it would replace another before it was flushed."""
        target = self._backend.path(self._key)
        with self._backend.lock:
            if unchanged:
                self._backend.require_unchanged(self._key, unchanged)
            if exclusive:
                self._link(target)
            elif self._flushed or not os.access(target, os.F_OK):
                os.replace(self._temporary, target)
            else:
                return False
        return True

    def _link(self, target: str) -> None:
        try:
            os.link(self._temporary, target)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            # No hard links here, as on FAT: the lock alone keeps other writers out.
            if os.path.lexists(target):
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
            os.rename(self._temporary, target)
        else:
            with suppress(OSError):
                os.unlink(self._temporary)

    def read_back(self) -> Source:
        return LocalSource(self._temporary, VERSION_SIZE)

    def abort(self) -> None:
        if self._temporary:
            with suppress(OSError):
                self.close()
            with suppress(OSError):
                os.unlink(self._temporary)


class LocalBackend(Backend):
    def __init__(self, root: str) -> None:
        self.location = root
        self.lock = VaultLock(self.path("lock"))
        self.traits = Traits(
            atomic_create=True, conditional_write=True, rename=True, patch=True, read_back=True,
            can_set_mtime=True, remote=False,
            max_key_size=os.pathconf("/", "PC_PATH_MAX") - len(os.fsencode(root)) - 2,
        )  # fmt: skip

    def path(self, key: str) -> str:
        return f"{self.location}/{key}"

    def list(self, key: str) -> Sequence[Item]:
        items = []
        with os.scandir(self.path(key)) as entries:
            for entry in entries:
                try:
                    items.append(_item(entry.name, entry.stat(follow_symlinks=False)))
                except FileNotFoundError:
                    continue
        return items

    def last(self, key: str, pattern: re.Pattern[str]) -> Item | None:
        while name := max(filter(pattern.fullmatch, os.listdir(self.path(key))), default=""):
            try:
                return self.stat(f"{key}/{name}")
            except FileNotFoundError:
                continue
        return None

    def stat(self, key: str) -> Item:
        return _item(key.rpartition("/")[2], os.lstat(self.path(key)))

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        return LocalSource(self.path(key), prefetch)

    def create(self, key: str) -> Sink:
        return LocalSink(self, key)

    def delete(self, key: str, unchanged: Source | None = None) -> None:
        with self.lock:
            if unchanged:
                self.require_unchanged(key, unchanged)
            os.unlink(self.path(key))

    def make_dir(self, key: str) -> None:
        os.mkdir(self.path(key))

    def remove_dir(self, key: str) -> None:
        os.rmdir(self.path(key))

    def set_mtime(self, key: str, mtime_ns: int) -> None:
        with self.lock:
            os.utime(self.path(key), ns=(mtime_ns, mtime_ns), follow_symlinks=False)

    def disk_usage(self) -> tuple[int, int]:
        disk = os.statvfs(self.location)
        return disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize

    def can_patch(self, key: str) -> bool:
        """Not if it has hard links: they may be a backup, which must keep its old header."""
        return os.lstat(self.path(key)).st_nlink == 1 and os.access(self.path(key), os.W_OK)

    def patch(self, key: str, offset: int, data: bytes, *, flush: bool = False) -> None:
        descriptor = os.open(self.path(key), os.O_WRONLY | _GUARDED)
        try:
            before = os.fstat(descriptor)
            os.lseek(descriptor, offset, os.SEEK_SET)
            write_all(descriptor, data)
            with suppress(PermissionError):  # only the owner may set times
                os.utime(descriptor, ns=(before.st_atime_ns, before.st_mtime_ns))
            if flush:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def rename(self, key: str, new_key: str) -> None:
        os.replace(self.path(key), self.path(new_key))
        self.flush(new_key.rpartition("/")[0])

    def flush(self, key: str) -> None:
        _flush(self.path(key))
        while key:  # any directory on the way may be new
            key = key.rpartition("/")[0]
            _flush(self.path(key))


def _item(name: str, status: os.stat_result) -> Item:
    is_dir = stat.S_ISDIR(status.st_mode)
    return Item(name, is_dir, 0 if is_dir else status.st_size, status.st_mtime_ns)
