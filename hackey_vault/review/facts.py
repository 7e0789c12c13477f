"""What the page says, gathered from one manifest and a count of the files."""

import time
from collections import Counter, defaultdict
from functools import cached_property
from typing import NamedTuple

from fsspec.callbacks import Callback

from ..errors import IdentityError, VaultError, explain
from ..folders.folder import NOW
from ..identity.keys import halves
from ..keys.departures import departures
from ..keys.history import Entry, in_present_names, old_key_of
from ..keys.manifest import Manifest
from ..keys.signers import attributed
from ..upkeep.status import UNKNOWN, ClassStatus, status
from ..upkeep.sweep import outside_any_class
from ..vault.open import Vault

_ATTEMPTS = 3


class Count(NamedTuple):
    """The files of the classes that were counted."""

    classes: dict[str, ClassStatus]
    outside: int = 0
    """Stored files that belong to no class."""
    why_not: str = ""
    """Why the other classes were not counted."""


class Departure(NamedTuple):
    """Someone who lost classes, or a key that did."""

    name: str
    last: Entry
    classes: list[str]
    exposed: dict[str, int]
    """By class, the files that their keys still open."""
    unsure: list[str]
    """The classes that were not counted, or not in full."""
    forgeable: list[str]
    """The classes that still accept a file made with their keys."""


def gather(vault: Vault, count_files: bool, callback: Callback) -> "Facts":
    for _ in range(_ATTEMPTS):
        manifest = vault.manifest(NOW)
        count = Count({}, why_not="counting was turned off")
        if count_files:
            count = _count(vault, callback)
        if vault.manifest(NOW).digest == manifest.digest:  # or the count may miss a removal
            return Facts(vault.backend.location, manifest, count)
    raise VaultError(
        "the vault kept changing while its files were counted; try again, or pass --no-files"
    )


def _count(vault: Vault, callback: Callback) -> Count:
    try:
        vault.openable()
    except IdentityError as error:
        if vault.settings.identity or vault.settings.key_file:
            raise
        return Count({}, why_not=explain(error))
    classes = {each.name: each for each in status(vault, None, callback)}
    why_not = "the identity that made this report has no access there"
    return Count(classes, len(outside_any_class(vault)), why_not)


class Facts:
    def __init__(self, location: str, manifest: Manifest, count: Count) -> None:
        self.location, self.manifest, self.count = location, manifest, count
        self.made = int(time.time())
        self.hierarchy = manifest.hierarchy
        self.signed_history = list(attributed(manifest))
        self.history = [entry for entry, _ in self.signed_history]
        self.admins = manifest.charter.keys
        self.classes = sorted(self.hierarchy.under)
        self.people = sorted({*self.hierarchy.people, *self.admins})
        self.records = {name: manifest.record(name) for name in self.classes}
        self.uncounted = [name for name in self.classes if name not in count.classes]
        self.exposed = {name: each.exposed for name, each in count.classes.items() if each.exposed}
        self.retired = sum(each.retired for each in count.classes.values())
        self.unaccounted = count.outside + sum(each.unverified for each in count.classes.values())

    @cached_property
    def openers(self) -> Counter[str]:
        """How many people open each class."""
        openers = Counter(dict.fromkeys(self.classes, len(self.overseers)))
        members = (person for person in self.people if person not in self.overseers)
        for held, people in Counter(map(self.hierarchy.held_by, members)).items():
            openers.update(dict.fromkeys(self.hierarchy.at_or_below(*held), people))
        return openers

    @cached_property
    def joined(self) -> dict[tuple[str, str], int]:
        """When each person was last added to each class, or with "" for that, made an admin."""
        return {
            (person, name if action == "add member" else ""): entry.time
            for entry in in_present_names(self.history)
            for action, person, name in entry.events
            if action in ("add member", "add admin")
        }

    @cached_property
    def keyless(self) -> set[str]:
        """Those who keep their classes while they wait for a new key."""
        classes_of, held_by = self.hierarchy.classes_of, self.hierarchy.held_by
        return {person for person in classes_of if classes_of[person] and not held_by(person)}

    @cached_property
    def twins(self) -> list[list[str]]:
        """People whose keys share the half that decrypts, so each opens what the others do."""
        holders = defaultdict(list)
        for person, key in sorted(self.hierarchy.people.items()):
            holders[halves(key)[0]].append(person)
        return [people for people in holders.values() if len(people) > 1]

    @cached_property
    def overseers(self) -> dict[str, str]:
        """The listed people whose key opens every class, with their title."""
        admin_halves = {halves(key)[0] for key in self.admins.values()}
        titles = dict.fromkeys(self.admins, "admin")
        for person, key in self.hierarchy.people.items():
            if halves(key)[1] == self.manifest.authority_key:
                titles[person] = "authority"
            elif halves(key)[0] in admin_halves:
                titles[person] = "admin"
        return titles

    @cached_property
    def former_writers(self) -> dict[str, set[str]]:
        """For each signed class, who cannot write now, but could in an epoch that it accepts."""
        return {
            name: {each.name for each in record.writers if each.last >= (record.floor or 1)}
            for name, record in self.records.items()
        }

    def _can_forge(self, person: str, name: str, left: int) -> bool:
        record = self.records[name]
        if left <= record.began(record.floor or 1):
            return False
        is_writer = person.removesuffix(old_key_of("")) in self.former_writers[name]
        return is_writer or not record.is_fully_signed

    def signing(self, name: str) -> str | None:
        record = self.records[name]
        return "signed" if record.is_fully_signed else "partly signed" if record.signed else None

    @cached_property
    def departed(self) -> list[Departure]:
        """The most exposed first, then the latest."""
        by_class, gap = departures(self.manifest)
        lost: dict[str, dict[str, int]] = defaultdict(dict)
        for name in self.classes:
            for person, number in by_class.get(name, {}).items():
                lost[person][name] = number
        if gap:
            lost[UNKNOWN] = dict.fromkeys(self.classes, gap)
        entries, counted = {entry.number: entry for entry in self.history}, self.count.classes
        found = [
            Departure(
                person,
                entries[max(classes.values())],
                list(classes),
                {
                    name: counted[name].exposed_to[person]
                    for name in classes
                    if name in counted and person in counted[name].exposed_to
                },
                [name for name in classes if name not in counted or counted[name].unverified],
                [name for name, number in classes.items() if self._can_forge(person, name, number)],
            )
            for person, classes in sorted(lost.items())
        ]
        return sorted(found, key=lambda each: (-sum(each.exposed.values()), -each.last.number))
