"""Bringing versions back. They are written as any file is, so a restore can itself be undone."""

import errno
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import TypeVar

from ..errors import AccessDenied, IntegrityError, UsageError, VaultError
from ..folders import posix
from ..folders.archive import state_of
from ..folders.blame import failure
from ..folders.body import BLOCK_SIZE
from ..folders.conflicts import is_same_content
from ..folders.content import StoredFile
from ..folders.history import History
from ..folders.listing import Node, Role
from ..folders.moves import WHOLE_FILE_PREFETCH, Place, file_above
from ..folders.past import PastFolder
from ..format.names import FOLDER_MARKER, Path
from ..format.note import State
from ..stores.backend import Terms
from ..threads import concurrently
from ..vault import paths, versions
from ..vault.listings import TRASH, visible
from ..vault.moments import When, as_datetime, parse_moment
from ..vault.open import Vault
from ..vault.paths import AnyPath
from ..vault.views import view_of

T = TypeVar("T")


@dataclass
class Restored:
    """What a restore did or, after a dry run, would do."""

    at: datetime | None = None
    """The moment that was understood."""
    written: list[str] = field(default_factory=list)
    """The files that got their content, mode or time back."""
    unchanged: int = 0
    deleted: list[str] = field(default_factory=list)
    newer: list[str] = field(default_factory=list)
    """What was not there at the time, and was left since `delete` was not asked for."""
    inexact: list[str] = field(default_factory=list)
    """The files whose exact state was not kept. Each got the nearest that was."""
    errors: list[OSError] = field(default_factory=list)
    """One for each path that was left as it is."""


def restore(
    vault: Vault,
    path: AnyPath,
    at: When | None,
    id: str | None,
    to: AnyPath | None = None,
    *,
    delete: bool = False,
    dry_run: bool = False,
) -> Restored:
    if (at is None) == (id is None):
        raise UsageError("give either a time (--at) or the id of a version (--id)")
    source = versions.live_place(vault, path)
    target = paths.for_writing(vault, str(source) if to is None else to)
    target.folder.require_writable()
    job = _Restore(dry_run)
    if at is not None:
        moment = parse_moment(at)
        job.result.at = as_datetime(moment)
        job.tree(view_of(source.folder, moment), source.path, target, delete)
    elif delete:
        raise UsageError("--delete goes with --at; --id brings back one file")
    else:
        file, state = versions.open_version(source, str(id), WHOLE_FILE_PREFETCH)
        with file:
            job.file(file, state, target)
    return job.result


