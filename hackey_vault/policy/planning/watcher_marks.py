"""How a command learns that a watcher will undo it.

A watcher leaves a mark in the store when it starts, and takes it away when it stops. There is no
heartbeat, as an idle watcher makes no requests. Marks are not signed: they only lead to a warning.
"""

import json
import logging
import os
import re
import socket
import time
from contextlib import suppress
from typing import NamedTuple

from ...admin.change import Change
from ...admin.publish import Report
from ...kdf import sha256
from ...keys import events
from ...stores.backend import Backend
from ...trust.ledger import Ledger
from ...vault.open import Vault

_log = logging.getLogger(__name__)
_DIR = ".watchers"  # hidden, so that no release takes it for a stray
_STOPPED = f"{_DIR}/stopped"
_NAME = re.compile("[0-9a-f]{16}")
_LARGEST = 1024
_MOST_READ = 20
_RECENT = 30 * 24 * 3600
_GRANTS = (events.AddClass, events.AddMember, events.Link, events.Promote)
_UNDOES = "will undo this at its next start or save, unless its policy says the same"


class _Watcher(NamedTuple):
    since: int
    host: str
    pid: int
    machine: str
    """Equal where process ids mean the same."""
    policy: str
    """A hash of its path."""

    def is_here(self) -> bool:
        return os.name == "posix" and self.machine == _machine()

    def is_gone(self) -> bool:
        """Whether the watcher's process has certainly ended, which only its machine can tell."""
        try:
            if self.is_here():
                os.kill(self.pid, 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
        return False


class WatcherMark:
    """The file by which one running watcher makes itself known."""

    def __init__(self, vault: Vault, policy: str) -> None:
        self._vault = vault
        self._key = f"{_DIR}/{os.urandom(8).hex()}"
        self._watcher = _Watcher(
            int(time.time()), socket.gethostname(), os.getpid(), _machine(), _policy_tag(policy)
        )
        self._is_put = False

    def put(self) -> None:
        """Write the mark, and clear away those of watchers that were killed on this machine."""
        backend = self._vault.backend
        if not backend.find(self._key):
            _write(backend, self._key, json.dumps(self._watcher._asdict()).encode())
            self._is_put = True
            backend.delete_many([key for key, each in _marks(backend).items() if each.is_gone()])

    def close(self) -> None:
        if self._is_put:
            with suppress(Exception):  # the store may be away, and stopping must not fail
                backend = self._vault.backend
                backend.delete(self._key)
                _write(backend, _STOPPED, b"")


class ChangeWithWatcherWarning(Change):
    """A change that warns if it grants something while a watcher runs, which will take it back.

    A removal needs no warning, because a watcher never gives back what a command took away.
    """

    def commit(self, *, dry_run: bool = False) -> Report:
        report = super().commit(dry_run=dry_run)
        kinds = set(map(type, events.events_in(report.changes)))
        if events.RemoveClass in kinds:  # the links that take a removed class's place are kept
            kinds.discard(events.Link)
        if not kinds.isdisjoint(_GRANTS) and (text := warning(self._vault)):
            _log.warning("%s", text)
        return report


def warning(vault: Vault, policy: str | None = None) -> str | None:
    """Say so if a watcher follows the vault, other than one that follows this very `policy`."""
    try:
        marks = _marks(vault.backend)
        if not (marks or vault.backend.find(_STOPPED)):
            return None if policy else _from_history(vault)
    except OSError:
        return None  # the change is made, and must not seem to have failed
    tag = policy and _policy_tag(policy)
    for key, each in sorted(marks.items(), key=lambda mark: mark[1], reverse=True):
        if each.is_gone() or (each.is_here() and each.policy == tag):
            continue
        text = (
            f"a watcher follows this vault (process {each.pid} on {each.host}, since "
            f"{_day(each.since)}), and {_UNDOES}; make the change in that policy"
        )
        return text if each.is_here() else f"{text}, or if it is gone, delete {key} from the store"
    return None


def _from_history(vault: Vault) -> str | None:
    """A watcher of the first release leaves no mark, and shows only in what it publishes."""
    for line in reversed(Ledger.of(vault.manifest()).watchers_lines):
        if time.time() - line.time < _RECENT:
            return (
                f"a watcher ({line.by}) changed this vault on {_day(line.time)}; if it still "
                f"runs, it {_UNDOES}; make the change in that policy"
            )
    return None


def _marks(backend: Backend) -> dict[str, _Watcher]:
    marks = {}
    items = [i for i in backend.entries(_DIR) if _NAME.fullmatch(i.name) and not i.is_dir]
    for item in sorted(items, key=lambda item: -item.mtime_ns)[:_MOST_READ]:
        key = f"{_DIR}/{item.name}"
        with (
            suppress(FileNotFoundError, ValueError, TypeError, LookupError, RecursionError),
            backend.open(key, _LARGEST) as source,
        ):
            fields = json.loads(source.head[:_LARGEST])
            each = _Watcher(*(fields[name] for name in _Watcher._fields))
            is_typed = list(map(type, each)) == [int, str, int, str, str]
            if is_typed and 0 < each.pid < 1 << 31 and 0 <= each.since < 1 << 34:
                marks[key] = each._replace(host=re.sub(r"[^\w.-]", "?", each.host[:64]))
    return marks


def _write(backend: Backend, key: str, data: bytes) -> None:
    backend.make_dirs(_DIR)
    sink = backend.create(key)
    try:
        sink.write(data)
        sink.commit()
    finally:
        sink.abort()


def _machine() -> str:
    names = [socket.gethostname()]
    with suppress(OSError):  # a container can share its host's name
        names.append(os.readlink("/proc/self/ns/pid"))
    return _tag(" ".join(names))


def _policy_tag(path: str) -> str:
    return _tag(os.path.abspath(path))


def _tag(text: str) -> str:
    return sha256(os.fsencode(text))[:8].hex()


def _day(seconds: int) -> str:
    return time.strftime("%Y-%m-%d", time.gmtime(seconds))
