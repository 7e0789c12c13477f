"""Members and admins, as `who` and `member list` show them."""

from collections.abc import Collection, Iterator
from typing import NamedTuple, Self

from ..identity.revoked import is_revoked
from ..keys.manifest import Manifest


class Holder(NamedTuple):
    """One key. A person who is a member with one key and an admin with another is two."""

    person: str
    key: str
    classes: list[str]
    is_admin: bool
    reads: Collection[str] = ()
    """Those of their classes in which they are a read-only member."""

    @property
    def is_revoked(self) -> bool:
        return is_revoked(self.key)

    def within(self, classes: Collection[str]) -> Self:
        return self._replace(classes=[name for name in self.classes if name in classes])

    def roles(self, manifest: Manifest) -> dict[str, object]:
        """The JSON fields for those features that the vault uses."""
        roles: dict[str, object] = {"admin": self.is_admin} if manifest.charter.number else {}
        if "signed" in manifest.features:
            reads = [name for name in self.classes if name in self.reads]
            roles["read_only"] = bool(reads) and reads == self.classes and not self.is_admin
            roles["read_only_in"] = reads
        return roles


def everyone(manifest: Manifest) -> list[Holder]:
    hierarchy, admins = manifest.hierarchy, manifest.charter.keys
    reads: dict[str, list[str]] = {}
    for name, people in hierarchy.readers.items():
        for person in people:
            reads.setdefault(person, []).append(name)
    members = [
        Holder(
            person,
            key,
            sorted(hierarchy.classes_of[person]),
            admins.get(person) == key,
            reads.get(person, ()),
        )
        for person, key in hierarchy.people.items()
    ]
    others = [
        Holder(p, key, [], True) for p, key in admins.items() if hierarchy.people.get(p) != key
    ]
    return sorted(members + others)


def table(holders: Collection[Holder]) -> Iterator[str]:
    width = max((len(each.person) for each in holders), default=0)
    for each in holders:
        classes = (name + " (read-only)" * (name in each.reads) for name in each.classes)
        marks = "(admin)" * each.is_admin + "(key revoked)" * each.is_revoked
        parts = f"{each.person:<{width}}", ", ".join(classes), marks
        yield "  ".join(filter(None, parts)) if any(parts[1:]) else f"{parts[0]}  (no class)"
