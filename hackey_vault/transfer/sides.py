"""A side of a sync: a folder on the local disk or in the vault, listed, read and pruned."""

import errno
import logging
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from sys import intern
from typing import NamedTuple

from .. import system
from ..errors import FileChanged, UsageError
from ..folders import posix
from ..folders.body import BLOCK_SIZE
from ..folders.folder import ClassFolder
from ..folders.listing import Node, Role
from ..folders.moves import WHOLE_FILE_PREFETCH
from ..format.header import Kind
from ..format.names import Path, normal_name
from ..stores.backend import Buffer
from ..system import long_path
from ..vault import listings, paths
from ..vault.open import Vault
from .exclude import Exclusions
from .plan import OnError
from .trees import LocalTree, OwnStore, names_in

_log = logging.getLogger("hackey_vault")
_MOST_KEYS_KEPT = 1 << 14
"""A stored path takes more memory than all else that is known of a file, but saves time."""
_LOCAL_KINDS = {stat.S_IFREG: "file", stat.S_IFDIR: "folder"}


class Found(NamedTuple):
    start: str
    rest: str
    """Its path comes in two parts, as it shares each with others: there may be very many."""
    kind: str
    """file, folder, symlink or special. In the vault, only `examine` tells a symlink."""
    size: int = 0
    mtime_ns: int = 0
    inode: int = 0
    key: str | None = None
    """Its stored path, if that was kept from a listing of the vault."""

    @property
    def path(self) -> str:
        """As its side spells it."""
        return self.start + self.rest


class Side(ABC):
    """Things go by their *name*: their path from the top in NFC, which for the top is ""."""

    def __init__(self, top: str) -> None:
        self.top = top
        self.found: dict[str, Found] = {}
        """A folder comes before what is in it."""
        self.passed_over: set[str] = set()
        """The names of what is there, but is to be left alone."""

    @abstractmethod
    def describe(self) -> Found:
        """The top itself."""

    @abstractmethod
    def scan(self, excluded: Exclusions, on_error: OnError) -> None:
        """Add all below the top to `found`."""

    @abstractmethod
    def examine(self, found: Found) -> Found:
        """With its true kind, size and time."""

    @abstractmethod
    def content(self, found: Found) -> Iterator[Buffer]: ...

    @abstractmethod
    def remove(self, found: Found) -> None:
        """Remove a file, or a folder that is empty."""

    def is_same_time(self, own_ns: int, wanted_ns: int) -> bool:
        """Whether a file here that was given the wanted time would show its own."""
        return own_ns == wanted_ns


class LocalSide(Side):
    def __init__(self, vault: Vault, top: str) -> None:
        super().__init__(LocalTree().normal(top))
        self._store = OwnStore(vault)
        self._store.refuse(self.top, self.top)
        self._key_file: os.stat_result | None = None
        with suppress(OSError):
            self._key_file = os.stat(vault.settings.key_file or "")

    def describe(self) -> Found:
        return _found(self.top, "", os.stat(long_path(self.top)))

    def scan(self, excluded: Exclusions, on_error: OnError) -> None:
        pending, start = [("", self.top.rstrip("/"))], self.top.rstrip("/") + "/"
        while pending:
            prefix, folder = pending.pop()
            try:
                entries = sorted(names_in(folder))
            except OSError as error:
                self.passed_over.add(prefix[:-1])
                on_error(error)
                continue
            for entry in entries:
                name, path = prefix + entry, f"{folder}/{entry}"
                try:
                    name = intern(name if name.isascii() else prefix + normal_name(entry))
                    rest = name if path.isascii() else path[len(start) :]
                    found = _found(start, rest, os.lstat(long_path(path)))
                    is_folder = found.kind == "folder"
                    if excluded(name, is_folder) or (is_folder and self._is_store(path)):
                        self.passed_over.add(name)
                    elif (twin := self.found.setdefault(name, found)) is not found:
                        raise UsageError(
                            f"{twin.path!a} and {path!a} are one name to the vault, which keeps "
                            "names in Unicode NFC; rename one"
                        )
                    elif is_folder:
                        pending.append((f"{name}/", path))
                except (OSError, UsageError) as error:
                    self.passed_over.add(name)
                    if not excluded(name, False):
                        on_error(error)

    def _is_store(self, folder: str) -> bool:
        if top := self._store.around(folder):
            _log.warning("skipped %s, which is the vault's own store", top)
        return bool(top)

    def is_key_file(self, found: Found) -> bool:
        key = self._key_file
        is_alike = key is not None and found.inode == key.st_ino
        return bool(key and is_alike and os.path.samestat(key, os.lstat(long_path(found.path))))

    def examine(self, found: Found) -> Found:
        return found

    def content(self, found: Found) -> Iterator[Buffer]:
        if found.kind == "symlink":
            yield posix.symlink_content(os.readlink(long_path(found.path)))
            return
        with open(long_path(found.path), "rb", buffering=0) as file:
            while block := file.read(BLOCK_SIZE):
                yield block

    def remove(self, found: Found) -> None:
        if found.kind == "folder":
            os.rmdir(long_path(found.path))
        elif _found(found.start, found.rest, os.lstat(long_path(found.path))) == found:
            system.remove(found.path)
        else:  # perhaps by this very sync, on a disk that takes "A" and "a" for one name
            raise FileChanged(errno.ESTALE, "Changed during the sync, so it was kept", found.path)

    def is_same_time(self, own_ns: int, wanted_ns: int) -> bool:
        gap = abs(own_ns - wanted_ns)
        return not gap or (gap < 2 * 10**9 and not own_ns % 100 and gap <= self._rounding)

    @cached_property
    def _rounding(self) -> int:
        """The most that this disk changes a time by. FAT keeps only every other second."""
        import tempfile

        folder = self.top if os.path.isdir(self.top) else os.path.dirname(self.top)
        gaps = [0]
        with suppress(OSError), tempfile.NamedTemporaryFile(dir=folder, prefix=".hackey-") as probe:
            for moment in (10**18 - 1, 10**18 + 1):
                os.utime(probe.name, ns=(moment, moment))
                gaps.append(abs(os.stat(probe.name).st_mtime_ns - moment))
        return max(gaps)


