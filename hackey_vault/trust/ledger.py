"""The ledger replays a manifest's history once, and answers every question about it.

It follows keys and classes, not their names, and counts every route to a class: as its member,
from a class above, as an admin, and as the authority.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

from ..identity.public_key import PublicKey
from ..keys import events
from ..keys.events import Admit, Event
from ..keys.hierarchy import Hierarchy
from ..keys.lines import AUTHORITY, FORMER_AUTHORITY, Holder, Line
from ..keys.manifest import Manifest
from ..keys.record import Writer

# Nothing outside the audited packages imports the stored form; it takes these types from here.
__all__ = [
    "AUTHORITY", "FORMER_AUTHORITY", "Departure", "Holder", "KeyEnding", "KeyLoss", "Keyholder",
    "KnownClass", "Ledger", "Line", "Role", "Step",
]  # fmt: skip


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


class KeyEnding(NamedTuple):
    keyholder: Keyholder
    line: Line
    was_replaced: bool
    """Whether its holder went on under another key, as after a loss or a theft."""


class Departure(NamedTuple):
    """A key that once opened a class, and does not now by any route."""

    keyholder: Keyholder
    line: Line
    """The line by which the key last lost the class. The key opens every epoch begun before."""


class Ledger:
    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._hierarchy = manifest.hierarchy
        self.classes: dict[str, KnownClass] = {}
        """The present classes, by name."""
        self.former_names: dict[str, KnownClass] = {}
        """Each name that a class gave up by a rename, and that no other has had since."""
        lines = manifest.lines
        self.steps = list(map(self._replay, lines, _keys_before(lines, self._hierarchy)))
        """Oldest first."""
        self._settle_classes()
        self._opened: dict[frozenset[str], frozenset[str]] = {}
        self._sound_epochs: dict[str, int] = {}

    @staticmethod
    def of(manifest: Manifest) -> "Ledger":
        if not isinstance(manifest.ledger, Ledger):
            manifest.ledger = Ledger(manifest)
        return manifest.ledger

    # The replay

    def _replay(self, line: Line, keys: Mapping[str, list[PublicKey]]) -> Step:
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
        overseers = [ending for event in line.events if (ending := _overseer_ended_by(event))]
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

    def _settle_classes(self) -> None:
        """Make the replayed classes agree with the roster, which has the last word."""
        for name in self.classes.keys() - self._hierarchy.under.keys():
            self.classes.pop(name).is_removed = True
        for name in self._hierarchy.under:
            self._known(name)
        self.former_names = {
            name: known for name, known in self.former_names.items() if not known.is_removed
        }

    # Who holds a right

    @cached_property
    def _routes(self) -> dict[str, list[Keyholder]]:
        charter = self._manifest.charter
        listed = [
            *((key, person, Role.MEMBER) for person, key in self._hierarchy.member_keys()),
            *((key, person, Role.ADMIN) for person, key in charter.keys.items()),
            *([(charter.authority, "", Role.AUTHORITY)] if charter.number else []),
        ]
        routes = defaultdict(list)
        for text, person, role in listed:
            key = PublicKey(text)
            routes[key.decrypting_half].append(Keyholder(key, person, role))
        return routes

    def routes(self, key: PublicKey) -> list[Keyholder]:
        """Every place in which the vault now lists this key, or one that decrypts as it does."""
        found = self._routes.get(key.decrypting_half, [])
        if not self._manifest.charter.number and key.signing_half == self._manifest.authority_key:
            return [*found, Keyholder(key, "", Role.AUTHORITY)]
        return found

    def opens(self, key: PublicKey) -> frozenset[str]:
        """The classes whose present epoch a key opens."""
        routes, hierarchy = self.routes(key), self._hierarchy
        if any(each.role is not Role.MEMBER for each in routes):
            return frozenset(hierarchy.under)
        held = frozenset[str]().union(*(hierarchy.held_by(each.person) for each in routes))
        if held not in self._opened:  # people with the same classes share one walk of the order
            self._opened[held] = frozenset(hierarchy.at_or_below(*held))
        return self._opened[held]

    # Who held one, and when

    def events(self) -> Iterator[events.Event]:
        return (event for step in self.steps for event in step.line.events)

    @cached_property
    def key_endings(self) -> list[KeyEnding]:
        """Each time that a key stopped being a member's, an admin's or the authority's."""
        endings = []
        for line in (step.line for step in self.steps):
            appointed = {e.person for e in line.events if isinstance(e, events.AddAdmin)}
            removed = {e.person for e in line.events if isinstance(e, events.RemovePerson)}
            for event in line.events:
                if isinstance(event, events.RemovePerson | events.ReplaceKey | events.RemoveDevice):
                    member = Keyholder(event.key, event.person, Role.MEMBER)
                    endings.append(KeyEnding(member, line, event.person not in removed))
                elif overseer := _overseer_ended_by(event):
                    was_replaced = overseer.role is Role.AUTHORITY or overseer.person in appointed
                    endings.append(KeyEnding(overseer, line, was_replaced))
        return endings

    @cached_property
    def halves_ever_listed(self) -> set[bytes]:
        """Both halves of each key that the vault has or had, in any role."""
        keys = [each.key for routes in self._routes.values() for each in routes]
        keys += [each.keyholder.key for each in self.key_endings]
        return {self._manifest.authority_key, *(half for key in keys for half in key.halves)}

    @cached_property
    def admissions(self) -> dict[str, Admit]:
        """For the id of each used invitation, the event that admitted someone by it."""
        admitted = (each for each in self.events() if isinstance(each, events.Admit))
        return {each.request.partition("-")[0]: each for each in admitted}

    def is_invited(self, person: str) -> bool:
        """Whether an admin has invited someone, and that was neither used nor withdrawn."""
        kinds = (events.Invite, events.Admit, events.Withdraw)
        theirs = [e for e in self.events() if isinstance(e, kinds) and e.person == person]
        return bool(theirs) and isinstance(theirs[-1], events.Invite)

    @cached_property
    def grants(self) -> dict[tuple[str, KnownClass | None], Line]:
        """The line that last added each person to each class or, with None, made them an admin."""
        found: dict[tuple[str, KnownClass | None], Line] = {}
        for line, classes, *_ in self.steps:
            for event in line.events:
                if isinstance(event, events.AddMember):
                    found[event.person, classes[event.name]] = line
                elif isinstance(event, events.AddAdmin):
                    found[event.person, None] = line
        return found

    @cached_property
    def _departures(self) -> dict[KnownClass, dict[PublicKey, Departure]]:
        found: dict[KnownClass, dict[PublicKey, Departure]] = defaultdict(dict)
        for step in reversed(self.steps):
            for keyholders, classes in step.lost:
                for keyholder in keyholders:
                    departure, opened = Departure(keyholder, step.line), self.opens(keyholder.key)
                    for known in classes:
                        if known.is_removed or known.name not in opened:
                            found[known].setdefault(keyholder.key, departure)
        return found

    def departures(self, known: KnownClass) -> list[Departure]:
        """The keys that once opened a class and do not now, the latest loss first."""
        return list(self._departures.get(known, {}).values())

    def holder(self, keyholder: Keyholder) -> Holder:
        """How reports name a key: as its person, or as an old key if they have another now."""
        key, person, role = keyholder
        if role is Role.AUTHORITY:
            return Holder(FORMER_AUTHORITY)
        is_listed = person in self._hierarchy.people or person in self._manifest.charter.admins
        return Holder(
            person,
            is_listed and key not in [each.key for each in self._hierarchy.devices_of(person)],
        )

    @cached_property
    def recoveries(self) -> list[Line]:
        """The lines that gave up manifests or a branch. Nobody knows whom those had let in."""
        return self._lines_with(events.Recover, events.Merge, events.Carry, events.Overrule)

    @cached_property
    def setbacks(self) -> list[Line]:
        """The lines after which a class can be at an earlier epoch than its stored files."""
        return self.recoveries + self._lines_with(events.TakeIn)

    def _lines_with(self, *kinds: type[Event]) -> list[Line]:
        lines = (step.line for step in self.steps)
        return [line for line in lines if any(isinstance(event, kinds) for event in line.events)]

    # Which keys still read or forge

    def former_writers(self, name: str) -> list[Writer]:
        """Those who cannot write a signed class now, but could in an epoch that it accepts."""
        record = self._manifest.record(name)
        present = record.writers_in(record.epoch)
        accepted = (each for each in record.writers if each.last >= (record.floor or 1))
        return [each for each in accepted if each.key not in present]

    def departures_since_floor(self, name: str) -> list[Departure]:
        """The departed keys that open an epoch which the class still accepts."""
        record = self._manifest.record(name)
        floor_began = record.began(record.floor or 1)
        return [d for d in self.departures(self.classes[name]) if d.line.number > floor_began]

    def forgers(self, name: str) -> list[Departure]:
        """The departed keys that can still make a file that a class accepts."""
        departures = self.departures_since_floor(name)
        if not self._manifest.record(name).is_fully_signed:
            return departures
        writers = {each.key for each in self.former_writers(name)}
        return [each for each in departures if each.keyholder.key.signing_half.hex() in writers]

    def forging_holders(self, name: str) -> list[Holder]:
        """Everyone, departed or only demoted, who can make a file that a class still accepts."""
        holders = {self.holder(each.keyholder) for each in self.forgers(name)}
        departed = {each.keyholder.key.signing_half.hex() for each in self.forgers(name)}
        for writer in (each for each in self.former_writers(name) if each.key not in departed):
            own = [
                PublicKey(d.key).signing_half.hex() for d in self._hierarchy.devices_of(writer.name)
            ]
            is_old_key = bool(own) and writer.key not in own
            holders.add(Holder(writer.name, is_old_key))
        return sorted(holders)

    def is_forgeable(self, name: str) -> bool:
        """Whether anyone who may not write a class now can make a file that it accepts."""
        record = self._manifest.record(name)
        given_up = max((line.number for line in self.recoveries), default=0)
        is_unknown = given_up > record.began(record.floor or 1)
        return bool(is_unknown or self.forgers(name) or self.former_writers(name))

    def first_sound_epoch(self, name: str) -> int:
        """The first epoch of a class whose files `reencrypt` need not rewrite.

        No ended key opens it, no former writer could sign in it, and nobody has rotated the class
        since. An epoch that began only because someone joined is as sound as the one before.
        """
        if name not in self._sound_epochs:  # it is asked for each file
            self._sound_epochs[name] = self._find_first_sound_epoch(name)
        return self._sound_epochs[name]

    def _find_first_sound_epoch(self, name: str) -> int:
        record = self._manifest.record(name)
        lines = [each.line for each in self.departures(self.classes[name])] + self.recoveries
        ended_by = max((line.number for line in lines), default=0)
        sound = max(
            1, record.floor, record.signed, *(w.last + 1 for w in self.former_writers(name))
        )
        for epoch in range(record.epoch, sound, -1):
            if record.began(epoch - 1) < ended_by or record.began(epoch) in self._rotations:
                return epoch
        return sound

    @cached_property
    def _rotations(self) -> set[int]:
        return {line.number for line in self._lines_with(events.Rotate)}

    # Who signed

    @cached_property
    def signers(self) -> list[Keyholder | None]:
        """For each step, who made it, as far as signatures prove that.

        A key is an admin's if an earlier line that an authority signed appointed it. Before the
        first charter the authority signs the whole manifest, and so every line.
        """
        manifest, charter = self._manifest, self._manifest.charter
        if not charter.number:
            return [Keyholder(PublicKey(), "", Role.AUTHORITY)] * len(self.steps)
        keys = map(PublicKey, (*charter.former, charter.authority))
        authorities = {key.signing_half: Keyholder(key, "", Role.AUTHORITY) for key in keys}
        admins: dict[bytes, Keyholder] = {}
        signers, last = [], 0
        for line in (step.line for step in self.steps):
            proven = manifest.proven_signer(line) if line.number > last else None
            last = line.number if proven else last
            if proven in authorities and any(isinstance(e, events.Claim) for e in line.events):
                admins.pop(proven, None)  # their earlier lines stay under their name as an admin
            signer = (admins.get(proven) or authorities.get(proven)) if proven else None
            signers.append(signer)
            for event in line.events if signer and signer.role is Role.AUTHORITY else ():
                if isinstance(event, events.AddAdmin):
                    admins[event.key.signing_half] = Keyholder(event.key, event.person, Role.ADMIN)
                elif isinstance(event, events.RemoveAdmin):
                    admins.pop(event.key.signing_half, None)
        return signers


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
    order = {
        key: index for index, key in enumerate(added)
    }  # a person's first key is not among them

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


def _overseer_ended_by(event: events.Event) -> Keyholder | None:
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
