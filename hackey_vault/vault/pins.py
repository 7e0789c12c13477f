"""What this machine has seen: each location's newest manifest, and each vault's last removal."""

import json
import os
from contextlib import suppress
from typing import NamedTuple, Self

from ..errors import VaultError
from ..kdf import sha256
from ..keys.history import Entry
from ..keys.manifest import Manifest
from . import state

_PASSED_ON = ".passed-on"
_RESET = "If that is expected, run `hackey trust --reset`"
_GO_ON = (
    "After a restore from backup, an admin must run `hackey recover`. "
    "Only to use this copy as it is, undoing any later removal, run `hackey trust --reset`"
)


def claimed(former: str) -> str:
    """It leaves the new fingerprint out, which must not be taken from the store."""
    return (
        f"says that it has a new authority, in place of {former}. No signature vouches for that: "
        "ask an admin whom you know for the new fingerprint, and run `hackey trust FINGERPRINT`"
    )


class Pin(NamedTuple):
    fingerprint: str
    vault: str
    number: int
    digest: str
    reset: str = ""
    """Differs after each `trust --reset`."""
    is_own: bool = False
    """Whether this copy lacks a removal, and was declared a vault of its own."""
    charter: int = 0
    charter_digest: str = ""
    signer: str = ""
    """For a removal: the key that is proved to have signed it."""

    @classmethod
    def of(cls, manifest: Manifest) -> Self:
        pin = cls(
            manifest.fingerprint, manifest.vault_id.hex(), manifest.number, manifest.digest.hex()
        )
        return pin._replace(charter=manifest.charter.number, charter_digest=manifest.charter.digest)

    @classmethod
    def of_removal(cls, manifest: Manifest, entry: Entry) -> Self:
        return cls.of(manifest)._replace(
            number=entry.number,
            digest=manifest.digest_of(entry.number).hex(),
            charter=entry.charter,
            charter_digest=manifest.charter.digest_of(entry.charter) if entry.charter else "",
            signer=(entry.proven_signer(manifest.vault_id) or b"").hex(),
        )

    def objection(self, manifest: Manifest) -> str | None:
        """Say why a manifest cannot follow the one that was seen, unless it can."""
        charter = manifest.charter
        if self.is_claimed_by(manifest):
            return claimed(self.fingerprint)
        if manifest.fingerprint != self.fingerprint:
            if manifest.vault_id.hex() == self.vault and self.charter:
                return (
                    f"was rolled back to before a claim, or forked: it is signed by authority "
                    f"{manifest.fingerprint}, not by {self.fingerprint} as before. {_GO_ON}"
                )
            return (
                f"is signed by authority {manifest.fingerprint}, "
                f"not by {self.fingerprint} as before. {_RESET}"
            )
        if manifest.vault_id.hex() != self.vault:
            return f"holds a different vault than before. {_RESET}"
        if charter.number < self.charter:
            return (
                f"was rolled back, or forked by a removed admin: its newest manifest is of charter "
                f"{charter.number}, but this machine has seen charter {self.charter}. {_GO_ON}"
            )
        if not charter.follows(self.charter, self.charter_digest):
            return (
                f"has forked: charter {charter.number} does not follow from the "
                f"charter {self.charter} that this machine saw. {_GO_ON}"
            )
        if self.is_kept_by(manifest) or self.is_outranked_by(manifest):
            return None
        if manifest.number < self.number:
            return (
                f"was rolled back: its newest manifest is {manifest.number}, but "
                f"this machine has seen {self.number}. {_GO_ON}"
            )
        return (
            f"has forked: manifest {manifest.number} does not follow from the "
            f"manifest {self.number} that this machine saw. {_GO_ON}"
        )

    def is_kept_by(self, manifest: Manifest) -> bool:
        return manifest.descends_from(self.number, bytes.fromhex(self.digest))

    def is_outranked_by(self, manifest: Manifest) -> bool:
        """By a newer charter. But a removal stands while whoever made it is still an admin."""
        is_newer = 0 < self.charter < manifest.charter.number
        return is_newer and bytes.fromhex(self.signer) not in manifest.signers

    def is_claimed_by(self, manifest: Manifest) -> bool:
        is_other = (
            manifest.fingerprint != self.fingerprint and manifest.vault_id.hex() == self.vault
        )
        return is_other and manifest.charter.took_over_from(self.fingerprint)

    def is_behind(self, other: "Pin") -> bool:
        is_same = self.fingerprint == other.fingerprint  # a claim may have been accepted meanwhile
        return is_same and (self.charter, self.number) < (other.charter, other.number)


_unsaved: dict[str, Pin] = {}
"""By path, each pin that could not be written. It holds for as long as the process does."""


