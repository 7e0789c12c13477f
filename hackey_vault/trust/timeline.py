"""Who held which class at an earlier time, and who gained one by each line of the history.

The ledger resolves the names in each line. Here its steps are played forwards, to rebuild the
roster that each one left.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from ..identity.revoked import is_revoked
from ..keys import events
from ..keys.events import Event
from ..keys.hierarchy import FIRST_DEVICE, Hierarchy, reachable
from ..keys.manifest import Manifest
from .ledger import Holder, Keyholder, KnownClass, Ledger, Line, Role, Step
from .replay import classes_in


class Shift(NamedTuple):
    """Each of these holders gained, or lost, each of these classes."""

    holders: list[Holder]
    classes: dict[str, KnownClass]
    """By the name that each had then."""


class Change(NamedTuple):
    """A line of history, and what it meant."""

    step: Step
    signer: Keyholder | None
    """As in `Ledger.signers`, but an authority who had been an admin has their name."""
    precedes_admins: bool
    """Only the authority could make a change then, and lines were not signed one by one."""
    events: list[Event]
    gained: list[Shift]
    lost: list[Shift]

    @property
    def moves_access(self) -> bool:
        """Whether it is about any person, or gave a class or took one away."""
        return bool(self.gained or self.lost) or any(map(person_in, self.events))

    def classes_in(self, event: Event) -> list[KnownClass]:
        names = (event.new,) if isinstance(event, events.RenameClass) else classes_in(event)
        return [self.step.classes[name] for name in names]

    def about_person(self, person: str) -> "Change | None":
        """The part of it that concerns someone: all that they signed, or that was done to them."""
        if self.signer and self.signer.person == person:
            return self
        gained, lost = (
            [Shift(own, s.classes) for s in shifts if (own := [h for h in s[0] if h[0] == person])]
            for shifts in (self.gained, self.lost)
        )
        causes = (person, "") if gained or lost else (person,)
        return self._part([each for each in self.events if person_in(each) in causes], gained, lost)

    def about_classes(self, chosen: Collection[KnownClass]) -> "Change | None":
        """The part that names any of these classes, or that changed who opens one."""
        gained, lost = (
            [
                Shift(holders, own)
                for holders, classes in shifts
                if (own := {name: known for name, known in classes.items() if known in chosen})
            ]
            for shifts in (self.gained, self.lost)
        )
        people = {holder.person for shift in (*gained, *lost) for holder in shift.holders}
        own_events = [
            each
            for each in self.events
            if person_in(each) in people
            or isinstance(each, events.Recover | events.Merge | events.Claim)
            or (people and isinstance(each, events.Link | events.Unlink))
            or any(known in chosen for known in self.classes_in(each))
        ]
        return self._part(own_events, gained, lost)

    def _part(self, own: list[Event], gained: list[Shift], lost: list[Shift]) -> "Change | None":
        return (
            self._replace(events=own, gained=gained, lost=lost) if own or gained or lost else None
        )


def person_in(event: Event) -> str:
    """Whom an event is about, or ""."""
    subject = event.membership if isinstance(event, events.EndDate) else event
    return str(getattr(subject, "person", ""))


class Roster:
    """The vault's classes and people, as the history has them after some line."""

    def __init__(self) -> None:
        self.classes: dict[str, KnownClass] = {}
        self.admins: dict[str, str] = {}
        self.authority = ""
        """Their name, if they took over as an admin. The first authority has none."""
        self.authorities: dict[str, str] = {}
        """The name of each one who has taken over, by their key."""
        self._devices: dict[str, dict[str, str]] = {}
        """For each person, their keys by device, the first one first."""
        self._over: dict[KnownClass, frozenset[KnownClass]] = defaultdict(frozenset)
        self._held: dict[str, set[KnownClass]] = defaultdict(set)
        self._read_only: set[tuple[str, KnownClass]] = set()
        self._until: dict[tuple[str, KnownClass], int] = {}

    def play(self, step: Step, new_keys: dict[str, str]) -> None:
        """`new_keys` has the key of each person whom the line registers, or gives another."""
        classes = step.classes
        for event in step.line.events:
            match event:
                case events.AddClass(name):
                    self.classes[name] = classes[name]
                case events.RenameClass(old, new):
                    self.classes[new] = self.classes.pop(old, classes[new])
                case events.RemoveClass(name, _):
                    self.classes.pop(name, None)
                case events.Link(parent, child):
                    self._over[classes[parent]] |= {classes[child]}
                case events.Unlink(parent, child):
                    self._over[classes[parent]] -= {classes[child]}
                case events.AddPerson(person) | events.ReplaceKey(person, _):
                    self._devices[person] = {FIRST_DEVICE: new_keys.get(person, "")}
                case events.RemovePerson(person, _):
                    self._devices.pop(person, None)
                case events.AddDevice(device, key) if device.person in self._devices:
                    self._devices[device.person][device.theirs] = key
                case events.RemoveDevice(device, key) if (
                    len(self._devices.get(device.person, ())) > 1
                ):
                    self._devices[device.person].pop(device.theirs, None)
                case events.AddMember(person, name):
                    self._held[person].add(classes[name])
                case events.RemoveMember(person, name):
                    self._held[person].discard(classes[name])
                    self._read_only.discard((person, classes[name]))
                    self._until.pop((person, classes[name]), None)
                case events.JoinAsReader(person, name) | events.Demote(person, name):
                    self._read_only.add((person, classes[name]))
                case events.Promote(person, name):
                    self._read_only.discard((person, classes[name]))
                case events.EndDate(membership, end):
                    self._until[membership.person, classes[membership.theirs]] = end
                case events.AddAdmin(person, key):
                    self.admins[person] = key
                case events.RemoveAdmin(person, _):
                    self.admins.pop(person, None)
                case events.Claim(person, _):
                    self.authority = self.authorities[self.admins.pop(person, "")] = person

    def play_for_gains(self, step: Step, new_keys: dict[str, str]) -> list[Shift]:
        """As `play`. A replaced key counts as having had nothing."""
        line_events, overseers = step.line.events, self._overseers()
        people = set(filter(None, map(person_in, line_events)))
        over_before, classes_before = self._over, set(self.classes.values())
        if any(isinstance(e, events.Link | events.Unlink | events.AddClass) for e in line_events):
            over_before = defaultdict(frozenset, self._over)
            people |= {*self._devices, *overseers}
        held_before = {person: self._held_by(person) for person in people}
        for event in line_events:
            if isinstance(event, events.ReplaceKey):
                held_before[event.person] = frozenset()
            elif isinstance(event, events.RemoveAdmin):
                overseers.discard(event.person)
        self.play(step, new_keys)

        # People with the same memberships share one walk of the order. None is every class.
        groups: dict[tuple[frozenset[KnownClass] | None, ...], list[Holder]] = defaultdict(list)
        overseers_after = self._overseers()
        for person in sorted(people):
            before = None if person in overseers else held_before[person]
            after = None if person in overseers_after else self._held_by(person)
            groups[before, after].append(Holder(person))
        gains = []
        for (before, after), holders in groups.items():
            was = classes_before if before is None else reachable(before, over_before)
            now = set(self.classes.values()) if after is None else reachable(after, self._over)
            if new := now - was:
                named = {name: known for name, known in self.classes.items() if known in new}
                gains += [Shift(holders, dict(sorted(named.items())))] * bool(named)
        return gains

    def _overseers(self) -> set[str]:
        return {*self.admins, self.authority} - {""}

    def _held_by(self, person: str) -> frozenset[KnownClass]:
        has_key = person in self._devices and not is_revoked(self._first_key(person))
        return frozenset(self._held[person] if has_key else ())

    def _first_key(self, person: str) -> str:
        return next(iter(self._devices[person].values()))

    def hierarchy(self) -> Hierarchy:
        """Under the names of that time."""
        names = {known: name for name, known in self.classes.items()}
        under: dict[str, list[str]] = {name: [] for name in self.classes}
        members: dict[str, list[str]] = {name: [] for name in self.classes}
        readers: dict[str, list[str]] = defaultdict(list)
        until: dict[str, dict[str, int]] = defaultdict(dict)
        for parent, name in names.items():
            for child in self._over[parent] & names.keys():
                under[names[child]].append(name)
        for person in self._devices:
            for known in self._held[person] & names.keys():
                members[names[known]].append(person)
                if (person, known) in self._read_only:
                    readers[names[known]].append(person)
                if end := self._until.get((person, known)):
                    until[names[known]][person] = end
        people = {person: self._first_key(person) for person in self._devices}
        devices = {person: list(own.items()) for person, own in self._devices.items()}
        return Hierarchy(under, members, people, frozenset(), readers, devices, until)


