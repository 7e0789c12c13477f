"""Carrying the removals of one branch of a vault's history over to another. Grants stay behind."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from ..errors import UsageError
from ..keys.draft import Draft
from ..keys.hierarchy import Hierarchy
from ..keys.history import KEY_ENDED, Entry, former_names, in_present_names
from ..keys.manifest import Manifest


def carry_removals(
    draft: Draft, base: Manifest, branch: Manifest, entries: Sequence[Entry]
) -> None:
    """Take from `draft` what `entries` took away, unless `branch` had given it back since."""
    final, ours = branch.hierarchy, _names_in(base, branch)
    for action, subject, detail in (e for entry in in_present_names(entries) for e in entry.events):
        with suppress(UsageError):  # the draft lacks it already
            if action in KEY_ENDED:
                _end_key(draft, final, subject, detail)
            elif action == "remove admin" and detail not in branch.charter.keys.values():
                draft.admins = {name: key for name, key in draft.admins.items() if key != detail}
            elif action == "retire" and (name := ours.get(subject, "")) in base.hierarchy.under:
                draft.floors[name] = _floor(base, name, branch, subject)
            elif action == "sign class":
                draft.sign_class(ours.get(subject, subject))
            elif action in ("demote", "read only") and subject in final.readers.get(detail, ()):
                _demote(draft, base, subject, ours.get(detail, detail))
            elif action == "remove member" and subject not in final.members.get(detail, ()):
                draft.remove_member(subject, ours.get(detail, detail))
            elif action == "unlink" and not (
                detail in final.under and subject in final.at_or_above(detail)
            ):
                draft.unlink(ours.get(subject, subject), ours.get(detail, detail))


def _demote(draft: Draft, base: Manifest, person: str, name: str) -> None:
    """Where the base has no signatures to hold a reader to, they are out."""
    draft.remove_member(person, name)
    if all(base.record(each).is_fully_signed for each in base.hierarchy.at_or_below(name)):
        draft.add_member(person, name, read_only=True)


def _floor(base: Manifest, name: str, branch: Manifest, its_name: str) -> int:
    """The branch's floor, if the two share that epoch. If not, a leaver may hold any of ours."""
    ours = base.record(name)
    if its_name not in branch.hierarchy.under or (theirs := branch.record(its_name)).id != ours.id:
        return 0
    began = theirs.began(theirs.floor)
    is_shared = began <= base.number and base.digest_of(began) == branch.digest_of(began)
    is_same = theirs.floor <= ours.epoch and ours.began(theirs.floor) == began
    return theirs.floor if is_shared and is_same else ours.epoch + 1


def _names_in(base: Manifest, branch: Manifest) -> Mapping[str, str]:
    """What `base` calls the classes of `branch`, since either may have renamed some."""
    by_id = {base.record(name).id: name for name in base.hierarchy.under}
    names = former_names(base.history()) | {name: name for name in base.hierarchy.under}
    for name in branch.hierarchy.under:
        names[name] = by_id.get(branch.record(name).id, names.get(name, name))
    return names


def _end_key(draft: Draft, final: Hierarchy, name: str, ended: str) -> None:
    successor = final.people.get(name)
    for person, key in list(draft.people.items()):
        if key == ended and key not in final.people.values():
            if person == name and successor and successor not in draft.people.values():
                draft.replace_key(person, successor)
            else:
                draft.remove_member(person)
        elif person == name and not successor:
            draft.remove_member(person)
