"""What can be proved of a vault's past, from the store and from what this machine remembers."""

from contextlib import suppress

from ..errors import AccessDenied, IntegrityError, UsageError
from ..identity.keys import fingerprint
from ..keys.history import Event
from ..keys.manifest import Manifest
from ..stores.backend import Backend
from ..vault import manifests
from ..vault.kept import Kept
from ..vault.open import Vault

# Each skipped number costs every later manifest 32 bytes, and storage can plant any number.
MOST_SKIPPED = 1000
_MOST_SKIPPED_ON_REQUEST = 100_000


class Evidence:
    def __init__(self, vault: Vault) -> None:
        self._store, self.pin = vault.store, vault.pins.read()
        self._authority = fingerprint(vault.identity.verifying_key)
        if {vault.settings.trust, self.pin and self.pin.fingerprint} - {None, self._authority}:
            raise not_the_authority()
        found = {number: self._load(number) for number in manifests.numbers(self._store)}
        self.vault_id = self._vault_id([manifest for manifest in found.values() if manifest])
        self.stored = {
            number: each if self._is_ours(each) else None for number, each in found.items()
        }
        """By its number in the store, each manifest, or None if it is damaged or another's."""
        removal = vault.pins.removal(self.vault_id).read()
        self._seen = [
            pin for pin in (self.pin, removal) if pin and pin.fingerprint == self._authority
        ]

        kept = filter(self._is_ours, Kept(vault.pins, self.vault_id).manifests())
        proved = {each.digest: each for each in (*self.stored.values(), *kept) if each}.values()
        ends = [each for each in proved if sum(map(each.led_to, proved)) == 1]
        self.base = max(ends, key=self._preference, default=None)
        """The manifest to carry on from."""
        self.branches = [each for each in ends if self.base and not _covers(self.base, each)]
        """The newest manifest of each other branch."""
        self.ends, self.digests = ends, [each.digest for each in proved]

    def _load(self, number: int) -> Manifest | None:
        """None if it is damaged. A store that fails to answer is an error, and not damage."""
        with suppress(IntegrityError, FileNotFoundError):
            return manifests.load(self._store, number, self._authority)
        return None

    def _vault_id(self, intact: list[Manifest]) -> bytes:
        if self.pin:
            return bytes.fromhex(self.pin.vault)
        ids = {each.vault_id for each in intact if each.fingerprint == self._authority}
        if len(ids) > 1:
            raise IntegrityError(
                f"the manifests of {self._store.location} belong to different vaults of yours; "
                "recover on a machine that has used this one"
            )
        if not ids:
            raise not_the_authority() if intact else nothing_left(self._store)
        return ids.pop()

    def _is_ours(self, manifest: Manifest | None) -> bool:
        return manifest is not None and (
            (manifest.fingerprint, manifest.vault_id) == (self._authority, self.vault_id)
        )

    def _preference(self, manifest: Manifest) -> tuple[bool, int]:
        return not (self.pin and self.pin.objection(manifest)), manifest.number

    def _unproved(self) -> list[int]:
        """The manifests that this machine saw, and of which nothing is left."""
        return [pin.number for pin in self._seen if all(map(pin.objection, self.ends))]

    def last_number(self, after: int) -> int:
        """The highest number that a client can have pinned. `after` is one that some client has."""
        seen = max([*(each.number for each in self.ends), *(pin.number for pin in self._seen)])
        if after > seen + _MOST_SKIPPED_ON_REQUEST:
            raise UsageError(f"--after {after} is too far past manifest {seen}; check the number")
        seen = max(seen, after)
        return max([seen, *(number for number in self.stored if number <= seen + MOST_SKIPPED)])

    def lost(self, last: int) -> list[int]:
        """The first and last number of the manifests whose changes cannot be known."""
        top = max((each.number for each in self.ends), default=0)
        numbers = [*self._unproved(), *((top + 1, last) if last > top else ())]
        return [min(numbers), max(numbers)] if numbers else []

    def agreed(self, base: Manifest) -> int:
        """How many manifests, from the first, are the same in every branch."""
        if any(number <= base.number for number in self._unproved()):
            return 1
        for number in range(2, base.number + 1):
            digest = base.digest_of(number)
            if any(b.number >= number and b.digest_of(number) != digest for b in self.branches):
                return number - 1
        return base.number


def _covers(base: Manifest, other: Manifest) -> bool:
    """Whether an earlier recovery carried on from `other`, or merged it."""
    history, merge = base.history(), Event("merge", str(other.number), other.digest.hex())
    return base.descends_from(other.number, other.digest) and (
        other.history()[-1] in history or any(merge in entry.events for entry in history)
    )


def not_the_authority() -> AccessDenied:
    return AccessDenied(
        "only the vault's authority can recover it; choose its identity with --as or --key-file"
    )


def nothing_left(store: Backend) -> IntegrityError:
    return IntegrityError(
        f"{store.location} has no intact manifest of yours; check that the store is mounted, "
        "or copy any one manifest, however old, from a backup into manifests/ and run this again"
    )
