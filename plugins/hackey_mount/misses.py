"""Which missing names the kernel may remember as missing.

It then refuses to open one without asking, though another client may have made it. So these are
the names that nobody can make and, where asking is dear, those that programs keep trying.
"""

import time

from .nodes import Node
from .replies import KEPT_FOR

_REPEATS = 3
_REMEMBERED = 4096


class Misses:
    def __init__(self, is_local: bool) -> None:
        self._is_local = is_local
        self._recent: dict[tuple[int, bytes], tuple[int, float]] = {}
        """How often each was missed with no long pause, and when last."""

    def may_be_kept(self, folder: Node, name: bytes) -> bool:
        if not folder.path:
            return name.startswith(b".") or name != name.lower()  # as no class is shown
        if self._is_local or not name.isascii():
            return False
        now, key = time.monotonic(), (folder.number, name)
        if len(self._recent) >= _REMEMBERED:
            self._recent = {
                key: seen for key, seen in self._recent.copy().items() if _is_recent(seen[1], now)
            }
        if len(self._recent) >= _REMEMBERED:
            return False
        count, last = self._recent.get(key, (0, now))
        count = count + 1 if _is_recent(last, now) else 1
        self._recent[key] = count, now
        return count >= _REPEATS

    def was_kept(self, folder: Node, name: bytes) -> bool:
        """Whether the kernel may be about to create a file without having asked."""
        return self._recent.pop((folder.number, name), (0, 0.0))[0] >= _REPEATS


def _is_recent(moment: float, now: float) -> bool:
    return now - moment < 2 * KEPT_FOR
