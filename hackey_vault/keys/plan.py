"""Turn a draft into a plan of all that its manifest must change and record."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..errors import UsageError
from ..identity.keys import halves
from ..identity.public_key import PublicKey
from ..identity.revoked import is_revoked
from ..words import some
from . import events
from .charter import Admin, Charter
from .draft import Draft
from .encapsulations import encapsulate
from .hierarchy import Hierarchy
from .lines import FORMER_AUTHORITY, Access, Holder, Loss
from .manifest import FEATURES_OF_NEW_VAULTS, Manifest
from .other_routes import keep_to_the_truth
from .rotation import Rotation, plan_rotation
from .writers import plan_writers


class Plan(NamedTuple):
    old: Manifest
    """The present manifest, with any renamed classes under their new names."""
    hierarchy: Hierarchy
    rotation: Rotation
    admins: Mapping[str, str]
    authority: str
    """The authority's public key after the change."""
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
        return [
            each.person for each in self.rotation.events if isinstance(each, events.RemoveAdmin)
        ]

    @property
    def claimant(self) -> str | None:
        """The admin who becomes the authority."""
        return next((e.person for e in self.rotation.events if isinstance(e, events.Claim)), None)


def plan_change(old: Manifest, draft: Draft, signer: str, *, new_charter: bool = False) -> Plan:
    """`signer` is the public key of whoever will sign it."""
    old, hierarchy = old.renamed(draft.base), draft.finish()
    authority = signer if draft.is_claim else old.charter.authority or signer
    before, admins = old.charter.keys, draft.admins
    appointed = {name: key for name, key in admins.items() if before.get(name) != key}
    _refuse_misfits(appointed, admins, authority, hierarchy)

    records = {name: old.record(name) for name in draft.floors.keys() & old.hierarchy.under.keys()}
    raised = {n: f for n, f in draft.floors.items() if n not in records or f > records[n].floor}
    fresh = {name for name in raised.keys() & records.keys() if raised[name] > records[name].epoch}
    rotation = plan_rotation(draft.base, hierarchy, draft.rotated | fresh)
    rotation.events = [*draft.renames, *(_with_class_id(old, each) for each in rotation.events)]
    rotation.events += draft.recorded
    rotation.kem_keys = draft.kem_keys
    if old.is_post_quantum:
        _refuse_classical_keys(old, [*hierarchy.member_keys(), *admins.items()], draft.kem_keys)
    for name, floor in sorted(raised.items()):
        rotation.floors[name] = floor = (
            min(floor, records[name].epoch + 1) if name in records else 1
        )
        rotation.events.append(events.Retire(name, floor))
        rotation.features.add("floors")
    _plan_keeping(old, hierarchy, draft.keep, rotation)
    for name, checkpoint in sorted(draft.checkpoints.items()):
        rotation.checkpoints[name] = checkpoint
        rotation.events.append(events.RecordCheckpoint(name, checkpoint.digest))
        rotation.features.add("checkpoints")
    for feature in FEATURES_OF_NEW_VAULTS if draft.is_upgrade else ():
        if feature not in old.features:
            rotation.events.append(events.Upgrade(feature))
            rotation.features.add(feature)
    keep_to_the_truth(rotation, draft.base, hierarchy, authority, admins)

    is_charter = new_charter or draft.is_claim or admins != before
    if is_charter:
        _compare_admins(old, hierarchy, admins, authority, rotation)
        rotation.new_secret = set(hierarchy.under)
        rotation.new_key = set(hierarchy.under)
        rotation.features.add("admins")
    plan_writers(old, hierarchy, authority, admins, rotation)
    return Plan(old, hierarchy, rotation, admins, authority, is_charter, draft.is_claim)


def _plan_keeping(
    old: Manifest, new: Hierarchy, wanted: Mapping[str, int], rotation: Rotation
) -> None:
    for_new_classes = wanted.get("", old.keep)
    wanted = dict.fromkeys(new.under.keys() - old.hierarchy.under.keys(), for_new_classes) | {
        name: seconds for name, seconds in wanted.items() if not name or name in new.under
    }
    for name, seconds in sorted(wanted.items()):
        if seconds != old.period_of(name):
            rotation.keep[name] = seconds
            rotation.events.append(events.KeepVersions(name, seconds))
            rotation.features.add("versions")
            if not seconds and name in old.hierarchy.under and old.record(name).checkpoint:
                rotation.notes.append(f"{name} loses its checkpoint, so a loss there is not seen")


def _with_class_id(old: Manifest, event: events.Event) -> events.Event:
    """Add a class's id to its removal, so a recovery distrusts files that reappear under it."""
    if isinstance(event, events.RemoveClass):
        return events.RemoveClass(event.name, old.record(event.name).id.hex())
    return event


def _refuse_classical_keys(
    old: Manifest, listed: Iterable[tuple[str, str]], kem_keys: Mapping[str, bytes]
) -> None:
    """Refuse a new key with no ML-KEM part, since one such key would expose all of its classes."""
    known = {key for _, key in old.hierarchy.member_keys()} | set(old.charter.keys.values())
    for person, key in listed:
        if key in known or is_revoked(key):
            continue
        if key not in kem_keys:
            raise UsageError(
                f"this vault is post-quantum, and the key given for {person} is not; ask for the "
                "long one that `hackey key show --post-quantum` prints, or use "
                "`hackey member invite`"
            )
        encapsulate(key, kem_keys[key])  # to see that it is valid


def _refuse_misfits(
    appointed: Mapping[str, str], admins: Mapping[str, str], authority: str, hierarchy: Hierarchy
) -> None:
    """Refuse an admin's key that is someone else's too, so that each signature names one person."""
    for name, key in appointed.items():
        if key == authority:
            raise UsageError(f"the key given for {name} is the authority's own; use another")
        for other, others_key in (*admins.items(), *hierarchy.member_keys()):
            if others_key == key and other != name:
                raise UsageError(f"the key given for {name} is that of {other}; appoint {other}")


def _compare_admins(
    old: Manifest, new: Hierarchy, admins: Mapping[str, str], authority: str, rotation: Rotation
) -> None:
    before, ended = old.charter.keys, {}
    for name, key in before.items():
        if key == authority:
            rotation.events.append(events.Claim(name, PublicKey(old.charter.authority)))
            ended[Holder(FORMER_AUTHORITY)] = old.charter.authority
        elif admins.get(name) != key:
            rotation.events.append(events.RemoveAdmin(name, PublicKey(key)))
            ended[Holder(name, is_old_key=name in admins)] = key
    for name, key in admins.items():
        if before.get(name) != key:
            rotation.events.append(events.AddAdmin(name, PublicKey(key)))
            if gained := sorted(new.under.keys() - old.hierarchy.opened_by(name)):
                rotation.gained.append(Access([name], gained))
    for holder, key in ended.items():
        if key in admins.values():  # appointed again, under another name
            continue
        members = [person for person, own in new.member_keys() if halves(own)[0] == halves(key)[0]]
        if kept := set().union(*map(new.opened_by, members)):
            rotation.notes.append(
                f"{holder} still opens {some(sorted(kept))}, as the member {some(members)}; "
                f"`hackey member remove {members[0]}` ends that"
            )
        if lost := sorted(old.hierarchy.under.keys() - kept):
            others = [each for each in rotation.lost if each.holders != [holder]]
            rotation.lost = [*others, Loss([holder], lost)]
