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

    @property
    def is_revoked(self) -> bool:
        return is_revoked(self.key)

    def within(self, classes: Collection[str]) -> Self:
        return self._replace(classes=[name for name in self.classes if name in classes])

    def roles(self, manifest: Manifest) -> dict[str, object]:
        """The JSON fields for those features that the vault uses."""
        return {"admin": self.is_admin} if manifest.charter.number else {}


def everyone(manifest: Manifest) -> list[Holder]:
    hierarchy, admins = manifest.hierarchy, manifest.charter.keys
    members = [
        Holder(person, key, sorted(hierarchy.classes_of[person]), admins.get(person) == key)
        for person, key in hierarchy.people.items()
    ]
    others = [
        Holder(p, key, [], True) for p, key in admins.items() if hierarchy.people.get(p) != key
    ]
    return sorted(members + others)


def table(holders: Collection[Holder]) -> Iterator[str]:
    width = max((len(each.person) for each in holders), default=0)
    for each in holders:
        marks = "(admin)" * each.is_admin + "(key revoked)" * each.is_revoked
        parts = f"{each.person:<{width}}", ", ".join(each.classes), marks
        yield "  ".join(filter(None, parts)) if any(parts[1:]) else f"{parts[0]}  (no class)"
