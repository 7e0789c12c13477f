"""What this machine remembers of a vault, read for the judge and brought up to date after it.

    pins/TAG               one store's pin
    vaults/ID/             the vault's proofs, shared by every store that holds a copy of it
    vaults/ID-TAG-RESET/   those of one copy that `trust --reset` made a vault of its own

A vault is known by its id, since a path or a symlink is no part of it.
"""

import os
import shutil
from contextlib import suppress

from ..errors import VaultError
from ..keys.manifest import Manifest
from ..trust.judge import Memory, Verdict, judge
from ..trust.pin import Pin
from . import state
from .pins import PinFile, Pinned, location_tag
from .proofs import Proofs


class MachineMemory:
    def __init__(self, directory: str, location: str, shared_location: str | None = None) -> None:
        self._vaults, self._tag = os.path.join(directory, "vaults"), location_tag(location)
        self.pin_file = PinFile(directory, location, shared_location)
        self._watched: Proofs | None = None

    def pin(self) -> Pin | None:
        pinned = self.pin_file.read()
        return pinned.pin if pinned else None

    def stamp(self) -> object:
        """Changes whenever anything does that went into the last verdict."""
        return self.pin_file.stamp(), self._watched and self._watched.stamp()

    def _proofs(self, vault_id: bytes, pinned: Pinned | None = None) -> Proofs:
        own = f"-{self._tag}-{pinned.reset}" if pinned and pinned.is_own else ""
        return Proofs(os.path.join(self._vaults, vault_id.hex() + own), vault_id)

    def _own_folders(self, vault_id: bytes) -> list[str]:
        with suppress(OSError):
            names = (
                n for n in os.listdir(self._vaults) if n.startswith(f"{vault_id.hex()}-{self._tag}")
            )
            return [os.path.join(self._vaults, name) for name in sorted(names)]
        return []

    def admit(
        self, manifest: Manifest, known: Memory, *, must: bool, remember: bool = True
    ) -> tuple[Verdict, object]:
        """Judge a manifest by the memory and by `known`, and remember it unless it is refused.

        Returns the verdict, and the memory's stamp. If the memory cannot be saved, that is an error
        when `must` is set. Otherwise it lasts as long as this process.
        """
        self._watched = proofs = self._proofs(manifest.vault_id, self.pin_file.read())
        stamp = self.stamp()
        # Another process saves its pin before its proof. Reading in the other order means that a
        # manifest which it has just passed is refused, and looked for again, and not read as old.
        kept, unproved = proofs.read(manifest)
        pinned = self.pin_file.read()
        memory = known._replace(
            pin=pinned.pin if pinned else known.pin, proofs=kept, unproved=unproved
        )
        verdict = judge(memory, manifest)
        if remember and not verdict.refusal:
            self._remember(manifest, memory, verdict, pinned, must)
        return verdict, stamp

    def _remember(
        self, manifest: Manifest, memory: Memory, verdict: Verdict, old: Pinned | None, must: bool
    ) -> None:
        new = old._replace(pin=Pin.of(manifest)) if old else Pinned(Pin.of(manifest))
        if old and old.is_own and new != old and verdict.may_write:
            shared, shared_verdict = self._judged_by_shared_proofs(manifest)
            if shared_verdict.may_write:  # a recovery has brought it back into the vault
                new, memory, verdict = new._replace(is_own=False), shared, shared_verdict
        if old and old.pin.fingerprint != manifest.fingerprint:
            self.pin_file.replace(new if new.is_own else new._replace(reset=os.urandom(8).hex()))
        else:
            self.pin_file.advance(new, must=must)
        self._watched = proofs = self._proofs(manifest.vault_id, new)
        if verdict.is_news or verdict.replaces:
            proofs.add(manifest if verdict.is_news else None, verdict.replaces, must=must)
        for pin in memory.unproved:
            if any(map(pin.led_to, (manifest, *memory.proofs))):
                proofs.settle(pin)
        if old and old.is_own and not new.is_own:
            for folder in self._own_folders(manifest.vault_id):
                shutil.rmtree(folder, ignore_errors=True)

    def _judged_by_shared_proofs(self, manifest: Manifest) -> tuple[Memory, Verdict]:
        proofs, unproved = self._proofs(manifest.vault_id).read(manifest)
        memory = Memory(proofs=proofs, unproved=unproved, accepts_claim=True)
        return memory, judge(memory, manifest)

    def note_as_published(self, manifest: Manifest) -> None:
        if manifest.charter.number:
            self._proofs(manifest.vault_id, self.pin_file.read()).note_as_published(manifest)

    def everything(self, vault_id: bytes) -> Memory:
        """All that a recovery can use, including the proofs that `trust --reset` set aside."""
        folders = [Proofs(each, vault_id) for each in self._own_folders(vault_id)]
        proofs, unproved = {}, []
        for folder in (self._proofs(vault_id), *folders):
            kept, pins = folder.read()
            proofs.update({each.digest: each for each in (*folder.last_published(), *kept)})
            unproved += pins
        return Memory(self.pin(), list(proofs.values()), unproved)

    def reset(self, manifest: Manifest) -> Verdict:
        """Pin this manifest, whatever was seen in this store, and return the proofs' verdict on it.

        Other copies of the vault stay bound by those proofs.
        """
        try:
            self._proofs(manifest.vault_id).read()
        except VaultError:
            self._proofs(manifest.vault_id).set_removal_pin_aside()  # it is damaged
        proofs, unproved = self._proofs(manifest.vault_id).read(manifest)
        verdict = judge(Memory(proofs=proofs, unproved=unproved), manifest)
        self.pin_file.replace(Pinned(Pin.of(manifest), os.urandom(8).hex(), not verdict.may_write))
        return verdict

    def spend_charter(self, vault_id: bytes, at_least: int) -> int:
        """Reserve a charter number that this machine has never signed.

        A store can keep a charter that it claimed to refuse, so no number is signed twice.
        """
        path = os.path.join(self._vaults, vault_id.hex(), "charter")
        with state.changing(path):
            with suppress(FileNotFoundError, ValueError), open(path, "rb") as file:
                at_least = max(at_least, int(file.read(12)) + 1)
            state.save(path, b"%d" % at_least)
        return at_least
