"""Making sense of a stored directory, including what the vault did not put there."""

import re
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from ..errors import VaultError
from ..format.names import FOLDER_MARKER, MOVE_MARKER, STEM, Names, Path
from ..format.offsets import plain_size_of
from ..format.signed import MARKER_SIZES, content_size_of
from ..stores.backend import Backend, Item

_JUNK = re.compile(r"(?i)\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.AppleDouble|@eaDir")


class Role(Enum):
    FILE = auto()
    FOLDER = auto()
    MARKER = auto()
    """A folder's marker, or the note of a move in progress."""
    SCAFFOLD = auto()
    """A directory that is no folder: the stem of a long name, or not the vault's at all."""
    JUNK = auto()
    """A file that holds nothing of value, and goes when its folder does."""
    CONFLICT = auto()
    """A sync tool's copy of the file at `path`."""
    STRAY = auto()
    """Any other file. `path` is the folder it was found under."""
    HIDDEN = auto()
    """A folder that cannot be listed, because a file has the same name."""


class Node(NamedTuple):
    role: Role
    path: Path
    stored_path: str
    stored_size: int = 0
    mtime_ns: int = 0
    is_signed: bool = False
    etag: str = ""
    """As `Item.etag`."""
    patched_size: int | None = None
    """The size in the header of a patched file, which its stored size does not tell."""

    @property
    def size(self) -> int:
        if self.patched_size is not None:
            return self.patched_size
        size = plain_size_of(self.stored_size)
        return content_size_of(size) if self.is_signed else size

    @property
    def is_visible(self) -> bool:
        return self.role is Role.FILE or self.role is Role.FOLDER

    @property
    def is_directory(self) -> bool:
        return self.role is Role.FOLDER or self.role is Role.SCAFFOLD

    @property
    def is_unplaced(self) -> bool:
        """Whether it may be someone's only copy of something, though no listing shows it."""
        return self.role in (Role.CONFLICT, Role.STRAY, Role.HIDDEN)


def is_litter(stored_path: str) -> bool:
    """Whether it is, or lies in, something that a desktop or file server leaves for itself."""
    return any(map(_JUNK.fullmatch, stored_path.split("/")))


def is_junk(item: Item) -> bool:
    return not (item.is_dir or item.size) or is_litter(item.name)


def scan(
    backend: Backend,
    names: Names,
    stored_path: str,
    path: Path,
    deep: bool,
    on_unreadable: Callable[[Node, OSError], None] | None = None,
    role: Role = Role.FILE,
) -> Iterator[Node]:
    """Yield what is in a folder, or with `deep` all below it, directories before their entries.

    `role` is `CONFLICT` if `stored_path` is a sync tool's copy of the folder.
    """
    # For each directory: its path, the most that a file in it can be, and its stem if it is one.
    directories = {"": (path, role, "")}
    refused: dict[str, OSError] = {}
    for item in _walk(backend, stored_path, refused) if deep else _entries(backend, stored_path):
        name, is_dir, size, mtime_ns, etag = item
        parent, _, stored = name.rpartition("/")
        above, ceiling, stem = directories[parent]
        if is_dir and not stem and (start := STEM.match(stored)):
            if start[0] != stored and ceiling is Role.FILE:
                ceiling = Role.CONFLICT
            directories[name] = above, ceiling, start[0] + "/"
            role, found = Role.SCAFFOLD, above
        else:
            role, found = _classify(names, item, stem, stored, above, ceiling)
            if is_dir:
                directories[name] = found, role, ""
                role = Role.FOLDER if role is Role.FILE else Role.SCAFFOLD
        node = Node(role, found, f"{stored_path}/{name}", size, mtime_ns, False, etag)
        if name not in refused or is_litter(name):
            yield node
        elif on_unreadable:
            on_unreadable(node, refused[name])
        else:
            raise refused[name]


def _walk(backend: Backend, stored_path: str, refused: dict[str, OSError]) -> Iterable[Item]:
    """As `Backend.walk`, but a directory below that cannot be listed is only noted."""
    if not backend.traits.has_directories:
        return backend.walk(stored_path)

    def below(prefix: str, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            item, inside = Item(prefix + item.name, *item[1:]) if prefix else item, None
            try:
                inside = backend.entries(f"{stored_path}/{item.name}") if item.is_dir else None
            except VaultError:
                raise
            except OSError as error:
                refused[item.name] = error
            yield item
            if inside:
                yield from below(f"{item.name}/", inside)

    return below("", backend.list(stored_path))


def _entries(backend: Backend, stored_path: str) -> Iterable[Item]:
    for item in backend.list(stored_path):
        yield item
        if item.is_dir and STEM.match(item.name):
            try:
                inside = backend.list(f"{stored_path}/{item.name}")
            except FileNotFoundError:
                continue
            yield from (rest._replace(name=f"{item.name}/{rest.name}") for rest in inside)


def _classify(
    names: Names, item: Item, stem: str, stored: str, above: Path, ceiling: Role
) -> tuple[Role, Path]:
    readable = ceiling is Role.FILE or ceiling is Role.CONFLICT
    name = names.decrypt(stem + stored) if readable else None
    is_marker = name in (FOLDER_MARKER, MOVE_MARKER)
    if name and not is_marker and (ceiling is Role.FILE or item.is_dir or item.size):
        return ceiling, (*above, name)
    if is_junk(item):
        return Role.JUNK, above
    if name and ceiling is Role.FILE and not item.is_dir:
        return Role.MARKER, (*above, name)
    name = name or (names.decrypt_conflict(stem + stored) if readable else None)
    if name in (FOLDER_MARKER, MOVE_MARKER):
        # Its name alone does not make it a marker's copy: it could be "_folder list.txt".
        return Role.JUNK if item.size in MARKER_SIZES else Role.STRAY, above
    return (Role.CONFLICT, (*above, name)) if name else (Role.STRAY, above)
