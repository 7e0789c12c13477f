"""Listing and opening the versions of a file, or of all that a folder holds or has held."""

import errno
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import NamedTuple

from ..folders.blame import failure
from ..folders.content import StoredFile
from ..folders.folder import ClassFolder
from ..folders.history import History
from ..folders.moves import Place
from ..folders.past import PastFolder, candidates
from ..format.header import Kind
from ..format.names import FOLDER_MARKER, Path
from ..format.note import State
from ..format.stamp import AUTHOR_SIZE, Stamp
from ..identity.public_key import PublicKey
from ..kdf import sha256
from ..keys.manifest import Manifest
from ..threads import concurrently
from ..trust.ledger import AUTHORITY, FORMER_AUTHORITY, Ledger
from . import paths
from .listings import TRASH
from .moments import as_datetime
from .open import Vault
from .paths import AnyPath

_LATEST = 2**63 - 1


class Version(NamedTuple):
    """One content that a path has had, and that can still be read."""

    path: str
    id: str
    time: datetime
    """When it was written."""
    size: int
    by: str | None
    """Who wrote it, if that is known. It is their own word for it."""
    ended: str | None
    """What ended it: "replace", "edit", "delete" or "rename". None for the present file."""
    until: datetime | None


def version_id(stamp: Stamp) -> str:
    return sha256(stamp.id + stamp.edited.to_bytes(8)).hex()[:12]


def live_place(vault: Vault, path: AnyPath) -> Place:
    folder, inside = paths.for_reading(vault, path)
    return Place(folder.live if isinstance(folder, PastFolder) else folder, inside)


def paths_below(place: Place) -> list[Path]:
    """Every file and marker that is or was below a folder. A class does not show its trash."""
    found = set(candidates(*place, after=-1))
    return sorted(path for path in found if place.path or path[0] != TRASH)


def versions(vault: Vault, path: AnyPath) -> list[Version]:
    """The versions of a path, newest first. For a file, only its own notes are read."""
    place, authors = live_place(vault, path), _authors(vault.manifest())
    folder = place.folder

    def of_file(inside: Path) -> list[Version]:
        with History(folder, inside) as history:
            return [version for version, _ in _versions_in(folder, history, authors)]

    found = of_file(place.path) if place.path else []
    if not found or ((node := folder.find(place.path)) and node.is_directory):
        files = [each for each in paths_below(place) if each[-1] != FOLDER_MARKER]
        for more in concurrently(of_file, files, folder.backend.traits.concurrency):
            found += more
    if not (found or folder.find(place.path)):
        raise failure(errno.ENOENT, str(place), "Is not there, and no version of it is kept")
    return sorted(found, key=lambda each: (not each.until, each.until or each.time), reverse=True)


def open_version(place: Place, id: str, prefetch: int) -> tuple[StoredFile, State]:
    """Open one version of a path. The caller closes the file."""
    if place.path:
        with History(*place, prefetch) as history:
            for version, state in _versions_in(place.folder, history, {}):
                if version.id == id.strip().lower():
                    if file := history.open(state):
                        return file, state
                    reason = f"Its version {id} does not open; run `hackey check`"
                    raise failure(errno.EIO, str(place), reason)
    raise failure(errno.ENOENT, str(place), f"Has no version {id}; see `hackey versions list`")


def _versions_in(
    folder: ClassFolder, history: History, authors: Mapping[bytes, str]
) -> Iterator[tuple[Version, State]]:
    """Each content once, as it last was."""
    last: dict[tuple[bytes, int], tuple[State, str | None, int]] = {}
    committed: dict[tuple[bytes, int], int] = {}  # which is when a view starts to show it
    for trace in history.traces:
        note, state = history.note(trace), history.state_in(trace)
        if note and note.after and not (state and state.stamp.content == note.after.content):
            committed[note.after.content] = trace.time
        if state and trace.has_content:
            last[state.stamp.content] = state, note.what if note else "replace", trace.time
        elif state and note and note.to and (file := history.open(state, trace.time - 1)):
            file.close()
            last[state.stamp.content] = state, note.what, trace.time
    if history.live:
        last[history.live.stamp.content] = history.live, None, 0
    for state, ended, until in last.values():
        stamp = state.stamp
        if state.kind is not Kind.FOLDER:
            by = authors.get(stamp.id[:AUTHOR_SIZE]) if stamp.written else None
            begun = stamp.edited or stamp.written or state.mtime_ns
            written = as_datetime(min(max(begun, committed.get(stamp.content, begun)), _LATEST))
            facts = written, state.size, by or None, ended, as_datetime(until) if ended else None
            yield Version(folder.plain(history.path), version_id(stamp), *facts), state


def _authors(manifest: Manifest) -> dict[bytes, str]:
    """The name for each start of a key that the vault has known, as a stamp gives it."""
    return {key[:AUTHOR_SIZE]: name for key, name in names_by_key(manifest).items()}


def names_by_key(manifest: Manifest) -> dict[bytes, str]:
    """The name for each Ed25519 key that the vault has known."""
    ended = (each.keyholder for each in Ledger.of(manifest).key_endings)
    keys = [(each.person, each.key) for each in ended if each.key]
    everyone = (*keys, *manifest.charter.keys.items(), *manifest.hierarchy.member_keys())
    names = {PublicKey(key).signing_half: name or FORMER_AUTHORITY for name, key in everyone}
    return {manifest.authority_key: AUTHORITY} | names
