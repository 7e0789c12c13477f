"""What an admin who is being removed may have left behind.

An admin can rewrite the history, so this goes by what the authority signed: each charter's first
manifest.
"""

from collections.abc import Iterable

from ..errors import AccessDenied, IntegrityError, UsageError
from ..identity.keys import Identity, normal_public_key
from ..identity.names import normal_name
from ..keys.departures import departures
from ..keys.draft import renamed
from ..keys.hierarchy import Hierarchy
from ..keys.history import KEY_ENDED, some
from ..keys.manifest import MALFORMED, Manifest
from ..keys.plan import Plan
from ..keys.rotation import plan_rotation
from ..keys.unlock import Keychain
from ..keys.writers import require_signed_for_readers
from ..stores.backend import Backend
from ..vault import manifests
from ..vault.kept import Kept
from ..vault.open import Vault

_MOST_NAMED = 200


def baseline(store: Backend, manifest: Manifest, charter: int) -> Manifest | None:
    """The first manifest of this one's charter or an earlier one, if the store still has it."""
    first = manifests.load_first(store, charter)
    return first if first and first.charter.digest == manifest.charter.digest_of(charter) else None


def review(store: Backend, old: Manifest, plan: Plan) -> list[str]:
    if not (plan.dismissed or plan.is_claim):
        return []
    lines = []
    if plan.dismissed:
        since = min(old.charter.admins[name].since for name in plan.dismissed)
        when = f"the authority appointed {some(plan.dismissed)} in charter {since}"
        if not (first := baseline(store, old, since)):
            lines.append(f"the store has lost what was signed when {when}; check everyone below")
        elif changes := _differences(first, old):
            lines += [f"changed since {when}:", *(f"  {change}" for change in changes)]
        else:
            lines.append(f"no class or member has changed since {when}")
    people = (
        f"{p} ({some(held)})" for p, held in sorted(plan.hierarchy.classes_of.items()) if held
    )
    return [
        *lines,
        f"members who get the new keys: {some(people, _MOST_NAMED) or 'none'}",
        f"admins who get the new keys: {some(sorted(plan.admins), _MOST_NAMED) or 'none'}",
    ]


def _differences(first: Manifest, now: Manifest) -> list[str]:
    by_id = {now.record(name).id: name for name in now.hierarchy.under}
    names = {n: by_id.get(first.record(n).id, f"{n} (removed)") for n in first.hierarchy.under}
    was: Hierarchy = renamed(first.hierarchy, names)
    moved = [
        f"renamed class {a} to {b}" for a, b in names.items() if a != b and b in by_id.values()
    ]
    return moved + list(map(str, plan_rotation(was, now.hierarchy).events))


def anchors(vault: Vault, manifest: Manifest) -> list[Manifest]:
    """Earlier manifests, whose keys and rules this one must have carried on."""
    kept = Kept(vault.pins, manifest.vault_id).manifests()
    first = baseline(vault.store, manifest, manifest.charter.number)
    return [each for each in (first, *(k for k in kept if k.led_to(manifest))) if each]


def is_well_formed(manifest: Manifest) -> bool:
    """Readers decode only what they need, so an admin could hide a trap in the rest."""
    try:
        hierarchy = manifest.hierarchy
        hierarchy.check()
        events = [event for entry in manifest.history() for event in entry.events]
        ended = [event.detail for event in events if event.action in KEY_ENDED]
        departures(manifest)
        return (
            all(isinstance(part, str) for event in events for part in event)
            and all(map(manifest.record, hierarchy.under))
            and all(
                normal_name(name, "name") == name for name in {*hierarchy.under, *hierarchy.people}
            )
            and all(normal_public_key(key) == key for key in {*hierarchy.people.values(), *ended})
        )
    except (IntegrityError, *MALFORMED):
        return False


def is_sound(identity: Identity, manifest: Manifest, earlier: Iterable[Manifest]) -> bool:
    """Whether the authority can build on it: no file is locked away, and no rule is undone."""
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


def require_sound(vault: Vault, manifest: Manifest) -> None:
    if manifest.charter.number and not is_sound(vault.identity, manifest, anchors(vault, manifest)):
        raise IntegrityError(
            f"by manifest {manifest.number} an admin has dropped keys or rules that the vault had; "
            "`hackey recover --remove ADMIN` goes back to a manifest that has them"
        )
