"""The two sides of a transfer: the vault, and the local disk."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator

from fsspec.implementations.local import LocalFileSystem, make_path_posix
from fsspec.utils import stringify_path

from ..folders.listing import Role
from ..vault import listings, paths
from ..vault.listings import Info
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .plan import Entry, OnError, find, reraise


class VaultTree:
    def __init__(
        self,
        vault: Vault,
        glob: Callable[..., dict[str, Info]] | None = None,
        on_unplaced: OnError | None = None,
    ) -> None:
        """`glob` is fsspec's, for a plan that takes patterns."""
        self.vault = vault
        self._glob = glob
        self._on_unplaced = on_unplaced

    def normal(self, path: AnyPath) -> str:
        return paths.normal(path)

    def describe(self, path: str) -> Entry:
        info = listings.info(self.vault, path)
        return Entry(path, info["type"] == "directory", info["size"])

    def below(self, path: str, maxdepth: int | None) -> Iterable[Entry]:
        if maxdepth is not None or not path:
            found = listings.search(self.vault, path, maxdepth, withdirs=True)
            return [entry for entry in _entries(found) if entry.path != path]
        place = paths.for_reading(self.vault, path)
        return [
            Entry(place.folder.plain(node.path), node.role is Role.FOLDER, node.size)
            for node in listings.visible(place, True, self._on_unplaced)
        ]

    def glob(self, pattern: str, maxdepth: int | None) -> Iterable[Entry]:
        return _entries(self._glob(pattern, maxdepth=maxdepth, detail=True)) if self._glob else []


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


def _entries(infos: dict[str, Info]) -> list[Entry]:
    return [Entry(path, info["type"] == "directory", info["size"]) for path, info in infos.items()]
