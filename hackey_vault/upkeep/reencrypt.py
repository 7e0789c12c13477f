"""Giving files new file keys, so that the keys that a former member saved open nothing.

Only the files from before a class's first sound epoch are rewritten: those that an ended key or a
`rotate` calls for. An epoch that began because someone joined gives no reason to. A patched file
is rewritten in any case, to drop the bytes that were overwritten or cut off.
"""

import errno
import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from fsspec.callbacks import Callback

from ..errors import AccessDenied, FileChanged, IntegrityError, Retired, UpgradeNeeded, VaultError
from ..folders.archive import Leftover, is_archived
from ..folders.folder import FOR_WRITING, NOW
from ..folders.listing import Node, Role
from ..folders.moves import Place, copy_content
from ..format.header import Unsigned
from ..keys.record import ClassRecord
from ..trust.ledger import Ledger
from ..vault.open import Vault
from ..words import some
from . import layout
from .sweep import archive_of, chosen_classes, everything_in, outside_any_class, refuse_early, sweep
from .versions import how_to_drop, open_node

_PASSES = 6

_File = tuple[str, Node]


@dataclass
class Reencryption:
    rewritten: int = 0
    current: int = 0
    """Files that needed no rewriting."""
    errors: list[OSError] = field(default_factory=list)
    """One for each file that was left as it was, and each folder that could not be seen into."""
    retired: list[str] = field(default_factory=list)
    """Files below their class's floor, or that no writer signed. Only `adopt` takes those.
    A kept version, note or checkpoint is listed by its stored path, and can only be purged."""
    rewritten_bytes: int = field(default=0, kw_only=True, compare=False)
    """The size of the files that were rewritten or, after a dry run, would be."""


class FinishedClass(NamedTuple):
    """A class in which no file is left that needs rewriting."""

    record: ClassRecord
    first_sound_epoch: int
    """As of that record. No file of an earlier epoch is left, so this can become the floor."""


class MayBeForged(VaultError):
    """Rewriting a class would vouch for its files, and nobody is there to decide that."""


class _Outcome(Enum):
    REWRITTEN = auto()
    CURRENT = auto()
    MOVED = auto()
    RETIRED = auto()


def reencrypt(
    vault: Vault,
    class_name: str | None,
    executor: Executor | None,
    callback: Callback,
    *,
    dry_run: bool = False,
) -> Reencryption:
    classes = chosen_classes(vault, class_name)
    if skipped := [name for name in classes if not vault.folder(name).is_writable]:
        if skipped == classes:
            vault.folder(skipped[0]).require_writable()
        logging.getLogger(__name__).warning("left out what you may only read: %s", some(skipped))
    writable = [name for name in classes if name not in skipped]
    return reencrypt_classes(vault, writable, executor, callback, dry_run=dry_run)[0]


def reencrypt_classes(
    vault: Vault,
    classes: Sequence[str],
    executor: Executor | None,
    callback: Callback,
    *,
    dry_run: bool = False,
    unattended: bool = False,
) -> tuple[Reencryption, dict[str, FinishedClass]]:
    """Go round until a further scan turns up no more work.

    A rename keeps a file's epoch, and can carry it out of the way of any one scan. A dry run scans
    once, and reads only headers. An `unattended` run raises `MayBeForged` rather than rewrite a
    file of a class in which a former member can make one.
    """
    result = Reencryption()
    for key in () if dry_run else vault.backend.abandoned_writes():  # old keys open these too
        vault.backend.clear_abandoned_write(key)
    known: dict[_File, _Outcome | OSError] = {}
    states = _states(vault, classes)
    unseen: dict[str, tuple[str, OSError]] = {}
    for passes in range(_PASSES):
        files, errors = _scan(vault, classes, unseen, thorough=not passes)
        waiting = [file for file in files if file not in known]
        # Patches are dropped only once, or a busy file would keep this from ever finishing.
        drops_patches = not (passes or unattended)
        visit = partial(
            _rewrite, dry_run=dry_run, unattended=unattended, drops_patches=drops_patches
        )
        outcomes = list(sweep(vault, visit, waiting, executor, callback, headers_only=dry_run))
        callback = Callback()  # later passes are short, and would only make a bar jump back
        known.update(zip(waiting, outcomes, strict=True))
        errors += [(file[0], error) for file in files if isinstance(error := known[file], OSError)]
        result.errors = [error for _, error in errors]
        rewritten = _files_with(waiting, known, _Outcome.REWRITTEN)
        result.rewritten += len(rewritten)
        result.rewritten_bytes += sum(node.size for node in rewritten)
        up_to_date = len(_files_with(files, known, _Outcome.REWRITTEN, _Outcome.CURRENT))
        result.current = max(up_to_date - result.rewritten, 0)
        retired = [file for file in files if known[file] is _Outcome.RETIRED]
        result.retired = sorted({_named(vault, *file) for file in retired})
        before, states = states, _states(vault, classes)
        # If someone was removed meanwhile, what was rewritten so far is open to them.
        is_rotated = any(
            before[name].record.epoch_salt != states[name].record.epoch_salt for name in classes
        )
        # A file may have moved over one that looks the same in a listing.
        is_disturbed = _Outcome.MOVED in outcomes or is_rotated
        if dry_run or (passes and not is_disturbed and _Outcome.REWRITTEN not in outcomes):
            failed = {name for name, _ in errors}
            return result, {name: states[name] for name in classes if name not in failed}
        if is_disturbed:
            known.clear()
    result.errors.append(OSError("files kept moving, or keys changing; run it again"))
    return result, {}


