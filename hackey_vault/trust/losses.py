"""The rights that a command took away and that nobody has given back, which a policy must respect.

To lose a right twice one must have been given it in between. So a right counts as taken if its
latest loss was to a command, and it is not held now. A loss to a policy clears it.
Only a command invites someone or sets an end date, so what follows from those counts as its work.

A policy knows people and classes only by name. So each loss counts against the person's name as
well as their key, and a removed class's losses pass to any later class of the same name.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache

from ..keys import events
from ..keys.lines import Line
from ..keys.manifest import Manifest
from .ledger import KeyEnding, KnownClass, Ledger, Role, Step

Classes = frozenset[str]
_NO_CLASSES: Classes = frozenset()
_Losses = tuple[tuple[Classes, bool], ...]
"""Oldest first: the classes of each loss, and whether it was to a command."""


class TakenRights:
    """Wherever a method takes `who`, that is a person's name or a key. The two never look alike."""

    def __init__(self, manifest: Manifest) -> None:
        ledger = Ledger.of(manifest)
        self._present = present = manifest.hierarchy
        self._owners = {key: person for person, key in present.member_keys()}
        self._admin_keys = set(manifest.charter.keys.values())
        self._removed_class_names = _names_of_removed_classes(ledger.steps)
        # Each of these says, for a right, whether its latest loss was to a command.
        self._people: dict[str, bool] = {}
        self._classes: dict[str, bool] = {}
        self._links: dict[tuple[str, str], bool] = {}
        self._memberships: dict[tuple[str, str], bool] = {}
        self._reading: dict[str, list[tuple[Classes, bool]]] = defaultdict(list)
        self._writing: dict[str, list[tuple[str, bool]]] = defaultdict(list)
        """The classes in which each stopped being a writing member."""
        self._demoted_in: dict[str, set[str]] = defaultdict(set)
        self._readers: set[tuple[str, str]] = set()
        """The read-only memberships, as of the line that is being replayed."""
        self._end_dates: dict[tuple[str, str], int] = {}
        """By person and class, as of that line too, and under the names that it uses."""
        self._last_added: dict[str, int] = {}
        for step in ledger.steps:
            self._replay(step)
        self._endings: dict[str, list[KeyEnding]] = defaultdict(list)
        for ending in ledger.key_endings:
            self._endings[ending.keyholder.key].append(ending)
        # People with the same past and the same classes share one walk of the order.
        self._below = cache(lambda classes: frozenset(present.at_or_below(*classes)))
        self._still_lost = cache(self._find_still_lost)

    def _replay(self, step: Step) -> None:
        by_command = _is_by_command(step.line)
        names = {then: self._name_of(known) for then, known in step.classes.items()}
        bypassed = _links_replaced_by_a_new_class(step.line.events)

        def name_and_key(person: str) -> set[str]:
            return {person, step.keys.get(person, person)}

        for event in step.line.events:
            match event:
                case events.AddPerson(person):
                    self._last_added[person] = step.line.number
                case events.RemovePerson(person):
                    self._people[person] = by_command
                case events.RemoveClass(name):
                    self._classes[names[name]] = by_command
                case events.Link(parent, child):
                    self._links[names[parent], names[child]] = False
                case events.Unlink(parent, child):
                    is_taken = by_command and (parent, child) not in bypassed
                    self._links[names[parent], names[child]] = is_taken
                case events.EndDate(membership, time):
                    self._end_dates[membership.person, membership.theirs] = time
                case events.RenameClass(old, new):
                    dates = self._end_dates.items()
                    self._end_dates = {(p, new if c == old else c): t for (p, c), t in dates}
                case events.RemoveMember(person, name):
                    is_due = 0 < self._end_dates.pop((person, name), 0) <= step.line.time
                    for who in name_and_key(person):
                        self._memberships[who, names[name]] = by_command or is_due
                        if (person, names[name]) not in self._readers:
                            self._writing[who].append((names[name], by_command))
                    self._readers.discard((person, names[name]))
                case events.Demote(person, name) | events.JoinAsReader(person, name):
                    self._readers.add((person, names[name]))
                    for who in name_and_key(person):
                        if isinstance(event, events.Demote):
                            self._writing[who].append((names[name], by_command))
                        if by_command:  # to leave, and come back as a reader, is a demotion too
                            self._demoted_in[who].add(names[name])
                case events.Promote(person, name):
                    self._readers.discard((person, names[name]))
        for keyholders, classes in step.lost:
            loss = frozenset(map(self._name_of, classes)), by_command
            for key, person, _ in keyholders:
                self._reading[key].append(loss)
                self._reading[person].append(loss)

    def _name_of(self, known: KnownClass) -> str:
        return self._removed_class_names.get(known, known.name)

    # People and keys

    def is_person_removed(self, person: str) -> bool:
        return person not in self._present.people and self._people.get(person, False)

    def is_key_ended(self, key: str) -> bool:
        is_listed = key in self._owners or key in self._admin_keys
        return (
            not is_listed and key in self._endings and _is_by_command(self._endings[key][-1].line)
        )

    def is_key_replaced(self, key: str) -> bool:
        """Whether a key is ended and its owner went on with another, so that it may be stolen."""
        if not self.is_key_ended(key):
            return False
        (_, person, role), line, was_replaced = self._endings[key][-1]
        came_back = role is Role.MEMBER and self._last_added.get(person, 0) > line.number
        # An admin's or authority's key may stay a member's for a while after it was replaced.
        as_overseer = (e for e in self._endings[key] if e.keyholder.role is not Role.MEMBER)
        return was_replaced or came_back or any(each.was_replaced for each in as_overseer)

    # Classes and links

    def is_class_removed(self, name: str) -> bool:
        return name not in self._present.under and self._classes.get(name, False)

    def links(self) -> set[tuple[str, str]]:
        """The links that a command removed, each as its parent and its child."""
        return {link for link, by_command in self._links.items() if by_command}

    # Access

    def member_of(self, who: str) -> Classes:
        """The classes that someone is in now."""
        return frozenset(self._present.classes_of.get(self._owners.get(who, who), ()))

    def writing_member_of(self, who: str) -> Classes:
        person, readers = self._owners.get(who, who), self._present.readers
        return frozenset(c for c in self.member_of(who) if person not in readers.get(c, ()))

    def is_membership_removed(self, who: str, name: str) -> bool:
        return self._memberships.get((who, name), False) and name not in self.member_of(who)

    def unreadable(self, person: str, key: str) -> Classes:
        """The classes that someone must not come to open, under this name or with this key."""
        if key in self._admin_keys:  # who opens them all, whatever an earlier key of theirs lost
            return _NO_CLASSES
        by_name, by_key = (
            self._still_lost(tuple(self._reading.get(who, ())), self.member_of(who))
            for who in (person, key)
        )
        return by_name if by_key is by_name else by_name | by_key

    def unwritable(self, person: str, key: str) -> Classes:
        """The classes that someone must not come to write, though they may read them."""
        lost, classes = _NO_CLASSES, self._present.under
        for who in (person, key) if self._present.signed else ():
            losses = tuple(
                (self._below(frozenset([name])), by_command)
                for name, by_command in self._writing.get(who, ())
                if name in classes
            )
            if found := self._still_lost(losses, self.writing_member_of(who)):
                # Any other class was lost whole, and so is for `unreadable` to judge.
                demoted_in = self._demoted_in.get(who, set()) & classes.keys()
                lost |= found & self._below(self.member_of(who) | demoted_in)
        return lost

    def _find_still_lost(self, losses: _Losses, regained_through: Classes) -> Classes:
        lost = _NO_CLASSES
        for classes, by_command in losses:
            lost = lost | classes if by_command else lost - classes
        return lost and lost - self._below(regained_through)