class PinFile:
    def __init__(self, path: str, location: str) -> None:
        self.path = path
        self._location = location

    def stamp(self) -> object:
        return state.stamp(self.path), _unsaved.get(self.path)

    def read(self) -> Pin | None:
        saved, unsaved = self._saved(), _unsaved.get(self.path)
        if unsaved and (
            saved is None or (saved.reset == unsaved.reset and saved.is_behind(unsaved))
        ):
            return unsaved
        return saved

    def _saved(self) -> Pin | None:
        try:
            with open(self.path, "rb") as file:
                fields = json.loads(file.read(1 << 16))
            pin = Pin(**{name: fields[name] for name in Pin._fields if name in fields})
            digest, signer = bytes.fromhex(pin.digest).hex(), bytes.fromhex(pin.signer).hex()
            number, charter = int(pin.number), int(pin.charter)
            return pin._replace(number=number, digest=digest, charter=charter, signer=signer)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, LookupError, TypeError):
            raise VaultError(
                f"cannot read {self.path}, the pin for {self._location}; "
                "run `hackey trust FINGERPRINT --reset`"
            ) from None

    def advance(self, pin: Pin, *, must: bool) -> None:
        """Remember a pin, unless another process has seen a newer one."""
        old = self.read()
        try:
            with state.changing(self.path):
                if (old := self._saved()) is None or old.is_behind(pin):
                    self._write(pin._replace(reset=old.reset if old else ""))
        except VaultError:
            if must:
                raise
            if old is None or old.is_behind(pin):
                _unsaved[self.path] = pin._replace(reset=old.reset if old else "")

    def reset(self, pin: Pin) -> None:
        with state.changing(self.path):
            self._write(pin._replace(reset=os.urandom(8).hex()))

    def _write(self, pin: Pin) -> None:
        state.save(self.path, json.dumps({"location": self._location, **pin._asdict()}).encode())
        _unsaved.pop(self.path, None)


def _tag(location: str) -> str:
    return sha256(os.fsencode(location))[:16].hex()


class Pins:
    """A vault is known by its id too, since a path or a symlink is no part of it."""

    def __init__(self, directory: str, location: str, former: str | None = None) -> None:
        self._directory = directory
        self._location = location
        self._tag = _tag(location)
        self._here = PinFile(os.path.join(directory, "pins", self._tag), location)
        self._former = former and PinFile(os.path.join(directory, "pins", _tag(former)), former)
        self._removals: dict[bytes, PinFile] = {}

    def read(self) -> Pin | None:
        return self._here.read() or self._inherited()

    def _inherited(self) -> Pin | None:
        """Version 1.0 kept one pin for all servers with a path. It binds each until one fits it."""
        if self._former and not os.path.exists(self._former.path + _PASSED_ON):
            return self._former.read()
        return None

    def directory_of(self, vault_id: bytes, *, own: bool = False) -> str:
        """Where all else about a vault is kept, or about this copy of it if that is its `own`."""
        return os.path.join(self._directory, "vaults", vault_id.hex() + f"-{self._tag}" * own)

    def removal(self, vault_id: bytes) -> PinFile:
        """Pins the last manifest that ended someone's access, in whichever copy it was seen."""
        if vault_id not in self._removals:
            path = os.path.join(self.directory_of(vault_id), "removal")
            self._removals[vault_id] = PinFile(path, self._location)
        return self._removals[vault_id]

    def missed_removal(self, manifest: Manifest) -> Pin | None:
        removal = self.removal(manifest.vault_id).read()
        return removal if removal and removal.objection(manifest) else None

    def stamp(self, manifest: Manifest) -> object:
        """Changes whenever what is remembered does."""
        return self._here.stamp(), self.removal(manifest.vault_id).stamp()

    def advance(self, manifest: Manifest, *, must: bool = True) -> bool:
        """Remember a manifest that was checked. Return whether it brought news of a removal."""
        pin, old, is_news = Pin.of(manifest), self.read(), False
        if self.missed_removal(manifest):
            pin = pin._replace(is_own=bool(old and old.is_own))
        elif entry := manifest.last_removal():
            file = self.removal(manifest.vault_id)
            known = file.read()
            if is_news := not known or (known.charter, known.number) < (
                entry.charter,
                entry.number,
            ):
                file.advance(Pin.of_removal(manifest, entry), must=must)
        heir_of = self._former if old and self._former and not self._here.read() else None
        if heir_of or not old or old.digest != pin.digest or (must and self._here.path in _unsaved):
            self._here.advance(pin, must=must)
        if heir_of and self._here.path not in _unsaved:
            with suppress(OSError):  # the pin itself stays, for version 1.0
                state.save(heir_of.path + _PASSED_ON, b"")
        return is_news

    def accept_claim(self, manifest: Manifest) -> bool:
        """Go over to the manifest's authority, if it says that it took over from the pinned one."""
        is_accepted = False
        for file in (self.removal(manifest.vault_id), self._here):
            pin = None
            with suppress(VaultError):  # opening the vault will say that it is damaged
                pin = self.read() if file is self._here else file.read()
            if pin and pin.is_claimed_by(manifest):
                entry = None if file is self._here else manifest.last_removal()
                file.reset(Pin.of_removal(manifest, entry) if entry else Pin.of(manifest))
                is_accepted = True
        return is_accepted

    def spend_charter(self, vault_id: bytes, at_least: int) -> int:
        """A number that was never signed here: storage may keep a charter that it refused."""
        path = os.path.join(self.directory_of(vault_id), "charter")
        with state.changing(path):
            with suppress(FileNotFoundError, ValueError), open(path, "rb") as file:
                at_least = max(at_least, int(file.read(12)) + 1)
            state.save(path, b"%d" % at_least)
        return at_least

    def reset(self, manifest: Manifest) -> Pin | None:
        """Pin this, whatever was seen here. Return the removal that it lacks, if it does."""
        try:
            missed = self.missed_removal(manifest)
        except VaultError:  # damaged
            self.removal(manifest.vault_id).reset(Pin.of(manifest))
            missed = None
        self._here.reset(Pin.of(manifest)._replace(is_own=bool(missed)))
        return missed
