"""The events that a line of history can hold, one type for each.

An event is stored as `[action, subject, detail]`. The fields of each type are its subject and its
detail, in that order. A class is named as it was called once its line had been made.
"""

from collections.abc import Iterable, Sequence
from time import gmtime, strftime
from typing import Any, ClassVar, dataclass_transform

from ..identity.public_key import PublicKey
from ..words import count, period
from .end_dates import LAST_END

_BY_ACTION: dict[str, type["Event"]] = {}


@dataclass_transform(frozen_default=True)
class Event:
    """The base of all events. It does a frozen dataclass's work, at a tenth of its import time."""

    action: ClassVar[str]
    _fields: ClassVar[dict[str, Any]]
    _is_text: ClassVar[bool]
    """Whether its fields are stored as they are. Decoding the many such events needs no check."""

    def __init_subclass__(cls, action: str = "") -> None:
        cls.action, cls._fields = action, cls.__annotations__
        cls._is_text = all(each is str for each in cls._fields.values())
        setattr(cls, "__match_args__", tuple(cls._fields))  # noqa: B010 (mypy bars assigning it)
        if action:
            _BY_ACTION[action] = cls

    def __init__(self, *values: object) -> None:
        vars(self).update(zip(self._fields, values, strict=True))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}{tuple(vars(self).values())}"

    def __str__(self) -> str:
        wording = _WORDING.get(type(self))
        return wording.format(**vars(self)) if wording else " ".join(self.encode()).strip()

    def encode(self) -> list[str]:
        return [self.action, *map(str, vars(self).values()), "", ""][:3]

    @staticmethod
    def decode(stored: Sequence[object]) -> "Event":
        """Raises ValueError unless it is three strings."""
        action, subject, detail = stored
        if not (isinstance(action, str) and isinstance(subject, str) and isinstance(detail, str)):
            raise ValueError("an event is three strings")
        if kind := _BY_ACTION.get(action):
            if kind._is_text and not "".join((subject, detail)[len(kind._fields) :]):
                return kind(*(subject, detail)[: len(kind._fields)])
            parts = zip(kind._fields.values(), (subject, detail), strict=False)
            event = kind(*(field_type(part) for field_type, part in parts))
            if event.encode() == [action, subject, detail]:
                return event
        return Unknown(action, subject, detail)


class Unknown(Event):
    """An event of a later release. It is carried forward and shown, and decides nothing."""

    stored_action: str
    subject: str
    detail: str

    def encode(self) -> list[str]:
        return [self.stored_action, self.subject, self.detail]


class Init(Event, action="init"):
    pass


# Classes


class AddClass(Event, action="add class"):
    name: str


class RemoveClass(Event, action="remove class"):
    name: str
    class_id: str
    """In hex. Releases 1.0 and 1.1 left it empty."""


class RenameClass(Event, action="rename class"):
    old: str
    new: str


class Link(Event, action="link"):
    parent: str
    child: str


class Unlink(Event, action="unlink"):
    parent: str
    child: str


class Rotate(Event, action="rotate"):
    name: str


class Retire(Event, action="retire"):
    name: str
    floor: int


class SignClass(Event, action="sign class"):
    name: str


class FewerWriters(Event, action="fewer writers"):
    """A signed class lost a writer, in a line by which nobody lost a class."""

    name: str


class RecordCheckpoint(Event, action="checkpoint"):
    name: str
    digest: str
    """Empty in the line that announces a class's first checkpoint."""

    def __str__(self) -> str:
        if not self.digest:
            return f"began the first checkpoint of {self.name}"
        return f"recorded checkpoint {self.digest:.16} of {self.name}"


class AcceptLoss(Event, action="accept"):
    """An admin accepted a checkpoint's findings. The history is public, so it names no path."""

    name: str
    findings: int

    def __str__(self) -> str:
        return f"accepted {count(self.findings, 'finding')} of loss or rollback in {self.name}"


class KeepVersions(Event, action="keep"):
    name: str
    """Empty for the classes that are added later."""
    seconds: int
    """0 turns keeping off."""

    def __str__(self) -> str:
        kept = f"versions for {period(self.seconds)}" if self.seconds else "no new versions"
        return f"{self.name or 'any new class'} keeps {kept}"


# People


class AddPerson(Event, action="add person"):
    person: str


class RemovePerson(Event, action="remove person"):
    person: str
    key: PublicKey


class ReplaceKey(Event, action="replace key"):
    person: str
    key: PublicKey
    """The key that ended."""


class RevokeKey(Event, action="revoke key"):
    """Follows a `ReplaceKey` whose new key is one that nobody holds."""

    person: str


class AddMember(Event, action="add member"):
    person: str
    name: str


class RemoveMember(Event, action="remove member"):
    person: str
    name: str


class JoinAsReader(Event, action="read only"):
    """Follows the `AddMember` of a person who joins as a read-only member."""

    person: str
    name: str


class Demote(Event, action="demote"):
    person: str
    name: str


class Promote(Event, action="promote"):
    person: str
    name: str


class OfAPerson(str):
    """`PERSON/DEVICE` or `PERSON/CLASS`, for an event that must fit two names in one field."""

    __slots__ = ()

    @property
    def person(self) -> str:
        return self.partition("/")[0]

    @property
    def theirs(self) -> str:
        return self.partition("/")[2]


