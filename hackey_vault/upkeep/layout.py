"""Checking what lies around the classes' files: the top of the store, manifests and `tmp/`."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from ..errors import IntegrityError
from ..folders.archive import CHECKPOINTS_DIR, VERSIONS_DIR
from ..folders.folder import CLASSES_DIR, NOW, class_directory
from ..folders.listing import is_junk
from ..format.header import ON_ITS_WAY
from ..format.names import FOLDER_MARKER, stored_marker
from ..format.signed import MARKER_SIZES
from ..keys.events import RemoveClass
from ..keys.manifest import Manifest
from ..stores.backend import TEMPORARY_DIR, Backend, Item
from ..trust.ledger import Ledger
from ..vault import manifests
from ..vault.joining import JOINING_DIR
from ..vault.manifests import CHARTERS_DIR, MANIFESTS_DIR, SET_ASIDE_DIR, Position
from ..vault.open import Vault
from .findings import Finding, Remedy, settle

AT_THE_TOP = {
    CLASSES_DIR,
    CHARTERS_DIR,
    CHECKPOINTS_DIR,
    JOINING_DIR,
    MANIFESTS_DIR,
    SET_ASIDE_DIR,
    TEMPORARY_DIR,
    VERSIONS_DIR,
    "lock",
    "lost+found",
}
_OWN_KEY_SIZE = len(class_directory(bytes(16)))
_MOVE_OUT = "look at it, and move it out of the store"


def class_directories(vault: Vault) -> list[str]:
    items = vault.backend.entries(CLASSES_DIR)
    return sorted(f"{CLASSES_DIR}/{i.name}" for i in items if i.is_dir and not is_junk(i))


def unowned(directories: Sequence[str], manifest: Manifest) -> list[str]:
    """Those that are neither a class's directory nor a sync tool's copy of one."""
    owned = set(map(class_directory, manifest.names_by_id))
    return [key for key in directories if key[:_OWN_KEY_SIZE] not in owned]


def unowned_archives(backend: Backend, manifest: Manifest) -> list[str]:
    """What lies among the classes' archives, and holds files that no class accounts for."""
    owned = {class_id.hex() for class_id in manifest.names_by_id}
    return [
        f"{top}/{item.name}"
        for top in (VERSIONS_DIR, CHECKPOINTS_DIR)
        for item in backend.entries(top)
        if item.name not in owned
        and any(map(may_hold_data, backend.walk(f"{top}/{item.name}") if item.is_dir else [item]))
    ]


def check_layout(vault: Vault, repair: bool) -> list[Finding]:
    backend = vault.backend
    # Listed first, so that the manifest knows of all that a racing change has added.
    directories, numbers = class_directories(vault), manifests.positions(backend)
    manifest = vault.manifest(NOW)
    found = [
        *_strays(backend),
        *_older_manifests(backend, numbers, manifest),
        *_charters(backend, manifest),
        *_orphans(backend, unowned(directories, manifest), numbers, manifest),
        *_abandoned_writes(backend),
    ]
    for key in unowned_archives(backend, manifest):
        found.append(_unowned_archive(backend, key, manifest))
    return [settle(finding, remedy, repair) for finding, remedy in found]


def _unowned_archive(backend: Backend, key: str, newest: Manifest) -> tuple[Finding, Remedy | str]:
    """A class is removed only once an admin has given its versions up, and they go afterwards."""
    removals = (each for each in Ledger.of(newest).events() if isinstance(each, RemoveClass))
    if key.rpartition("/")[2] in (each.class_id for each in removals):
        finding = Finding("leftover", "", key, "it is what a removed class had kept")
        items = list(backend.walk(key))
        return finding, Remedy("removes it", partial(remove_directory, backend, key, items))
    finding = Finding("orphan", "", key, "no class owns these versions or checkpoints")
    return finding, f"{ON_ITS_WAY}; if none comes, move them out of the store"


def _strays(backend: Backend) -> Iterator[tuple[Finding, str]]:
    for item in backend.entries(""):
        # Sync tools and version control keep their own state in hidden entries at the top.
        if not (item.name in AT_THE_TOP or item.name.startswith(".") or is_junk(item)):
            yield Finding("stray", "", item.name, "it is no part of the vault"), _MOVE_OUT
    for item in backend.entries(CLASSES_DIR):
        if not (item.is_dir or is_junk(item)):
            key = f"{CLASSES_DIR}/{item.name}"
            yield Finding("stray", "", key, "it is no class's directory"), _MOVE_OUT
    named = [(place, item) for place in manifests.NAMES for item in backend.entries(place)]
    for directory, item in named:
        key, pattern = f"{directory}/{item.name}", manifests.NAMES[directory]
        if pattern.fullmatch(item.name) or is_junk(item):
            continue
        if name := pattern.match(item.name):
            detail = f"it is a sync tool's copy of manifest {Position.named(name[0]).number}"
            advice = (
                "a change in it, even a removal, is not in force: look in `hackey log`, "
                "make it again if it is missing, and move the copy out of the store"
            )
            yield Finding("conflict", "", key, detail), advice
        else:
            yield Finding("stray", "", key, "it is no manifest"), _MOVE_OUT


