"""What going from one hierarchy to the next requires: which secrets, and who is affected.

Every change is judged by the difference it makes, so a batch or a whole policy needs no rules
of its own.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..identity.public_key import PublicKey
from ..identity.revoked import is_revoked
from . import events
from .events import Event
from .hierarchy import Device, Hierarchy
from .lines import Access, Holder, Loss
from .record import Checkpoint


@dataclass
class Rotation:
    events: list[Event] = field(default_factory=list)
    new_secret: set[str] = field(default_factory=set)
    """Classes that get a new n, and so new carriers for all their members."""
    new_key: set[str] = field(default_factory=set)
    """Classes that get a new K, and so a new epoch and new filters."""
    gained: list[Access] = field(default_factory=list)
    lost: list[Loss] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Sentences about access that the change seems to end, but does not."""
    floors: dict[str, int] = field(default_factory=dict)
    """The new floor of each class whose floor rises."""
    writers: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each signed class, its writers' names by key."""
    checkpoints: dict[str, Checkpoint] = field(default_factory=dict)
    keep: dict[str, int] = field(default_factory=dict)
    """As in `Draft`, but only the periods that change."""
    kem_keys: Mapping[str, bytes] = field(default_factory=dict)
    """The ML-KEM key of each public key that was given in its long form."""
    features: set[str] = field(default_factory=set)
    """The manifest features that the change needs."""


def plan_rotation(old: Hierarchy, new: Hierarchy, rotated: Collection[str] = ()) -> Rotation:
    rotation = Rotation()
    reach_changed = _compare_order(old, new, rotation)
    rekeyed = _compare_people(old, new, rotation)
    _compare_devices(old, new, rekeyed, rotation)
    affected = rekeyed | _compare_members(old, new, rekeyed, rotation)
    for name in reach_changed:
        affected.update(old.members.get(name, ()), new.members.get(name, ()))
    _compare_access(old, new, affected, rekeyed, rotation)
    _compare_signing(old, new, rotation)
    _compare_end_dates(old, new, rotation)
    if new.devices or new.until:
        rotation.features.add("devices")
    rotation.events += [events.Rotate(name) for name in sorted(rotated)]
    rotation.new_secret.update(rotated)
    # A new n is a new root in every filter at or below its class.
    rotation.new_key |= new.at_or_below(*rotation.new_secret)
    return rotation


def _compare_order(old: Hierarchy, new: Hierarchy, rotation: Rotation) -> set[str]:
    """Return the classes that now open more, or less, than they did."""
    added = sorted(new.under.keys() - old.under.keys())
    removed = sorted(old.under.keys() - new.under.keys())
    rotation.events += [events.AddClass(name) for name in added]
    rotation.events += [events.RemoveClass(name, "") for name in removed]
    rotation.new_secret.update(added)

    relinked = list(added)
    for child, parents in new.under.items():
        before = old.under.get(child, ())
        if parents is not before and (links := set(parents).symmetric_difference(before)):
            relinked.append(child)
            rotation.events += [
                (events.Link if parent in parents else events.Unlink)(parent, child)
                for parent in sorted(links)
            ]

    reach_changed = old.at_or_above(*removed) | new.at_or_above(*added)
    for name in new.at_or_below(*relinked).difference(added):
        was, now = old.at_or_above(name), new.at_or_above(name)
        if was != now:
            rotation.new_key.add(name)
            reach_changed |= was ^ now
            # Or someone who joins later could open the lost class through an old manifest.
            rotation.new_secret.update(above for above in was - now if above in new.under)
    return reach_changed


def _compare_people(old: Hierarchy, new: Hierarchy, rotation: Rotation) -> set[str]:
    """Return the people whose key was replaced."""
    rekeyed = set()
    for person, key in old.people.items():
        if person not in new.people:
            rotation.events.append(events.RemovePerson(person, PublicKey(key)))
        elif new.people[person] != key and not _goes_on_with_a_device(old, new, person):
            rotation.events.append(events.ReplaceKey(person, PublicKey(key)))
            if is_revoked(new.people[person]):
                rotation.events.append(events.RevokeKey(person))
            rekeyed.add(person)
    rotation.events += [events.AddPerson(name) for name in new.people if name not in old.people]
    return rekeyed


def _goes_on_with_a_device(old: Hierarchy, new: Hierarchy, person: str) -> bool:
    """Whether their first device was removed, and another has taken its place in the roster."""
    return person in new.devices and (person, new.people[person]) in old.member_keys([person])