class _Restore:
    def __init__(self, dry_run: bool) -> None:
        self.result, self._dry_run = Restored(), dry_run
        self._unchanged: list[Path] = []

    def each(self, work: Callable[[T], object], items: Sequence[T], threads: int = 1) -> None:
        """A failure stops no other path, unless it is the vault's."""

        def attempt(item: T) -> None:
            try:
                work(item)
            except (AccessDenied, VaultError):
                raise
            except OSError as error:
                self.result.errors.append(error)

        list(concurrently(attempt, items, min(threads, len(items))))

    def tree(self, view: PastFolder, top: Path, target: Place, delete: bool) -> None:
        def place_of(node: Node) -> Place:
            return target.child(*node.path[len(top) :])

        def restore_folder(node: Node) -> None:
            marker = view.known((*node.path, FOLDER_MARKER))
            self.folder(marker.state if marker else None, place_of(node))

        def restore_file(node: Node) -> None:
            past = view.past(node.path, WHOLE_FILE_PREFETCH)
            if not (past and past.file and past.state):
                reason = "Was there at that time, but no version of it is kept"
                raise failure(errno.EIO, view.plain(node.path), reason)
            with past.file as file:
                self.file(file, past.state, place_of(node), replaces_folder=delete)
            if not past.is_exact:
                self.result.inexact.append(str(place_of(node)))

        wanted, newer = [view.stat(top)], []
        if wanted[0].is_directory:
            wanted += visible(Place(view, top), deep=True)
            known = {place_of(node).path for node in wanted}
            with suppress(FileNotFoundError, NotADirectoryError):
                newer = [node for node in visible(target, deep=True) if node.path not in known]
        threads = target.folder.backend.traits.concurrency
        self.each(restore_folder, [node for node in wanted if node.is_directory])
        self.each(restore_file, [node for node in wanted if not node.is_directory], threads)
        if delete:
            remove = partial(self._remove, target)
            self.each(remove, [node for node in newer if not node.is_directory], threads)
            self.each(remove, [node for node in reversed(newer) if node.is_directory])
        else:
            self.result.newer = [target.folder.plain(node.path) for node in newer]
        # What lay in a folder that a file has replaced is met twice.
        self.result.deleted = sorted(set(self.result.deleted))
        self.result.written.sort()
        self.result.newer.sort()

    def _remove(self, target: Place, node: Node) -> None:
        folder = target.folder.renewed(node.path)
        with suppress(FileNotFoundError, NotADirectoryError):  # it went with a folder above it
            if not self._dry_run:
                (folder.remove_folder if node.is_directory else folder.remove_file)(node.path)
        self.result.deleted.append(folder.plain(node.path))

    def folder(self, marker: State | None, target: Place) -> None:
        if self._dry_run:
            return
        folder, path = target = target.renewed()
        if (there := folder.find(path)) and there.role is Role.FILE:
            folder.remove_file(path)  # as any file is replaced that was not there at the time
        folder.make_folder(path, exist_ok=True)
        if marker and posix.lstat(target)[2:] != (marker.mode, marker.mtime_ns):
            posix.set_attributes(target, marker.mode, marker.mtime_ns)

    def file(
        self, file: StoredFile, state: State, target: Place, replaces_folder: bool = False
    ) -> None:
        folder, path = target = target.renewed()
        is_same = is_whole = False
        with (
            suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, IntegrityError),
            folder.open(path, WHOLE_FILE_PREFETCH) as live,
        ):
            is_same = is_same_content(file, live)
            is_whole = is_same and state_of(live)[1:] == state[1:]
        if is_whole:
            self._unchanged.append(path)
            self.result.unchanged = len(self._unchanged)
            return
        is_folder = not is_same and (there := folder.find(path)) and there.is_directory
        if is_folder and not (replaces_folder and path):
            reason = "Is a folder now; restore with --delete, or to another path (--to)"
            raise failure(errno.EISDIR, str(target), reason)
        if is_folder:
            inside = [folder.plain(node.path) for node in visible(target, deep=True)]
            if not self._dry_run:
                folder.remove_tree(path)
            self.result.deleted += [str(target), *inside]
        if not self._dry_run:
            if is_same:
                posix.set_attributes(target, state.mode, state.mtime_ns)
            else:
                _write(file, target, Terms(mtime_ns=state.mtime_ns))
        self.result.written.append(str(target))


def _write(file: StoredFile, target: Place, terms: Terms) -> None:
    folder, path = target
    if file.size <= BLOCK_SIZE:
        folder.write(path, file.attributes, file.read(0, file.size), terms)
        return
    with folder.create(path, file.attributes, terms) as new:
        new.copy(file)
        new.commit()


def last_deletion(place: Place) -> tuple[State, int] | None:
    """What was deleted at a path, and when, if nothing has been there since.

    A file that was put into the trash counts once it has left the trash too.
    """
    if not (place.path and place.folder.keys.record.keep.seconds):
        return None
    with History(*place) as history:
        last = next(filter(None, map(history.note, reversed(history.traces))), None)
        if history.live or history.live_error or not (last and last.before):
            return None
        is_emptied = last.to and last.to[0] == TRASH and not place.folder.find(last.to)
        if (last.what == "delete" or is_emptied) and (file := history.open(last.before)):
            file.close()
            return last.before, last.time
    return None


def undelete(source: Place, target: Place) -> list[str]:
    """Bring back what was last deleted at a path or, failing that, at each path below it.

    It replaces nothing. Returns the topmost of the paths that are there again.
    """
    if not source.folder.keys.record.keep.seconds:
        return []
    job, back = _Restore(dry_run=False), set()
    is_one_file = last_deletion(source) is not None
    inside = [source.path] if is_one_file else versions.paths_below(source)
    # Markers come first, or a file would make its folder anew, with the usual mode.
    for path in sorted(inside, key=lambda path: (path[-1] != FOLDER_MARKER, len(path))):
        if deletion := last_deletion(Place(source.folder, path)):
            is_marker = path[-1] == FOLDER_MARKER
            new = target.child(*path[len(source.path) : -1 if is_marker else None]).renewed()
            if new.folder.find(new.path) or file_above(new):
                if is_one_file:
                    raise failure(errno.EEXIST, str(new))
                continue
            if is_marker:
                job.folder(deletion[0], new)
            else:
                with History(source.folder, path, WHOLE_FILE_PREFETCH) as history:
                    if file := history.open(deletion[0], deletion[1] - 1):
                        with file:
                            _write(file, new, Terms(exclusive=True, mtime_ns=file.mtime_ns))
            back.add(new.path)
    tops = (path for path in back if not any(path[:end] in back for end in range(len(path))))
    return sorted(map(target.folder.plain, tops))