def _is_by_command(line: Line) -> bool:
    return line.via == "command" or any(isinstance(each, events.Admit) for each in line.events)


def _names_of_removed_classes(steps: list[Step]) -> dict[KnownClass, str]:
    """The name that each removed class's name has turned into, through the renames of later ones.

    It is empty where another class was renamed onto it, as that class has a past of its own.
    """
    found: dict[KnownClass, str] = {}
    later_names: dict[str, str] = {}
    for step in reversed(steps):
        for event in reversed(step.line.events):
            match event:
                case events.RenameClass(old, new):
                    later_names[old], later_names[new] = later_names.get(new, new), ""
                case events.RemoveClass(name):
                    found[step.classes[name]] = later_names.get(name, name)
    return found


def _links_replaced_by_a_new_class(line: Iterable[events.Event]) -> set[tuple[str, str]]:
    """Putting a new class between two others drops their link, but takes nothing away."""
    added: set[str] = set()
    parents: dict[str, set[str]] = defaultdict(set)
    unlinked = []
    for event in line:
        match event:
            case events.AddClass(name):
                added.add(name)
            case events.Link(parent, child):
                parents[child].add(parent)
            case events.Unlink(parent, child):
                unlinked.append((parent, child))
    return {
        (parent, child)
        for parent, child in unlinked
        if any(parent in parents[middle] for middle in parents[child] & added)
    }
