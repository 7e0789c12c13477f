"""Directories of files whose class only a lost manifest had."""

import re
from collections.abc import Sequence

from ..errors import IntegrityError
from ..folders.folder import CLASSES_DIR
from ..format.header import Header
from ..identity.keys import Identity
from ..keys.manifest import Manifest
from ..keys.unlock import ClassKeys
from ..stores.backend import Backend
from ..upkeep import layout

_CLASS_DIRECTORY = re.compile(f"{CLASSES_DIR}/([0-9a-f]{{32}})")


class _UnlistedKeys(ClassKeys):
    """The keys of a class that the manifest lacks: no epoch but those the authority rederives."""

    def __init__(self, context: bytes, authority: Identity) -> None:
        self.context, self.epoch, self._authority = context, 0, authority


def adoptable(
    backend: Backend, directories: Sequence[str], authority: Identity, base: Manifest
) -> dict[str, bytes]:
    """Name each directory that holds a file of this vault. Storage cannot plant such a one."""
    adopted: dict[str, bytes] = {}
    for match in filter(None, map(_CLASS_DIRECTORY.fullmatch, directories)):
        class_id = bytes.fromhex(match[1])
        keys = _UnlistedKeys(base.vault_id + class_id, authority)
        files = filter(layout.may_hold_data, backend.walk(match[0]))
        if any(_opens(backend, f"{match[0]}/{item.name}", keys) for item in files):
            name = f"recovered-{match[1][:8]}"
            is_taken = name in adopted or name in base.hierarchy.under
            adopted[f"recovered-{match[1]}" if is_taken else name] = class_id
    return adopted


def _opens(backend: Backend, key: str, keys: ClassKeys) -> bool:
    try:
        with backend.open(key) as source:
            Header.open(keys, source.head)
    except (IntegrityError, FileNotFoundError):
        return False
    return True
