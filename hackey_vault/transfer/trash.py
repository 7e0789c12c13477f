"""The trash: a folder at the top of each class, which things enter and leave by a rename.

    CLASS/.hackey-trash/TIME-ID-DEPTH/the/old/path

Each deletion has a folder of its own. DEPTH says how many names the old path has, which tells the
thing that was deleted from the folders that only lead to it. What would lie too deep there gets a
folder with DEPTH 0, which holds the thing as `file`, and its old path in `path`.
"""

import errno
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from ..errors import IntegrityError, UsageError
from ..folders import moves
from ..folders.blame import failure
from ..folders.folder import ClassFolder
from ..folders.listing import Node, Role
from ..folders.moves import Place
from ..format.header import Attributes
from ..format.names import FOLDER_MARKER, Path, normal_name, to_bytes
from ..stores.backend import Terms
from ..vault import listings, paths
from ..vault.listings import TRASH
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .merge import Merge

_TIME = "%Y%m%dT%H%M%S.%fZ"
_ENTRY = re.compile(r"([0-9]{8}T[0-9]{6}\.[0-9]{6}Z)-([0-9a-f]{6})-(0|[1-9][0-9]{0,3})")
_SHALLOW_FILE, _SHALLOW_PATH = "file", "path"
_LONGEST_PATH = 1 << 16


class Trashed(NamedTuple):
    """A file or folder in the trash."""

    path: str
    """Where it was."""
    id: str
    deleted: datetime
    is_folder: bool
    files: int
    size: int
    trash_path: str
    """Where it is, and can be read."""


class _Entry(NamedTuple):
    holder: Path
    """The folder in the trash that stands for the top of the class."""
    depth: int
    id: str
    deleted: datetime
    too_deep: Path = ()
    """The old path of what lies in the holder as `file`."""

    def old_path(self, path: Path) -> Path:
        below = path[len(self.holder) :]
        return self.too_deep + below[1:] if self.too_deep else below

    def only_describes(self, path: Path) -> bool:
        return bool(self.too_deep) and path == (*self.holder, _SHALLOW_PATH)


def _entry_of(folder: ClassFolder, top: Node) -> _Entry:
    """Whatever else was put into the trash is an entry too, so that nothing hides there."""
    match = _ENTRY.fullmatch(top.path[1])
    if match and top.role is Role.FOLDER:
        with suppress(ValueError, FileNotFoundError, IsADirectoryError, IntegrityError):
            deleted = datetime.strptime(match[1], _TIME).replace(tzinfo=UTC)
            if depth := int(match[3]):
                return _Entry(top.path, depth, match[2], deleted)
            with folder.open((*top.path, _SHALLOW_PATH)) as file:
                names = file.read_small(_LONGEST_PATH).decode("utf-8", "surrogateescape")
            return _Entry(top.path, 1, match[2], deleted, tuple(map(normal_name, names.split("/"))))
    return _Entry((TRASH,), 1, "-", datetime.fromtimestamp(0, UTC))


def is_inside(path: AnyPath) -> bool:
    return paths.split(path)[1:2] == (TRASH,)


def discard(vault: Vault, path: AnyPath, recursive: bool, version: bytes | None = None) -> Place:
    """Move a file or folder to its class's trash, and return where it is then.

    With `version`, only that version of a file goes.
    """
    return discard_at(paths.for_removing(vault, path), recursive, version)


def place_in_trash(source: Place) -> Place:
    """Where something that is deleted now belongs."""
    name = f"{datetime.now(UTC):{_TIME}}-{os.urandom(3).hex()}-{len(source.path)}"
    return Place(source.folder, (TRASH, name, *source.path))


def discard_at(source: Place, recursive: bool, version: bytes | None = None) -> Place:
    if source.path[:1] == (TRASH,):
        raise UsageError(f"{source} is in the trash already; `hackey trash empty` deletes it")
    target = place_in_trash(source)
    if source.folder.stat(source.path).role is Role.FOLDER:
        if not recursive:
            reason = "Is a folder; remove it with -r (in Python, recursive=True)"
            raise failure(errno.EISDIR, str(source), reason)
        begun = (moves.unfinished_move(source) or "").split("/")
        if begun[:2] == [source.folder.name, TRASH] and tuple(begun[3:]) == source.path:
            target = Place(source.folder, tuple(begun[1:]))
    try:
        moves.move(source, target, version=version)
    except OSError as error:
        if error.errno != errno.ENAMETOOLONG:
            raise
        return _discard_deep(source, target, version)
    return target


