"""Resolving the names in a history, so that the ledger can follow keys and classes instead.

A line calls people and classes what they were called then. Since then a class may have been
renamed, or its name given to another, and a person may have had other keys.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from ..identity.public_key import PublicKey
from ..keys import events
from ..keys.hierarchy import Hierarchy
from ..keys.lines import Line


class Role(Enum):
    MEMBER = "member"
    ADMIN = "admin"
    AUTHORITY = "authority"


class Keyholder(NamedTuple):
    """A key, with the name and the role under which the vault listed it."""

    key: PublicKey
    person: str
    """Empty for an authority, which has no name."""
    role: Role


@dataclass(eq=False)
class KnownClass:
    """One class, through all its renames. A later class of the same name is another."""

    name: str
    """Its present name, or its last."""
    birth: str
    """The id of the line that added the class, and the name that it had then."""
    is_removed: bool = False
    removed_id: str = ""
    """Its id in hex, if it was removed by a release that records that."""


class KeyLoss(NamedTuple):
    """Each of these keys lost each of these classes."""

    keyholders: list[Keyholder]
    classes: list[KnownClass]


class Step(NamedTuple):
    """A line of history, with the names in it resolved."""

    line: Line
    classes: Mapping[str, KnownClass]
    """Each class that its events name, by the name that they use."""
    keys: Mapping[str, PublicKey]
    """For each person whom its events name, their first device's key just before it."""
    lost: list[KeyLoss]


class Replay:
    """One pass over the history that led to a roster. `Ledger` describes its attributes."""

    def __init__(self, lines: list[Line], hierarchy: Hierarchy) -> None:
        self.classes: dict[str, KnownClass] = {}
        self.former_names: dict[str, KnownClass] = {}
        self.steps = list(map(self._resolve, lines, _keys_before(lines, hierarchy)))
        self._settle_classes(hierarchy)

    def _resolve(self, line: Line, keys: Mapping[str, list[PublicKey]]) -> Step:
        named: dict[str, KnownClass] = {}
        line_id = ""
        for event in line.events:
            match event:
                case events.RenameClass(old, new):
                    known = self.former_names[old] = self._known(old)
                    del self.classes[old]
                    known.name, self.classes[new] = new, known
                    self.former_names.pop(new, None)
                    named[new] = known
                case events.AddClass(name):
                    line_id = line_id or line.id
                    self.classes[name] = KnownClass(name, f"{line_id}/{name}")
                    self.former_names.pop(name, None)
        for event in line.events:
            for name in classes_in(event):
                named[name] = self._known(name)
        lost = self._losses(line, keys)
        for event in line.events:
            if isinstance(event, events.RemoveClass):
                known = named[event.name]
                known.is_removed, known.removed_id = True, event.class_id
                self.classes.pop(event.name, None)
        return Step(line, named, {person: own[0] for person, own in keys.items()}, lost)

    def _known(self, name: str) -> KnownClass:
        """The class of this name. One is made up if an admin left its line out of the history."""
        if name not in self.classes:
            self.classes[name] = KnownClass(name, f"/{name}")
        return self.classes[name]

    def _losses(self, line: Line, keys: Mapping[str, list[PublicKey]]) -> list[KeyLoss]:
        """Turn a line's `lost`, which lists names, into the keys that lost each class.

        One name can have both a member's key and an admin's, and a line may end only one of them.
        """
        overseers = [ending for event in line.events if (ending := overseer_ended_by(event))]
        lost = [KeyLoss(overseers, list(self.classes.values()))] if overseers else []
        only_as_admin = {each.person for each in overseers} - {
            event.person
            for event in line.events
            if isinstance(event, events.RemoveMember | events.ReplaceKey | events.RemoveDevice)
        }
        for holders, names in line.lost:
            members = [
                Keyholder(key, person, Role.MEMBER)
                for person, _ in holders
                for key in keys.get(person, ())
                if person not in only_as_admin
            ]
            if members:
                lost.append(KeyLoss(members, list(map(self._known, names))))
        return lost

    def _settle_classes(self, hierarchy: Hierarchy) -> None:
        """Make the replayed classes agree with the roster, which has the last word."""
        for name in self.classes.keys() - hierarchy.under.keys():
            self.classes.pop(name).is_removed = True
        for name in hierarchy.under:
            self._known(name)
        self.former_names = {
            name: known for name, known in self.former_names.items() if not known.is_removed
        }


def _keys_before(lines: list[Line], hierarchy: Hierarchy) -> list[dict[str, list[PublicKey]]]:
    """For each line, the keys that the people whom it names had just before it.

    A line records a person's key only when that key ends, so this works back from today's roster.
    """
    wound_back: dict[str, list[PublicKey]] = {}

    def keys_of(person: str) -> list[PublicKey]:
        if person not in wound_back:
            wound_back[person] = [PublicKey(each.key) for each in hierarchy.devices_of(person)]
        return wound_back[person]

    added = (e.key for line in lines for e in line.events if isinstance(e, events.AddDevice))
    # A person's first key is not among these, and so sorts before them.
    order = {key: index for index, key in enumerate(added)}

    found = []
    for line in reversed(lines):
        for event in line.events:  # a person's own event comes before those of their devices
            match event:
                case events.RemovePerson(person, key) | events.ReplaceKey(person, key):
                    wound_back[person] = [key]
                case events.AddPerson(person):
                    wound_back[person] = []
                case events.RemoveDevice(device, key):
                    own = [*keys_of(device.person), key]
                    wound_back[device.person] = sorted(own, key=lambda each: order.get(each, -1))
                case events.AddDevice(device, key):
                    wound_back[device.person] = [k for k in keys_of(device.person) if k != key]
        named = {holder.person for loss in line.lost for holder in loss.holders}
        named.update(filter(None, (getattr(event, "person", None) for event in line.events)))
        found.append({person: keys for person in named if (keys := keys_of(person))})
    return found[::-1]


def overseer_ended_by(event: events.Event) -> Keyholder | None:
    match event:
        case events.RemoveAdmin(person, key):
            return Keyholder(key, person, Role.ADMIN)
        case events.Claim(_, key):
            return Keyholder(key, "", Role.AUTHORITY)
    return None


def classes_in(event: events.Event) -> tuple[str, ...]:
    if isinstance(event, events.Link | events.Unlink):
        return event.parent, event.child
    if isinstance(event, events.EndDate):
        return (event.membership.theirs,)
    name = getattr(event, "name", None)
    return (name,) if name else ()
