"""Keys that are not one person's alone, so that removing that person ends less than it seems."""

from collections import defaultdict
from collections.abc import Mapping

from ..errors import UsageError
from ..identity.keys import PUBLIC_PREFIX, halves
from .hierarchy import Hierarchy
from .history import KEY_ENDED, Access, old_key_of, some
from .manifest import Manifest
from .rotation import Rotation

_OLD_KEY = old_key_of("")
_EXCHANGE_TEXT = len(PUBLIC_PREFIX) + 51  # 255 bits: quicker than decoding each key of a roster


def refuse_shared_halves(old: Manifest, new: Hierarchy, overseers: Mapping[str, str]) -> None:
    """A new key is refused if just one of its halves is someone's, or once was."""
    present = set(old.hierarchy.people.values())
    fresh = {person: key for person, key in new.people.items() if key not in present}
    if not fresh:
        return
    events = (event for entry in old.history() for event in entry.events)
    former = [(event.subject, event.detail) for event in events if event.action in KEY_ENDED]
    owners: dict[bytes, tuple[str, str]] = {}
    for pair in (*fresh.items(), *former, *old.hierarchy.people.items(), *overseers.items()):
        owners.update(dict.fromkeys(halves(pair[1]), pair))
    for person, key in fresh.items():
        for owner, other in (owners[half] for half in halves(key)):
            if other != key:
                raise UsageError(
                    f"the public key given for {person} is in part a key of {owner}, and so was "
                    "not made by `hackey keygen`; ask for one that was"
                )


def keep_to_the_truth(
    rotation: Rotation, old: Hierarchy, new: Hierarchy, overseers: Mapping[str, str]
) -> None:
    """Take out of `rotation.lost` what the same key opens still, and say so in its notes.

    `overseers` are the public keys that open every class, by their holders' titles.
    """
    if not rotation.lost:
        return
    everything = {halves(key)[0]: title for title, key in overseers.items()}
    holders = defaultdict(list)
    for person, key in new.people.items():
        holders[key[:_EXCHANGE_TEXT]].append(person)
    lost = []
    for people, classes in rotation.lost:
        shut_out = []
        for name in people:
            key = old.people[name.removesuffix(_OLD_KEY)]
            others = [person for person in holders[key[:_EXCHANGE_TEXT]] if person != name]
            if title := everything.get(halves(key)[0]):
                rotation.notes.append(f"{name} still opens every class, with the key of {title}")
            elif kept := set().union(*map(new.opened_by, others)).intersection(classes):
                rotation.notes.append(
                    f"{name} still opens {some(sorted(kept))}, with the key of {some(others)}"
                )
                if rest := [each for each in classes if each not in kept]:
                    lost.append(Access([name], rest))
            else:
                shut_out.append(name)
        if shut_out:
            lost.append(Access(shut_out, classes))
    rotation.lost = lost
