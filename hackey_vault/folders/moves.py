"""Renaming, copying and changing attributes. At every step, each file opens under some name.

Within a class only the header changes. A disk does that in place: bind the spare slot
to the new path and flush, rename, then clear the old slot. Elsewhere the file is copied under
its new header before the old one is deleted.
"""

import errno
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ..errors import FileChanged, IntegrityError
from ..format.header import EMPTY_SLOT, SLOT_OFFSETS, Attributes, Kind
from ..format.names import FOLDER_MARKER, MOVE_MARKER, Path, to_bytes
from ..stores.backend import PLAINLY, Backend, Source, Terms
from ..threads import by_size
from .blame import Blame, failure
from .content import StoredFile
from .folder import ClassFolder
from .listing import Node, Role

WHOLE_FILE_PREFETCH = (1 << 20) + (1 << 12)
_MOVE_ATTEMPTS = 3
_NOTE_SIZE = 1 << 16


class Place(NamedTuple):
    folder: ClassFolder
    path: Path

    def __str__(self) -> str:
        return self.folder.plain(self.path)

    def child(self, *names: str) -> "Place":
        return Place(self.folder, (*self.path, *names))


def copy_content(file: StoredFile, target: Place, unchanged: Source | None = None) -> None:
    """Encrypt a file again under a new file key, keeping its time."""
    _write_anew(file, target, Terms(unchanged=unchanged), None)


def _write_anew(file: StoredFile, target: Place, terms: Terms, mode: int | None) -> None:
    mtime_ns = file.mtime_ns if terms.mtime_ns is None else terms.mtime_ns
    terms = terms._replace(durable=True, mtime_ns=mtime_ns)
    with target.folder.create(target.path, _changed(file, mode), terms, file.source) as new:
        for block in file.blocks():
            new.write(block)
        new.commit()


def copy_rebound(
    file: StoredFile, target: Place, terms: Terms = PLAINLY, mode: int | None = None
) -> None:
    """Copy a file within its class as it is stored, under a header for `target`.

    A signature covers the header and lies in the body, so in a signed class it is written anew.
    """
    if target.folder.keys.record.signed or file.header.is_signed or file.header.is_vouched:
        _write_anew(file, target, terms, mode)
        return
    attributes = _changed(file, mode, terms.mtime_ns)
    with target.folder.stage(target.path) as staged, staged.blame:
        staged.sink.write(file.header.seal(target.path, attributes))
        for stored in file.stored_body():
            staged.sink.write(stored)
        staged.commit(terms._replace(durable=True, mtime_ns=target.folder.time_after(file.source)))


def move(source: Place, target: Place, replaced: Source | None = None) -> None:
    """Rename as POSIX does: over an empty folder, or a file, which must still be `replaced`."""
    moved, existing = source.folder.stat(source.path), target.folder.find(target.path)
    if str(source) == str(target):
        return
    source.folder.require_writable()
    target.folder.require_writable()
    if moved.role is Role.FILE:
        if existing and existing.role is Role.FOLDER:
            raise failure(errno.EISDIR, str(target))
        _move_file(source, target, replaced)
        return
    if str(target).startswith(f"{source}/"):
        raise failure(errno.EINVAL, str(source), "Cannot move a folder into itself")
    if existing and existing.role is Role.FILE:
        raise failure(errno.ENOTDIR, str(target))
    resuming = existing is not None and is_resumed(source, str(target))
    if existing and not resuming and any(n.is_visible for n in target.folder.scan(target.path)):
        raise failure(errno.ENOTEMPTY, str(target))
    if resuming or not _rename_folder_in_place(source, target, replace=existing is not None):
        _move_each_file(source, target)


def unfinished_move(source: Place) -> str | None:
    """Where a folder was being moved to, file by file, when that was interrupted."""
    try:
        with source.folder.open((*source.path, MOVE_MARKER), WHOLE_FILE_PREFETCH) as note:
            return note.read_small(_NOTE_SIZE).decode("utf-8", "surrogateescape")
    except (FileNotFoundError, NotADirectoryError, IntegrityError):
        return None


