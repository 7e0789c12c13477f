"""Carrying the removals of one branch of a vault's history over to another. Grants stay behind."""

from collections.abc import Iterable
from contextlib import suppress

from ..errors import UsageError
from ..keys.draft import Draft
from ..keys.hierarchy import Hierarchy
from ..keys.history import KEY_ENDED, Entry
from ..keys.manifest import Manifest


def carry_removals(draft: Draft, branch: Manifest, entries: Iterable[Entry]) -> None:
    """Take from `draft` what `entries` took away, unless `branch` had given it back since."""
    final = branch.hierarchy
    for action, subject, detail in (event for entry in entries for event in entry.events):
        with suppress(UsageError):  # the draft lacks it already
            if action in KEY_ENDED:
                _end_key(draft, final, subject, detail)
            elif action == "remove member" and subject not in final.members.get(detail, ()):
                draft.remove_member(subject, detail)
            elif action == "unlink" and not (
                detail in final.under and subject in final.at_or_above(detail)
            ):
                draft.unlink(subject, detail)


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
