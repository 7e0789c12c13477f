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
            elif action == "remove member" and subject not in final.members.get(detail, ()):
                draft.remove_member(subject, ours.get(detail, detail))
            elif action == "unlink" and not (
                detail in final.under and subject in final.at_or_above(detail)
            ):
                draft.unlink(ours.get(subject, subject), ours.get(detail, detail))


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