def _older_manifests(
    backend: Backend, numbers: Sequence[Position], newest: Manifest
) -> Iterator[tuple[Finding, str]]:
    """Nothing reads them, until the day that a recovery needs one."""
    for position in numbers:
        if position.charter != newest.charter.number or position.number >= newest.number:
            continue
        try:
            if leads_to(manifests.load(backend, position, newest.fingerprint), newest):
                continue
        except FileNotFoundError:
            continue
        except IntegrityError:
            pass
        detail = "this older manifest was altered, though the newest is intact"
        finding = Finding("damaged", "", position.key, detail)
        yield finding, "the authority's `hackey recover` sets it aside"


def _charters(backend: Backend, newest: Manifest) -> Iterator[tuple[Finding, str]]:
    charter = newest.charter
    if any(number > charter.number for number in manifests.charter_numbers(backend)):
        detail = f"it holds a charter that is later than the manifest's; {ON_ITS_WAY}"
        advice = "if none comes, the authority runs `hackey recover`"
        yield Finding("early", "", CHARTERS_DIR, detail), advice
    if not charter.number:
        return
    if not manifests.has_signpost(backend, newest):
        detail = "its newest manifest does not lead newcomers and older releases to the charters"
        yield Finding("damaged", "", MANIFESTS_DIR, detail), "an admin's `hackey recover` mends it"
    first = newest if newest.is_first else manifests.load_first(backend, charter.number)
    if not (first and first.charter.digest == charter.digest):
        detail = "what the authority last signed is missing or altered, and `admin remove` needs it"
        key = manifests.charter_key(charter.number)
        yield Finding("damaged", "", key, detail), "restore it from a backup"


def leads_to(older: Manifest, newer: Manifest) -> bool:
    return older.is_of_the_line_of(newer) and older.led_to(newer)


def _orphans(
    backend: Backend, keys: Sequence[str], numbers: Sequence[Position], newest: Manifest
) -> Iterator[tuple[Finding, Remedy | str]]:
    """A class's files, or its empty folders, may arrive before the manifest that adds it."""
    never_owned = keys
    for number in numbers if keys else ():
        with suppress(FileNotFoundError, IntegrityError):
            if leads_to(older := manifests.load(backend, number, newest.fingerprint), newest):
                never_owned = unowned(never_owned, older)
    for key in keys:
        try:
            items = list(backend.walk(key))
        except FileNotFoundError:
            continue
        except PermissionError as error:
            yield Finding("unreadable", "", key, error.strerror or ""), "it was not checked"
            continue
        wait = f"{ON_ITS_WAY}; if none comes, " * (key in never_owned)
        if files := sum(map(may_hold_data, items)):
            detail = f"no class owns this directory, which holds files ({files:,})"
            advice = (
                "the authority's `hackey recover` makes it a class, if they are this vault's; "
                "if that class was removed, a former member may have made them, and each needs "
                "`hackey adopt`"
            )
            yield Finding("orphan", "", key, detail), wait + advice
        elif wait and not all(item.is_dir or is_junk(item) for item in items):
            detail = "no class owns this directory, which holds empty folders"
            yield Finding("orphan", "", key, detail), f"{wait}move it out of the store"
        else:
            finding = Finding("leftover", "", key, "no class owns this directory, which is empty")
            yield finding, Remedy("removes it", partial(remove_directory, backend, key, items))


def may_hold_data(item: Item) -> bool:
    is_marker = item.name.rpartition("/")[2].startswith(stored_marker(FOLDER_MARKER))
    return not (item.is_dir or is_junk(item) or (is_marker and item.size in MARKER_SIZES))


def remove_directory(backend: Backend, key: str, items: Sequence[Item]) -> str:
    """Remove a directory and these entries of it. It fails if another has arrived."""
    backend.delete_many([f"{key}/{item.name}" for item in items if not item.is_dir])
    for inner in reversed([key, *(f"{key}/{item.name}" for item in items if item.is_dir)]):
        with suppress(FileNotFoundError):
            backend.remove_dir(inner)
    return "removed"


def _abandoned_writes(backend: Backend) -> Iterator[tuple[Finding, Remedy | str]]:
    def clear(key: str) -> str:
        backend.clear_abandoned_write(key)
        return "removed"

    try:
        keys = backend.abandoned_writes()
    except PermissionError as error:
        yield Finding("unreadable", "", TEMPORARY_DIR, error.strerror or ""), "it was not checked"
        return
    for key in keys:
        finding = Finding("leftover", "", key, "it is a write that was never finished")
        yield finding, Remedy("removes it", partial(clear, key))