def _discard_deep(source: Place, target: Place, version: bytes | None) -> Place:
    """Each part that would lie too deep goes first, to an entry of its own with the same id."""
    folder, id = source.folder, target.path[1].split("-")[1]
    top = folder.stat(source.path)
    too_deep: list[Path] = []
    for node in [top, *(folder.scan(source.path, deep=True) if top.is_directory else ())]:
        end = (FOLDER_MARKER,) * node.is_directory
        if node.is_visible and not any(node.path[: len(each)] == each for each in too_deep):
            try:
                folder.stored_path((*target.path[:2], *node.path, *end))
            except OSError:
                too_deep.append(node.path)
    for path in too_deep:
        holder = Place(folder, (TRASH, f"{datetime.now(UTC):{_TIME}}-{id}-0"))
        old_path = to_bytes("/".join(path))
        folder.write((*holder.path, _SHALLOW_PATH), Attributes(), old_path, Terms(durable=True))
        moves.move(Place(folder, path), holder.child(_SHALLOW_FILE), version=version)
        if path == source.path:
            return holder.child(_SHALLOW_FILE)
    name = f"{datetime.now(UTC):{_TIME}}-{id}-{len(source.path)}"
    target = Place(folder, (TRASH, name, *source.path))
    if folder.find(source.path):  # without a marker, it may have gone with its last file
        moves.move(source, target, version=version)
    return target


def _scan(folder: ClassFolder, deep: bool) -> list[Node]:
    try:
        return [node for node in folder.scan((TRASH,), deep=deep) if node.is_visible]
    except (FileNotFoundError, NotADirectoryError):
        return []


def _all_in(folder: ClassFolder) -> Iterator[Trashed]:
    nodes = _scan(folder, deep=True)
    entries = {node.path[1]: _entry_of(folder, node) for node in nodes if len(node.path) == 2}
    things: list[tuple[_Entry, Node]] = []
    files: Counter[Path] = Counter()
    sizes: Counter[Path] = Counter()
    for node in nodes:
        entry = entries[node.path[1]]
        if entry.only_describes(node.path):
            continue
        end = len(entry.holder) + entry.depth
        is_file = node.role is Role.FILE
        if len(node.path) == end or (is_file and len(node.path) < end):
            things.append((entry, node))
        if is_file:
            files[node.path[:end]] += 1
            sizes[node.path[:end]] += node.size
    for entry, node in things:
        was, now = folder.plain(entry.old_path(node.path)), folder.plain(node.path)
        amount = files[node.path], sizes[node.path]
        yield Trashed(was, entry.id, entry.deleted, node.role is Role.FOLDER, *amount, now)


def last_deletions(folder: ClassFolder) -> dict[Path, float]:
    """For each path of which the trash holds a file, the time when the latest was put there."""
    nodes = _scan(folder, deep=True)
    entries = {node.path[1]: _entry_of(folder, node) for node in nodes if len(node.path) == 2}
    times: dict[Path, float] = {}
    for node in nodes:
        entry = entries[node.path[1]]
        if node.role is Role.FILE and not entry.only_describes(node.path):
            path = entry.old_path(node.path)
            times[path] = max(times.get(path, 0), entry.deleted.timestamp())
    return times


def _is_within(path: str, folder: str) -> bool:
    return not folder or f"{path}/".startswith(f"{folder}/")


def contents(
    vault: Vault, path: AnyPath = "", older_than_days: float | None = None
) -> list[Trashed]:
    """What was deleted at or below a path, or in any class that opens; the oldest first.

    That includes the path itself, each time that it went with a folder above it.
    """
    if older_than_days is not None and not older_than_days >= 0:
        raise UsageError(f"an age is a number of days from 0 up, not {older_than_days}")
    parts, top, now = paths.split(path), paths.normal(path), datetime.now(UTC)
    found = []
    for name in parts[:1] or vault.openable():
        for each in _all_in(paths.for_writing(vault, name).folder):
            if older_than_days and (now - each.deleted).total_seconds() < older_than_days * 86400:
                continue
            if _is_within(each.path, top):
                found.append(each)
            elif _is_within(top, each.path) and (part := _part_of(vault, each, top)):
                found.append(part)
    return sorted(found, key=lambda each: (each.deleted, each.path))


def _part_of(vault: Vault, folder: Trashed, path: str) -> Trashed | None:
    now = folder.trash_path + path[len(folder.path) :]
    if not (infos := listings.search(vault, now, None, True, times=listings.Times.STORED)):
        return None
    sizes = [info["size"] for info in infos.values() if info["type"] == "file"]
    is_folder = infos[now]["type"] == "directory"
    return Trashed(path, folder.id, folder.deleted, is_folder, len(sizes), sum(sizes), now)


