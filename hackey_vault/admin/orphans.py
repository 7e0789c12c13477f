"""Directories of files whose class only a lost manifest had."""

import re
from collections.abc import Sequence

from ..errors import IntegrityError
from ..folders.folder import CLASSES_DIR
from ..format.header import Header
from ..format.names import Names
from ..identity.keys import Identity
from ..kdf import Label, derive
from ..keys.issue import Orphan
from ..keys.manifest import Manifest
from ..keys.masters import Master, open_master
from ..keys.record import ClassRecord
from ..keys.unlock import ClassKeys, name_key
from ..stores.backend import Backend
from ..upkeep import layout

_CLASS_DIRECTORY = re.compile(f"{CLASSES_DIR}/([0-9a-f]{{32}})")


class _UnlistedKeys(ClassKeys):
    """The keys of a class that the manifest lacks, which an admin derives from each file's salt."""

    def __init__(self, vault_id: bytes, class_id: bytes, master: Master) -> None:
        self.record = ClassRecord(class_id, b"", b"", 0, 0, b"", (), (), b"")
        self.context, self.epoch = vault_id + class_id, 0
        self._master, self.is_admins = master, True


def adoptable(
    backend: Backend, directories: Sequence[str], identity: Identity, base: Manifest
) -> dict[str, Orphan]:
    """Choose a class name for each directory that holds an authentic file of this vault.

    The store cannot make such a file, so it cannot plant a class this way.
    """
    adopted: dict[str, Orphan] = {}
    master = open_master(identity, base)
    for match in filter(None, map(_CLASS_DIRECTORY.fullmatch, directories if master else ())):
        assert master is not None
        class_id, items = bytes.fromhex(match[1]), list(backend.walk(match[0]))
        keys = _UnlistedKeys(base.vault_id, class_id, master)
        files = filter(layout.may_hold_data, items)
        if not any(_opens(backend, f"{match[0]}/{item.name}", keys) for item in files):
            continue
        name = f"recovered-{match[1][-8:] if base.charter.number else match[1][:8]}"
        is_taken = name in adopted or name in base.hierarchy.under
        secrets = [
            derive(m, Label.NAME_SECRET, keys.context) for m in master.behind(class_id, class_id)
        ]
        stored = ["/".join(item.name.split("/")[:depth]) for item in items for depth in (1, 2)]
        secrets.sort(key=lambda secret: not _decrypts(secret, stored))
        if secrets:
            adopted[f"recovered-{match[1]}" if is_taken else name] = Orphan(class_id, secrets[0])
    return adopted


def _decrypts(name_secret: bytes, stored: Sequence[str]) -> bool:
    names = filter(None, map(Names(name_key(name_secret)).decrypt, stored))
    return any(not name.startswith("\0") for name in names)  # a marker's name is not encrypted


def _opens(backend: Backend, key: str, keys: ClassKeys) -> bool:
    try:
        with backend.open(key) as source:
            Header.open(keys, source.head, vouched=True)
    except (IntegrityError, FileNotFoundError):
        return False
    return True
