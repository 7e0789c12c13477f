"""A connection to the kernel, and the threads that serve it."""

from __future__ import annotations

import ctypes
import errno
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from hackey_vault import VaultError

from . import libfuse
from .places import SUBTYPE

_REMOTE_THREADS = 6
_MOST_THREADS = 512
_SLOW_CALL = 0.02
_SLOW_REMOTE_CALL = 0.25
_FUSE_BUF_ROOM = 128  # for a struct fuse_buf of any version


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


class Session:
    def __init__(self, is_local: bool) -> None:
        self._shifts = _Shifts(is_local, self._hire)
        self.is_connected = True
        self._stopped, self._stopping = os.pipe()  # unlike an Event, safe in a signal handler
        self._session: int | None = None
        self._callbacks: list[Any] = []
        # Each thread holds its own lock while it serves, so whoever holds them all is alone.
        self._serving: list[threading.Lock] = []
        self._roster = threading.Lock()
        self._own = threading.local()

    def mount(
        self, path: str, handlers: Mapping[str, Callable[..., None]], read_only: bool
    ) -> None:
        table = (ctypes.c_void_p * len(libfuse.CALLBACKS))()
        for slot, (name, arguments) in enumerate(libfuse.CALLBACKS.items()):
            if arguments:
                callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *arguments)(handlers[name])
                self._callbacks.append(callback)
                table[slot] = ctypes.cast(callback, ctypes.c_void_p)
        # Without allow_other, the kernel lets in nobody but the user who mounts.
        options = f"fsname={SUBTYPE},subtype={SUBTYPE},default_permissions,nosuid,nodev,noatime"
        words = (ctypes.c_char_p * 4)(b"hackey", b"-o", options.encode() + b",ro" * read_only, None)
        command = libfuse.Arguments(3, words, 0)
        self._session = libfuse.session_new(
            ctypes.byref(command), table, ctypes.sizeof(table), None
        )
        if not self._session or libfuse.session_mount(self._session, os.fsencode(path)):
            raise VaultError(
                f"FUSE could not mount {path}; check that you may write to it and to /dev/fuse"
            )
        for _ in range(self._shifts.at_work):
            self._hire()
        threading.Thread(target=self._shifts.watch, daemon=True).start()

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
        # libfuse's own threads would each make and destroy a Python thread state for every call.
        self._own.lock = lock
        session, buffer = self._session, ctypes.create_string_buffer(_FUSE_BUF_ROOM)
        receive, process = libfuse.session_receive, libfuse.session_process
        shifts = self._shifts
        while True:
            shifts.before_listening(lock)
            size = receive(session, buffer)
            shifts.after_listening(lock)
            if size > 0:
                with lock:
                    process(session, buffer)
            elif size != -errno.EINTR:
                break
        self.is_connected = size < 0  # zero means that it was unmounted
        self.stop()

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

    def drop_attributes(self, number: int) -> None:
        libfuse.invalidate(self._session, number, -1, 0)

    def write_back(self, number: int) -> None:
        """Have the kernel send what programs changed through a mapping, and wait for it."""
        libfuse.invalidate(self._session, number, 0, 0)
