"""The life of the process that serves a mount."""

import ctypes
import gc
import logging
import os
import resource
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from logging.handlers import RotatingFileHandler
from typing import Any

from hackey_vault import HackeyFileSystem
from hackey_vault.cli.output import printable

from . import places
from .nodes import log
from .options import Options
from .requests import Requests, report
from .session import Session

_LOG_SIZE = 1 << 20
_REPEAT_AFTER = 10.0


def fork() -> Callable[[], None]:
    """Return in a child, with a function that sends it to the background.

    Until then it has the terminal, for a passphrase or an error, and the parent waits. Forking
    first means that no secret is handed over and no connection or thread is inherited.
    """
    inherited = [int(name) for name in os.listdir("/proc/self/fd") if int(name) > 2]
    inherited = [descriptor for descriptor in inherited if _is_inherited(descriptor)]
    waiting, ready = os.pipe()
    if child := os.fork():
        os.close(ready)
        try:
            is_ready = os.read(waiting, 1)
        except BaseException:
            os.kill(child, signal.SIGTERM)
            raise
        if is_ready:
            raise SystemExit(0)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        raise SystemExit(code if code > 0 else 1)
    os.close(waiting)

    def leave() -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        os.setsid()
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1, 2, *inherited):
            os.dup2(nowhere, descriptor)
        with suppress(BrokenPipeError):
            os.write(ready, b"1")
        os.close(ready)

    return leave


def tell_service_manager() -> None:
    """Say that the mount is ready, if systemd started this process as a unit of Type=notify."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        # The variable may be one that was left over from some other service.
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)


def _is_inherited(descriptor: int) -> bool:
    try:
        return os.get_inheritable(descriptor)
    except OSError:
        return False


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.getMessage()}")


class _NoRepeats(logging.Filter):
    """The kernel retries a failed read page by page."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._until = 0.0

    def filter(self, record: logging.LogRecord) -> bool:
        if time.monotonic() > self._until:
            self._seen, self._until = set(), time.monotonic() + _REPEAT_AFTER
        is_new = record.getMessage() not in self._seen
        self._seen.add(record.getMessage())
        return is_new


class _PrivateLog(RotatingFileHandler):
    def _open(self) -> Any:
        """It holds plain names, so only its owner reads it."""
        descriptor = os.open(self.baseFilename, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        return open(descriptor, "a", encoding="utf-8")


def start_log(file: str | None) -> None:
    handler: logging.Handler = logging.StreamHandler()
    if file:
        handler = _PrivateLog(file, maxBytes=_LOG_SIZE, backupCount=1)
    handler.setFormatter(_Lines())
    handler.addFilter(_NoRepeats())
    logging.getLogger().addHandler(handler)
    logging.raiseExceptions = False
    log.setLevel(logging.INFO)


def _set_limits() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would hold keys and plaintext
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError, OSError):  # one descriptor for each file that any program has open
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _tune_malloc() -> None:
    """Have glibc reuse the buffers of reads and writes, in one heap, and not map each afresh."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        mallopt(trim_threshold, 8 << 20)
        mallopt(mmap_threshold, 3 << 20)
        mallopt(arena_max, 1)


def serve(
    fs: HackeyFileSystem,
    path: str,
    *,
    disk: str | None,
    options: Options,
    ready: Callable[[], None],
) -> bool:
    """Mount, and serve until unmounted or told to stop. Return whether everything was saved."""
    _set_limits()
    _tune_malloc()
    os.environ.pop("HACKEY_PASSPHRASE", None)
    if spools := os.environ.get("TMPDIR"):
        os.environ["TMPDIR"] = os.path.abspath(spools)
    os.chdir("/")
    gc.freeze()
    gc.set_threshold(20_000)  # nodes are many and long-lived, and little else makes cycles
    session = Session(is_local=disk is not None)
    requests = Requests(fs, disk, session, path, options)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
            signal.signal(number, lambda *_: session.stop())
    session.mount(path, requests, requests.errno_of, options.for_kernel())
    threading.Thread(target=requests.commit_later, daemon=True).start()
    unsaved = []

    def report_unsaved(name: str, error: Exception) -> None:
        unsaved.append(name)
        report(name, error)

    try:
        log.info("mounted %s, process %d", path, os.getpid())
        ready()
        session.wait()
    finally:
        for node in requests.tree.files.copy():
            session.write_back(node.number)
        with session.alone():
            session.is_closed = True
            requests.tree.commit_all(report_unsaved)
        if session.is_connected and places.is_mounted(path):
            places.detach(path, lazily=True)
        log.info("unmounted %s", path)
    return not unsaved
