"""Keys that are not one person's alone, so that removing that person ends less than it seems."""

from collections import defaultdict
from collections.abc import Mapping

from ..errors import UsageError
from ..identity.keys import PUBLIC_PREFIX, halves
from .hierarchy import Hierarchy
from .history import FORMER_AUTHORITY, KEY_ENDED, Access, old_key_of, some
from .manifest import Manifest
from .rotation import Rotation

_OLD_KEY = old_key_of("")
_EXCHANGE_TEXT = len(PUBLIC_PREFIX) + 51  # 255 bits: quicker than decoding each key of a roster


def refuse_shared_halves(
    old: Manifest, new: Hierarchy, overseers: Mapping[str, str], appointed: Mapping[str, str]
) -> None:
    """A new key is refused if just one of its halves is someone's, or once was."""
    present = set(old.hierarchy.people.values())
    fresh = [each for each in (*new.people.items(), *appointed.items()) if each[1] not in present]
    if not fresh:
        return
    events = (event for entry in old.history() for event in entry.events)
    ending = (*KEY_ENDED, "remove admin")
    former = [(event.subject, event.detail) for event in events if event.action in ending]
    former += [(FORMER_AUTHORITY, key) for key in old.charter.former]
    settled = [each for each in overseers.items() if each not in fresh]
    owners: dict[bytes, tuple[str, str]] = {}
    for pair in (*fresh, *former, *old.hierarchy.people.items(), *settled):
        owners.update(dict.fromkeys(halves(pair[1]), pair))
    for person, key in fresh:
        for owner, other in (owners[half] for half in halves(key)):
            if other != key:
                raise UsageError(
                    f"the public key given for {person} is in part a key of {owner}, and so was "
                    "not made by `hackey keygen`; ask for one that was"
                )


def keep_to_the_truth(
    rotation: Rotation, old: Hierarchy, new: Hierarchy, authority: str, admins: Mapping[str, str]
) -> None:
    """Take out of `rotation.lost` what the same key opens still, and say so in its notes."""
    if not rotation.lost:
        return
    everything = {halves(key)[0]: _as_admin(name) for name, key in admins.items()}
    everything[halves(authority)[0]] = "with the key of the authority"
    holders = defaultdict(list)
    for person, key in new.people.items():
        holders[key[:_EXCHANGE_TEXT]].append(person)
    lost = []
    for people, classes in rotation.lost:
        shut_out = []
        for name in people:
            key = old.people[name.removesuffix(_OLD_KEY)]
            others = [person for person in holders[key[:_EXCHANGE_TEXT]] if person != name]
            if how := everything.get(halves(key)[0]):
                rotation.notes.append(f"{name} still opens every class, {how}")
            elif name in admins:  # who has a second key for that
                rotation.notes.append(f"{name} still opens every class, {_as_admin(name)}")
                lost.append(Access([old_key_of(name)], classes))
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


def _as_admin(name: str) -> str:
    return f"as an admin; the authority ends that with `hackey admin remove {name}`"