def _states(vault: Vault, classes: Sequence[str]) -> dict[str, FinishedClass]:
    """What each class will have been finished as, if no newer manifest comes."""
    manifest = vault.manifest(NOW)
    for name in classes:
        vault.folder(name)  # which says so, if it is gone or closed to this identity
    sound = Ledger.of(manifest).first_sound_epoch
    return {name: FinishedClass(manifest.record(name), sound(name)) for name in classes}


def _scan(
    vault: Vault, classes: Sequence[str], unseen: dict[str, tuple[str, OSError]], thorough: bool
) -> tuple[list[_File], list[tuple[str, OSError]]]:
    """Each error comes with its class. `unseen` gathers what any scan could not see into."""
    files: list[_File] = []
    directories = layout.class_directories(vault)
    reason = "Belongs to no class, so it was left; run `hackey check`"
    errors = [("", OSError(errno.ENOTEMPTY, reason, key)) for key in outside_any_class(vault)]
    for name in classes:
        nodes, closed = everything_in(vault, name, directories, thorough)
        kept, closed_too = archive_of(vault, name)  # last, since a live file may become a version
        unseen.update((str(error), (name, error)) for error in closed + closed_too)
        for node in nodes + kept:
            if node.role in (Role.FILE, Role.MARKER):
                files.append((name, node))
            elif node.is_unplaced:
                errors.append((name, vault.folder(name).unplaced_error(node)))
    return files, [*errors, *unseen.values()]


def _named(vault: Vault, class_name: str, node: Node) -> str:
    return node.stored_path if is_archived(node) else vault.folder(class_name).plain(node.path)


def _files_with(
    files: list[_File], known: dict[_File, _Outcome | OSError], *wanted: _Outcome
) -> list[Node]:
    """Without folders' markers, which a user does not count as files."""
    return [file[1] for file in files if file[1].role is Role.FILE and known[file] in wanted]


def _rewrite(
    vault: Vault,
    class_name: str,
    node: Node,
    *,
    dry_run: bool,
    unattended: bool,
    drops_patches: bool,
) -> _Outcome | OSError:
    folder = vault.folder(class_name, FOR_WRITING)
    try:
        with open_node(folder, node) as file:
            ledger, header = Ledger.of(vault.manifest()), file.header
            if class_name not in ledger.classes:  # renamed or removed just now
                return _Outcome.MOVED
            is_sound = not header.is_lost and header.epoch >= ledger.first_sound_epoch(class_name)
            if is_sound and not (drops_patches and header.patched):
                return _Outcome.CURRENT
            refuse_early(vault, file)
            if unattended and ledger.is_forgeable(class_name):
                raise MayBeForged(f"a former member could have planted files in {class_name}")
            if not dry_run:
                copy_content(file, Place(folder, node.path), unchanged=file.source)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, FileChanged):
        return _Outcome.MOVED
    except Leftover as error:
        message = "passed over %s: %s; `hackey check --repair` removes it"
        logging.getLogger(__name__).warning(message, node.stored_path, error)
        return _Outcome.CURRENT
    except (Retired, Unsigned):  # or a reader could plant one, to keep a floor from rising
        return _Outcome.RETIRED
    except UpgradeNeeded as error:  # a former member can forge one, so it must not stop the rest
        return OSError(errno.ENOTSUP, str(error), folder.plain(node.path))
    except (AccessDenied, VaultError):
        raise
    except OSError as error:
        if is_archived(node) and isinstance(error, IntegrityError):
            advice = f"restore it from a backup, or {how_to_drop(class_name, node.stored_path)}"
            return IntegrityError(f"{node.stored_path} is damaged; {advice}")
        return error
    return _Outcome.REWRITTEN
