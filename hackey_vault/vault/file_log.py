"""Who changed which file and when, as the notes and stamps tell it."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..folders.folder import ClassFolder
from ..folders.history import History
from ..folders.moves import Place
from ..folders.past import candidates
from ..format.names import Path
from ..format.stamp import AUTHOR_SIZE
from ..keys.manifest import Manifest
from ..threads import concurrently
from .versions import names_by_key


class FileChange(NamedTuple):
    time: int
    path: str
    what: str
    """As in a note, or "create", or "write" for a content whose note is gone."""
    to: str | None
    by: str | None
    is_proved: bool
    """Whether the author signed the change. If not, any writer could have used their name."""


def file_changes(place: Place, manifest: Manifest) -> list[FileChange]:
    """The changes to a file, or to all that is or was below a folder."""
    (folder, top), names = place, names_by_key(manifest)
    claimed = {key[:AUTHOR_SIZE]: name for key, name in names.items()}

    def of_path(path: Path) -> list[FileChange]:
        with History(folder, path) as history:
            return list(_changes_in(folder, history, names, claimed))

    paths = {top, *candidates(folder, top, after=-1)} - {()}
    found = concurrently(of_path, paths, folder.backend.traits.concurrency)
    return [change for changes in found for change in changes]


def _changes_in(
    folder: ClassFolder, history: History, names: Mapping[bytes, str], claimed: Mapping[bytes, str]
) -> Iterator[FileChange]:
    path, notes = folder.plain(history.path), [*filter(None, map(history.note, history.traces))]
    for note in notes:
        is_proved = note.key in names and note.is_signed_for(folder.keys.context)
        to = folder.plain(note.to) if note.to else None
        yield FileChange(note.time, path, note.what, to, names.get(note.key, note.by), is_proved)
    # A new file has no note. Its stamp is one that no note gave it, and that no rename has raised.
    noted = {note.after.id for note in notes if note.after and note.what in ("replace", "edit")}
    states = filter(None, (history.live, *(note.before for note in notes)))
    stamps = {s.stamp for s in states if 0 < s.stamp.written == s.stamp.placed}
    stays = [(note.before.stamp.placed, note.time) for note in notes if note.before]
    for content_id, written in {each[:2] for each in stamps if each.id not in noted}:
        # If an earlier file outlasted it, this was written over that one, and later rolled back.
        since = history.live.stamp.placed if history.live else math.inf
        is_new = written <= since and not any(start < written < end for start, end in stays)
        by = claimed.get(content_id[:AUTHOR_SIZE])
        yield FileChange(written, path, "create" if is_new else "write", None, by, False)
