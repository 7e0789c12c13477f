"""Giving the files of older epochs new file keys, so that saved keys open nothing."""

import errno
import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from enum import Enum, auto

from fsspec.callbacks import Callback

from ..errors import AccessDenied, FileChanged, Retired, UpgradeNeeded, VaultError
from ..folders.folder import FOR_WRITING, NOW
from ..folders.listing import Node, Role
from ..folders.moves import Place, copy_content
from ..format.header import Unsigned
from ..keys.history import some
from ..keys.record import ClassRecord
from ..vault.open import Vault
from . import layout
from .sweep import chosen_classes, everything_in, outside_any_class, refuse_early, sweep

_PASSES = 6

_File = tuple[str, Node]


@dataclass
class Reencryption:
    rewritten: int = 0
    current: int = 0
    """Files that were in their class's present epoch already."""
    errors: list[OSError] = field(default_factory=list)
    """One for each file that was left as it was, and each folder that could not be seen into."""
    retired: list[str] = field(default_factory=list)
    """Files below their class's floor, or that no writer signed. Only `adopt` takes those."""


class _Outcome(Enum):
    REWRITTEN = auto()
    CURRENT = auto()
    MOVED = auto()
    RETIRED = auto()


def reencrypt(
    vault: Vault, class_name: str | None, executor: Executor | None, callback: Callback
) -> Reencryption:
    classes = chosen_classes(vault, class_name)
    if skipped := [name for name in classes if not vault.folder(name).is_writable]:
        if skipped == classes:
            vault.folder(skipped[0]).require_writable()
        logging.getLogger(__name__).warning("left out what you may only read: %s", some(skipped))
    writable = [name for name in classes if name not in skipped]
    return reencrypt_classes(vault, writable, executor, callback)[0]


def reencrypt_classes(
    vault: Vault, classes: Sequence[str], executor: Executor | None, callback: Callback
) -> tuple[Reencryption, dict[str, ClassRecord]]:
    """Go round until a further scan turns up no more work.

    A rename keeps a file's epoch, and can carry it out of the way of any one scan. With the result
    comes the record of each class whose files were all brought into that record's epoch.
    """
    result = Reencryption()
    for key in vault.backend.abandoned_writes():  # old keys open these too
        vault.backend.clear_abandoned_write(key)
    known: dict[_File, _Outcome | OSError] = {}
    records = _records(vault, classes)
    unseen: dict[str, tuple[str, OSError]] = {}
    for passes in range(_PASSES):
        files, errors = _scan(vault, classes, unseen, thorough=not passes)
        waiting = [file for file in files if file not in known]
        outcomes = list(sweep(vault, _rewrite, waiting, executor, callback))
        callback = Callback()  # later passes are short, and would only make a bar jump back
        known.update(zip(waiting, outcomes, strict=True))
        errors += [(file[0], error) for file in files if isinstance(error := known[file], OSError)]
        result.errors = [error for _, error in errors]
        result.rewritten += _count(waiting, known, _Outcome.REWRITTEN)
        up_to_date = _count(files, known, _Outcome.REWRITTEN, _Outcome.CURRENT)
        result.current = max(up_to_date - result.rewritten, 0)
        retired = [file for file in files if known[file] is _Outcome.RETIRED]
        result.retired = sorted({vault.folder(name).plain(node.path) for name, node in retired})
        before, records = records, _records(vault, classes)
        # If someone was removed meanwhile, what was rewritten so far is open to them.
        is_rotated = any(before[name].epoch_salt != records[name].epoch_salt for name in classes)
        # A file may have moved over one that looks the same in a listing.
        if _Outcome.MOVED in outcomes or is_rotated:
            known.clear()
        elif passes and _Outcome.REWRITTEN not in outcomes:
            failed = {name for name, _ in errors}
            return result, {name: records[name] for name in classes if name not in failed}
    result.errors.append(OSError("files kept moving, or keys changing; run it again"))
    return result, {}


def _records(vault: Vault, classes: Sequence[str]) -> dict[str, ClassRecord]:
    vault.manifest(NOW)
    return {name: vault.folder(name).keys.record for name in classes}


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
        unseen.update((str(error), (name, error)) for error in closed)
        for node in nodes:
            if node.role in (Role.FILE, Role.MARKER):
                files.append((name, node))
            elif node.is_unplaced:
                errors.append((name, vault.folder(name).unplaced_error(node)))
    return files, [*errors, *unseen.values()]


def _count(files: list[_File], known: dict[_File, _Outcome | OSError], *wanted: _Outcome) -> int:
    return sum(file[1].role is Role.FILE and known[file] in wanted for file in files)


def _rewrite(vault: Vault, class_name: str, node: Node) -> _Outcome | OSError:
    folder = vault.folder(class_name, FOR_WRITING)
    try:
        with folder.open(node.path) as file:
            if file.header.is_current(folder.keys):
                return _Outcome.CURRENT
            refuse_early(vault, file)
            copy_content(file, Place(folder, node.path), unchanged=file.source)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, FileChanged):
        return _Outcome.MOVED
    except (Retired, Unsigned):  # or a reader could plant one, to keep a floor from rising
        return _Outcome.RETIRED
    except UpgradeNeeded as error:  # a former member can forge one, so it must not stop the rest
        return OSError(errno.ENOTSUP, str(error), folder.plain(node.path))
    except (AccessDenied, VaultError):
        raise
    except OSError as error:
        return error
    return _Outcome.REWRITTEN