def restore(
    vault: Vault, path: AnyPath, to: AnyPath | None = None, id: str | None = None
) -> list[str]:
    """Bring back the last deletion of a path or, if there is none, of each path below it.

    It replaces nothing. Where the class keeps versions, it also finds what never went through the
    trash, or has left it. Returns where the things are now.
    """
    from .restore import last_deletion, undelete

    source = paths.for_writing(vault, path)
    target, top = source if to is None else paths.for_writing(vault, to), str(source)
    found = [each for each in contents(vault, top) if id in (None, each.id)]
    last = max((at for at, each in enumerate(found) if each.path == top), default=None)
    if last is not None:
        deletion = None if id else last_deletion(source)
        is_overtaken = deletion and deletion[1] / 1e9 > found[last].deleted.timestamp()
        found = [] if is_overtaken else found[: last + 1]
    chosen = _latest(vault, found)
    merge, back = Merge(), [str(target) + each.path[len(top) :] for each in chosen]
    try:
        for each, new in zip(chosen, back, strict=True):
            merge.add(paths.for_writing(vault, each.trash_path), paths.for_writing(vault, new))
        merge.run()
        _tidy(vault, chosen)
        if not (id or (chosen and last is not None)):
            back += undelete(source, target)
    except FileExistsError as error:
        reason = "Exists, so nothing was restored; move it away, or restore to another path (--to)"
        raise failure(errno.EEXIST, error.filename, reason) from None
    if not back:
        reason = f"Not in the trash{f' with id {id}' if id else ''}; see `hackey trash list`"
        raise failure(errno.ENOENT, top, reason)
    return back


def _latest(vault: Vault, oldest_first: list[Trashed]) -> list[Trashed]:
    """Leave out each deletion whose path a later one has, or lies in.

    A folder is often emptied before it is deleted, so an earlier deletion inside a folder comes
    back with it, unless the folder has something of its own in that place.
    """

    def is_in_the_way(later: Trashed, below: Path) -> bool:
        inside = paths.for_writing(vault, later.trash_path).child(*below)
        with suppress(OSError):  # a path that is too long holds nothing
            return bool(
                not later.is_folder or moves.file_above(inside) or inside.folder.find(inside.path)
            )
        return False

    chosen: dict[Path, Trashed] = {}
    above: set[Path] = set()
    for each in reversed(oldest_first):
        parts = tuple(each.path.split("/"))
        way = [parts[:end] for end in range(1, len(parts) + 1)]
        holders = (step for step in way if step in chosen)
        if parts not in above and not any(
            is_in_the_way(chosen[s], parts[len(s) :]) for s in holders
        ):
            chosen[parts] = each
            above.update(way)
    return [chosen[parts] for parts in sorted(chosen)]


def to_empty(vault: Vault, path: AnyPath, older_than_days: float | None) -> list[Trashed]:
    """As `contents`, but with no path it leaves out the classes that can only be read."""
    if paths.split(path):
        paths.for_writing(vault, path).folder.require_writable()
        return contents(vault, path, older_than_days)
    names = [name for name in vault.openable() if vault.folder(name).is_writable]
    return [each for name in names for each in contents(vault, name, older_than_days)]


def erase(vault: Vault, thing: Trashed) -> None:
    """Delete it for good."""
    folder, path = paths.for_removing(vault, thing.trash_path)
    with suppress(FileNotFoundError):  # someone else restored it, or was quicker
        (folder.remove_tree if thing.is_folder else folder.remove_file)(path)
    _tidy(vault, [thing])


def _tidy(vault: Vault, gone: list[Trashed]) -> None:
    """Remove the folders that only led to these. An empty folder that was deleted stays."""
    for each in gone:
        folder, path = paths.for_writing(vault, each.trash_path)
        with suppress(OSError):
            entry = _entry_of(folder, folder.stat(path[:2]))
            if len(path) <= len(entry.holder) + entry.depth:
                if entry.too_deep and not folder.find(path):
                    folder.remove_file((*entry.holder, _SHALLOW_PATH))
                for end in range(len(path) - 1, 1, -1):
                    with suppress(FileNotFoundError):
                        folder.remove_folder(path[:end])


def handed_over(source: Place, target: Place) -> Merge:
    """Moves a class's trash to another's, from which things are restored to below `target`."""
    merge = Merge()
    for top in _scan(source.folder, deep=False):
        new = top.path
        if (entry := _entry_of(source.folder, top)).holder == top.path and not entry.too_deep:
            name = f"{top.path[1].rpartition('-')[0]}-{entry.depth + len(target.path)}"
            new = (TRASH, name, *target.path)
        merge.add(Place(source.folder, top.path), Place(target.folder, new))
    return merge
