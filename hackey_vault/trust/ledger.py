"""The ledger answers every question about a manifest's history, from one replay of it.

It follows keys and classes, not their names, and counts every route to a class: as its member,
from a class above, as an admin, and as the authority.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from ..identity.public_key import PublicKey
from ..keys import events
from ..keys.events import Admit, Event
from ..keys.lines import AUTHORITY, FORMER_AUTHORITY, Holder, Line
from ..keys.manifest import Manifest
from ..keys.record import Writer
from .replay import Keyholder, KeyLoss, KnownClass, Replay, Role, Step, overseer_ended_by

# Nothing outside the audited packages imports the stored form; it takes these types from here.
__all__ = [
    "AUTHORITY", "FORMER_AUTHORITY", "Departure", "Holder", "KeyEnding", "KeyLoss", "Keyholder",
    "KnownClass", "Ledger", "Line", "Role", "Step",
]  # fmt: skip

_ABOUT_KEYS = {
    events.RemovePerson, events.ReplaceKey, events.RemoveDevice,
    events.AddAdmin, events.RemoveAdmin, events.Claim,
}  # fmt: skip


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
        self._replays: list[Replay] = []
        self._opened: dict[frozenset[str], frozenset[str]] = {}
        self._sound_epochs: dict[str, int] = {}

    @staticmethod
    def of(manifest: Manifest) -> "Ledger":
        if not isinstance(manifest.ledger, Ledger):
            manifest.ledger = Ledger(manifest)
        return manifest.ledger

    @property
    def _replay(self) -> Replay:
        """Made at the first question that needs it, since in a large vault it takes a while.

        Classes are compared by identity, so threads that race here must all get the same one.
        """
        if not self._replays:
            self._replays.append(Replay(self._manifest.lines, self._hierarchy))
        return self._replays[0]

    @property
    def steps(self) -> list[Step]:
        """Oldest first."""
        return self._replay.steps

    @property
    def classes(self) -> dict[str, KnownClass]:
        """The present classes, by name."""
        return self._replay.classes

    @property
    def former_names(self) -> dict[str, KnownClass]:
        """Each name that a class gave up by a rename, and that no other has had since."""
        return self._replay.former_names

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
        return (event for line in self._manifest.lines for event in line.events)

    @property
    def watchers_lines(self) -> list[Line]:
        """The changes that a watcher published, oldest first."""
        return self._manifest.lines_via("watch")

    @cached_property
    def key_endings(self) -> list[KeyEnding]:
        """Each time that a key stopped being a member's, an admin's or the authority's."""
        endings = []
        for line in self._manifest.lines:
            own = [each for each in line.events if type(each) in _ABOUT_KEYS]
            appointed = {e.person for e in own if isinstance(e, events.AddAdmin)}
            removed = {e.person for e in own if isinstance(e, events.RemovePerson)}
            for event in own:
                if isinstance(event, events.RemovePerson | events.ReplaceKey | events.RemoveDevice):
                    member = Keyholder(event.key, event.person, Role.MEMBER)
                    endings.append(KeyEnding(member, line, event.person not in removed))
                elif overseer := overseer_ended_by(event):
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
        lines = self._manifest.lines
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
        sound = max(
            1, record.floor, record.signed, *(w.last + 1 for w in self.former_writers(name))
        )
        if sound >= record.epoch:
            return sound  # which spares reading the history
        lines = [each.line for each in self.departures(self.classes[name])] + self.recoveries
        ended_by = max((line.number for line in lines), default=0)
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
            return [Keyholder(PublicKey(), "", Role.AUTHORITY)] * len(manifest.lines)
        keys = map(PublicKey, (*charter.former, charter.authority))
        authorities = {key.signing_half: Keyholder(key, "", Role.AUTHORITY) for key in keys}
        admins: dict[bytes, Keyholder] = {}
        signers, last = [], 0
        for line in self._manifest.lines:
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
