"""Dropping versions that have expired or must go, and what `check` makes of an archive."""

import errno
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from ..folders.archive import (
    CHECKPOINT_NAME,
    DOES_NOT_OPEN,
    TRACE_NAME,
    Archive,
    Trace,
    is_archived,
)
from ..folders.blame import Blame, failure
from ..folders.checkpoints import find_checkpoint, read_checkpoint
from ..folders.content import StoredFile
from ..folders.folder import FOR_WRITING, ClassFolder
from ..folders.history import History, paths_with_notes
from ..folders.listing import Node, Role
from ..folders.moves import Place
from ..format.checkpoint import Ended, has_ended
from ..format.header import UnknownEpoch
from ..format.names import FOLDER_MARKER, Path
from ..format.stamp import Stamp
from ..keys.manifest import Manifest
from ..trust.timeline import Timeline
from ..vault.listings import TRASH
from ..vault.open import Vault
from ..vault.versions import version_id
from ..words import count
from .findings import Problem, Remedy
from .sweep import chosen_classes

_DROPPED_AT_ONCE = 1000
_DAY = 86400


def prune(vault: Vault, class_name: str | None) -> int:
    """Drop what has expired, thin busy paths, and return how many versions went."""
    dropped = 0
    for name in chosen_classes(vault, class_name):
        folder = vault.folder(name, FOR_WRITING)
        if class_name:
            folder.require_writable()
        if folder.keys.record.keep.seconds and folder.is_writable:
            with Blame(name):
                dropped += _prune_class(folder, NeededNotes(folder, vault.manifest()))
    return dropped


def _prune_class(folder: ClassFolder, needed: "NeededNotes") -> int:
    dropped, expired = 0, list[Trace]()
    for traces in Archive(folder).all_traces():
        folder = folder.renewed(())  # an admin may have made the period longer since
        archive, limit = Archive(folder), time.time_ns() - folder.keys.record.keep.seconds * 10**9
        old = [trace for trace in traces if trace.time < limit]
        dropped += sum(trace.has_content for trace in old)
        dropped += archive.thin(traces[len(old) :])
        expired += needed.spare(folder, old)
        if len(expired) >= _DROPPED_AT_ONCE:
            archive.drop(expired)
            expired = []
    Archive(folder).drop(expired)
    return dropped


class NeededNotes:
    """Notes explain what has changed since a checkpoint, so they outlive their versions.

    One may go once a checkpoint of over a day ago has absorbed it: a sync tool could otherwise
    bring its deletion to a machine that still has the checkpoint before.
    """

    def __init__(self, folder: ClassFolder, manifest: Manifest) -> None:
        self._ended: dict[str, Ended] = {}
        self._settled_before = 0
        if not folder.keys.record.checkpoint:
            return
        recorded = Timeline(manifest).checkpoints(manifest.names_by_id[folder.keys.record.id])
        old = {digest: line.time for digest, line in recorded if line.time < time.time() - _DAY}
        with suppress(FileNotFoundError, *DOES_NOT_OPEN):
            if found := find_checkpoint(folder, old):
                self._ended = {e.tag: e.ended for e in read_checkpoint(folder, found) if e.ended}
                self._settled_before = [*old.values(), 0][1] * 10**9

    def spare(self, folder: ClassFolder, traces: Sequence[Trace]) -> list[Trace]:
        """Return those that can go whole. Of the others, drop the content now."""
        if not folder.keys.record.checkpoint:
            return list(traces)
        archive, spare = Archive(folder), []
        for trace in traces:
            try:
                note = archive.note(trace)
            except UnknownEpoch:  # its manifest is on its way
                continue
            except DOES_NOT_OPEN:
                note = None
            if note and note.before:
                is_needed = not has_ended(note.before.stamp, self._ended.get(trace.tag, {}))
            else:  # it ends no state, so it waits for two later checkpoints
                is_needed = note is not None and trace.time >= self._settled_before
            if not is_needed:
                spare.append(trace)
            elif trace.has_content:
                archive.drop_content(trace, note)
        return spare