def _compare_devices(old: Hierarchy, new: Hierarchy, rekeyed: set[str], rotation: Rotation) -> None:
    for person in sorted(old.devices.keys() | new.devices.keys()):
        if old.devices.get(person) is new.devices.get(person):
            continue
        before, after = old.devices_of(person), new.devices_of(person)
        goes_on = bool(before and after) and person not in rekeyed
        # Otherwise the events of `_compare_people` tell of the first device.
        ended = _not_among(before if goes_on else before[1:], after)
        added = _not_among(after if goes_on else after[1:], before)
        for kind, devices in ((events.RemoveDevice, ended), (events.AddDevice, added)):
            rotation.events += [
                kind(events.OfAPerson(f"{person}/{each.name}"), PublicKey(each.key))
                for each in devices
            ]
        if added:
            rotation.new_key.update(new.classes_of[person])
        if ended and goes_on:
            kept = (f"{each.name} ({PublicKey(each.key).fingerprint})" for each in after)
            rotation.notes.append(
                f"{person} keeps {', '.join(kept)}; check with them that `hackey whoami` shows each"
            )
        if ended and goes_on and (held := old.held_by(person)):
            rotation.new_secret.update(held & new.under.keys())
            rotation.lost.append(
                Loss([Holder(person, is_old_key=True)], sorted(old.opened_by(person)))
            )


def _not_among(devices: list[Device], others: list[Device]) -> list[Device]:
    keys = {each.key for each in others}
    return [each for each in devices if each.key not in keys]


def _compare_end_dates(old: Hierarchy, new: Hierarchy, rotation: Rotation) -> None:
    for name in sorted({*old.until, *new.until} & new.under.keys()):
        before, after = old.until.get(name, {}), new.until.get(name, {})
        for person in sorted({*before, *after}.intersection(new.members[name])):
            if before.get(person) != after.get(person):
                membership = events.OfAPerson(f"{person}/{name}")
                rotation.events.append(events.EndDate(membership, after.get(person, 0)))


def _compare_members(
    old: Hierarchy, new: Hierarchy, rekeyed: set[str], rotation: Rotation
) -> set[str]:
    """Return the people who joined or left a class."""
    moved: set[str] = set()
    for name in {**old.members, **new.members}:
        before, after = old.members.get(name, ()), new.members.get(name, ())
        if before is after and not rekeyed:
            continue
        joined, left = set(after).difference(before), set(before).difference(after)
        rotation.events += [events.RemoveMember(person, name) for person in sorted(left)]
        rotation.events += [events.AddMember(person, name) for person in sorted(joined)]
        moved |= joined | left
        if joined:
            rotation.new_key.add(name)
        if name in new.members and (left or not rekeyed.isdisjoint(before)):
            rotation.new_secret.add(name)
    return moved


def _compare_signing(old: Hierarchy, new: Hierarchy, rotation: Rotation) -> None:
    rotation.events += [events.SignClass(name) for name in sorted(new.signed - old.signed)]
    for name in sorted({*old.readers, *new.readers} & new.under.keys()):
        before, after = set(old.readers.get(name, ())), set(new.readers.get(name, ()))
        for person in sorted(after - before):
            was_in = person in old.members.get(name, ())
            rotation.events.append((events.Demote if was_in else events.JoinAsReader)(person, name))
        promoted = (before - after).intersection(new.members[name])
        rotation.events += [events.Promote(person, name) for person in sorted(promoted)]


def _compare_access(
    old: Hierarchy, new: Hierarchy, people: set[str], rekeyed: set[str], rotation: Rotation
) -> None:
    # People with the same memberships share one walk of the order and one entry.
    groups: dict[tuple[frozenset[str], frozenset[str]], list[Holder]] = defaultdict(list)
    for person in sorted(people):
        before, after = old.held_by(person), new.held_by(person)
        if person in rekeyed:
            groups[before, frozenset()].append(Holder(person, is_old_key=True))
            before = frozenset()
        groups[before, after].append(Holder(person))
    for (before, after), group in groups.items():
        was, now = old.at_or_below(*before), new.at_or_below(*after)
        if now - was:
            rotation.gained.append(Access([each.person for each in group], sorted(now - was)))
        if was - now:
            rotation.lost.append(Loss(group, sorted(was - now)))
