"""Commits that no call asks for: those of a log that is held open."""

import threading
import time
from collections.abc import Callable

from .nodes import Node

EVERY = 30.0
_BYTES_A_SECOND = 2 << 20  # each commit rewrites the file, so a larger one waits longer


def delay(size: int) -> float:
    return EVERY + size / _BYTES_A_SECOND


class Later:
    def __init__(self) -> None:
        self._due: dict[Node, float] = {}
        self._changed = threading.Condition()

    def add(self, node: Node) -> None:
        if node not in self._due:
            with self._changed:
                self._due[node] = time.monotonic() + delay(node.size)
                self._changed.notify()

    def discard(self, node: Node) -> None:
        if node in self._due:
            with self._changed:
                self._due.pop(node, None)

    def run(self, commit: Callable[[Node], None]) -> None:
        while True:
            commit(self._next())

    def _next(self) -> Node:
        with self._changed:
            while True:
                node = min(self._due, key=self._due.__getitem__, default=None)
                left = self._due[node] - time.monotonic() if node else None
                if node and left is not None and left <= 0:
                    del self._due[node]
                    return node
                self._changed.wait(left)
