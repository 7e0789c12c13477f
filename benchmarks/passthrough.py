"""A mount that only passes calls on to a folder, on our own connection to the kernel.

It is the floor: what Python and FUSE cost with no vault. Usage: FOLDER MOUNT_POINT
"""

import errno
import itertools
import os
import sys

from hackey_mount import replies, wire
from hackey_mount.session import Session

_ROOT = 1


def _attributes(number: int, status: os.stat_result) -> bytes:
    seconds, nanos = divmod(status.st_mtime_ns, 1_000_000_000)
    return wire.ATTRIBUTES.pack(
        number, status.st_size, status.st_blocks, seconds, seconds, seconds, nanos, nanos, nanos,
        status.st_mode, 1, status.st_uid, status.st_gid, 128 << 10,
    )  # fmt: skip


class Passthrough:
    """Just the calls that the benchmarks make."""

    def __init__(self, folder: bytes) -> None:
        self._paths, self._numbers = {_ROOT: folder}, {folder: _ROOT}
        self._listings: dict[int, list[bytes]] = {}
        self._counter = itertools.count(_ROOT + 1)

    def _path(self, folder: int, name: memoryview) -> bytes:
        return self._paths[folder] + b"/" + name[:-1]

    def _entry(self, path: bytes) -> tuple[bytes, int, int]:
        status = os.lstat(path)
        number = self._numbers.setdefault(path, next(self._counter))
        self._paths[number] = path
        start = wire.ENTRY_OUT.pack(number, replies.KEPT_FOR, replies.KEPT_FOR)
        return start + _attributes(number, status), number, status.st_mode

    def lookup(self, folder: int, _caller: int, body: memoryview) -> bytes:
        return self._entry(self._path(folder, body))[0]

    def forget(self, *_: object) -> None:
        pass

    batch_forget = forget

    def getattr(self, number: int, *_: object) -> bytes:
        status = os.lstat(self._paths[number])
        return wire.ATTR_OUT.pack(replies.KEPT_FOR) + _attributes(number, status)

    def setattr(self, number: int, _caller: int, body: memoryview) -> bytes:
        which, _, seconds, nanos, mode = wire.SETATTR_IN.unpack_from(body)
        if which & wire.SET_MODE:
            os.chmod(self._paths[number], mode & 0o7777)
        if which & wire.SET_MTIME:
            os.utime(self._paths[number], ns=(seconds * 1_000_000_000 + nanos,) * 2)
        return self.getattr(number)

    def mkdir(self, folder: int, _caller: int, body: memoryview) -> bytes:
        path = self._path(folder, body[wire.MKDIR_IN.size :])
        os.mkdir(path, *wire.MKDIR_IN.unpack_from(body))
        return self._entry(path)[0]

    def unlink(self, folder: int, _caller: int, body: memoryview) -> bytes:
        os.unlink(self._path(folder, body))
        return b""

    def rmdir(self, folder: int, _caller: int, body: memoryview) -> bytes:
        os.rmdir(self._path(folder, body))
        return b""

    def opendir(self, number: int, *_: object) -> bytes:
        handle = next(self._counter)
        self._listings[handle] = os.listdir(self._paths[number])
        return wire.OPEN_OUT.pack(handle, 0)

    def readdirplus(self, folder: int, _caller: int, body: memoryview) -> bytes:
        handle, offset, room, _ = wire.IO_IN.unpack(body)
        records = []
        for position, name in enumerate(self._listings[handle][offset:], offset + 1):
            if (room := room - wire.record_size(name, True)) < 0:
                break
            entry, number, mode = self._entry(self._paths[folder] + b"/" + name)
            records.append(entry + wire.dirent(name, number, mode, position))
        return b"".join(records)

    def releasedir(self, _number: int, _caller: int, body: memoryview) -> bytes:
        del self._listings[wire.NUMBER.unpack_from(body)[0]]
        return b""

    def create(self, folder: int, _caller: int, body: memoryview) -> bytes:
        path = self._path(folder, body[wire.CREATE_IN.size :])
        handle = os.open(path, *wire.CREATE_IN.unpack_from(body))
        return self._entry(path)[0] + wire.OPEN_OUT.pack(handle, wire.DIRECT_IO)

    def open(self, number: int, _caller: int, body: memoryview) -> bytes:
        handle = os.open(self._paths[number], wire.OPEN_IN.unpack(body)[0] & os.O_ACCMODE)
        return wire.OPEN_OUT.pack(handle, wire.NO_FLUSH)

    def read(self, _number: int, _caller: int, body: memoryview) -> bytes:
        handle, offset, size, _ = wire.IO_IN.unpack(body)
        return os.pread(handle, size, offset)

    def write(self, _number: int, _caller: int, body: memoryview) -> bytes:
        handle, offset, _, _ = wire.IO_IN.unpack_from(body)
        return wire.WRITE_OUT.pack(os.pwrite(handle, body[wire.IO_IN.size :], offset))

    def flush(self, *_: object) -> bytes:
        return b""

    def release(self, _number: int, _caller: int, body: memoryview) -> bytes:
        os.close(*wire.NUMBER.unpack_from(body))
        return b""


def _errno_of(_operation: str, _number: int, error: Exception) -> int:
    return getattr(error, "errno", None) or errno.EIO


if __name__ == "__main__":
    session = Session(is_local=True)
    session.mount(sys.argv[2], Passthrough(os.fsencode(sys.argv[1])), _errno_of, "rw")
    session.wait()
