"""A connection to the kernel, and the threads that serve it."""

from __future__ import annotations

import errno
import mmap
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from hackey_vault import VaultError

from . import places, wire
from .lingering import Lingering

Handler = Callable[[int, int, memoryview], bytes | None]
"""Takes a node's number, the calling thread, and a body that is valid until it returns the reply.

None is for the requests that have no reply.
"""

_REMOTE_THREADS = 6
_MOST_THREADS = 512
_SLOW_CALL = 0.02
_SLOW_REMOTE_CALL = 0.25
_REQUEST_ROOM = wire.LARGEST_WRITE + 4096
# Reads and releases count, and once so many wait, as on a commit, the kernel holds back the rest.
_MOST_IN_BACKGROUND = _MOST_THREADS // 2
# Not AUTO_INVAL_DATA: content never changes under an open handle, so reads need not ask first.
_ABILITIES = (
    wire.ASYNC_READ | wire.ATOMIC_O_TRUNC | wire.BIG_WRITES | wire.PARALLEL_DIROPS | wire.MAX_PAGES
)


class _Shifts:
    """Keeps a few threads at work, and calls in another only while slow calls hold up the rest.

    Calls to a local store are short, and threads that overlap them just fight over the GIL.
    """

    def __init__(self, is_local: bool, hire: Callable[[], None]) -> None:
        self.at_work = 1 if is_local else _REMOTE_THREADS
        self._slow = _SLOW_CALL if is_local else _SLOW_REMOTE_CALL
        self._hire = hire
        self._listening: set[object] = set()
        self._resting = 0
        self._taken = 0
        self._busy = threading.Event()
        self._relief = threading.Condition()

    def before_listening(self, worker: object) -> None:
        if len(self._listening) >= self.at_work:
            with self._relief:
                self._resting += 1
                self._relief.wait()
        self._listening.add(worker)

    def after_listening(self, worker: object) -> None:
        self._listening.discard(worker)
        self._taken += 1
        if not self._busy.is_set():
            self._busy.set()

    def watch(self) -> None:
        while True:
            self._busy.clear()
            if self._listening:
                self._busy.wait()
            taken = self._taken
            time.sleep(self._slow)
            while taken != self._taken:
                taken = self._taken
                time.sleep(self._slow)
            if not self._listening:
                self._relieve()

    def _relieve(self) -> None:
        with self._relief:
            if self._resting:
                self._resting -= 1
                self._relief.notify()
                return
        self._hire()


def _ask_for_larger_reads(path: str) -> None:
    """Raise the kernel's limit of 128 KiB on reading ahead, for this mount alone. Only root may."""
    if listed := places.listed_at(path):
        with suppress(OSError), open(f"/sys/class/bdi/{listed.device}/read_ahead_kb", "w") as limit:
            limit.write(str(wire.LARGEST_WRITE >> 10))


