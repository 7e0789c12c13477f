"""The two sides of a transfer: the vault, and the local disk."""

import logging
import os
import stat
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from fsspec.implementations.local import LocalFileSystem, make_path_posix
from fsspec.utils import stringify_path

from ..folders.listing import Node, Role
from ..folders.moves import Place
from ..vault import paths
from ..vault.paths import AnyPath
from .plan import Entry, OnError, find, reraise

if TYPE_CHECKING:
    from ..filesystem.spec import HackeyFileSystem

_log = logging.getLogger("hackey_vault")


def visible(place: Place, deep: bool, on_unplaced: OnError | None = None) -> Iterator[Node]:
    """What a listing shows. What it cannot show, but may matter, is reported."""
    for node in place.folder.scan(place.path, deep=deep):
        if node.is_visible:
            yield node
        elif node.is_unplaced and on_unplaced:
            on_unplaced(place.folder.unplaced_error(node))
        elif node.is_unplaced:
            _log.warning("%s holds a conflict copy or a stray file; run `hackey check`", node.key)


class VaultTree:
    def __init__(self, fs: "HackeyFileSystem", on_unplaced: OnError | None = None) -> None:
        self._fs = fs
        self._on_unplaced = on_unplaced

    def normal(self, path: AnyPath) -> str:
        return paths.normal(path)

    def describe(self, path: str) -> Entry:
        info = self._fs.info(path)
        return Entry(path, info["type"] == "directory", info["size"])

    def below(self, path: str, maxdepth: int | None) -> Iterable[Entry]:
        if maxdepth is not None or not path:
            found = self._fs.find(path, maxdepth=maxdepth, withdirs=True, detail=True)
            return [entry for entry in _entries(found) if entry.path != path]
        place = paths.for_reading(self._fs._vault, path)
        return [
            Entry(place.folder.plain(node.path), node.role is Role.FOLDER, node.size)
            for node in visible(place, True, self._on_unplaced)
        ]

    def glob(self, pattern: str, maxdepth: int | None) -> Iterable[Entry]:
        return _entries(self._fs.glob(pattern, maxdepth=maxdepth, detail=True))


class LocalTree:
    """As for cp -r, a symlink is followed if it was named, and not if it was found in a folder."""

    def __init__(self, on_error: OnError = reraise) -> None:
        self._on_error = on_error

    def normal(self, path: AnyPath) -> str:
        text = stringify_path(path).removeprefix("file://").removeprefix("local://")
        return os.path.abspath(str(make_path_posix(text))).replace(os.sep, "/")

    def describe(self, path: str) -> Entry:
        return _entry(path, os.stat(path))

    def below(self, path: str, maxdepth: int | None) -> Iterator[Entry]:
        pending = [(path.rstrip("/"), 1)]
        while pending:
            folder, depth = pending.pop()
            try:
                names = os.listdir(folder or "/")
            except OSError as error:
                self._on_error(error)
                continue
            for name in names:
                try:
                    entry = _entry(f"{folder}/{name}", os.lstat(f"{folder}/{name}"))
                except OSError as error:
                    self._on_error(error)
                    continue
                yield entry
                if entry.is_dir and depth != maxdepth:
                    pending.append((entry.path, depth + 1))

    def glob(self, pattern: str, maxdepth: int | None) -> Iterable[Entry]:
        matches = LocalFileSystem().glob(pattern, maxdepth=maxdepth)
        return [find(self, path) or Entry(path) for path in matches]


def _entry(path: str, status: os.stat_result) -> Entry:
    is_file = stat.S_ISREG(status.st_mode)
    return Entry(path, stat.S_ISDIR(status.st_mode), status.st_size if is_file else 0)


def _entries(infos: dict[str, dict[str, object]]) -> list[Entry]:
    return [
        Entry(
            path, info["type"] == "directory", size if isinstance(size := info["size"], int) else 0
        )
        for path, info in infos.items()
    ]
