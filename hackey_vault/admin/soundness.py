"""Whether the authority can build on a manifest that an admin signed.

Readers decode only what they need, so an admin could hide a trap in the rest, or drop the keys of
earlier epochs and so lock their files away.
"""

from collections.abc import Iterable

from ..errors import AccessDenied, IntegrityError, UsageError
from ..identity.keys import Identity, normal_public_key
from ..identity.names import normal_name
from ..keys.encapsulations import encapsulate
from ..keys.lines import UNREADABLE
from ..keys.manifest import MALFORMED, Manifest
from ..keys.unlock import Keychain
from ..keys.writers import require_signed_for_readers
from ..stores.backend import Backend
from ..trust.ledger import Ledger
from ..vault import manifests
from ..vault.open import Vault


def baseline(store: Backend, manifest: Manifest, charter: int) -> Manifest | None:
    """The first manifest of this one's charter or an earlier one, if the store still has it."""
    first = manifests.load_first(store, charter)
    return first if first and first.charter.digest == manifest.charter.digest_of(charter) else None


def is_well_formed(manifest: Manifest) -> bool:
    try:
        hierarchy, ledger = manifest.hierarchy, Ledger.of(manifest)
        hierarchy.check()
        devices = [each for person in hierarchy.people for each in hierarchy.devices_of(person)]
        names = {*hierarchy.under, *hierarchy.people, *(each.name for each in devices)}
        keys = {
            *(each.key for each in devices),
            *(each.keyholder.key for each in ledger.key_endings),
        }
        return (
            all(step.line is not UNREADABLE for step in ledger.steps)
            and all(map(manifest.record, hierarchy.under))
            and all(normal_name(name, "name") == name for name in names)
            and all(normal_public_key(key) == key for key in keys)
            and _has_every_kem_key(manifest)
        )
    except (IntegrityError, *MALFORMED):
        return False


def _has_every_kem_key(manifest: Manifest) -> bool:
    """Whether each key has a valid ML-KEM entry, which the next charter's encapsulations need."""
    hierarchy, stored = manifest.hierarchy, manifest.encapsulations
    if stored is None:
        return True
    members = (key for _, key in hierarchy.member_keys(filter(hierarchy.has_key, hierarchy.people)))
    keys = (*members, *manifest.charter.keys.values())
    return all(encapsulate(key, stored.kem_key_of(key) or b"") for key in keys)


def is_sound(identity: Identity, manifest: Manifest, earlier: Iterable[Manifest]) -> bool:
    """Whether a manifest keeps every epoch's key and every rule that the `earlier` ones had."""
    if not is_well_formed(manifest):
        return False
    try:
        require_signed_for_readers(manifest, manifest.hierarchy)
        keychain = Keychain(identity, manifest)
        now = {keys.record.id: keys for keys in map(keychain.unlock, manifest.hierarchy.under)}
        for keys in now.values():
            keys.secret_of(1)
        for anchor in earlier:
            for was in map(Keychain(identity, anchor).unlock, anchor.hierarchy.under):
                if (kept := now.get(was.record.id)) and not (
                    kept.record.carries_on(was.record)
                    and kept.name_secret == was.name_secret
                    and kept.secret_of(was.epoch) == was.secret
                ):
                    return False
    except (AccessDenied, IntegrityError, UsageError):
        return False
    return len(now) == len(manifest.hierarchy.under)


def is_sound_here(vault: Vault, manifest: Manifest) -> bool:
    """`is_sound`, against the charter's first manifest and the ancestors kept on this machine."""
    first = baseline(vault.store, manifest, manifest.charter.number)
    kept = vault.memory.everything(manifest.vault_id).proofs
    ancestors = [
        each
        for each in kept
        if each.led_to(manifest)
        and each.digest != manifest.digest
        and each.fingerprint == manifest.fingerprint
    ]
    return is_sound(vault.identity, manifest, [*filter(None, [first]), *ancestors])


def require_sound(vault: Vault, manifest: Manifest) -> None:
    if manifest.charter.number and not is_sound_here(vault, manifest):
        raise IntegrityError(
            f"by manifest {manifest.number} an admin has dropped keys or rules that the vault had; "
            "`hackey recover --remove ADMIN` goes back to a manifest that has them"
        )
