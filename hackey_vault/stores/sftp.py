"""A vault on an SFTP server.

Writes go to `tmp/` and are renamed into place. SFTP's own rename refuses to overwrite, which
makes a create exclusive, and OpenSSH's posix-rename replaces in one step. Nothing replaces on a
condition, so that is checked just before, and other clients have a window of a few round trips.
"""

import errno
import os
import stat
import sys
import threading
import warnings
import weakref
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it names algorithms that `cryptography` has deprecated
    from asyncssh import SFTPAttrs, SFTPClientFile, SFTPName, SFTPOpUnsupported

from ..errors import FileChanged, VaultError
from ..threads import concurrently
from . import sftp_times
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
from .permissions import NotPermitted
from .sftp_access import Access, permissions_of
from .sftp_address import Login, parse
from .sftp_session import Session
from .times import stored_time

_SLICE = 255 << 10  # what OpenSSH takes in one request; asyncssh splits it for other servers
_IN_FLIGHT = 8
_FLUSHED_EVERY = 256 << 20  # so that no flush outlasts the time limit of a request
_ABORT_TIMEOUT = 30
_LOCKS = 64
_PATH_SIZE = 4096


def open_sftp(
    url: str, options: Mapping[str, Any], defaults: Mapping[str, Any], create: bool
) -> Backend:
    address = parse(url, options, defaults)
    backend = SftpBackend(address.login, address.root, address.location)
    if address.literal_root != address.root and not backend.find("manifests"):
        literal = SftpBackend(address.login, address.literal_root, address.location)
        with suppress(PermissionError):
            if literal.find("manifests"):
                return literal
    if create:
        backend.make_root()
    return backend


def _item(name: str, found: SFTPAttrs) -> Item:
    is_dir = stat.S_ISDIR((found.permissions or 0) & 0xFFFF)
    mtime_ns = sftp_times.read(found.atime or 0, found.mtime or 0)
    return Item(name, is_dir, 0 if is_dir else found.size or 0, mtime_ns)


def _parent(key: str) -> str:
    return key.rpartition("/")[0]


def _read(session: Session, file: SFTPClientFile, start: int, end: int) -> bytes:
    """Return a range, cut short at the end of the file."""
    starts, pieces = deque(range(start, end, _SLICE)), []
    asked: deque[tuple[int, Future[bytes]]] = deque()
    while starts or asked:
        while starts and len(asked) < _IN_FLIGHT:
            size = min(_SLICE, end - starts[0])
            asked.append((size, session.send(file.read, size, starts.popleft())))
        size, future = asked.popleft()
        pieces.append(session.wait(future)[:size])
        if len(pieces[-1]) < size:
            break
    return b"".join(pieces)


async def _flush(session: Session, file: SFTPClientFile) -> None:
    try:
        await file.fsync()
    except SFTPOpUnsupported:
        session.can_flush = False


async def _scan(session: Session, path: str) -> list[SFTPName]:
    entries = []
    async for entry in session.sftp.scandir(path):
        session.progress += 1
        if entry.filename not in ("", ".", "..") and "/" not in str(entry.filename):
            entries.append(entry)
    return entries


