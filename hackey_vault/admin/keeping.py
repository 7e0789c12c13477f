"""Starting to keep versions, so that a class can be shown as it was from that moment on."""

import time
from collections.abc import Sequence
from contextlib import suppress

from ..folders.folder import FOLDER_MODE, FOR_WRITING, NOW
from ..folders.listing import Role
from ..format.names import Path
from ..stores.backend import Backend
from ..vault.open import Vault

_TO_PUBLISH = 0.1, 1.0
"""Seconds that are allowed for a manifest to reach a local store, and a remote one."""


def time_to_heed(store: Backend) -> float:
    """The seconds from making a manifest until every writer is sure to have seen it."""
    return _TO_PUBLISH[store.traits.remote] + FOR_WRITING * store.traits.remote


def await_keeping(vault: Vault, names: Sequence[str]) -> None:
    """Wait until every writer keeps versions in these classes, and mark their empty folders.

    A directory with no marker has no stamp, so a view of the past could not show it.
    """
    for name in filter(None, names):
        folder = vault.folder(name, NOW)
        wait = (folder.keys.record.keep.since - time.time_ns()) / 1e9
        time.sleep(min(max(wait, 0), time_to_heed(folder.backend)))
        with suppress(OSError):  # the change has been made, and `check` reports what cannot be read
            bare: dict[Path, int] = {}
            for node in folder.scan((), deep=True) if folder.backend.traits.has_directories else ():
                bare.pop(node.path[:-1], None)
                if node.role is Role.FOLDER:
                    bare[node.path] = node.mtime_ns
            for path, mtime_ns in bare.items():
                folder.mark_folder(path, FOLDER_MODE, mtime_ns or None)
