"""The partial order of classes, and who belongs to each."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

from .. import limits
from ..errors import IntegrityError, UsageError, suggest
from ..identity.names import normal_name
from ..identity.revoked import is_revoked

T = TypeVar("T")
Edges = Mapping[str, Collection[str]]
FIRST_DEVICE = "main"


class Device(NamedTuple):
    name: str
    key: str
    invited_by: str = ""
    """The name of the device that invited it. It is empty if an admin added it."""


def known_name(text: str, kind: str, known: Collection[str]) -> str:
    name = normal_name(text, kind)
    if name not in known:
        raise UsageError(
            f"there is no {kind} named {name!r}{suggest(name, known)}; `hackey tree` lists them"
        )
    return name


def reachable(starts: Iterable[T], edges: Mapping[T, Collection[T]]) -> set[T]:
    """Return `starts` and everything that `edges` lead to from them."""
    seen = set(starts)
    pending = list(seen)
    while pending:
        for other in edges[pending.pop()]:
            if other not in seen:
                seen.add(other)
                pending.append(other)
    return seen


@dataclass(frozen=True)
class Hierarchy:
    under: Edges = field(default_factory=dict)
    """Every class, with the classes directly above it."""
    members: Edges = field(default_factory=dict)
    """Every class, with its members in the order of its carriers."""
    people: Mapping[str, str] = field(default_factory=dict)
    """Every person, with their public key."""
    signed: frozenset[str] = frozenset()
    """The classes whose files must be signed by a writer."""
    readers: Edges = field(default_factory=dict)
    """For each class that has any, those of its members who may only read."""
    devices: Mapping[str, Sequence[Sequence[str]]] = field(default_factory=dict)
    """The stored device list of each person with more than `main`. Read it with `devices_of`."""
    until: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    """For each class that has any, the times at which memberships are due to end."""

    def overdue(self, now: float) -> list[tuple[str, str]]:
        """Each person and class whose membership is past its end date, the longest past first."""
        ends = ((end, who, name) for name, own in self.until.items() for who, end in own.items())
        return [(who, name) for end, who, name in sorted(ends) if end <= now]

    def devices_of(self, person: str) -> list[Device]:
        """A person's devices. The first one has the key that `people` lists."""
        if person not in self.devices:
            return [Device(FIRST_DEVICE, self.people[person])] if person in self.people else []
        try:
            first, *others = (Device(*map(str, each)) for each in self.devices[person])
        except (TypeError, ValueError):
            raise IntegrityError("the manifest is signed but malformed") from None
        return [first._replace(key=self.people[person]), *others]

    def member_keys(self, people: Iterable[str] | None = None) -> Iterator[tuple[str, str]]:
        """Yield `(person, key)` for each device of these people, or of everyone."""
        for person in self.people if people is None else people:
            if person in self.devices:
                yield from ((person, each.key) for each in self.devices_of(person))
            else:
                yield person, self.people[person]

    def owner_of(self, key: str) -> str | None:
        for person, own in self.people.items():
            if own == key:
                return person
        # Opening a vault asks this, so the devices are searched as they are, without decoding.
        likely = (p for p, stored in self.devices.items() if any(key in each for each in stored))
        return next((person for person, own in self.member_keys(likely) if own == key), None)

    def has_key(self, person: str) -> bool:
        return person in self.people and not is_revoked(self.people[person])

    @cached_property
    def over(self) -> Edges:
        """Every class, with the classes directly below it."""
        return _invert(self.under, self.under)

    @cached_property
    def classes_of(self) -> Edges:
        """Every person, with the classes they are a member of."""
        return _invert(self.members, self.people)

    def at_or_above(self, *classes: str) -> set[str]:
        return reachable(classes, self.under)

    def at_or_below(self, *classes: str) -> set[str]:
        return reachable(classes, self.over)

    def held_by(self, person: str) -> frozenset[str]:
        """The classes that someone is a member of, and has a key for."""
        return frozenset(self.classes_of[person] if self.has_key(person) else ())

    def opened_by(self, person: str) -> set[str]:
        return self.at_or_below(*self.held_by(person))

    def may_write(self, person: str) -> set[str]:
        held = self.held_by(person)
        return self.at_or_below(
            *(name for name in held if person not in self.readers.get(name, ()))
        )

    def writers(self, class_name: str) -> set[str]:
        """The members of a class or of one above, other than those who may only read."""
        people: set[str] = set()
        for name in self.at_or_above(class_name):
            people |= set(self.members[name]).difference(self.readers.get(name, ()))
        return people

    def check(self) -> None:
        """Refuse a cycle, a key that two people share, and anything past the limits."""
        for what, count, limit in (
            ("classes", len(self.under), limits.CLASSES),
            ("people", len(self.people), limits.PEOPLE),
            ("levels", self._depth(), limits.DEPTH),
        ):
            if count > limit:
                raise UsageError(
                    f"{count:,} {what} is past the limit of {limit:,}; split the vault"
                )
        owners: dict[str, str] = {}
        for person, key in self.member_keys():
            if owners.setdefault(key, person) != person:
                raise UsageError(
                    f"{person} and {owners[key]} would have the same public key; "
                    "each person makes their own with `hackey keygen`"
                )

    def _depth(self) -> int:
        waiting = {name: len(parents) for name, parents in self.under.items()}
        level = [name for name, count in waiting.items() if not count]
        depth = 0
        while level:
            depth += 1
            children = [child for name in level for child in self.over[name]]
            level = []
            for child in children:
                waiting[child] -= 1
                if not waiting[child]:
                    level.append(child)
        if stuck := {name for name, count in waiting.items() if count}:
            raise UsageError(f"classes cannot form a cycle: {self._cycle(stuck)}; drop one link")
        return depth

    def _cycle(self, stuck: set[str]) -> str:
        """Each stuck class has a stuck parent, so walking upwards must come round."""
        trail: dict[str, int] = {}
        name = min(stuck)
        while name not in trail:
            trail[name] = len(trail)
            name = min(stuck.intersection(self.under[name]))
        return " over ".join([name, *reversed(list(trail)[trail[name] :])])


def _invert(edges: Edges, targets: Iterable[str]) -> Edges:
    inverse: dict[str, list[str]] = {name: [] for name in targets}
    for name, others in edges.items():
        for other in others:
            inverse[other].append(name)
    return inverse