class SftpSource(Source):
    """Holds no handle between reads, so it outlasts a lost connection or a fork."""

    def __init__(self, backend: "SftpBackend", key: str, prefetch: int) -> None:
        self._backend = backend
        self._key = key
        with backend.opened(key) as (session, file):
            item = _item("", session.call(file.stat))
            if item.is_dir:
                raise os_error(errno.EISDIR)
            self.size, self.mtime_ns = item.size, item.mtime_ns
            self.head = _read(session, file, 0, min(max(prefetch, VERSION_SIZE), self.size))

    def read(self, start: int, end: int) -> bytes:
        if end <= len(self.head):
            return self.head[start:end]
        expected = self.head[:VERSION_SIZE]
        try:
            with self._backend.opened(self._key) as (session, file):
                asked: Future[bytes] = session.send(file.read, VERSION_SIZE, 0)
                data = _read(session, file, start, end)
                version = session.wait(asked)
        except (FileNotFoundError, IsADirectoryError):
            raise FileChanged from None
        if len(data) != end - start or version != expected:
            raise FileChanged
        return data

    def version(self) -> bytes:
        """Without the fraction of the time, which a mere read may clear."""
        return self.head[:VERSION_SIZE] + b"%d %d" % (self.size, self.mtime_ns // 10**9)


class SftpSink(Sink):
    def __init__(self, backend: "SftpBackend", key: str) -> None:
        self._backend = backend
        self._key = key
        self._temporary = temporary_key()
        self._session = session = backend.session
        self._size = 0
        request = backend.access.create, session.sftp, backend.path(self._temporary)
        with backend.explained(TEMPORARY_DIR):
            try:
                file, top = session.call(*request)
            except FileNotFoundError:
                backend.make_dirs(TEMPORARY_DIR)
                file, top = session.call(*request)
        self._file: SFTPClientFile | None = file
        self._sent: deque[Future[Any]] = deque([session.send(backend.access.settle, file, top)])

    def write(self, data: Buffer) -> None:
        assert self._file is not None
        view = memoryview(data)
        for start in range(0, len(view), _SLICE):
            self._collect(_IN_FLIGHT)
            block = bytes(view[start : start + _SLICE])
            self._sent.append(self._session.send(self._file.write, block, self._size))
            self._size += len(block)
            if self._size % _FLUSHED_EVERY < len(block):
                self._sent.append(self._session.send(_flush, self._session, self._file))

    def amend(self, start: bytes) -> None:
        assert self._file is not None
        self._collect(0)
        self._sent.append(self._session.send(self._file.write, start, 0))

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
        if self._file is not None:
            self._collect(0)
            self._sent.append(self._session.send(_flush, self._session, self._file))
            file, self._file = self._file, None
            self._sent.append(self._session.send(file.close))
        self._collect(0)

    def commit(self, terms: Terms = PLAINLY) -> None:
        self.close()
        backend = self._backend
        with backend.lock_of(self._key):
            previous = None if terms.exclusive else backend.find(self._key)
            if previous or terms.mtime_ns is not None:
                mtime_ns = stored_time(previous.mtime_ns if previous else None, terms.mtime_ns)
                backend.set_mtime(self._temporary, mtime_ns)
            if terms.unchanged:
                backend.require_unchanged(self._key, terms.unchanged)
            backend.move(self._temporary, self._key, terms.exclusive)
        self._temporary = ""
        if terms.durable:
            backend.flush(_parent(self._key))

    def abort(self) -> None:
        """On a thread of its own, as a finaliser may have interrupted one that holds a lock."""
        if self._temporary and not sys.is_finalizing():
            with suppress(RuntimeError):
                cleaner = threading.Thread(target=self._remove, daemon=True)
                cleaner.start()
                cleaner.join(0 if self._session.is_own_thread else _ABORT_TIMEOUT)

    def _remove(self) -> None:
        file, self._file = self._file, None
        with suppress(OSError):
            if file is not None:
                self._session.send(file.close)
        with suppress(OSError):
            self._backend.ask("remove", self._temporary)


class SftpBackend(Backend):
    def __init__(self, login: Login, root: str, location: str) -> None:
        self._login = login
        self._root = root
        self._session: Session | None = None
        self._connecting: dict[int, threading.Lock] = {}
        self._locks = [threading.RLock() for _ in range(_LOCKS)]
        self.access = Access(root)
        self.location = location
        room = _PATH_SIZE - len(root.encode("utf-8", "surrogateescape")) - 2
        self.traits = Traits(
            atomic_create=True, advances_mtime=True, concurrency=8, max_key_size=room
        )

    @property
    def session(self) -> Session:
        """The connection, made anew if it was lost or belongs to a parent process."""
        with self._connecting.setdefault(os.getpid(), threading.Lock()):
            if not (self._session and self._session.is_open):
                self._session = Session(self._login)
                weakref.finalize(self, self._session.close).atexit = False
            return self._session

    def path(self, key: str) -> str:
        return f"{self._root}/{key}"

    def ask(self, request: str, key: str, *arguments: Any) -> Any:
        """Call a method of asyncssh's client on a key."""
        session = self.session
        return session.call(getattr(session.sftp, request), self.path(key), *arguments)

    def lock_of(self, key: str) -> threading.RLock:
        """Makes a condition hold at least against this client's other threads."""
        return self._locks[hash(key) % _LOCKS]

    @contextmanager
    def explained(
        self, needed: str, key: str = "", if_directory: int = 0, if_file: int = 0
    ) -> Iterator[None]:
        """Version 3 has one code for most failures, so look at what is in the way.

        A refusal is put down to `needed`. What lies at `key` may give an errno, by its kind.
        """
        try:
            yield
        except (VaultError, NotPermitted):
            raise
        except OSError as error:
            if (if_directory or if_file) and (error.errno != errno.ENOENT or not if_directory):
                found = self.find(key)
                if found and (code := if_directory if found.is_dir else if_file):
                    raise os_error(code) from None
            if error.errno != errno.EACCES:
                raise
            session = self.session
            raise session.call(self.access.refusal, session.sftp, self.path(needed)) from None

    @contextmanager
    def opened(self, key: str) -> Iterator[tuple[Session, SFTPClientFile]]:
        session = self.session
        with self.explained(key, key, errno.EISDIR):
            file = session.call(session.sftp.open, self.path(key), "rb")
        try:
            yield session, file
        finally:
            with suppress(OSError):
                session.send(file.close)

    def _scan(self, key: str) -> Sequence[SFTPName]:
        session = self.session
        with self.explained(key, key, if_file=errno.ENOTDIR):
            return session.call(_scan, session, self.path(key))

    def list(self, key: str) -> Sequence[Item]:
        return [_item(str(entry.filename), entry.attrs) for entry in self._scan(key)]

    def stat(self, key: str) -> Item:
        with self.explained(_parent(key)):
            return _item(key.rpartition("/")[2], self.ask("lstat", key))

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        return SftpSource(self, key, prefetch)

    def create(self, key: str) -> Sink:
        return SftpSink(self, key)

    def move(self, key: str, new_key: str, exclusive: bool) -> None:
        if exclusive:
            if self.looks_first and self.find(new_key):  # some servers would overwrite it
                raise os_error(errno.EEXIST)
            with self.explained(_parent(new_key), new_key, errno.EEXIST, errno.EEXIST):
                self.ask("rename", key, self.path(new_key))
            return
        with self.explained(_parent(new_key), new_key, errno.EISDIR):
            try:
                self.ask("posix_rename", key, self.path(new_key))
            except OSError as error:
                if error.errno != errno.ENOTSUP:
                    raise
                self._move_plainly(key, new_key)

    def _move_plainly(self, key: str, new_key: str) -> None:
        try:
            self.ask("rename", key, self.path(new_key))
        except OSError as error:
            if error.errno != errno.EIO or not self.find(new_key):
                raise
            raise OSError(
                errno.ENOTSUP,
                "This SFTP server lacks posix-rename@openssh.com, so it cannot replace a file "
                "safely; write under a new name",
            ) from None

    def flush(self, key: str) -> None:
        """OpenSSH lets a directory be opened and flushed; other servers need not."""
        key = key and f"{key}/"
        while key and self.session.can_flush:
            key = _parent(key)
            with suppress(OSError), self.opened(key) as (session, file):
                session.call(_flush, session, file)

    def delete(self, key: str, unchanged: Source | None = None) -> None:
        with self.lock_of(key):
            if unchanged:
                self.require_unchanged(key, unchanged)
            with self.explained(_parent(key), key, errno.EISDIR):
                self.ask("remove", key)

    def delete_many(self, keys: Sequence[str]) -> None:
        """Several at once, and the last only when the others have gone."""
        delete, others = super().delete_many, [[key] for key in keys[:-1]]
        for _ in concurrently(delete, others, min(self.traits.concurrency, len(others))):
            pass
        delete(keys[-1:])

    def make_dir(self, key: str) -> None:
        session = self.session
        with self.explained(_parent(key), key, errno.EEXIST, errno.EEXIST):
            session.call(self.access.make_dir, session.sftp, self.path(key))

    def make_root(self) -> None:
        session, names = self.session, self._root.split("/")
        for depth in range(2, len(names) + 1):
            path = "/".join(names[:depth])
            try:
                session.call(session.sftp.mkdir, path)
            except OSError as refusal:
                try:
                    session.call(session.sftp.lstat, path)
                except (FileNotFoundError, PermissionError):
                    raise OSError(refusal.errno, refusal.strerror, self.location) from None

    def remove_dir(self, key: str) -> None:
        try:
            with self.explained(_parent(key)):
                self.ask("rmdir", key)
        except OSError as error:
            if error.errno == errno.EIO and self.list(key):
                raise os_error(errno.ENOTEMPTY) from None
            raise

    def set_mtime(self, key: str, mtime_ns: int) -> None:
        atime, mtime = sftp_times.to_set(mtime_ns)
        try:
            self.ask("setstat", key, SFTPAttrs(atime=atime, mtime=mtime))
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EACCES):  # the header has the time too
                raise

    def wrong_permissions(self, key: str) -> Mapping[str, str]:
        entries, session = self._scan(key), self.session
        top = session.call(self.access.top, session.sftp, True)
        found = {str(entry.filename): permissions_of(entry.attrs) for entry in entries}
        faults = {name: top.fault_in(each) for name, each in found.items() if top and each}
        return {name: fault for name, fault in faults.items() if fault}

    def mend_permissions(self, key: str) -> None:
        session = self.session
        with self.explained(key):
            if refusal := session.call(self.access.repair, session.sftp, self.path(key)):
                raise refusal
