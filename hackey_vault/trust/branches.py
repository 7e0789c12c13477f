"""Repeat in a recovery what other branches of the history took away, but not what they granted.

The *base* is the manifest that the recovery builds on. In this module `ours` is always the base's
side, and `theirs` is the other branch's.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..identity.public_key import PublicKey
from ..keys import events
from ..keys.draft import Draft
from ..keys.end_dates import LAST_END
from ..keys.hierarchy import Hierarchy
from ..keys.invitations import request_name
from ..keys.manifest import Manifest
from .endings import named_in
from .floors import UnmetFloor
from .ledger import Ledger, Role, Step
from .rights import Kind, Right, Rights


class Branch(NamedTuple):
    tip: Manifest
    """The branch's newest manifest."""
    steps: Sequence[Step]
    """The branch's lines that end something, and that the base neither holds nor carries."""
    floors: Sequence[UnmetFloor]
    is_clean: bool
    """Whether everyone who could sign on the branch is still trusted.

    Only then is its roster believed when it gives an ended right back, or names the key that
    replaced an ended one.
    """


def take_endings(draft: Draft, base: Manifest, branches: Sequence[Branch]) -> list[Right]:
    """Remove from the draft each right that a branch ended, and return those rights.

    The recovery's line restates them, so that a later recovery can carry them in turn.
    """
    ours = Rights(base)
    ended = [(right, theirs, branch) for branch in branches for right, theirs in _ended(branch)]
    ended_keys = {right.key for right, _, _ in ended if right.kind in (Kind.KEY, Kind.DEVICE)}
    ended_keys |= {each.keyholder.key for each in ours.ledger.key_endings}

    # The order and the people first, since they decide what a membership reaches.
    for right, theirs, branch in ended:
        match right.kind, ours.names_in(right):
            case Kind.PERSON, _ if right.person in draft.people:
                draft.remove_member(right.person)
            case Kind.KEY, _:
                successor = theirs.hierarchy.people.get(right.person) if branch.is_clean else None
                successor = successor and branch.tip.with_kem_key(successor)
                if not _was_ended_here_too(right.person, ours, theirs):
                    _end_all_keys(
                        draft, right.person, None if successor in ended_keys else successor
                    )
                _end_key(draft, right, ours, ())
            case Kind.DEVICE, _:
                devices = theirs.hierarchy.devices_of(right.person) if branch.is_clean else ()
                _end_key(draft, right, ours, [each.key for each in devices])
            case Kind.ADMIN, _:
                _dismiss(draft, right.key)
            case Kind.LINK, [parent, child]:
                _cut_routes(draft, parent, child, ours, theirs)
            case Kind.UNSIGNED, [name]:
                draft.sign_class(name)
            case Kind.STAYING, [name] if draft.is_member(right.person, name):
                if right.time < (draft.end_date(right.person, name) or LAST_END):
                    draft.set_end_date(right.person, name, right.time)
    for branch in branches:
        _end_disputed_admissions(draft, ours.ledger, Ledger.of(branch.tip))
    order = draft.hierarchy()
    for right, theirs, _ in ended:
        if right.kind in (Kind.MEMBER, Kind.OPENS, Kind.WRITER):
            for person in sorted(ours.people_in(right).intersection(draft.people)):
                _end_memberships(draft, order, person, right, ours, theirs)
    return list(dict.fromkeys(right for right, _, _ in ended))


def _ended(branch: Branch) -> list[tuple[Right, Rights]]:
    theirs = Rights(branch.tip)
    rights = dict.fromkeys(right for step in branch.steps for right in theirs.ended_by(step))
    left = map(theirs.not_given_back, rights) if branch.is_clean else rights
    return [(right, theirs) for right in left if right]


def _was_ended_here_too(person: str, ours: Rights, theirs: Rights) -> bool:
    """Whether the base has also rekeyed or removed this person since it parted from the branch.

    If so, the keys that the base now lists for them were made after the loss, and can stay.
    """
    shared = named_in(theirs.manifest)
    return any(
        isinstance(event, events.RemovePerson | events.ReplaceKey) and event.person == person
        for ending in ours.ledger.key_endings
        if ending.keyholder.person == person and ending.line.id not in shared
        for event in ending.line.events
    )


