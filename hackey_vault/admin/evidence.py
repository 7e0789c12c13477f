"""Gathering what a recovery goes by: the store's manifests, this machine's memory, and proofs."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from ..errors import AccessDenied, IntegrityError, UsageError
from ..identity.keys import fingerprint
from ..identity.public_key import PublicKey
from ..identity.trust import Trust
from ..keys.charter import Charter
from ..keys.manifest import Manifest, TooNew
from ..stores.backend import Backend
from ..trust.judge import Memory, under_the_present_authority
from ..trust.survey import Evidence
from ..vault import manifests
from ..vault.manifests import Position
from ..vault.open import Vault
from .soundness import is_well_formed


class Gathering:
    def __init__(self, vault: Vault, exported: Sequence[Memory]) -> None:
        self._vault, self._store = vault, vault.store
        self._pin, self._told = vault.memory.pin(), Trust.parse(vault.settings.trust)
        self._too_new: list[TooNew] = []
        stored = {
            (at.charter, at.number): self._load(at) for at in manifests.positions(self._store)
        }
        self._intact = [each for each in stored.values() if each]

        authority = self._authority()
        vault_id = self._vault_id(authority)
        memory = vault.memory.everything(vault_id)
        present = {each.fingerprint for each in under_the_present_authority(memory.proofs)}
        if present and authority not in present and not self._pin:
            raise IntegrityError(
                f"this machine knows the vault in {self._store.location} under authority "
                f"{min(present)}, not {authority}; recover with --trust and that fingerprint"
            )
        for each in exported:
            _require_of(each, vault_id)
        memory = memory._replace(
            proofs=[*memory.proofs, *(proof for each in exported for proof in each.proofs)],
            unproved=[*memory.unproved, *(pin for each in exported for pin in each.unproved)],
            told=self._told,
        )
        numbers = manifests.charter_numbers(self._store)
        firsts = self._start_of_last_charter(numbers, authority, vault_id)
        self.evidence = Evidence(authority, vault_id, memory, stored, numbers, firsts)

    def _load(self, position: Position) -> Manifest | None:
        """The manifest at a position, or None if it is damaged.

        A store that fails to answer raises.
        """
        with suppress(IntegrityError, FileNotFoundError):
            try:
                manifest = manifests.load(self._store, position)
            except TooNew as error:
                self._too_new.append(error)
                return None
            manifest.require_readable()
            if manifest.signer == manifest.authority_key or is_well_formed(manifest):
                return manifest
        return None

    def _start_of_last_charter(
        self, numbers: Sequence[int], authority: str, vault_id: bytes
    ) -> list[Manifest]:
        """The first manifest of the newest charter.

        It is never pruned, so it may be all that is left.
        """
        for number in reversed(numbers):
            first = manifests.load_first(self._store, number)
            if first and (first.fingerprint, first.vault_id) == (authority, vault_id):
                return [first]
        return []

    def _authority(self) -> str:
        """The fingerprint that was given or pinned, or else that of the caller's authority."""
        given = self._told.fingerprint
        if given and self._pin and given != self._pin.fingerprint:
            raise not_an_admin()
        if self._pin or given:
            return self._pin.fingerprint if self._pin else given
        own = self._vault.identity.verifying_key
        administered = [each.fingerprint for each in self._intact if own in each.signers]
        if administered and fingerprint(own) not in administered:
            return administered[-1]
        return fingerprint(own)

    def _vault_id(self, authority: str) -> bytes:
        if self._pin and self._told.vault not in ("", self._pin.vault):
            raise IntegrityError(
                f"this machine has pinned another vault at {self._store.location} than the one "
                "that you were told to trust; check the location"
            )
        if self._pin or self._told.vault:
            return bytes.fromhex(self._pin.vault if self._pin else self._told.vault)
        ids = {each.vault_id for each in self._intact if each.fingerprint == authority}
        if len(ids) > 1:
            raise IntegrityError(
                f"the manifests of {self._store.location} belong to different vaults of yours; "
                "recover on a machine that has used this one"
            )
        if not ids:
            for error in self._too_new:
                raise error
            raise not_an_admin() if self._intact else nothing_left(self._store)
        return ids.pop()

    def refuse_what_is_not_ours_to_undo(self, charter: Charter, removed: Collection[str]) -> None:
        """Refuse to treat a newer release's manifest, or an admin's claim, as damage.

        Either may be undone only if its signer is among the `removed`.
        """
        authority = self.evidence.authority
        keys = (key for name, key in charter.keys.items() if name not in removed)
        admins = {PublicKey(key).signing_half for key in keys}
        for error in self._too_new:
            is_admins = error.signer in admins or error.charter > charter.number
            is_authoritys = fingerprint(error.signer) == authority
            if error.fingerprint == authority and (is_admins or is_authoritys):
                raise error
        for each in self._intact:
            if each.authority_key in admins and each.charter.took_over_from(authority):
                raise IntegrityError(
                    f"an admin has claimed {self._store.location}. If that was agreed, run `hackey "
                    "trust` with their fingerprint; if not, name them with --remove"
                )


def _require_of(exported: Memory, vault_id: bytes) -> None:
    ids = {each.vault_id.hex() for each in exported.proofs} | {p.vault for p in exported.unproved}
    if ids - {vault_id.hex()}:
        raise UsageError("a file given with --proof is of another vault; export it again")


def not_an_admin() -> AccessDenied:
    return AccessDenied(
        "only the vault's authority can recover it, or one of its admins; "
        "choose such an identity with --as or --key-file"
    )


def nothing_left(store: Backend) -> IntegrityError:
    return IntegrityError(
        f"{store.location} has no intact manifest of yours; check that the store is mounted, "
        "or copy any one manifest, however old, from a backup into manifests/ and run this again"
    )