def purge(vault: Vault, place: Place, id: str | None = None, *, dry_run: bool = False) -> int:
    """Erase the versions and notes of a path and all below it, and return how many versions went.

    A version that was renamed goes wherever it was kept. `id` picks one version, or one stored
    object by its name, which is all that a damaged one may have.
    """
    folder, top = place
    folder.require_writable()
    archive, id = Archive(folder), id and id.strip().lower()
    if id and (TRACE_NAME.match(id) or CHECKPOINT_NAME.match(id)):
        objects = [node.stored_path for node in archive.nodes() if node.path[-1] == id]
        if not objects:
            raise failure(errno.ENOENT, str(place), f"Its class stores no {id}")
        folder.backend.delete_many([] if dry_run else objects)
        return len(objects)
    noted = paths_with_notes(folder)
    inside = {path for path, _ in noted if path and _is_or_was_below(path, top)}
    inside |= {top, (*top, FOLDER_MARKER)} - {()}
    contents = {each[0].name: each for path in inside for each in _contents_of(folder, path, id)}
    if id and not contents:
        raise failure(errno.ENOENT, str(place), f"Has no kept version {id}")
    tags = set(map(archive.tag, inside))
    own = [t for traces in archive.all_traces() for t in traces if not top or t.tag in tags]
    own = [] if id else own
    names = {trace.name for trace in own if trace.has_content}
    if not dry_run:
        with Blame(str(place)):  # the notes go last, so that a rerun can follow them again
            for trace, history in contents.values():
                if trace.name not in names:
                    archive.drop_content(trace, history.note(trace))
            archive.drop(spare := NeededNotes(folder, vault.manifest()).spare(folder, own))
            if waiting := len(own) - len(spare):
                logging.getLogger(__name__).warning(
                    "%s with no content, which name the path, stay until a day after the next "
                    "checkpoint", count(waiting, "note"),
                )  # fmt: skip
    return len(names | contents.keys())


def _is_or_was_below(path: Path, top: Path) -> bool:
    """The trash repeats the old path. An earlier purge may have erased the note that led there."""
    return path[: len(top)] == top or (path[0] == TRASH and path[2 : 2 + len(top)] == top)


def _contents_of(
    folder: ClassFolder, path: Path, id: str | None
) -> Iterator[tuple[Trace, History]]:
    """Each kept content that has lain at a path, under this name or a later one."""

    def stamps_in(history: History) -> Iterator[tuple[Trace, Stamp]]:
        for trace in history.traces:
            if (state := history.state_in(trace)) and id in (None, version_id(state.stamp)):
                yield trace, state.stamp

    with History(folder, path) as history:
        yield from ((trace, history) for trace, _ in stamps_in(history) if trace.has_content)
        for moved in {stamp.id for trace, stamp in stamps_in(history) if not trace.has_content}:
            for later in history.later_paths(moved):
                kept = (trace for trace, stamp in stamps_in(later) if stamp.id == moved)
                yield from ((trace, later) for trace in kept if trace.has_content)


def open_node(folder: ClassFolder, node: Node) -> StoredFile:
    """Open a live file or one of the archive's, if it is what its place says."""
    return Archive(folder).open_node(node) if is_archived(node) else folder.open(node.path)


def how_to_drop(class_name: str, stored_path: str) -> str:
    name = stored_path.rpartition("/")[2]
    return f"drop it with `hackey versions purge {class_name} --id {name}`"


def stray_fault(folder: ClassFolder, node: Node) -> tuple[Problem, str]:
    """What a stray in the archive is. A sync tool makes a copy if two people re-encrypt at once."""
    directory, _, name = node.stored_path.rpartition("/")
    archive, tag = Archive(folder), directory.rpartition("/")[2]
    for trace in archive.traces(tag):
        for suffix in trace.suffixes if name.startswith(trace.name) else ():
            original = Node(Role.FILE, trace.path(suffix), archive.stored_path(trace, suffix))
            if suffix in name:
                with (
                    suppress(FileNotFoundError, *DOES_NOT_OPEN),
                    archive.open_node(original) as file,
                ):
                    list(map(len, file.blocks()))
                    return "leftover", f"{node.stored_path} is a spare copy of a version or note"
    return "stray", f"{node.stored_path} is no version or note of this class"


def remedy(folder: ClassFolder, node: Node, problem: Problem) -> Remedy | str | None:
    """For a fault in the archive. None where the advice is as for any file."""
    if problem == "leftover":
        return Remedy("removes it", partial(_remove, folder, [node.stored_path]))
    if problem in ("damaged", "retired", "unsigned"):
        restore = "restore it from a backup, or " * (problem == "damaged")
        drop = how_to_drop(folder.name, node.stored_path)
        return f"it is the kept object {node.stored_path}; {restore}{drop}"
    return None


def _remove(folder: ClassFolder, stored_paths: Sequence[str]) -> str:
    folder.backend.delete_many(stored_paths)
    return "removed"
