"""From a draft to all that its manifest must do and say."""

from collections.abc import Mapping
from typing import NamedTuple

from ..errors import UsageError
from ..identity.keys import halves
from .charter import Admin, Charter
from .draft import Draft
from .hierarchy import Hierarchy
from .history import FORMER_AUTHORITY, Access, Event, old_key_of, some
from .manifest import Manifest
from .rotation import Rotation, plan_rotation
from .twins import keep_to_the_truth, refuse_shared_halves
from .writers import plan_writers


class Plan(NamedTuple):
    old: Manifest
    """With its classes under their new names."""
    hierarchy: Hierarchy
    rotation: Rotation
    admins: Mapping[str, str]
    is_charter: bool
    is_claim: bool

    def charter(self, earlier: list[str], first: int) -> Charter:
        """A draft of the charter that follows these digests."""
        old, number = self.old.charter, len(earlier) + 1
        admins = {
            name: old.admins[name] if old.keys.get(name) == key else Admin(key, number)
            for name, key in self.admins.items()
        }
        former = [*old.former, *[old.authority] * self.is_claim]
        return Charter(number, former=former, admins=admins, earlier=earlier, first=first)

    @property
    def dismissed(self) -> list[str]:
        """The admins whose key ends."""
        return [event.subject for event in self.rotation.events if event.action == "remove admin"]


def plan_change(old: Manifest, draft: Draft, signer: str, *, new_charter: bool = False) -> Plan:
    """`signer` is the public key of whoever will sign it."""
    old, hierarchy = old.renamed(draft.base), draft.finish()
    authority = signer if draft.is_claim else old.charter.authority or signer
    before, admins = old.charter.keys, draft.admins
    appointed = {name: key for name, key in admins.items() if before.get(name) != key}
    _refuse_misfits(appointed, admins, authority, hierarchy)
    refuse_shared_halves(old, hierarchy, {"the authority": authority, **admins}, appointed)

    raised = {name: f for name, f in draft.floors.items() if f > old.record(name).floor}
    fresh = {name for name, floor in raised.items() if floor > old.record(name).epoch}
    rotation = plan_rotation(draft.base, hierarchy, draft.rotated | fresh)
    rotation.events[:0] = draft.renames
    for name, floor in sorted(raised.items()):
        rotation.floors[name] = floor = min(floor, old.record(name).epoch + 1)
        rotation.events.append(Event("retire", name, str(floor)))
        rotation.features.add("floors")
    keep_to_the_truth(rotation, draft.base, hierarchy, authority, admins)

    is_charter = new_charter or draft.is_claim or admins != before
    if is_charter:
        _compare_admins(old, hierarchy, admins, authority, rotation)
        rotation.new_secret = set(hierarchy.under)
        rotation.new_key = set(hierarchy.under)
        rotation.features.add("admins")
    plan_writers(old, hierarchy, authority, admins, rotation)
    return Plan(old, hierarchy, rotation, admins, is_charter, draft.is_claim)


def _refuse_misfits(
    appointed: Mapping[str, str], admins: Mapping[str, str], authority: str, hierarchy: Hierarchy
) -> None:
    """Each signature must lead to one name."""
    for name, key in appointed.items():
        if key == authority:
            raise UsageError(f"the key given for {name} is the authority's own; use another")
        for other, others_key in (*admins.items(), *hierarchy.people.items()):
            if others_key == key and other != name:
                raise UsageError(f"the key given for {name} is that of {other}; appoint {other}")


def _compare_admins(
    old: Manifest, new: Hierarchy, admins: Mapping[str, str], authority: str, rotation: Rotation
) -> None:
    before, ended = old.charter.keys, {}
    for name, key in before.items():
        if key == authority:
            rotation.events.append(Event("claim", name, old.charter.authority))
            ended[FORMER_AUTHORITY] = old.charter.authority
        elif admins.get(name) != key:
            rotation.events.append(Event("remove admin", name, key))
            ended[old_key_of(name) if name in admins else name] = key
    for name, key in admins.items():
        if before.get(name) != key:
            rotation.events.append(Event("add admin", name, key))
            if gained := sorted(new.under.keys() - old.hierarchy.opened_by(name)):
                rotation.gained.append(Access([name], gained))
    for name, key in ended.items():
        if key in admins.values():  # appointed again, under another name
            continue
        twins = [person for person, own in new.people.items() if halves(own)[0] == halves(key)[0]]
        if kept := set().union(*map(new.opened_by, twins)):
            rotation.notes.append(
                f"{name} still opens {some(sorted(kept))}, as the member {some(twins)}; "
                f"`hackey member remove {twins[0]}` ends that"
            )
        if lost := sorted(old.hierarchy.under.keys() - kept):
            others = [each for each in rotation.lost if each.people != [name]]
            rotation.lost = [*others, Access([name], lost)]
