"""The files and folders that the kernel knows, each by a number that is never used again."""

import itertools
import os
import threading
import time
from enum import Enum, auto

from hackey_vault import FileStatus

ROOT = 1


def refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Link(Enum):
    """How a node stands to its path."""

    NAMED = auto()
    REMOVED = auto()
    """Unlinked or renamed over through this mount. Its handles work on, and save nothing."""
    STALE = auto()
    """Replaced or removed by another client. Its handles may read on, but not write."""


class Node:
    __slots__ = (
        "checked_at", "is_marked", "kind", "link", "lock", "lookups", "mode", "mtime_ns", "number",
        "path", "size", "touched_ns",
    )  # fmt: skip

    def __init__(self, number: int, path: str, status: FileStatus) -> None:
        self.number = number
        self.path = path
        self.link = Link.NAMED
        self.lock = threading.RLock()
        self.lookups = 0
        self.touched_ns = 0
        """When this mount last changed a folder's entries. The store keeps no such time."""
        self.is_marked = False
        """Whether a folder is known to outlast its last file."""
        self.update(status)

    def update(self, status: FileStatus) -> None:
        self.kind, self.size, self.mode, self.mtime_ns = status
        self.checked_at = time.monotonic()

    @property
    def status(self) -> FileStatus:
        return FileStatus(self.kind, self.size, self.mode, self.mtime_ns)


class Nodes:
    def __init__(self) -> None:
        root = Node(ROOT, "", FileStatus("directory", 0, 0o500, time.time_ns()))
        self.by_number = {ROOT: root}
        self.by_path: dict[str, Node] = {}
        self._numbers = itertools.count(ROOT + 1)
        self._lock = threading.RLock()

    def add(self, path: str, status: FileStatus) -> Node:
        """Make a node that the kernel is about to be told of."""
        node = Node(next(self._numbers), path, status)
        node.lookups = 1
        with self._lock:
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
