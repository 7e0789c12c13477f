"""The rights that a line took away, in terms that hold on any branch of the history.

Branches can give one class different names, so a right names a class by a *reference*: its id,
or if it was removed by a release that did not record that, the line that added it.
"""

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from ..identity.public_key import PublicKey
from ..keys import events
from ..keys.end_dates import LAST_END
from ..keys.manifest import Manifest
from .ledger import KnownClass, Ledger, Role, Step


class Kind(Enum):
    PERSON = "person"
    """To be in the vault."""
    KEY = "key"
    """For this key to be a member's, and with it any device that its person had by then."""
    DEVICE = "device"
    """For this key to be a member's, and with it any device that it brought in."""
    ADMIN = "admin"
    MEMBER = "member"
    """To be a member of the class."""
    WRITER = "writer"
    """To write the class as its member."""
    OPENS = "opens"
    """To open each of the classes, through whichever membership."""
    STAYING = "staying"
    """To be a member of the class past a time, which is stored as the last item of `classes`."""
    LINK = "link"
    """For the first class to be above the second."""
    UNSIGNED = "unsigned"
    """For the class to accept files that no writer signed."""
    EPOCHS = "epochs"
    """For the class to accept the files of its earlier epochs."""


class Right(NamedTuple):
    kind: Kind
    person: str = ""
    key: PublicKey = PublicKey()
    classes: tuple[str, ...] = ()

    @property
    def time(self) -> int:
        """The end date of a `Kind.STAYING` right. If an admin wrote nonsense, it ends nothing."""
        last = "".join(self.classes[-1:])
        return min(int(last), LAST_END) if last.isdecimal() and len(last) < 12 else LAST_END

    def restated(self) -> events.StillEnded:
        return events.StillEnded(self.kind.value, " ".join((self.person, self.key, *self.classes)))


class Rights:
    """The rights of one manifest: which it grants, and which each of its lines ended."""

    def __init__(self, manifest: Manifest) -> None:
        self.manifest, self.ledger = manifest, Ledger.of(manifest)
        self.hierarchy = manifest.hierarchy
        self._ids = {name: class_id.hex() for class_id, name in manifest.names_by_id.items()}
        self._names = {known.birth: name for name, known in self.ledger.classes.items()}
        self._names |= {class_id: name for name, class_id in self._ids.items()}

    def reference(self, known: KnownClass) -> str:
        class_id = known.removed_id if known.is_removed else self._ids.get(known.name)
        return class_id or known.birth

    def id_of(self, name: str) -> str:
        return self._ids.get(name, "")

    def name_of(self, reference: str) -> str | None:
        """What this manifest calls a class, if it has it."""
        return self._names.get(reference)

    def names_in(self, right: Right) -> list[str]:
        return [name for name in map(self.name_of, right.classes) if name]

    def people_in(self, right: Right) -> set[str]:
        """Whom a right concerns here: its person, and whoever has its key under another name."""
        routes = self.ledger.routes(right.key) if right.key else []
        people = {each.person for each in routes if each.role is Role.MEMBER}
        return people | {right.person}.intersection(self.hierarchy.people)

    def ended_by(self, step: Step) -> list[Right]:
        return list(dict.fromkeys(self._ended_by(step)))

    def _ended_by(self, step: Step) -> Iterator[Right]:
        def of_member(kind: Kind, person: str, name: str) -> Right:
            key = step.keys.get(person, PublicKey())
            return Right(kind, person, key, (self.reference(step.classes[name]),))

        def of_classes(kind: Kind, *names: str) -> Right:
            return Right(kind, classes=tuple(self.reference(step.classes[n]) for n in names))

        leavers = set()
        for event in step.line.events:
            match event:
                case events.RemovePerson(person, key):
                    yield from (Right(Kind.PERSON, person), Right(Kind.KEY, person, key))
                case events.ReplaceKey(person, key):
                    yield Right(Kind.KEY, person, key)
                case events.RemoveDevice(device, key):
                    yield Right(Kind.DEVICE, device.person, key)
                case events.Withdraw(person) if person not in step.keys:
                    yield Right(Kind.PERSON, person)  # another branch may have admitted them
                case events.EndDate(membership, time) if 0 < time < LAST_END:
                    right = of_member(Kind.STAYING, membership.person, membership.theirs)
                    yield right._replace(classes=(*right.classes, str(time)))
                case events.RemoveAdmin(person, key):
                    yield Right(Kind.ADMIN, person, key)
                case events.RemoveMember(person, name):
                    leavers.add(person)
                    yield from (of_member(k, person, name) for k in (Kind.MEMBER, Kind.WRITER))
                case events.Demote(person, name):
                    yield of_member(Kind.WRITER, person, name)
                case events.Unlink(parent, child) if not step.classes[parent].is_removed:
                    # Putting a class between two others drops their link, but takes nothing away.
                    link = of_classes(Kind.LINK, parent, child)
                    if step.line.lost or not self.still_grants(link):
                        yield link
                case events.SignClass(name):
                    yield of_classes(Kind.UNSIGNED, name)
                case events.Retire(name, _):
                    yield of_classes(Kind.EPOCHS, name)
                case events.StillEnded(kind, whose) if kind in _KINDS and " " in whose:
                    person, key_text, *classes = whose.split(" ")
                    yield Right(Kind(kind), person, PublicKey(key_text), tuple(classes))
        for keyholders, lost in step.lost:
            for key, person, role in keyholders:
                if person in leavers and role is Role.MEMBER:
                    yield Right(Kind.OPENS, person, key, tuple(map(self.reference, lost)))

    def still_grants(self, right: Right) -> bool:
        """Whether this manifest grants a right, or any part of it."""
        hierarchy, names = self.hierarchy, self.names_in(right)
        match right.kind:
            case Kind.PERSON:
                return right.person in hierarchy.people
            case Kind.KEY | Kind.DEVICE | Kind.ADMIN:
                role = Role.ADMIN if right.kind is Kind.ADMIN else Role.MEMBER
                return any(each.role is role for each in self.ledger.routes(right.key))
            case Kind.LINK:
                return len(names) == 2 and names[0] in hierarchy.at_or_above(names[1])
            case Kind.UNSIGNED:
                return not hierarchy.signed.issuperset(names)
            case Kind.STAYING:
                members = (name for name in names if right.person in hierarchy.members[name])
                ends = (
                    hierarchy.until.get(name, {}).get(right.person, LAST_END) for name in members
                )
                return any(end > right.time for end in ends)
            case Kind.EPOCHS:
                return False  # floors are judged by their numbers
        reach = {
            Kind.MEMBER: lambda person: hierarchy.classes_of[person],
            Kind.WRITER: hierarchy.may_write,
            Kind.OPENS: hierarchy.opened_by,
        }[right.kind]
        return any(name in reach(person) for person in self.people_in(right) for name in names)

    def not_given_back(self, right: Right) -> Right | None:
        """The part of an ended right that this manifest has not granted again, or None."""
        if right.kind is not Kind.OPENS:
            return None if self.still_grants(right) else right
        opened = set[str]().union(*map(self.hierarchy.opened_by, self.people_in(right)))
        classes = tuple(each for each in right.classes if self.name_of(each) not in opened)
        return right._replace(classes=classes) if classes else None


_KINDS = {kind.value for kind in Kind}
