"""What differs between Linux, macOS and Windows. Each call behaves, and fails, as on Linux.

Windows lets nobody replace, rename or delete a file that is open. So there the vault keeps no
stored file open between two reads, and waits a little for other programs, such as virus scanners.
"""

import errno
import os
import re
import stat
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TypeVar

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

R = TypeVar("R")
Buffer = bytes | bytearray | memoryview

OPEN_FILES_ARE_IN_THE_WAY = sys.platform == "win32"
UNSUPPORTED = {errno.EPERM, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}
"""How a disk says that it has no such thing."""
BINARY = getattr(os, "O_BINARY", 0)
# A symlink is not followed, and a FIFO does not block.
GUARDED = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)

_WAIT_TO_CHANGE, _WAIT_TO_OPEN = 2.0, 0.1
_LONGEST_PLAIN_PATH = 240
_JUNCTION = 0xA0000003
_NOT_ON_WINDOWS = (
    r'[\x00-\x1f"*:<>?\\|]|[. ]\Z|\A(con|conin\$|conout\$|prn|aux|nul|(com|lpt)[0-9¹²³]) *(\.|\Z)'
)
_seeking = threading.Lock()


def _error(code: int, path: str, reason: str | None = None) -> OSError:
    return OSError(code, reason or os.strerror(code), path)


def long_path(path: str) -> str:
    """The spelling that frees a path from Windows's limit of 260 characters."""
    if sys.platform == "win32" and len(full := os.path.abspath(path)) > _LONGEST_PLAIN_PATH:
        if full.startswith(("\\\\?\\", "\\\\.\\")):
            return full
        return "\\\\?\\UNC" + full[1:] if full.startswith("\\\\") else "\\\\?\\" + full
    return path


def host_name() -> str:
    if sys.platform == "win32":
        from socket import gethostname  # elsewhere, not worth the time that the import takes

        return gethostname()
    return os.uname().nodename


def longest_path() -> int:
    if sys.platform == "win32":
        return 32_000
    return os.pathconf("/", "PC_PATH_MAX")


def can_hold(name: str) -> bool:
    """False if this system would take a file's name for a device, a stream or another path."""
    return sys.platform != "win32" or not re.search(_NOT_ON_WINDOWS, name, re.IGNORECASE)


def is_link(status: os.stat_result) -> bool:
    """A symlink, or a junction, which `lstat` calls a directory."""
    return stat.S_ISLNK(status.st_mode) or getattr(status, "st_reparse_tag", 0) == _JUNCTION


def is_directory(status: os.stat_result) -> bool:
    return stat.S_ISDIR(status.st_mode) and not (sys.platform == "win32" and is_link(status))


def mode_of(status: os.stat_result) -> int:
    """Windows has no mode, and makes up one that lets everyone write."""
    return stat.S_IMODE(status.st_mode) & (0o755 if sys.platform == "win32" else 0o7777)


def require_folders(error: OSError) -> None:
    """Raise NotADirectoryError if a file was in the way, for which Windows has other words."""
    is_vague = sys.platform == "win32" and error.errno in (errno.ENOENT, errno.EINVAL)
    if is_vague and isinstance(path := error.filename2 or error.filename, str):
        path = os.path.dirname(path) if error.errno == errno.ENOENT else path
        while not os.path.isdir(path) and path != os.path.dirname(path):
            if os.path.exists(path):
                raise _error(errno.ENOTDIR, path) from None
            path = os.path.dirname(path)


def status_of(path: str) -> os.stat_result:
    """`os.stat`, for which a name that Windows cannot hold, such as a pattern, is just missing."""
    try:
        return os.stat(long_path(path))
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL:
            raise _error(errno.ENOENT, path) from None
        raise


def _patiently(seconds: float, call: Callable[[], R]) -> R:
    deadline, pause = time.monotonic() + seconds, 0.001
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return call()
        time.sleep(pause := min(2 * pause, 0.02))
    return call()


def open_file(path: str, flags: int, *, follow: bool = False) -> int:
    """Open what exists. A directory may raise IsADirectoryError even if it is only to be read."""
    if sys.platform == "win32":
        status = (os.stat if follow else os.lstat)(path := long_path(path))
        if is_link(status):
            raise _error(errno.ELOOP, path, "Is a link")
        if stat.S_ISDIR(status.st_mode):
            raise _error(errno.EISDIR, path)
        return _patiently(_WAIT_TO_OPEN, lambda: os.open(path, flags | BINARY))
    return os.open(path, flags if follow else flags | GUARDED)


def read_at(descriptor: int, size: int, offset: int) -> bytes:
    if sys.platform == "win32":
        with _seeking:
            os.lseek(descriptor, offset, os.SEEK_SET)
            return os.read(descriptor, size)
    else:
        return os.pread(descriptor, size, offset)


def read_into_at(descriptor: int, buffer: memoryview, offset: int) -> int:
    if sys.platform == "win32":
        data = read_at(descriptor, len(buffer), offset)
        buffer[: len(data)] = data
        return len(data)
    return os.preadv(descriptor, [buffer], offset)


def write_at(descriptor: int, data: Buffer, offset: int) -> int:
    if sys.platform == "win32":
        with _seeking:
            os.lseek(descriptor, offset, os.SEEK_SET)
            return os.write(descriptor, data)
    else:
        return os.pwrite(descriptor, data, offset)


