"""The files and folders that the kernel knows, each by its inode number."""

from __future__ import annotations

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any

from hackey_vault import FileStatus

ROOT = 1
_NUMBERS = 1 << 52  # JavaScript holds these exactly
_LOOK_AGAIN = 0.02
# Together with the kernel's own caching, this keeps what is shown under 2 seconds old.
_STATUS_KEPT = 0.5

log = logging.getLogger("hackey_mount")


def refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Link(Enum):
    """How a node stands to its path."""

    NAMED = auto()
    REMOVED = auto()
    """Unlinked or renamed over through this mount. Its handles work on, and save nothing."""
    STALE = auto()
    """Replaced or removed by another client. Its handles work on, but it is not opened anew."""


class Node:
    __slots__ = (
        "_visit", "changed_ns", "checked_at", "is_marked", "is_told", "kind", "link", "lock",
        "lookups", "made_ns", "mode", "mtime_ns", "number", "path", "saved", "size", "touched_ns",
        "was_opened", "watch",
    )  # fmt: skip

    def __init__(self, number: int, path: str, status: FileStatus) -> None:
        self.number = number
        self.path = path
        self.link = Link.NAMED
        self.lock = threading.RLock()
        self.lookups = 0
        self.touched_ns = 0
        """When a folder's entries last changed, if this mount saw it. See `folders`."""
        self.changed_ns = time.time_ns()
        """A folder's ctime, and when this mount last committed a file."""
        self.made_ns = 0
        """When a program created the file through this mount."""
        self.saved: FileStatus | None = None
        """The file as this mount last committed it."""
        self.watch: Any = None
        self._visit: threading.Lock | None = None
        self.was_opened = False
        self.is_told = False
        """Whether the kernel may hold a folder's time. It drops that when it creates a file."""
        self.is_marked = False
        """Whether a folder is known to outlast its last file."""
        self.update(status)

    def update(self, status: FileStatus) -> None:
        self.kind, self.size, self.mode, self.mtime_ns = status
        self.checked_at = time.monotonic()

    def is_recent(self) -> bool:
        return self.link is Link.NAMED and time.monotonic() - self.checked_at < _STATUS_KEPT

    @property
    def status(self) -> FileStatus:
        return FileStatus(self.kind, self.size, self.mode, self.mtime_ns)

    @contextmanager
    def committing(self) -> Iterator[None]:
        """Let in those who only look, while the lock's holder changes nothing but the store."""
        visit = self._visit = threading.Lock()
        try:
            yield
        finally:
            with visit:
                self._visit = None

    def looking(self) -> Look:
        """Hold the lock, or else visit a commit. Entering it gives whether it is a visit."""
        patience = 0.0
        while not self.lock.acquire(True, patience):
            patience = _LOOK_AGAIN
            if visit := self._visit:
                visit.acquire()
                if self._visit is visit:
                    return Look(visit.release, True)
                visit.release()
        return Look(self.lock.release, False)


class Look:
    __slots__ = ("_is_visit", "_release")

    def __init__(self, release: Callable[[], None], is_visit: bool) -> None:
        self._release, self._is_visit = release, is_visit

    def __enter__(self) -> bool:
        return self._is_visit

    def __exit__(self, *_: object) -> None:
        self._release()


class Nodes:
    def __init__(self, drop_attributes: Callable[[Node], None]) -> None:
        self.drop_attributes = drop_attributes
        """Make the kernel ask about a node again."""
        root = Node(ROOT, "", FileStatus("directory", 0, 0o500, time.time_ns()))
        self.by_number = {ROOT: root}
        self.by_path: dict[str, Node] = {}
        self._lock = threading.RLock()

    def place_root(self, path: str, status: FileStatus) -> None:
        """Make the top of the mount a folder in the vault. Until then its path is empty."""
        with self._lock:
            root = self.by_path[path] = self.by_number[ROOT]
            root.path, root.link = path, Link.NAMED
            root.update(status)

    def number_of(self, path: str) -> int:
        """The number that a path has, or will get. So a listing needs no lookups."""
        node = self.by_path.get(path)
        return node.number if node else self._free_number(path)

    def _free_number(self, path: str) -> int:
        """A file keeps its number when it is renamed or replaced, so the first may be taken."""
        number = ROOT + 1 + hash(path) % _NUMBERS
        while number in self.by_number:
            number += 1
        return number

    def add(self, path: str, status: FileStatus) -> Node:
        """Make a node that the kernel is about to be told of."""
        with self._lock:
            node = Node(self._free_number(path), path, status)
            node.lookups = 1
            if old := self.by_path.get(path):
                old.link = Link.STALE
            self.by_number[node.number] = self.by_path[path] = node
        return node

    def add_if_absent(self, path: str, status: FileStatus) -> Node | None:
        with self._lock:
            return None if path in self.by_path else self.add(path, status)

    def remember(self, node: Node) -> bool:
        """Count one more mention to the kernel, unless it has just forgotten the node."""
        with self._lock:
            if node.lookups:
                node.lookups += 1
            return bool(node.lookups)

    def forget(self, number: int, lookups: int) -> None:
        with self._lock:
            if number == ROOT:
                return
            node = self.by_number[number]
            node.lookups -= lookups
            if not node.lookups:
                del self.by_number[number]
                if self.by_path.get(node.path) is node:
                    del self.by_path[node.path]

    def detach(self, node: Node, link: Link) -> None:
        with self._lock:
            node.link = link
            if self.by_path.get(node.path) is node:
                del self.by_path[node.path]

    def cut_off(self, class_name: str, label: str) -> None:
        """Detach all that is in a class, and put it under a label that is no class's name."""
        with self._lock:
            for node in self.by_number.values():
                if f"{node.path}/".startswith(f"{class_name}/"):
                    self.detach(node, Link.STALE if node.link is Link.NAMED else node.link)
                    node.path = label + node.path[len(class_name) :]

    def move(self, source: str, target: str, *, deep: bool) -> None:
        with self._lock:
            below = f"{source}/"
            inside = [path for path in self.by_path if path.startswith(below)] if deep else []
            for path in (source, *inside):
                if node := self.by_path.pop(path, None):
                    node.path = target + path[len(source) :]
                    if old := self.by_path.get(node.path):
                        old.link = Link.STALE
                    self.by_path[node.path] = node
