"""What an admin or an authority who is being ended may have left behind.

Either can rewrite the history, so this compares rosters: the present one with that of a charter's
first manifest. Each person is shown with their key, since a thief changes the key and not the name.
"""

from collections.abc import Iterable, Iterator, Mapping

from ..identity.public_key import PublicKey
from ..identity.revoked import is_revoked
from ..keys import events
from ..keys.draft import renamed
from ..keys.hierarchy import Hierarchy
from ..keys.manifest import Manifest
from ..keys.plan import Plan
from ..keys.rotation import plan_rotation
from ..stores.backend import Backend
from ..words import some
from .soundness import baseline

_MOST_NAMED = 200


def review(store: Backend, old: Manifest, plan: Plan) -> list[str]:
    """Describe what changed since a dismissed admin was appointed, and who gets the new keys.

    After a claim it looks back to the claimant's own appointment, since a thief with the
    authority's key could have signed any later charter.
    """
    if not (witnesses := [*plan.dismissed, *filter(None, [plan.claimant])]):
        return []
    since = min(old.charter.admins[name].since for name in witnesses)
    when = f"the authority appointed {some(witnesses)} in charter {since}"
    if not (first := baseline(store, old, since)):
        lines = [f"the store has lost what was signed when {when}; check everyone below"]
    elif changes := [*_roster_changes(first, old), *_admin_changes(first, old)]:
        lines = [f"changed since {when}:", *(f"  {change}" for change in changes)]
    else:
        lines = [f"no class, member or key has changed since {when}"]
    hierarchy = plan.hierarchy
    members = {
        person: held
        for person, held in sorted(hierarchy.classes_of.items())
        if hierarchy.held_by(person)
    }
    people = (f"{person} ({some(held)})" for person, held in members.items())
    return [
        *lines,
        f"members who get the new keys: {some(people, _MOST_NAMED) or 'none'}",
        f"admins who get the new keys: {some(sorted(plan.admins), _MOST_NAMED) or 'none'}",
        "their keys' fingerprints, which `hackey whoami` shows to each of them:",
        *_fingerprints(_devices(hierarchy, members), ""),
        *_fingerprints(dict(sorted(plan.admins.items())), " (admin)"),
    ]


def _devices(hierarchy: Hierarchy, people: Iterable[str]) -> dict[str, str]:
    return {
        f"{person}/{each.name}" if person in hierarchy.devices else person: each.key
        for person in people
        for each in hierarchy.devices_of(person)
    }


def _fingerprints(keys: Mapping[str, str], role: str) -> Iterator[str]:
    for person in list(keys)[:_MOST_NAMED]:
        yield f"  {person}{role}: {_fingerprint(keys[person])}"
    if len(keys) > _MOST_NAMED:
        yield f"  and {len(keys) - _MOST_NAMED:,} more; `hackey member list` has every key"


def _fingerprint(key: str) -> str:
    return "revoked" if is_revoked(key) else PublicKey(key).fingerprint


def _in_full(key: str) -> str:
    """A key with its fingerprint, which covers only the signing half.

    A thief could swap the other.
    """
    return "none" if is_revoked(key) else f"{_fingerprint(key)} ({key})"


def _roster_changes(first: Manifest, now: Manifest) -> Iterator[str]:
    names = {
        name: now.names_by_id.get(class_id, f"{name} (removed)")
        for class_id, name in first.names_by_id.items()
    }
    for old, new in names.items():
        if old != new and new in now.hierarchy.under:
            yield str(events.RenameClass(old, new))
    people = now.hierarchy.people
    for event in plan_rotation(renamed(first.hierarchy, names), now.hierarchy).events:
        match event:
            case events.ReplaceKey(person, key):
                yield f"{event}: it was {_fingerprint(key)}, and is {_in_full(people[person])}"
            case events.AddPerson(person):
                yield f"{event}, with key {_in_full(people[person])}"
            case events.AddDevice(_, key):
                yield f"{event}, with key {_in_full(key)}"
            case _:
                yield str(event)


def _admin_changes(first: Manifest, now: Manifest) -> Iterator[str]:
    before, after = first.charter.keys, now.charter.keys
    for person in sorted(before.keys() - after.keys()):
        yield f"removed admin {person}"
    for person, key in sorted(after.items()):
        if person not in before:
            yield f"made {person} an admin, with key {_in_full(key)}"
        elif before[person] != key:
            was = _fingerprint(before[person])
            yield f"replaced the key of admin {person}: it was {was}, and is {_in_full(key)}"