def lock(descriptor: int, *, shared: bool = False) -> None:
    """Wait until no other descriptor holds the file. A process that dies lets go of it.

    Except on Windows, several can hold it at once if all of them ask for it `shared`.
    """
    if sys.platform == "win32":
        os.lseek(descriptor, 0, os.SEEK_SET)
        while True:  # LK_LOCK tries only once a second, and then gives up
            try:
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
                return
            except OSError as error:
                if error.errno not in (errno.EACCES, 0):  # Wine sets none
                    raise
            time.sleep(0.001)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)


def unlock(descriptor: int) -> None:
    """Closing is not enough: a child forked meanwhile shares the descriptor."""
    if sys.platform == "win32":
        os.lseek(descriptor, 0, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_UN)


def flush(descriptor: int) -> None:
    """Make a file survive a power cut. On macOS, `fsync` leaves it in the drive's cache."""
    if sys.platform == "darwin":
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (*UNSUPPORTED, errno.EINVAL, errno.ENOTTY):  # as on a share
                raise
    os.fsync(descriptor)


def flush_disk(path: str) -> bool:
    """Flush all of the disk that holds a folder, if this system can, and return whether it did."""
    if sys.platform == "linux":
        with suppress(OSError, ImportError, AttributeError):
            import ctypes

            descriptor = os.open(path, os.O_RDONLY)
            try:
                return not ctypes.CDLL(None).syncfs(descriptor)
            finally:
                os.close(descriptor)
    return False


def flush_path(path: str) -> None:
    """`flush` a file, or a directory where that can be done: not on Windows, nor on every share."""
    if sys.platform == "win32":
        if os.path.isdir(long_path(path)):
            return
        descriptor = open_file(path, os.O_RDWR)
    else:
        descriptor = os.open(path, os.O_RDONLY)
    try:
        flush(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
    finally:
        os.close(descriptor)


@cache
def keeps_order(folder: str) -> bool:
    """Whether a power cut here is known never to undo one change of names and keep a later one."""
    if sys.platform != "linux":
        return False
    with suppress(OSError, ValueError), open("/proc/self/mountinfo") as mounts:
        device = os.stat(folder).st_dev
        number = f"{os.major(device)}:{os.minor(device)}"
        for fields in map(str.split, mounts):
            if fields[2] == number and (kind := fields[fields.index("-") + 1]) != "ext4":
                return kind in ("tmpfs", "xfs")
        disk = os.path.basename(os.readlink(f"/sys/dev/block/{number}"))
        with open(f"/sys/fs/ext4/{disk}/journal_task") as journal:
            return journal.read().strip().isdecimal()
    return False


def close_dated(descriptor: int, path: str, date: Callable[[int | str], None], sync: bool) -> None:
    """Close a file that was written. `date` sets its time, by what `os.utime` takes here."""
    try:
        if sys.platform != "win32":
            date(descriptor)
        if sync:
            flush(descriptor)
    finally:
        os.close(descriptor)
    if sys.platform == "win32":  # where closing would date it again
        _patiently(_WAIT_TO_CHANGE, lambda: date(long_path(path)))


def _overcoming(path: str, change: Callable[[], None]) -> None:
    """Replace or delete a file on Windows, where one that is read-only refuses as well."""
    with suppress(PermissionError):
        return change()
    mode = None
    with suppress(FileNotFoundError):
        status = os.lstat(path)
        if is_directory(status):
            raise _error(errno.EISDIR, path)
        if not (status.st_mode & stat.S_IWUSR or is_link(status)):
            os.chmod(path, (mode := stat.S_IMODE(status.st_mode)) | stat.S_IWUSR)
    try:
        return _patiently(_WAIT_TO_CHANGE, change)
    except PermissionError:
        if mode is not None:
            os.chmod(path, mode)
        reason = "Another program has it open, or you may not change it"
        raise _error(errno.EACCES, path, reason) from None


def replace(source: str, target: str) -> None:
    """Rename, over any file. The caller must have closed both."""
    if sys.platform == "win32":
        source, target = long_path(source), long_path(target)
        _overcoming(target, lambda: os.replace(source, target))
    else:
        os.replace(source, target)


def rename_new(source: str, target: str) -> None:
    """Rename a file, or raise FileExistsError. Without hard links, as on FAT, that can race."""
    if sys.platform == "win32":
        _patiently(_WAIT_TO_CHANGE, lambda: os.rename(long_path(source), long_path(target)))
        return
    try:
        os.link(source, target)
    except OSError as error:
        if error.errno not in (*UNSUPPORTED, errno.EACCES):
            raise
        if os.path.lexists(target):
            raise _error(errno.EEXIST, target) from None
        os.rename(source, target)
    else:
        with suppress(OSError):
            os.unlink(source)


def remove(path: str) -> None:
    """Delete a file."""
    if sys.platform == "win32":
        return _overcoming(path := long_path(path), lambda: os.unlink(path))
    try:
        return os.unlink(path)
    except PermissionError:
        if sys.platform == "darwin" and os.path.isdir(path) and not os.path.islink(path):
            raise _error(errno.EISDIR, path) from None
        raise


def disk_usage(path: str) -> tuple[int, int]:
    """Total bytes, and those that the caller may still use."""
    if sys.platform == "win32":
        from shutil import disk_usage

        usage = disk_usage(path)
        return usage.total, usage.free
    disk = os.statvfs(path)
    return disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize
