"""The two sides of a transfer: the vault, and the local disk."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from .. import system
from ..errors import UsageError
from ..folders.listing import Role
from ..vault import listings, paths
from ..vault.listings import Info
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .plan import Entry, OnError, as_text, find, reraise


class VaultTree:
    def __init__(
        self,
        vault: Vault,
        glob: Callable[..., dict[str, Info]] | None = None,
        on_unplaced: OnError | None = None,
    ) -> None:
        """`glob` is fsspec's, for a plan that takes patterns.

        `on_unplaced` hears of all that is left out: conflict copies, and unreadable folders.
        """
        self.vault = vault
        self._glob = glob
        self._on_unplaced = on_unplaced

    def normal(self, path: AnyPath) -> str:
        return paths.normal(path)

    def describe(self, path: str) -> Entry:
        info = listings.info(self.vault, path, times=False)
        return Entry(path, info["type"] == "directory", info["size"])

    def below(self, path: str, maxdepth: int | None) -> Iterable[Entry]:
        if maxdepth is not None:
            found = listings.search(self.vault, path, maxdepth, withdirs=True, times=False)
            return [entry for entry in _entries(found) if entry.path != path]
        if not path:
            tops = [Entry(name, True) for name in self.vault.openable()]
            return [entry for top in tops for entry in self._whole_class(top)]
        place = paths.for_reading(self.vault, path)
        return [
            Entry(place.folder.plain(node.path), node.role is Role.FOLDER, node.size)
            for node in listings.visible(place, True, self._on_unplaced, self._on_unplaced)
        ]

    def _whole_class(self, top: Entry) -> list[Entry]:
        try:
            return [top, *self.below(top.path, None)]
        except FileNotFoundError:  # it was removed just now
            return []
        except OSError as error:
            (self._on_unplaced or reraise)(error)
            return []

    def glob(self, pattern: str, maxdepth: int | None) -> Iterable[Entry]:
        return _entries(self._glob(pattern, maxdepth=maxdepth, detail=True)) if self._glob else []


class OwnStore:
    """Tells which local folders lie in a vault's own store, by whichever name they are reached."""

    def __init__(self, vault: Vault) -> None:
        self._known: dict[str, str | None] = {}
        self._top = None
        if os.path.isabs(location := vault.backend.location):
            with suppress(OSError):
                top = os.stat(system.long_path(location))
                self._top = top if top.st_ino else None  # some shares number no file

    def around(self, folder: str) -> str | None:
        """The store's top, if this folder is that or lies in it. The folder need not exist."""
        if self._top is None:
            return None
        if folder not in self._known:
            self._known[folder] = self._find(folder, self._top)
        return self._known[folder]

    def _find(self, folder: str, top: os.stat_result) -> str | None:
        with suppress(OSError):
            status = os.lstat(system.long_path(folder))
            if system.is_link(status):
                self._known[folder] = None  # it may be a loop
                return self.around(os.path.realpath(folder))
            if os.path.samestat(status, top):
                return folder
        above = os.path.dirname(folder)
        return None if above == folder else self.around(above)

    def refuse(self, folder: str, name: str) -> None:
        if top := self.around(folder):
            raise UsageError(
                f"{name} lies in the vault's own store, {top}, which must hold no plaintext; "
                "choose a place outside it"
            )


class LocalTree:
    """As for cp -r, a symlink is followed if it was named, and not if it was found in a folder."""

    def __init__(self, on_error: OnError = reraise, store: OwnStore | None = None) -> None:
        """The `store` is found like any folder, but not entered."""
        self._on_error = on_error
        self._store = store

    def normal(self, path: AnyPath) -> str:
        text = as_text(path).removeprefix("file://").removeprefix("local://")
        return os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/")

    def describe(self, path: str) -> Entry:
        return _entry(path, system.status_of(path))

    def below(self, path: str, maxdepth: int | None) -> Iterator[Entry]:
        pending = [(path.rstrip("/"), 1)]
        while pending:
            folder, depth = pending.pop()
            if self._store and self._store.around(folder):
                continue
            try:
                names = names_in(folder)
            except OSError as error:
                self._on_error(error)
                continue
            for name in names:
                try:
                    inner = f"{folder}/{name}"
                    entry = _entry(inner, os.lstat(system.long_path(inner)))
                except OSError as error:
                    self._on_error(error)
                    continue
                yield entry
                if entry.is_dir and depth != maxdepth:
                    pending.append((entry.path, depth + 1))

    def glob(self, pattern: str, maxdepth: int | None) -> Iterable[Entry]:
        from fsspec.implementations.local import LocalFileSystem

        matches = LocalFileSystem().glob(pattern, maxdepth=maxdepth)
        return [find(self, path) or Entry(path) for path in matches]


def names_in(folder: str) -> list[str]:
    """Without its slash, the top of a disk is "" or "C:"."""
    return os.listdir(system.long_path(folder if "/" in folder else f"{folder}/"))


def _entry(path: str, status: os.stat_result) -> Entry:
    is_file = stat.S_ISREG(status.st_mode)
    return Entry(path, system.is_directory(status), status.st_size if is_file else 0)


def _entries(infos: dict[str, Info]) -> list[Entry]:
    return [Entry(path, info["type"] == "directory", info["size"]) for path, info in infos.items()]