class Past(NamedTuple):
    """The vault at one time, and what makes that less than certain."""

    line: Line
    """The one that was in force."""
    roster: Roster
    out_of_order: list[Line]
    """Earlier lines that are dated after that time, as their signer's clock was wrong."""
    recovery: Line | None
    """The next line, if it gave up manifests. One of those may have been in force instead."""


class Timeline:
    def __init__(self, manifest: Manifest) -> None:
        self._manifest, self._ledger = manifest, Ledger.of(manifest)

    def _steps(self) -> Iterable[tuple[Step, dict[str, str]]]:
        """A line names a key only as it ends, so the keys after each are wound back from today."""
        keys, after = dict(self._manifest.hierarchy.people), []
        for step in reversed(self._ledger.steps):
            named = map(person_in, step.line.events)
            after.append({person: keys[person] for person in named if person in keys})
            for event in reversed(step.line.events):
                if isinstance(event, events.RemovePerson | events.ReplaceKey) or (
                    isinstance(event, events.RemoveDevice) and event.device.theirs == FIRST_DEVICE
                ):
                    keys[event.person] = event.key
        return zip(self._ledger.steps, reversed(after), strict=True)

    def _roster_after(self, count: int) -> Roster:
        roster = Roster()
        for step, keys in list(self._steps())[:count]:
            roster.play(step, keys)
        return roster

    @cached_property
    def present(self) -> Roster:
        return self._roster_after(len(self._ledger.steps))

    def at(self, seconds: int) -> Past | None:
        """None if there was no vault yet."""
        lines = [step.line for step in self._ledger.steps]
        made = [n for n, line in enumerate(lines, 1) if line.number and line.time <= seconds]
        if not made:
            return None
        count = made[-1]
        later = [line for line in lines[:count] if line.time > seconds]
        recovery = next((e for e in lines[count : count + 1] if e in self._ledger.recoveries), None)
        return Past(lines[count - 1], self._roster_after(count), later, recovery)

    def is_complete(self) -> bool:
        """Whether the history leads to the present roster. An admin can sign one that does not."""

        def grants(hierarchy: Hierarchy) -> Iterator[object]:
            for edges in (hierarchy.under, hierarchy.members):
                yield {name: set(others) for name, others in edges.items()}

        return list(grants(self.present.hierarchy())) == list(grants(self._manifest.hierarchy))

    @cached_property
    def changes(self) -> list[Change]:
        """Oldest first."""
        roster, found = Roster(), []
        precedes_admins = bool(self._manifest.charter.number)
        for (step, keys), signer in zip(self._steps(), self._ledger.signers, strict=True):
            line, known = step.line, {**roster.classes, **step.classes}
            gained = roster.play_for_gains(step, keys)
            lost = [
                Shift(holders, {name: known.get(name) or KnownClass(name, "") for name in names})
                for holders, names in line.lost
            ]
            if signer and signer.role is Role.AUTHORITY:
                signer = signer._replace(person=roster.authorities.get(signer.key, ""))
            precedes_admins = precedes_admins and not line.charter
            own = [each for each in line.events if not isinstance(each, events.StillEnded)]
            found.append(
                Change(step, signer, precedes_admins and line.number > 0, own, gained, lost)
            )
        return found

    @cached_property
    def names(self) -> dict[KnownClass, list[str]]:
        """Every class that there ever was, with each name that it has had, the earliest first."""
        names: dict[KnownClass, dict[str, None]] = defaultdict(dict)
        for classes in (*(step.classes for step in self._ledger.steps), self._ledger.classes):
            for name, known in classes.items():
                names[known][name] = None
        return {known: list(own) for known, own in names.items()}

    @cached_property
    def people(self) -> set[str]:
        """Everyone who is, or ever was, a member or an admin."""
        listed = {*self._manifest.hierarchy.people, *self._manifest.charter.admins}
        return listed.union(map(person_in, self._ledger.events())) - {""}

    def checkpoints(self, name: str) -> list[tuple[str, Line]]:
        """The digest and line of each checkpoint of a present class, the latest first."""
        return self._checkpoints.get(self._ledger.classes[name], [])

    @cached_property
    def _checkpoints(self) -> dict[KnownClass, list[tuple[str, Line]]]:
        found = defaultdict(list)
        for step in reversed(self._ledger.steps):
            for event in step.line.events:
                if isinstance(event, events.RecordCheckpoint) and event.digest:
                    found[step.classes[event.name]].append((event.digest, step.line))
        return found

    def classes_called(self, name: str) -> list[KnownClass]:
        """Each class that has or had a name. Today's comes first, and then the latest."""
        found = [known for known, names in reversed(self.names.items()) if name in names]
        return sorted(found, key=lambda known: known is not self._ledger.classes.get(name))

    def unretired_leavers(self, known: KnownClass, line: Line) -> set[Holder]:
        """Who had lost a class by a line, with no `retire` since. Their keys opened older files."""
        leavers: set[Holder] = set()
        for change in self.changes:
            for holders, classes in change.gained:
                leavers.difference_update(holders if known in classes.values() else ())
            for holders, classes in change.lost:
                leavers.update(holders if known in classes.values() else ())
            retired = (e for e in change.events if isinstance(e, events.Retire))
            if any(change.step.classes[each.name] is known for each in retired):
                leavers.clear()
            if change.step.line is line:
                break
        return leavers
