"""Copies of the manifests that this machine published. They are public data.

Only the end of each branch is kept, so that a recovery can prove what the store has lost.
"""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress

from ..errors import IntegrityError
from ..keys.manifest import Manifest
from . import state
from .pins import Pins

_NAME = re.compile("[1-9][0-9]*-[0-9a-f]{64}")


class Kept:
    def __init__(self, pins: Pins, vault_id: bytes) -> None:
        pin = pins.read()
        shared, own = (pins.directory_of(vault_id, own=own) for own in (False, True))
        self._directories = shared, own
        self._home = own if pin and pin.is_own else shared

    def _paths(self, directory: str) -> list[str]:
        with suppress(FileNotFoundError, NotADirectoryError):
            return [
                f"{directory}/{name}" for name in os.listdir(directory) if _NAME.fullmatch(name)
            ]
        return []

    def manifests(self) -> Iterator[Manifest]:
        for path in (path for each in self._directories for path in self._paths(each)):
            with suppress(IntegrityError, FileNotFoundError), open(path, "rb") as file:
                yield Manifest(file.read())

    def add(self, manifest: Manifest, merged: Collection[bytes] = ()) -> None:
        """Keep a manifest in place of its ancestors, and of those that it `merged`."""
        with state.changing(os.path.join(self._home, "manifests")):
            state.save(f"{self._home}/{manifest.number}-{manifest.digest.hex()}", manifest.data)
            for path in {*self._paths(self._home), *self._paths(self._directories[1])}:
                number, _, text = os.path.basename(path).partition("-")
                digest = bytes.fromhex(text)
                is_ancestor = (
                    int(number) < manifest.number and manifest.digest_of(int(number)) == digest
                )
                with suppress(FileNotFoundError):
                    if digest in merged or (is_ancestor and _is_carried_on(path, manifest)):
                        os.unlink(path)


def _is_carried_on(path: str, manifest: Manifest) -> bool:
    """An admin could publish a manifest that lowers a floor. The proof of that floor must stay."""
    if not manifest.charter.number:
        return True
    with suppress(IntegrityError), open(path, "rb") as file:
        if (kept := Manifest(file.read())).features - {"admins"}:
            now = {record.id: record for record in map(manifest.record, manifest.hierarchy.under)}
            records = map(kept.record, kept.hierarchy.under)
            return all(now.get(record.id, record).carries_on(record) for record in records)
    return True
