"""Giving the files of older epochs new file keys, so that saved keys open nothing."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from enum import Enum, auto

from fsspec.callbacks import Callback

from ..errors import AccessDenied, FileChanged, VaultError
from ..store.listing import Node, Role
from ..store.moves import Place, copy_content
from ..vault import FOR_WRITING, Vault
from .sweep import chosen_classes, sweep

_ATTEMPTS = 3


@dataclass
class Reencryption:
    rewritten: int = 0
    current: int = 0
    """Files that were in their class's present epoch already."""
    errors: list[OSError] = field(default_factory=list)
    """One for each file that was left as it was."""


class _Outcome(Enum):
    REWRITTEN = auto()
    CURRENT = auto()
    MOVED = auto()


def reencrypt(
    vault: Vault, class_name: str | None, executor: Executor | None, callback: Callback
) -> Reencryption:
    classes, result = chosen_classes(vault, class_name), Reencryption()
    for key in vault.backend.abandoned_writes():  # old keys open these too
        vault.backend.clear_abandoned_write(key)
    for _ in range(_ATTEMPTS):
        files, result.errors, result.current = [], [], -result.rewritten
        for name in classes:
            folder = vault.folder(name)
            for node in folder.scan((), deep=True):
                if node.role in (Role.FILE, Role.MARKER):
                    files.append((name, node))
                elif node.is_unplaced:
                    result.errors.append(folder.unplaced_error(node))
        moved = False
        outcomes = sweep(vault, _rewrite, files, executor, callback)
        for (_, node), outcome in zip(files, outcomes, strict=True):
            moved |= outcome is _Outcome.MOVED
            if isinstance(outcome, OSError):
                result.errors.append(outcome)
            elif node.role is Role.FILE:
                result.rewritten += outcome is _Outcome.REWRITTEN
                result.current += outcome is _Outcome.CURRENT
        result.current = max(result.current, 0)
        if not moved:  # a rename keeps a file's epoch, so one that moved must be looked for
            return result
    result.errors.append(OSError("files kept moving, and some may have been missed; run it again"))
    return result


def _rewrite(vault: Vault, class_name: str, node: Node) -> _Outcome | OSError:
    folder = vault.folder(class_name, FOR_WRITING)
    try:
        with folder.open(node.path) as file:
            if file.header.epoch_salt == folder.keys.epoch_salt:
                return _Outcome.CURRENT
            folder = vault.folder(class_name, FOR_WRITING)
            copy_content(
                file, Place(folder, node.path), keep_time=True, durable=True, in_place=True
            )
    except (FileNotFoundError, FileChanged):
        return _Outcome.MOVED
    except (AccessDenied, VaultError):
        raise
    except OSError as error:
        return error
    return _Outcome.REWRITTEN