def is_resumed(source: Place, target: str) -> bool:
    """Whether moving a folder to this path would carry on a move that was interrupted."""
    if (noted := unfinished_move(source)) is not None:
        return noted == target
    # A move's last steps remove its note and then the directory, by then bare of even a marker.
    folder, path = source
    is_marked = folder.find((*path, FOLDER_MARKER)) is not None
    return bool(path) and not is_marked and not any(folder.scan(path))


def set_attributes(place: Place, mode: int | None, mtime_ns: int | None) -> None:
    folder, path = place
    if disk := _disk(folder):
        with Blame(str(place)), disk.lock, folder.open(path) as file:
            key = folder.key(path)
            attributes = _changed(file, mode, mtime_ns)
            if attributes == _changed(file):
                return
            if disk.can_patch(key) and not file.header.is_signed:
                spare = 1 - file.slot
                disk.patch(key, SLOT_OFFSETS[spare], file.header.seal_slot(spare, path, attributes))
                disk.patch(key, SLOT_OFFSETS[file.slot], EMPTY_SLOT)
                return
    folder.require_writable()
    with folder.open(path, WHOLE_FILE_PREFETCH) as file:
        if _changed(file, mode, mtime_ns) != _changed(file) or not file.header.is_signed:
            copy_rebound(file, place, Terms(unchanged=file.source, mtime_ns=mtime_ns), mode)


def drop_other_binding(place: Place) -> None:
    """Finish an interrupted rename: keep only the binding to the path where the file is."""
    folder, path = place
    if disk := _disk(folder):
        with Blame(str(place)), disk.lock, folder.open(path) as file:
            if disk.can_patch(folder.key(path)):
                disk.flush(folder.key(path))
                disk.patch(folder.key(path), SLOT_OFFSETS[1 - file.slot], EMPTY_SLOT)
                return
    with folder.open(path, WHOLE_FILE_PREFETCH) as file:
        copy_rebound(file, place, Terms(unchanged=file.source))


def _changed(file: StoredFile, mode: int | None = None, mtime_ns: int | None = None) -> Attributes:
    """For a new header. It holds the file's time, since the stored one is about to move."""
    attributes = file.attributes.dated(file.mtime_ns if mtime_ns is None else mtime_ns)
    return attributes if mode is None else attributes._replace(mode=mode)


def _disk(folder: ClassFolder, other: ClassFolder | None = None) -> Backend | None:
    """The back end, if it can rename in place between these classes."""
    if folder.keys.record.signed or (other and other.keys.context != folder.keys.context):
        return None
    return folder.backend if folder.backend.traits.patch and folder.backend.traits.rename else None


def _move_file(source: Place, target: Place, replaced: Source | None = None) -> None:
    if disk := _disk(source.folder, target.folder):
        with Blame(str(source)), disk.lock:
            if disk.can_patch(source.folder.key(source.path), target.folder.key(target.path)):
                if replaced:
                    disk.require_unchanged(target.folder.key(target.path), replaced)
                if _rename_in_place(disk, source, target, [()]):
                    return
    for _ in range(_MOVE_ATTEMPTS - 1):
        with suppress(FileChanged):  # as by `reencrypt`; the newer version must go instead
            _copy_then_remove(source, target, replaced)
            return
    _copy_then_remove(source, target, replaced)


def _open_now(place: Place) -> StoredFile:
    """Under the newest floor, or a long move could write a forgery anew."""
    return place.folder.renewed(place.path).open(place.path, WHOLE_FILE_PREFETCH)


def _copy_then_remove(source: Place, target: Place, replaced: Source | None) -> None:
    with _open_now(source) as file:
        if source.folder.keys.context == target.folder.keys.context:
            copy_rebound(file, target, Terms(unchanged=replaced))
        else:  # the readers of the old class may know the file key
            copy_content(file, target, replaced)
        source.folder.remove_file(source.path, unchanged=file.source)


