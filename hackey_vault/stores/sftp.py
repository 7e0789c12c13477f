"""A vault on an SFTP server.

Writes go to `tmp/` and are renamed into place. SFTP's own rename refuses to overwrite, which
makes a create exclusive, and OpenSSH's posix-rename replaces in one step. Nothing replaces on a
condition, so that is checked just before, and other clients have a window of one round trip.
"""

import errno
import io
import os
import sys
import threading
import weakref
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

from ..errors import FileChanged, VaultError
from ..threads import concurrently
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
from .sftp_client import HAS_TIMES, Op, Session

_BLOCK = 32_768  # the most that every server must take
_IN_FLIGHT = 64
_FLUSHED_EVERY = 256 << 20  # so that no flush outlasts the time limit of a request
_ABORT_TIMEOUT = 30
_LOCKS = 64
_PATH_SIZE = 4096
_READ, _WRITE_NEW = 0x01, 0x02 | 0x08 | 0x20
_NO_ATTRIBUTES = 0
_FSYNC = "fsync@openssh.com"
_POSIX_RENAME = "posix-rename@openssh.com"


def _offset(at: int) -> tuple[int, int]:
    return divmod(at, 1 << 32)


def _read(session: Session, handle: bytes, start: int, end: int) -> bytes:
    """Return a range, cut short at the end of the file. A server may send less than asked."""
    data, step = io.BytesIO(), _BLOCK
    asked: deque[tuple[int, Future[bytes]]] = deque()
    at = start
    while at < end or asked:
        while at < end and len(asked) < _IN_FLIGHT:
            size = min(step, end - at)
            asked.append((size, session.send(Op.READ, handle, *_offset(at), size)))
            at += size
        size, future = asked.popleft()
        reply = session.wait(future)
        piece = reply.string()[:size] if reply else b""
        if not piece:
            break
        data.write(piece)
        if len(piece) < size:
            asked.clear()
            at, step = start + data.tell(), len(piece)
    return data.getvalue()


class SftpSource(Source):
    """Holds no handle between reads, so it outlasts a lost connection or a fork."""

    def __init__(self, backend: "SftpBackend", key: str, prefetch: int) -> None:
        self._backend = backend
        self._key = key
        with backend.opened(Op.OPEN, key, _READ, _NO_ATTRIBUTES) as (session, handle):
            item = session.call(Op.FSTAT, handle).item("")
            if item.is_dir:
                raise os_error(errno.EISDIR)
            self.size, self.mtime_ns = item.size, item.mtime_ns
            self.head = _read(session, handle, 0, min(max(prefetch, VERSION_SIZE), self.size))

    def read(self, start: int, end: int) -> bytes:
        if end <= len(self.head):
            return self.head[start:end]
        try:
            with self._backend.opened(Op.OPEN, self._key, _READ, 0) as (session, handle):
                asked = session.send(Op.READ, handle, *_offset(0), VERSION_SIZE)
                data = _read(session, handle, start, end)
                version = session.wait(asked)
        except (FileNotFoundError, IsADirectoryError):
            raise FileChanged from None
        if len(data) != end - start or not version or version.string() != self.head[:VERSION_SIZE]:
            raise FileChanged
        return data


