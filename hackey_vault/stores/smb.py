"""A vault on a Windows or Samba share.

fsspec's own SMB files shut out every other reader, and all its instances share one connection,
across a fork too. So this takes its options, and calls smbprotocol itself.
"""

import errno
import os
import random
import stat
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

import smbclient
from smbprotocol import exceptions
from smbprotocol.header import NtStatus

from ..errors import UsageError, VaultError
from .backend import VERSION_SIZE, Item, Source, Traits, os_error
from .ranges import RangeSource, Stamp
from .staged import Guard, StagedBackend, Writer

_ATTEMPTS = 9
_IS_BEING_READ = (errno.EACCES, errno.EBUSY, errno.EEXIST)
_BAD_LOGIN = (NtStatus.STATUS_LOGON_FAILURE, NtStatus.STATUS_PASSWORD_EXPIRED)
_ERRNOS = {
    NtStatus.STATUS_ACCESS_DENIED: errno.EACCES,
    NtStatus.STATUS_DELETE_PENDING: errno.ENOENT,
    NtStatus.STATUS_SHARING_VIOLATION: errno.EBUSY,
    NtStatus.STATUS_OBJECT_NAME_INVALID: errno.ENAMETOOLONG,  # ours hold no other fault
    0xC0000044: errno.EDQUOT,
    0xC000007F: errno.ENOSPC,
    0xC00000A2: errno.EROFS,
}


class _SmbGuard(Guard):
    def __init__(self, share: str) -> None:
        super().__init__()
        self._share = share

    def explain(self, error: Exception) -> OSError:
        status = getattr(error, "ntstatus", None) or getattr(error, "status", None)
        if isinstance(error, exceptions.SMBAuthenticationError) or status in _BAD_LOGIN:
            return VaultError(f"{self._share} refused the user name or password; check them")
        if status == NtStatus.STATUS_BAD_NETWORK_NAME:
            return VaultError(f"there is no share {self._share}; check its name")
        if isinstance(error, exceptions.SMBConnectionClosed | ConnectionError) or (
            isinstance(error, ValueError) and isinstance(error.__cause__, OSError)
        ):
            return VaultError(f"cannot reach {self._share}; check the address and the network")
        return os_error(_ERRNOS[status]) if status in _ERRNOS else super().explain(error)


def _nanoseconds(moment: datetime) -> int:
    return int(moment.timestamp()) * 10**9 + moment.microsecond * 1000


def _disconnect(connections: dict[str, Any], pid: int) -> None:
    while connections and pid == os.getpid():
        with suppress(Exception):
            connections.popitem()[1].disconnect(close=False)


class SmbBackend(StagedBackend):
    traits = Traits(atomic_create=True)

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        try:
            parts = urlsplit(url.replace("#", "%23").replace("?", "%3F"))
            host, port = parts.hostname or options["host"], parts.port or options.get("port")
            self._names = [name for name in unquote(parts.path).split("/") if name]
            port, share = int(port or 445), self._names[0]
        except (LookupError, ValueError):  # the error could quote a password
            raise UsageError("an SMB vault is smb://[USER@]HOST[:PORT]/SHARE/PATH") from None
        server = f"smb://{host}" + (f":{port}" if parts.port or options.get("port") else "")
        self.location = "/".join([server, *self._names])
        if "%" in parts.path:
            self.former_location = server + parts.path.rstrip("/")
        self.lock = _SmbGuard(f"{server}/{share}")
        self._host = host
        self._session: dict[str, Any] = {
            "username": unquote(parts.username or "") or options.get("username"),
            "password": unquote(parts.password or "") or options.get("password"),
            "port": port,
            "encrypt": options.get("encrypt"),
            "connection_timeout": int(options.get("timeout", 60)),
            "connection_cache": {},
        }
        weakref.finalize(self, _disconnect, self._session["connection_cache"], os.getpid())

    def _path(self, key: str) -> str:
        return "\\".join(["\\", self._host, *self._names, *filter(None, key.split("/"))])

    def _call(self, function: Callable[..., Any], *keys: str, **options: Any) -> Any:
        with self.lock:
            return function(*map(self._path, keys), **options, **self._session)

    def _open(self, key: str, mode: str) -> Any:
        return self._call(smbclient.open_file, key, mode=mode, share_access="rwd")

    def make_root(self) -> None:
        if len(self._names) > 1:
            self._call(smbclient.makedirs, "", exist_ok=True)

    def list(self, key: str) -> Sequence[Item]:
        with self.lock:
            items = []
            for entry in self._call(smbclient.scandir, key):
                is_dir, info = entry.is_dir(follow_symlinks=False), entry.smb_info
                size = 0 if is_dir else info.end_of_file
                items.append(Item(entry.name, is_dir, size, _nanoseconds(info.last_write_time)))
            return items

    def stat(self, key: str) -> Item:
        found = self._call(smbclient.stat, key)
        is_dir, mtime_ns = stat.S_ISDIR(found.st_mode), found.st_mtime_ns // 1000 * 1000
        return Item(key.rpartition("/")[2], is_dir, 0 if is_dir else found.st_size, mtime_ns)

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        return RangeSource(partial(self._fetch, key), prefetch)

    def _fetch(self, key: str, start: int, end: int) -> tuple[Stamp, bytes]:
        """The file is closed again at once, because nobody can replace one that is open."""
        with self.lock, self._open(key, "rb") as file:
            opened, head = file.raw.fd, file.read(VERSION_SIZE)
            file.seek(start)
            data = file.read(max(0, min(end, opened.end_of_file) - start))
            return Stamp(opened.end_of_file, _nanoseconds(opened.last_write_time), head.hex()), data

    def writer(self, key: str) -> Writer:
        file: Writer = self._open(key, "xb")
        return file

    def flush(self, key: str) -> None:
        with self.lock, suppress(IsADirectoryError), self._open(key, "r+b") as file:
            file.raw.fd.flush()

    def move(self, key: str, new_key: str, exclusive: bool) -> None:
        try:
            self._call(smbclient.rename, key, new_key)
        except FileExistsError:
            if exclusive:
                raise
            self._replace(key, new_key)

    def _replace(self, key: str, new_key: str) -> None:
        self.require_no_directory(new_key)
        self.flush(key)
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                self._call(smbclient.replace, key, new_key)
                return
            except OSError as error:
                if error.errno not in _IS_BEING_READ or attempt == _ATTEMPTS:
                    raise
            time.sleep(0.01 * 2**attempt * random.uniform(0.5, 1))

    def remove_file(self, key: str) -> None:
        self._call(smbclient.remove, key)

    def make_dir(self, key: str) -> None:
        self._call(smbclient.mkdir, key)

    def remove_dir(self, key: str) -> None:
        self._call(smbclient.rmdir, key)

    def disk_usage(self) -> tuple[int, int] | None:
        volume = self._call(smbclient.stat_volume, "")
        return volume.total_size, volume.caller_available_size