def _rename_folder_in_place(source: Place, target: Place, replace: bool) -> bool:
    disk = _disk(source.folder, target.folder)
    if not (disk and source.path and target.path):
        return False
    with Blame(str(source)), disk.lock:
        files = [node for node in _contents(source, target) if not node.is_directory]
        is_noted = any(node.path == (*source.path, MOVE_MARKER) for node in files)
        if is_noted or not all(disk.can_patch(node.key) for node in files):
            return False
        if replace:
            target.folder.remove_folder(target.path)
        inside = [node.path[len(source.path) :] for node in files]
        return _rename_in_place(disk, source, target, inside)


def _rename_in_place(disk: Backend, source: Place, target: Place, inside: Sequence[Path]) -> bool:
    """Rename a file or folder, re-binding the files at these paths inside it, if none is signed."""
    folder = source.folder
    bindings = []
    for rest in inside:  # every header must open before any is touched
        old, new = source.path + rest, target.path + rest
        with folder.open(old) as file:
            if file.header.is_signed:  # `class sign` has run since the folder was opened
                return False
            sealed = file.header.seal_slot(1 - file.slot, new, _changed(file))
            bindings.append((folder.key(old), folder.key(new), file.slot, sealed))
    with Blame(str(target)):
        folder.make_parents(target.path)
    for old_key, _, slot, sealed in bindings:
        disk.patch(old_key, SLOT_OFFSETS[1 - slot], sealed, flush=True)
    with Blame(str(target)):
        try:
            disk.rename(folder.key(source.path), folder.key(target.path))
        except PermissionError:  # it certainly stayed where it was
            for old_key, _, slot, _ in bindings:
                disk.patch(old_key, SLOT_OFFSETS[1 - slot], EMPTY_SLOT)
            raise
        for _, new_key, slot, _ in bindings:
            disk.patch(new_key, SLOT_OFFSETS[slot], EMPTY_SLOT)
    folder.tidy(source.path)
    return True


def _contents(source: Place, target: Place) -> list[Node]:
    """What a folder's move takes along, once it is certain that all of it can go."""
    nodes = list(source.folder.scan(source.path, deep=True))
    source.folder.refuse_unplaced(nodes)
    nodes = [node for node in nodes if node.is_visible or node.role is Role.MARKER]
    for node in nodes:
        target.folder.key(target.path + node.path[len(source.path) :])
    return nodes


def file_above(place: Place) -> Node | None:
    """The file, if any, that has the name of a folder on the way to this place."""
    above = (place.folder.find(place.path[:depth]) for depth in range(1, len(place.path)))
    return next((node for node in above if node and node.role is Role.FILE), None)


def _move_each_file(source: Place, target: Place) -> None:
    """Move a folder file by file. A note in it says where to, so that a rerun can finish."""
    nodes = _contents(source, target)
    if file_above(target):  # or the note would stay, of a move that cannot begin
        raise failure(errno.ENOTDIR, str(target))
    note = to_bytes(str(target))
    source.folder.write(
        (*source.path, MOVE_MARKER), Attributes(Kind.MOVE), note, Terms(durable=True)
    )

    def carry(node: Node) -> None:
        new = target.child(*node.path[len(source.path) :])
        if node.role is Role.FILE:
            _move_file(Place(source.folder, node.path), new)
        elif node.role is Role.FOLDER:
            new.folder.make_folder(new.path, exist_ok=True)
        elif node.path[-1] != MOVE_MARKER:
            with _open_now(Place(source.folder, node.path)) as marker:
                copy_content(marker, new)

    target.folder.make_folder(target.path, exist_ok=True)
    # Folders first: making one writes a default marker, which must not land on a copied one.
    folders, files = [n for n in nodes if n.is_directory], [n for n in nodes if not n.is_directory]
    with target.folder.expecting(target.path + node.path[len(source.path) :] for node in files):
        for batch in (folders, files):
            threads = source.folder.backend.traits.concurrency
            for _ in by_size(carry, batch, threads, lambda node: node.stored_size):
                pass
    source.folder.remove_tree(source.path, files=False)
