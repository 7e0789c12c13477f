"""Headers on a remote store, fetched together while a program goes through a folder it listed."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from hackey_vault import FileStatus

from .nodes import Node, Nodes

_AT_ONCE = 32
_FIRST_BATCH, _LARGEST_BATCH = 8, 4 * _AT_ONCE
_FOLDERS = 16
_LISTING_KEPT = 30.0
_STATUS_KEPT = 0.4


class _Fetch(NamedTuple):
    result: Future[tuple[FileStatus, float]]
    known: tuple[Node, FileStatus] | None
    """What this mount knew of the file before. If that has changed, the result may be older."""


class _Folder:
    def __init__(self, entries: list[Any]) -> None:
        self.entries = entries
        self.places = {entry.name: place for place, entry in enumerate(entries)}
        self.fetches: dict[str, _Fetch] = {}
        self.used = 0
        """Since the last batch. The next is twice that, so most of what is fetched is used."""
        self.used_at = time.monotonic()
        self.lock = threading.Lock()


class Ahead:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._folders: dict[str, _Folder] = {}
        self._lock = threading.Lock()
        self._pool = ThreadPoolExecutor(_AT_ONCE)

    def listed(self, path: str, entries: list[Any]) -> None:
        folder = _Folder(entries)
        with self._lock:
            self._folders.pop(path, None)
            self._folders[path] = folder
            if len(self._folders) > _FOLDERS:
                del self._folders[next(iter(self._folders))]

    def forget(self) -> None:
        self._folders = {}

    def take(self, path: str) -> FileStatus | None:
        """A status that is fresh enough to show, once. None leaves it to the caller."""
        above, _, name = path.rpartition("/")
        folder = self._folders.get(above)
        if not folder or time.monotonic() - folder.used_at > _LISTING_KEPT:
            return None
        with folder.lock:
            if name not in folder.places:
                return None
            if name not in folder.fetches and folder.used:  # one lookup alone is no sign
                self._fetch(above, folder, folder.places[name])
            folder.used, folder.used_at = folder.used + 1, time.monotonic()
            del folder.places[name]
            fetch = folder.fetches.pop(name, None)
        if not fetch or fetch.result.exception():
            return None
        status, fetched_at = fetch.result.result()
        if time.monotonic() - fetched_at > _STATUS_KEPT:
            folder.fetches = {}  # the program is slower than the batch was large
            return None
        return status if fetch.known == self._known(path) else None

    def _fetch(self, path: str, folder: _Folder, start: int) -> None:
        count = min(max(2 * folder.used, _FIRST_BATCH), _LARGEST_BATCH)
        batch = [
            each for each in folder.entries[start : start + count] if each.name in folder.places
        ]
        folder.used, folder.fetches = 0, {}
        for entry in batch:
            known = self._known(f"{path}/{entry.name}")
            folder.fetches[entry.name] = _Fetch(self._pool.submit(_timed_status, entry), known)

    def _known(self, path: str) -> tuple[Node, FileStatus] | None:
        node = self._nodes.by_path.get(path)
        return (node, node.status) if node else None


def _timed_status(entry: Any) -> tuple[FileStatus, float]:
    return entry.lstat(), time.monotonic()
