"""Between plain and stored paths, by the keys alone: the file need not exist."""

import errno
import re

from ..errors import UsageError
from ..folders.blame import failure
from ..folders.folder import CLASSES_DIR, class_directory
from ..folders.stored_paths import path_of
from . import paths
from .open import Vault
from .paths import AnyPath

_STORED = re.compile(f"(?:.*/)?({CLASSES_DIR}/[0-9a-f]{{32}})[^/]*(.*)", re.DOTALL)


def stored_path(vault: Vault, path: AnyPath) -> str:
    """The path of a file in the store, from the store's top."""
    folder, inside = paths.for_reading(vault, path)
    return folder.stored_path(inside)


def plain_path(vault: Vault, stored: str) -> str:
    """The vault path for a stored one, which may start with the address of any copy."""
    match = _STORED.fullmatch(stored.strip().replace("\\", "/"))
    if not match:
        raise UsageError(f"{stored!r} is not a stored path, which has {CLASSES_DIR}/ID/ in it")
    manifest = vault.manifest()
    for name in manifest.hierarchy.under:
        if class_directory(manifest.record(name).id) == match[1]:
            folder = vault.folder(name)
            if (path := path_of(folder, [part for part in match[2].split("/") if part])) is None:
                reason = f"Lies in class {name}, but is no name that the vault wrote; is it whole?"
                raise failure(errno.EINVAL, stored, reason)
            return folder.plain(path)
    reason = "Belongs to no class of this vault; if its class was removed, ask a backup (--vault)"
    raise failure(errno.ENOENT, stored, reason)
