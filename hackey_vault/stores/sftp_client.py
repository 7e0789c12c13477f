"""SFTP version 3 over a paramiko channel.

paramiko's own SFTP client is not safe from several threads, and hides status codes and what the
server offers. Here any thread may have many requests in flight, which also hides latency.
"""

import errno
import itertools
import logging
import os
import socket
import stat
import struct
import threading
import weakref
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from enum import IntEnum
from typing import Any

import paramiko

from ..errors import UsageError, VaultError
from .backend import Item

_TIMEOUT = 60
_CONNECT_TIMEOUT = 15
_LARGEST_PACKET = 1 << 20
_KNOWN_HOSTS = ("/etc/ssh/ssh_known_hosts", "~/.ssh/known_hosts")
_ERRNOS = {2: errno.ENOENT, 3: errno.EACCES, 8: errno.ENOTSUP}
_END_OF_FILE = 1
_STATUS = 101
_HAS_SIZE, _HAS_OWNER, _HAS_MODE, HAS_TIMES, _HAS_EXTRAS = 1, 2, 4, 8, 1 << 31

# With no handler at all, Python would print paramiko's tracebacks beside our own errors.
logging.getLogger("paramiko").addHandler(logging.NullHandler())

Field = bytes | memoryview | str | int


class Op(IntEnum):
    INIT = 1
    OPEN = 3
    CLOSE = 4
    READ = 5
    WRITE = 6
    LSTAT = 7
    FSTAT = 8
    SETSTAT = 9
    OPENDIR = 11
    READDIR = 12
    REMOVE = 13
    MKDIR = 14
    RMDIR = 15
    RENAME = 18
    EXTENDED = 200


class Disconnected(VaultError):
    """The connection ended. The next request makes a new one."""