def _end_all_keys(draft: Draft, person: str, successor: str | None) -> None:
    """Replace all of a person's keys with `successor`, or revoke them if it cannot be used."""
    if person not in draft.people or draft.people[person] == successor:
        return
    if successor and draft.hierarchy().owner_of(successor) in (None, person):
        draft.replace_key(person, successor)
    else:
        draft.revoke_key(person)


def _end_key(draft: Draft, right: Right, ours: Rights, staying: Collection[str]) -> None:
    """End a key wherever the base lists it as a member's.

    The devices that it invited go too, except those whose keys are in `staying`.
    """
    for key, person, role in ours.ledger.routes(right.key):
        devices = draft.devices_of(person) if role is Role.MEMBER else []
        for device in (each for each in devices if each.key == key):
            if person == right.person:
                keep = [each.name for each in devices if each.key in staying and each != device]
                draft.remove_device(person, device.name, keep)
            else:
                draft.remove_member(person)


def _end_disputed_admissions(draft: Draft, ours: Ledger, theirs: Ledger) -> None:
    """Remove the device that an invitation let in, if the other branch let in a different key.

    One of the two keys is a thief's, and nothing says which.
    """
    for invitation_id, admitted in ours.admissions.items():
        if theirs.admissions.get(invitation_id, admitted) != admitted:
            for device in draft.devices_of(admitted.person):
                if request_name(invitation_id, device.key) == admitted.request:
                    draft.remove_device(admitted.person, device.name)


def _dismiss(draft: Draft, ended: PublicKey) -> None:
    for person, key in list(draft.admins.items()):
        if PublicKey(key).decrypting_half == ended.decrypting_half:
            del draft.admins[person]


def _cut_routes(draft: Draft, parent: str, child: str, ours: Rights, theirs: Rights) -> None:
    """Unlink `child` from `parent`, and cut any longer route that only the base has."""
    order = draft.hierarchy()
    between = order.at_or_below(parent) & order.at_or_above(child)
    their_names = {name: theirs.name_of(ours.id_of(name)) for name in between}
    for lower in sorted(between):
        for upper in sorted(between.intersection(order.under[lower])):
            their_parents = theirs.hierarchy.under.get(their_names[lower] or "", ())
            if (upper, lower) == (parent, child) or their_names[upper] not in their_parents:
                draft.unlink(upper, lower)


def _end_memberships(
    draft: Draft, order: Hierarchy, person: str, right: Right, ours: Rights, theirs: Rights
) -> None:
    """End or demote each of a person's memberships that would give them the ended right.

    The base may have given them another route to the same classes, so that must end too.
    """
    named = set(ours.names_in(right))
    for name in order.classes_of[person]:
        if not draft.is_member(person, name):
            continue
        if right.kind is Kind.MEMBER:
            if name in named:
                draft.remove_member(person, name)
        elif right.kind is Kind.OPENS:
            if named & order.at_or_below(name):
                draft.remove_member(person, name)
        elif person not in order.readers.get(name, ()) and (
            name in named or _unwritable(right, ours, theirs) & order.at_or_below(name)
        ):
            draft.remove_member(person, name)
            # Where the base has no signatures to hold a reader to, they are out.
            if all(ours.manifest.record(each).is_fully_signed for each in order.at_or_below(name)):
                draft.add_member(person, name, read_only=True)


def _unwritable(right: Right, ours: Rights, theirs: Rights) -> set[str]:
    """The classes at or below a demotion that the branch still bars the person from writing.

    They are returned under the base's names.
    """
    hierarchy = theirs.hierarchy
    reached = hierarchy.at_or_below(*theirs.names_in(right))
    reached.difference_update(*map(hierarchy.may_write, theirs.people_in(right)))
    return {name for each in reached if (name := ours.name_of(theirs.id_of(each)))}