class SftpSink(Sink):
    def __init__(self, backend: "SftpBackend", key: str) -> None:
        self._backend = backend
        self._key = key
        self._temporary = temporary_key()
        self._session = backend.session
        self._size = 0
        self._sent: deque[Future[bytes]] = deque()
        request = Op.OPEN, backend.path(self._temporary), _WRITE_NEW, _NO_ATTRIBUTES
        try:
            self._handle: bytes | None = self._session.call(*request).string()
        except FileNotFoundError:
            backend.make_dirs(TEMPORARY_DIR)
            self._handle = self._session.call(*request).string()

    def write(self, data: Buffer) -> None:
        assert self._handle is not None
        view = memoryview(data)
        for start in range(0, len(view), _BLOCK):
            self._collect(_IN_FLIGHT)
            block = view[start : start + _BLOCK]
            self._sent.append(
                self._session.send(Op.WRITE, self._handle, *_offset(self._size), block)
            )
            self._size += len(block)
            if self._size % _FLUSHED_EVERY < len(block):
                self._flush()

    def _flush(self) -> None:
        if self._handle is not None and _FSYNC in self._session.extensions:
            self._sent.append(self._session.send(Op.EXTENDED, _FSYNC, self._handle))

    def _collect(self, leave: int) -> None:
        while len(self._sent) > leave:
            try:
                self._session.wait(self._sent[0])  # a failed write stays, and fails again
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
                raise OSError(errno.EIO, f"{error.strerror}; its disk may be full") from None
            self._sent.popleft()

    def close(self) -> None:
        if self._handle is not None:
            self._collect(0)
            self._flush()
            handle, self._handle = self._handle, None
            self._sent.append(self._session.send(Op.CLOSE, handle))
        self._collect(0)

    def commit(self, terms: Terms = PLAINLY) -> None:
        self.close()
        backend = self._backend
        if terms.mtime_ns is not None:
            backend.set_mtime(self._temporary, terms.mtime_ns)
        with backend.lock_of(self._key):
            if terms.unchanged:
                backend.require_unchanged(self._key, terms.unchanged)
            backend.move(self._temporary, self._key, terms.exclusive)
        self._temporary = ""
        if terms.durable:
            backend.flush(self._key.rpartition("/")[0])

    def abort(self) -> None:
        """On a thread of its own, as a finaliser may have interrupted one that holds a lock."""
        if self._temporary and not sys.is_finalizing():
            with suppress(RuntimeError):
                cleaner = threading.Thread(target=self._remove, daemon=True)
                cleaner.start()
                cleaner.join(_ABORT_TIMEOUT)

    def _remove(self) -> None:
        handle, self._handle = self._handle, None
        with suppress(OSError):
            if handle is not None:
                self._session.send(Op.CLOSE, handle)
        with suppress(OSError):
            self._backend.session.call(Op.REMOVE, self._backend.path(self._temporary))


