"""Giving the files of older epochs new file keys, so that saved keys open nothing."""

import errno
from concurrent.futures import Executor
from dataclasses import dataclass, field
from enum import Enum, auto

from fsspec.callbacks import Callback

from ..errors import AccessDenied, FileChanged, UpgradeNeeded, VaultError
from ..folders.folder import FOR_WRITING, NOW
from ..folders.listing import Node, Role
from ..folders.moves import Place, copy_content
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


class _Outcome(Enum):
    REWRITTEN = auto()
    CURRENT = auto()
    MOVED = auto()


def reencrypt(
    vault: Vault, class_name: str | None, executor: Executor | None, callback: Callback
) -> Reencryption:
    """Go round until a further scan turns up no more work.

    A rename keeps a file's epoch, and can carry it out of the way of any one scan.
    """
    classes, result = chosen_classes(vault, class_name), Reencryption()
    for key in vault.backend.abandoned_writes():  # old keys open these too
        vault.backend.clear_abandoned_write(key)
    known: dict[_File, _Outcome | OSError] = {}
    epochs = _epochs(vault, classes)
    unseen: dict[str, OSError] = {}
    for passes in range(_PASSES):
        files, result.errors = _scan(vault, classes, unseen, thorough=not passes)
        waiting = [file for file in files if file not in known]
        outcomes = list(sweep(vault, _rewrite, waiting, executor, callback))
        callback = Callback()  # later passes are short, and would only make a bar jump back
        known.update(zip(waiting, outcomes, strict=True))
        result.rewritten += _count(waiting, known, _Outcome.REWRITTEN)
        result.errors += [error for file in files if isinstance(error := known[file], OSError)]
        up_to_date = _count(files, known, _Outcome.REWRITTEN, _Outcome.CURRENT)
        result.current = max(up_to_date - result.rewritten, 0)
        before, epochs = epochs, _epochs(vault, classes)
        # A file may have moved over one that looks the same in a listing.
        if _Outcome.MOVED in outcomes or epochs != before:
            known.clear()
        elif passes and _Outcome.REWRITTEN not in outcomes:
            return result
    result.errors.append(OSError("files kept moving, or keys changing; run it again"))
    return result


def _epochs(vault: Vault, classes: list[str]) -> list[bytes]:
    """If someone is removed meanwhile, what was rewritten so far is open to them."""
    vault.manifest(NOW)
    return [vault.folder(name).keys.epoch_salt for name in classes]


def _scan(
    vault: Vault, classes: list[str], unseen: dict[str, OSError], thorough: bool
) -> tuple[list[_File], list[OSError]]:
    """`unseen` gathers the folders that any scan could not see into."""
    files: list[_File] = []
    directories = layout.class_directories(vault)
    errors = [
        OSError(errno.ENOTEMPTY, "Belongs to no class, so it was left; run `hackey check`", key)
        for key in outside_any_class(vault)
    ]
    for name in classes:
        nodes, closed = everything_in(vault, name, directories, thorough)
        unseen.update((str(error), error) for error in closed)
        for node in nodes:
            if node.role in (Role.FILE, Role.MARKER):
                files.append((name, node))
            elif node.is_unplaced:
                errors.append(vault.folder(name).unplaced_error(node))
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
    except UpgradeNeeded as error:  # a former member can forge one, so it must not stop the rest
        return OSError(errno.ENOTSUP, str(error), folder.plain(node.path))
    except (AccessDenied, VaultError):
        raise
    except OSError as error:
        return error
    return _Outcome.REWRITTEN