class Session:
    def __init__(self, is_local: bool) -> None:
        self._shifts = _Shifts(is_local, self._hire)
        self.is_connected = True
        self._stopped, self._stopping = os.pipe()  # unlike an Event, safe in a signal handler
        self.is_closed = False
        """Once it is, every request is refused."""
        self.kernel_minor = 0
        self._device = -1
        self._is_local = is_local
        self._abilities = _ABILITIES | wire.DO_READDIRPLUS * is_local
        # Each thread holds its own lock while it serves, so whoever holds them all is alone.
        self._serving: list[threading.Lock] = []
        self._roster = threading.Lock()
        self._own = threading.local()

    def mount(
        self, path: str, server: object, errno_of: Callable[[str, int, Exception], int], flags: str
    ) -> None:
        """`server` has a `Handler` by the name of each operation that it supports.

        `errno_of` is given the operation, node and error when one raises.
        """
        self._handlers: Mapping[int, Handler] = {
            code: getattr(server, name)
            for code, name in wire.OPERATIONS.items()
            if hasattr(server, name)
        }
        self._errno_of = errno_of
        self._device = places.attach(path, flags)
        try:
            self._agree()
        except BaseException:
            os.close(self._device)
            places.detach(path, lazily=True)
            raise
        if self._is_local:  # a remote file reads ahead by itself
            _ask_for_larger_reads(path)
        for _ in range(self._shifts.at_work):
            self._hire()
        threading.Thread(target=self._shifts.watch, daemon=True).start()

    def _agree(self) -> None:
        request = os.read(self._device, _REQUEST_ROOM)
        operation, tag, _, _ = wire.REQUEST.unpack_from(request)
        major, minor, ahead, abilities = wire.INIT_IN.unpack_from(request, wire.REQUEST.size)
        if operation != wire.INIT or major != wire.MAJOR or minor < wire.OLDEST_MINOR:
            raise VaultError(f"this kernel's FUSE is version {major}.{minor}; use a newer Linux")
        self.kernel_minor = minor
        terms = wire.INIT_OUT.pack(
            major, min(minor, wire.MINOR), ahead, abilities & self._abilities, _MOST_IN_BACKGROUND,
            _MOST_IN_BACKGROUND, wire.LARGEST_WRITE, 1, wire.LARGEST_WRITE // mmap.PAGESIZE,
        )  # fmt: skip
        self._send(0, tag, terms[: wire.SHORT_INIT] if minor < wire.SHORT_INIT_BEFORE else terms)

    def _hire(self) -> None:
        if len(self._serving) < _MOST_THREADS:
            with suppress(RuntimeError):  # the system has no more threads; calls wait their turn
                threading.Thread(target=self._serve, args=(self.enlist(),), daemon=True).start()

    def enlist(self) -> threading.Lock:
        """Return the lock that one more thread must hold while it works on the tree."""
        with self._roster:
            self._serving.append(threading.Lock())
            return self._serving[-1]

    def _serve(self, lock: threading.Lock) -> None:
        self._own.lock = lock
        # Mapped, so that a thread takes only the memory that its requests have filled.
        buffer = memoryview(mmap.mmap(-1, _REQUEST_ROOM, mmap.MAP_PRIVATE))
        device, buffers, shifts = self._device, [buffer], self._shifts
        lingering = Lingering(device)
        while True:
            shifts.before_listening(lock)
            if self._is_local:  # beside a remote store's delays, waking up costs nothing
                lingering.await_request()
            try:
                size = os.readv(device, buffers)
            except FileNotFoundError:  # the request was withdrawn
                continue
            except OSError as error:
                self.is_connected = error.errno != errno.ENODEV
                break
            finally:
                shifts.after_listening(lock)
            with lock:
                self._answer(buffer[:size])
        self.stop()

    def _answer(self, request: memoryview) -> None:
        operation, tag, number, caller = wire.REQUEST.unpack_from(request)
        handler = self._handlers.get(operation)
        if handler is None or self.is_closed:  # after ENOSYS, the kernel does without
            self._send(-errno.ENOTCONN if handler else -errno.ENOSYS, tag, b"")
            return
        try:
            reply = handler(number, caller, request[wire.REQUEST.size :])
        except Exception as error:
            self._send(-self._errno_of(wire.OPERATIONS[operation], number, error), tag, b"")
        else:
            if reply is not None and not self._send(0, tag, reply):
                self._send(-errno.EIO, tag, b"")  # unless nobody waits for it any more

    def _send(self, code: int, tag: int, body: bytes) -> bool:
        try:
            os.writev(self._device, (wire.REPLY.pack(wire.REPLY.size + len(body), code, tag), body))
        except OSError:  # the request, the node or the mount has gone
            return False
        return True

    def stop(self) -> None:
        os.write(self._stopping, b"1")

    def wait(self) -> None:
        """Return once the mount is gone, `stop` is called or a signal with a handler arrives."""
        os.set_blocking(self._stopping, False)
        signal.set_wakeup_fd(self._stopping)  # whichever thread the kernel gives it to
        os.read(self._stopped, 1)

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Wait for the calls being served, and hold back new ones. The caller holds no lock."""
        own = getattr(self._own, "lock", None)
        if own:
            own.release()
        with self._roster:
            for lock in self._serving:
                lock.acquire()
            try:
                yield
            finally:
                for lock in self._serving:
                    if lock is not own:
                        lock.release()

    def write_back_during_call(self, number: int) -> None:
        """As `write_back`, from a handler that has not yet touched the tree.

        Another thread has to serve the kernel's writes, and none can while one waits to be `alone`.
        """
        self._own.lock.release()
        try:
            self.write_back(number)
        finally:
            self._own.lock.acquire()

    def drop_attributes(self, number: int) -> None:
        self._send(wire.INVALIDATE, 0, wire.INVALIDATE_OUT.pack(number, -1, 0))

    def fill_cache(self, number: int, content: bytes) -> bool:
        """Hand the kernel a file's content before it asks. The file must have no other handle."""
        return self._send(wire.STORE, 0, wire.STORE_OUT.pack(number, 0, len(content)) + content)

    def write_back(self, number: int) -> None:
        """Have the kernel send what programs changed through a mapping, and wait for it."""
        self._send(wire.INVALIDATE, 0, wire.INVALIDATE_OUT.pack(number, 0, 0))