class SftpBackend(Backend):
    def __init__(self, host: str, root: str, options: Mapping[str, Any]) -> None:
        self._host = host
        self._options = options
        self._root = root.rstrip("/")
        self._session: Session | None = None
        self._connecting: dict[int, threading.Lock] = {}
        self._locks = [threading.RLock() for _ in range(_LOCKS)]
        room = _PATH_SIZE - len(self._root.encode("utf-8", "surrogateescape")) - 2
        # The server keeps whole seconds, which listings show; the header keeps the exact time.
        self.traits = Traits(atomic_create=True, concurrency=8, max_key_size=room)
        port = "" if options.get("port", 22) == 22 else f":{options['port']}"
        self.location = f"sftp://{f'[{host}]' if ':' in host else host}{port}{self._root}"

    @property
    def session(self) -> Session:
        """The connection, made anew if it was lost or belongs to a parent process."""
        with self._connecting.setdefault(os.getpid(), threading.Lock()):
            if not (self._session and self._session.is_open and self._session.pid == os.getpid()):
                self._session = Session(self._host, self._options)
                weakref.finalize(self, self._session.close).atexit = False
            return self._session

    def path(self, key: str) -> str:
        return f"{self._root}/{key}"

    def lock_of(self, key: str) -> threading.RLock:
        """Makes a condition hold at least against this client's other threads."""
        return self._locks[hash(key) % _LOCKS]

    @contextmanager
    def _explained(self, key: str, if_directory: int = 0, if_file: int = 0) -> Iterator[None]:
        """Version 3 has one code for most failures, so look at what is in the way."""
        try:
            yield
        except OSError as error:
            may_be_in_the_way = error.errno != errno.ENOENT or if_file == errno.ENOTDIR
            found = may_be_in_the_way and not isinstance(error, VaultError) and self.find(key)
            if found and (code := if_directory if found.is_dir else if_file):
                raise os_error(code) from None
            raise

    @contextmanager
    def opened(self, op: Op, key: str, *fields: int) -> Iterator[tuple[Session, bytes]]:
        session = self.session
        wrong_kind = (errno.EISDIR, 0) if op is Op.OPEN else (0, errno.ENOTDIR)
        with self._explained(key, *wrong_kind):
            handle = session.call(op, self.path(key), *fields).string()
        try:
            yield session, handle
        finally:
            with suppress(OSError):
                session.send(Op.CLOSE, handle)

    def list(self, key: str) -> Sequence[Item]:
        items = []
        with self.opened(Op.OPENDIR, key) as (session, handle):
            while reply := session.call(Op.READDIR, handle):
                for _ in range(reply.number()):
                    name, _for_people = reply.text(), reply.string()
                    items.append(reply.item(name))
        return [item for item in items if item.name not in ("", ".", "..") and "/" not in item.name]

    def stat(self, key: str) -> Item:
        return self.session.call(Op.LSTAT, self.path(key)).item(key.rpartition("/")[2])

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        return SftpSource(self, key, prefetch)

    def create(self, key: str) -> Sink:
        return SftpSink(self, key)

    def move(self, key: str, new_key: str, exclusive: bool) -> None:
        paths = self.path(key), self.path(new_key)
        if exclusive:
            if self.find(new_key):  # against the standard, some servers would overwrite it
                raise os_error(errno.EEXIST)
            with self._explained(new_key, errno.EEXIST, errno.EEXIST):
                self.session.call(Op.RENAME, *paths)
            return
        with self._explained(new_key, errno.EISDIR):
            try:
                self.session.call(Op.EXTENDED, _POSIX_RENAME, *paths)
            except OSError as error:
                if error.errno != errno.ENOTSUP:
                    raise
                self._move_plainly(paths, new_key)

    def _move_plainly(self, paths: tuple[str, str], new_key: str) -> None:
        try:
            self.session.call(Op.RENAME, *paths)
        except OSError as error:
            if error.errno != errno.EIO or not self.find(new_key):
                raise
            reason = f"This SFTP server lacks {_POSIX_RENAME}, so it cannot replace a file safely"
            raise OSError(errno.ENOTSUP, reason + "; write under a new name") from None

    def flush(self, key: str) -> None:
        """OpenSSH lets a directory be opened and flushed; other servers need not."""
        key = key and f"{key}/"
        while key and _FSYNC in self.session.extensions:
            key = key.rpartition("/")[0]
            with suppress(OSError), self.opened(Op.OPEN, key, _READ, 0) as (session, handle):
                session.call(Op.EXTENDED, _FSYNC, handle)

    def delete(self, key: str, unchanged: Source | None = None) -> None:
        with self.lock_of(key):
            if unchanged:
                self.require_unchanged(key, unchanged)
            with self._explained(key, errno.EISDIR):
                self.session.call(Op.REMOVE, self.path(key))

    def delete_many(self, keys: Sequence[str]) -> None:
        """Several at once, and the last only when the others have gone."""
        delete, others = super().delete_many, [[key] for key in keys[:-1]]
        for _ in concurrently(delete, others, min(self.traits.concurrency, len(others))):
            pass
        delete(keys[-1:])

    def make_dir(self, key: str) -> None:
        with self._explained(key, errno.EEXIST, errno.EEXIST):
            self.session.call(Op.MKDIR, self.path(key), _NO_ATTRIBUTES)

    def make_root(self) -> None:
        names = self._root.split("/")
        for depth in range(2, len(names) + 1):
            path = "/".join(names[:depth])
            try:
                self.session.call(Op.MKDIR, path, _NO_ATTRIBUTES)
            except OSError as refusal:
                try:
                    self.session.call(Op.LSTAT, path)
                except FileNotFoundError:
                    raise OSError(refusal.errno, refusal.strerror, self.location) from None

    def remove_dir(self, key: str) -> None:
        try:
            self.session.call(Op.RMDIR, self.path(key))
        except OSError as error:
            if error.errno == errno.EIO and self.list(key):
                raise os_error(errno.ENOTEMPTY) from None
            raise

    def set_mtime(self, key: str, mtime_ns: int) -> None:
        seconds = min(max(mtime_ns // 10**9, 0), 0xFFFFFFFF)
        try:
            self.session.call(Op.SETSTAT, self.path(key), HAS_TIMES, seconds, seconds)
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EACCES):  # the header has the time too
                raise