def _found(start: str, rest: str, status: os.stat_result) -> Found:
    kind = _LOCAL_KINDS.get(stat.S_IFMT(status.st_mode), "special")
    kind = "symlink" if system.is_link(status) else kind
    return Found(start, rest, kind, status.st_size, status.st_mtime_ns, status.st_ino)


class VaultSide(Side):
    def __init__(self, vault: Vault, top: str) -> None:
        super().__init__(paths.normal(top))
        self._vault = vault
        self._classes: dict[str, ClassFolder] = {}

    def _place(self, found: Found) -> tuple[ClassFolder, Path]:
        name, *path = found.path.split("/")
        if name not in self._classes:
            self._classes[name] = paths.for_writing(self._vault, name).folder
        return self._classes[name], tuple(path)

    def describe(self) -> Found:
        info = listings.info(self._vault, self.top, times=False)
        kind = "folder" if info["type"] == "directory" else "file"
        return Found(self.top, "", kind, info["size"])

    def scan(self, excluded: Exclusions, on_error: OnError) -> None:
        if self.top:
            self._scan(self.found[""], "", excluded, on_error)
        for name in () if self.top else self._vault.openable():
            if not excluded(name, True):
                self.found[name] = Found("", name, "folder")
                self._scan(self.found[name], name, excluded, on_error)

    def _scan(self, top: Found, top_name: str, excluded: Exclusions, on_error: OnError) -> None:
        folder, inside = self._place(top)
        start = paths.join(self.top, "")
        names = {inside: top_name}
        """Of the folders that take part."""

        def name_of(node: Node) -> str | None:
            """None if it takes no part."""
            if (above := names.get(node.path[:-1])) is None:
                return None
            name = intern(f"{above}/{node.path[-1]}" if above else node.path[-1])
            if excluded(name, node.is_directory) or (not inside and listings.is_trash(node)):
                self.passed_over.add(name)
                return None
            return name

        def trouble(node: Node, error: OSError) -> None:
            name = names.get(node.path)
            if name is not None or (node.role is not Role.STRAY and (name := name_of(node))):
                if not node.is_unplaced:
                    self.passed_over.add(name)
                on_error(error)

        for node in folder.scan(inside, deep=True, on_unreadable=trouble):
            if node.is_unplaced:
                trouble(node, folder.unplaced_error(node))
            elif node.is_visible and (name := name_of(node)):
                if node.role is Role.FOLDER:
                    names[node.path] = name
                    self.found[name] = Found(start, name, "folder")
                else:
                    key = node.key if len(self.found) < _MOST_KEYS_KEPT else None
                    self.found[name] = Found(start, name, "file", node.size, 0, 0, key)

    def examine(self, found: Found) -> Found:
        folder, path = self._place(found)
        with folder.open(path, key=found.key) as file:
            kind = "symlink" if file.attributes.kind is Kind.SYMLINK else "file"
            return Found(found.start, found.rest, kind, file.size, file.mtime_ns)

    def content(self, found: Found) -> Iterator[Buffer]:
        folder, path = self._place(found)
        with folder.open(path, WHOLE_FILE_PREFETCH) as file:
            yield from file.blocks()

    def remove(self, found: Found) -> None:
        folder, path = paths.for_removing(self._vault, found.path)
        (folder.remove_folder if found.kind == "folder" else folder.remove_file)(path)
