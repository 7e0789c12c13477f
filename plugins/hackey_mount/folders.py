"""A folder's time, which follows its entries. The vault stores only the time that was last set.

On a disk, the stored directory's own time tells of a change. Elsewhere only a listing does, so a
folder is watched once a program has listed it, and so might keep what it saw.
"""

import time
from collections.abc import Callable, Iterable
from functools import reduce
from operator import xor

from hackey_vault import HackeyFileSystem

from .nodes import Node

_LISTED_AT_ONCE = 1000
_REST_PER_ENTRY = 0.01


class Watch:
    __slots__ = ("has_own_changes", "listed_again_at", "names", "stored_time")

    def __init__(self) -> None:
        self.stored_time = 0.0
        self.has_own_changes = False
        self.names: int | None = None
        """A digest, which one name can be added to or taken from."""
        self.listed_again_at = 0.0


class FolderTimes:
    def __init__(
        self, fs: HackeyFileSystem, is_local: bool, entries: Callable[[Node], object]
    ) -> None:
        """`entries` lists a folder, and calls `listed`."""
        self._fs = fs
        self._is_local = is_local
        self._entries = entries

    def refresh(self, folder: Node) -> None:
        """Look for other clients' changes."""
        watch = _watch(folder)
        if self._is_local and (stored_time := self._fs.info(folder.path)["mtime"]):
            changed_ns = int(stored_time * 1e9)
            if not watch.stored_time and watch.names is None and not watch.has_own_changes:
                folder.changed_ns = changed_ns
            elif stored_time != watch.stored_time and (
                changed_ns > folder.changed_ns or not watch.has_own_changes
            ):
                folder.touched_ns = folder.changed_ns = max(changed_ns, folder.changed_ns + 1)
            watch.stored_time, watch.has_own_changes = stored_time, False
        elif watch.names is not None and time.monotonic() > watch.listed_again_at:
            self._entries(folder)

    def listed(self, folder: Node, names: Iterable[str]) -> None:
        watch, hashes = _watch(folder), [*map(hash, names)]
        if watch.stored_time:
            return
        digest = reduce(xor, hashes, 0)
        if watch.names not in (None, digest):
            folder.touched_ns = folder.changed_ns = time.time_ns()
        rest = max(len(hashes) - _LISTED_AT_ONCE, 0) * _REST_PER_ENTRY
        watch.names, watch.listed_again_at = digest, time.monotonic() + rest

    def touch(self, folder: Node, name: str | None = None) -> None:
        """This mount has changed a folder. `name` is an entry that came or went."""
        watch = _watch(folder)
        folder.touched_ns = folder.changed_ns = time.time_ns()
        watch.has_own_changes = True
        if name and watch.names is not None:
            watch.names ^= hash(name)

    def settle(self, folder: Node) -> None:
        """This mount has made a folder, or set its mode or time. What went before is no news."""
        folder.changed_ns = time.time_ns()
        if self._is_local:
            watch = _watch(folder)
            watch.stored_time, watch.has_own_changes = self._fs.info(folder.path)["mtime"], False


def _watch(folder: Node) -> Watch:
    watch: Watch = folder.watch or Watch()
    folder.watch = watch
    return watch
