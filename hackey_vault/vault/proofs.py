"""A folder of *proofs*: the newest manifest of each branch of a vault that this machine has seen.

They are public data. They prove the endings and floors that later manifests must carry, and they
give a recovery whatever the store has lost.
"""

import os
import re
from collections.abc import Sequence
from contextlib import suppress

from ..errors import IntegrityError, UpgradeNeeded, VaultError
from ..kdf import sha256
from ..keys.manifest import Manifest
from ..trust.pin import Pin
from . import state
from .pins import read_pin

_NAME = re.compile("([1-9][0-9]*)-([0-9a-f]{64})")
_unsaved: dict[str, dict[str, Manifest]] = {}
"""By folder and name, the proofs that could not be written. They last as long as the process."""


def _name(manifest: Manifest) -> str:
    return f"{manifest.number}-{manifest.digest.hex()}"


class Proofs:
    def __init__(self, directory: str, vault_id: bytes) -> None:
        self._directory, self._vault_id = directory, vault_id
        self._changes = os.path.join(directory, "changes")
        self._published = os.path.join(directory, "published")
        self._removal = os.path.join(directory, "removal")

    def stamp(self) -> object:
        """A value that changes with the proofs, since each change adds a byte to one file."""
        return state.stamp(self._changes), *_unsaved.get(self._directory, ())

    def _names(self) -> list[str]:
        try:
            return sorted(filter(_NAME.fullmatch, os.listdir(self._directory)))
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise state.unusable(self._directory, error) from None

    def read(self, in_hand: Manifest | None = None) -> tuple[list[Manifest], list[Pin]]:
        """The proofs, and the pins of endings that have none. `in_hand` is not read again."""
        proofs, unproved = dict(_unsaved.get(self._directory, {})), self._removal_pin()
        names = self._names()
        for name in names:
            try:
                is_in_hand = in_hand and name == _name(in_hand)
                proofs[name] = in_hand if in_hand and is_in_hand else self._load(name)
            except (IntegrityError, UpgradeNeeded, OSError):
                if self._names() != names:  # another process has replaced it
                    return self.read(in_hand)
                number, digest = name.split("-")
                unproved.append(Pin("", self._vault_id.hex(), int(number), digest))
        return list(proofs.values()), unproved

    def _load(self, name: str) -> Manifest:
        with open(os.path.join(self._directory, name), "rb") as file:
            manifest = Manifest(file.read())
        if manifest.vault_id != self._vault_id:
            raise IntegrityError("it is of another vault")
        manifest.require_readable()
        return manifest

    def add(self, manifest: Manifest | None, replaced: Sequence[Manifest], *, must: bool) -> None:
        """Keep a manifest, if one is given, and drop the proofs that are no longer needed."""
        unsaved = _unsaved.setdefault(self._directory, {})
        if manifest:
            manifest.require_readable()
        try:
            with state.changing(os.path.join(self._directory, "manifests")):
                if manifest:
                    state.save(os.path.join(self._directory, _name(manifest)), manifest.data)
                    unsaved.pop(_name(manifest), None)
                for each in replaced:
                    with suppress(FileNotFoundError):
                        os.unlink(os.path.join(self._directory, _name(each)))
                with open(self._changes, "ab") as file:
                    file.write(b".")
        except VaultError:
            if must:
                raise
            if manifest:
                unsaved[_name(manifest)] = manifest
        for each in replaced:
            unsaved.pop(_name(each), None)

    def settle(self, unproved: Pin) -> None:
        """Forget an ending's pin, now that a proof covers that ending."""
        with suppress(OSError):
            if unproved.fingerprint:
                self.set_removal_pin_aside()
            elif unproved.digest not in {each.digest.hex() for each in self.read()[0]}:
                os.unlink(os.path.join(self._directory, f"{unproved.number}-{unproved.digest}"))

    # Release 1.1 pinned a vault's last removal. The file stays for it, with a mark beside it.

    def _removal_mark(self) -> str:
        with open(self._removal, "rb") as file:
            return f"{self._removal}.{sha256(file.read(1 << 16))[:8].hex()}.settled"

    def _removal_pin(self) -> list[Pin]:
        with suppress(OSError):
            if os.path.exists(self._removal_mark()):
                return []
        pinned = read_pin(self._removal, "this vault")
        return [pinned.pin] if pinned else []

    def set_removal_pin_aside(self) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            state.save(self._removal_mark(), b"")

    # An admin can sign a manifest that has lost keys. The last that was made here has not.

    def note_as_published(self, manifest: Manifest) -> None:
        """Keep the last manifest signed here, in case an admin drops keys from a later one."""
        with suppress(OSError):
            state.save(self._published, manifest.data)

    def last_published(self) -> list[Manifest]:
        with suppress(IntegrityError, UpgradeNeeded, OSError):
            return [self._load("published")]
        return []