class AddDevice(Event, action="add device"):
    device: OfAPerson
    key: PublicKey

    @property
    def person(self) -> str:
        return self.device.person


class RemoveDevice(Event, action="remove device"):
    device: OfAPerson
    key: PublicKey

    @property
    def person(self) -> str:
        return self.device.person


class EndDate(Event, action="until"):
    membership: OfAPerson
    time: int
    """Seconds since 1970, or 0 if the date is dropped."""

    def __str__(self) -> str:
        person, name = self.membership.person, self.membership.theirs
        if not 0 < self.time < LAST_END:
            return f"{person} is in {name} with no end date"
        return f"{person} is in {name} until {strftime('%Y-%m-%d %H:%M UTC', gmtime(self.time))}"


class Admit(Event, action="admit"):
    person: str
    request: str
    """The ids of the invitation, which can never be used again, and of the key, joined by "-"."""


class Invite(Event, action="invite"):
    """Records an invitation, so the store cannot hide it from an admin who would withdraw it."""

    person: str


class Withdraw(Event, action="withdraw"):
    """Ends the open invitations for a person."""

    person: str


# Admins and the authority


class AddAdmin(Event, action="add admin"):
    person: str
    key: PublicKey


class RemoveAdmin(Event, action="remove admin"):
    person: str
    key: PublicKey


class Claim(Event, action="claim"):
    person: str
    """The admin who became the authority."""
    key: PublicKey
    """The key of the authority that they replaced."""


class Upgrade(Event, action="upgrade"):
    feature: str


# Moving to another store


class MoveOut(Event, action="move out"):
    """The line of a notice, which closes the old store."""


class MoveIn(Event, action="move in"):
    """The line of the first manifest in the new store."""


class CancelMove(Event, action="cancel move"):
    pass


# Recovery


class Recover(Event, action="recover"):
    """Manifests were given up, and nobody knows whom they had let in."""

    last: int


class Restore(Event, action="restore"):
    """A manifest came back from a machine's copy, and nothing was given up."""

    number: int


class Merge(Event, action="merge"):
    """Names the newest manifest of another branch, whose endings a recovery took."""

    number: int
    digest: str


class TakeIn(Event, action="take in"):
    """Follows the `AddClass` by which a recovery gave a class to stored files that had none."""

    name: str


class Carry(Event, action="carry"):
    """Names an ending of another branch. The line that holds this also renews every key."""

    ending: str


class Overrule(Event, action="overrule"):
    """The authority sets an ending of another branch aside, with any floor that it made."""

    ending: str


class StillEnded(Event, action="still ended"):
    """A right that a carried ending took, restated so that a later recovery can take it too."""

    kind: str
    whose: str


CLOSING = (Retire, RemoveAdmin, Claim, SignClass, Demote, FewerWriters)
"""The events that take a right away, even if nobody loses a class by them."""

_WORDING: dict[type[Event], str] = {
    Init: "created the vault",
    Recover: "recovered from damaged manifest {last}",
    Restore: "recovered manifest {number} from a copy",
    Merge: "kept the removals of manifest {number} of another branch",
    TakeIn: "took in the files of a lost class as {name}",
    Carry: "carried ending {ending:.8} of another branch",
    Overrule: "overruled ending {ending:.8} of another branch",
    AddClass: "added class {name}",
    RemoveClass: "removed class {name}",
    RenameClass: "renamed class {old} to {new}",
    Link: "put {child} under {parent}",
    Unlink: "took {child} from under {parent}",
    AddPerson: "registered {person}",
    RemovePerson: "removed {person} from the vault",
    ReplaceKey: "replaced the key of {person}",
    RevokeKey: "left {person} with no key until they have a new one",
    AddMember: "added {person} to {name}",
    RemoveMember: "removed {person} from {name}",
    Rotate: "rotated {name}",
    Retire: "retired the epochs of {name} before {floor}",
    SignClass: "made {name} a signed class",
    JoinAsReader: "{person} may only read {name}",
    Demote: "made {person} read-only in {name}",
    Promote: "let {person} write {name}",
    FewerWriters: "{name} has fewer writers",
    AddDevice: "added device {device.theirs} of {device.person}",
    RemoveDevice: "removed device {device.theirs} of {device.person}",
    Invite: "invited {person}",
    Admit: "admitted the request of {person}",
    Withdraw: "withdrew the invitation of {person}",
    AddAdmin: "made {person} an admin",
    RemoveAdmin: "removed admin {person}",
    Claim: "{person} became the authority",
    Upgrade: "turned on {feature}",
    MoveOut: "closed the vault's store, to move it",
    MoveIn: "opened the vault in its new store",
    CancelMove: "gave up the move",
}


class Described(str):
    """An event in words, for a report. Our own code asks `event`, and never reads the words."""

    event: Event


def describe(event: Event) -> Described:
    words = Described(event)
    words.event = event
    return words


def events_in(changes: Iterable[str]) -> list[Event]:
    return [each.event for each in changes if isinstance(each, Described)]


def described(events: Iterable[Event]) -> list[str]:
    """In words, without `StillEnded`, which repeats another line for a later recovery's sake."""
    told = [each for each in events if not isinstance(each, StillEnded)]
    if any(isinstance(each, Merge | Overrule) for each in told):  # then nothing need be damaged
        return ["recovered from a fork" if isinstance(e, Recover) else describe(e) for e in told]
    return list(map(describe, told))