class Reply:
    """The fields of an answer, read in order."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def _take(self, size: int) -> bytes:
        self._at += size
        if self._at > len(self._data):
            raise OSError(errno.EPROTO, "The SFTP server sent a malformed answer")
        return self._data[self._at - size : self._at]

    def number(self, size: int = 4) -> int:
        return int.from_bytes(self._take(size))

    def string(self) -> bytes:
        return self._take(self.number())

    def text(self) -> str:
        return self.string().decode("utf-8", "surrogateescape")

    def item(self, name: str) -> Item:
        flags = self.number()
        size = self.number(8) if flags & _HAS_SIZE else 0
        self._take(8 if flags & _HAS_OWNER else 0)
        is_dir = stat.S_ISDIR(self.number() & 0xFFFF) if flags & _HAS_MODE else False
        mtime = self.number(8) & 0xFFFFFFFF if flags & HAS_TIMES else 0
        for _ in range(2 * self.number() if flags & _HAS_EXTRAS else 0):
            self.string()
        return Item(name, is_dir, 0 if is_dir else size, mtime * 10**9)


def _packet(op: Op, *fields: Field) -> bytes:
    """A number takes 32 bits; a 64-bit offset is given as two."""
    parts: list[bytes | memoryview] = []
    for field in fields:
        if isinstance(field, int):
            parts.append(field.to_bytes(4))
        else:
            data = field.encode("utf-8", "surrogateescape") if isinstance(field, str) else field
            parts += len(data).to_bytes(4), data
    return b"".join([struct.pack(">IB", 1 + sum(map(len, parts)), op), *parts])


class _RefuseUnknown(paramiko.MissingHostKeyPolicy):  # type: ignore[misc]
    def missing_host_key(self, client: Any, hostname: str, key: Any) -> None:
        raise VaultError(
            f"the host key of {hostname} ({key.get_name()} {key.fingerprint}) is not known; "
            "connect once with ssh and check the fingerprint, which adds it to ~/.ssh/known_hosts"
        )


def _host_key_policy(policy: Any) -> Any:
    if policy in (None, "reject"):
        return _RefuseUnknown()
    named = {"auto_add": paramiko.AutoAddPolicy, "warning": paramiko.WarningPolicy}
    if isinstance(policy, str) and policy not in named:
        raise UsageError("host_key_policy is one of 'reject', 'warning' and 'auto_add'")
    return named.get(policy, policy)


def _log_in(host: str, options: dict[str, Any]) -> Any:
    client = paramiko.SSHClient()
    client.set_missing_host_key_policy(_host_key_policy(options.pop("host_key_policy", None)))
    named = options.pop("known_hosts", None)
    try:
        for path in map(os.path.expanduser, [named] if named else _KNOWN_HOSTS):
            if named or os.path.exists(path):
                _load_host_keys(client, path)
        client.connect(host, **{"timeout": _CONNECT_TIMEOUT, **options})
    except BaseException as error:
        client.close()
        if isinstance(error, VaultError) or not isinstance(error, Exception):
            raise
        raise _login_failure(host, error) from None
    return client


def _load_host_keys(client: Any, path: str) -> None:
    """Line by line, as paramiko gives up on a whole file for one line it does not know."""
    with open(path, errors="replace") as lines:
        for line in filter(None, map(str.strip, lines)):
            with suppress(paramiko.hostkeys.InvalidHostKey, paramiko.SSHException, ValueError):
                if line[0] in "#@" or not (entry := paramiko.hostkeys.HostKeyEntry.from_line(line)):
                    continue
                for name in entry.hostnames:
                    client.get_host_keys().add(name, entry.key.get_name(), entry.key)


def _login_failure(host: str, error: Exception) -> Exception:
    if isinstance(error, TypeError):
        return UsageError(f"bad target_options for SFTP: {error}")
    if isinstance(error, paramiko.BadHostKeyException):
        return VaultError(
            f"the host key of {host} is {error.key.fingerprint}, not the known one; someone may "
            "be posing as the server, so ask its owner before changing known_hosts"
        )
    if isinstance(error, paramiko.AuthenticationException) or "authentication" in str(error):
        return VaultError(
            f"{host} refused the login; check the user name, and load a key with ssh-add"
        )
    return VaultError(f"cannot reach the SFTP server {host}: {error}; check the host and port")


class Session:
    """One connection. A thread of its own hands each answer to whoever waits for it."""

    def __init__(self, host: str, options: Mapping[str, Any]) -> None:
        self.pid = os.getpid()
        self.is_open = True
        self._host = host
        self._numbers = itertools.count()
        self._waiting: dict[int, Future[bytes]] = {}
        self._sending = threading.Lock()
        self._has_started = False
        self.extensions: set[str] = set()
        self._ssh = _log_in(host, dict(options))
        transport = self._ssh.get_transport()
        self._socket = transport.sock
        _sessions.add(self)
        try:
            with suppress(AttributeError, OSError):  # a proxy command is no TCP socket
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            transport.set_keepalive(_TIMEOUT // 2)
            self._channel = transport.open_session(timeout=_CONNECT_TIMEOUT)
            self._channel.settimeout(_TIMEOUT)
            self._channel.invoke_subsystem("sftp")
            self._channel.sendall(_packet(Op.INIT, 3))
            offered = Reply(self._receive()[5:])
            while offered:
                self.extensions.add(offered.text())
                offered.string()
        except (OSError, EOFError, paramiko.SSHException) as error:
            self.close()
            raise VaultError(f"{host} does not serve SFTP to this user: {error}") from None
        self._has_started = True
        threading.Thread(target=self._dispatch, name="hackey-sftp", daemon=True).start()

    def _read(self, size: int) -> bytes:
        pieces = []
        while size:
            try:
                pieces.append(self._channel.recv(size))
            except TimeoutError:
                if self._has_started:
                    continue  # idle; a request has a time limit of its own
                raise
            if not pieces[-1]:
                raise EOFError("it closed the connection")
            size -= len(pieces[-1])
        return b"".join(pieces)

    def _receive(self) -> bytes:
        size = int.from_bytes(self._read(4))
        if not 5 <= size <= _LARGEST_PACKET:
            raise EOFError("it sent something else, perhaps a login script's output")
        return self._read(size)

    def _dispatch(self) -> None:
        with suppress(OSError, EOFError, KeyError, paramiko.SSHException):
            while True:
                packet = self._receive()
                self._waiting.pop(int.from_bytes(packet[1:5])).set_result(packet)
        self.close()
        with self._sending:
            while self._waiting:
                self._waiting.popitem()[1].set_exception(self._lost())

    def _lost(self) -> Disconnected:
        return Disconnected(f"the connection to the SFTP server {self._host} was lost; try again")

    def send(self, op: Op, *fields: Field) -> Future[bytes]:
        future: Future[bytes] = Future()
        number = next(self._numbers) & 0xFFFFFFFF
        packet = _packet(op, number, *fields)
        if self.pid != os.getpid():
            raise self._lost()
        with self._sending:
            if not self.is_open:
                raise self._lost()
            self._waiting[number] = future
            try:
                self._channel.sendall(packet)
            except BaseException as error:
                self.close()  # part of a packet may have gone
                if isinstance(error, OSError | EOFError | paramiko.SSHException):
                    raise self._lost() from None
                raise
        return future

    def wait(self, future: Future[bytes]) -> Reply:
        """Return an answer's fields. There are none for plain success, or the end of a file."""
        if self.pid != os.getpid():
            raise self._lost()
        try:
            packet = future.result(_TIMEOUT)
        except TimeoutError:
            self.close()
            raise self._lost() from None
        reply = Reply(packet[5:])
        if packet[0] != _STATUS:
            return reply
        if (status := reply.number()) > _END_OF_FILE:
            said = reply.text() if reply else ""
            raise OSError(_ERRNOS.get(status, errno.EIO), f"The SFTP server answered {said!r}")
        return Reply(b"")

    def call(self, op: Op, *fields: Field) -> Reply:
        return self.wait(self.send(op, *fields))

    def close(self) -> None:
        self.is_open = False
        if self.pid == os.getpid():
            self._ssh.close()


_sessions: weakref.WeakSet[Session] = weakref.WeakSet()
_inherited: list[Session] = []


def _disown() -> None:
    """In a forked child: one packet from here, even a goodbye, would end the parent's session."""
    for session in _sessions:
        _inherited.append(session)
        if isinstance(session._socket, socket.socket):
            session._socket.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
