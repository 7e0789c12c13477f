"""Access that a change seems to end, but that the same key keeps by another route."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from ..identity.public_key import PublicKey
from ..words import some
from .hierarchy import Hierarchy
from .lines import Holder, Loss
from .rotation import Rotation


def keep_to_the_truth(
    rotation: Rotation, old: Hierarchy, new: Hierarchy, authority: str, admins: Mapping[str, str]
) -> None:
    """Drop from `rotation.lost` each class that the key still opens by another route.

    A note in the rotation says so, lest an admin believe that the key is shut out.
    """
    if not rotation.lost:
        return
    everything = {PublicKey(key).decrypting_half: _as_admin(name) for name, key in admins.items()}
    everything[PublicKey(authority).decrypting_half] = "with the key of the authority"
    owners = defaultdict(list)
    for person, key in new.member_keys():
        owners[PublicKey(key).decrypting_half].append(person)
    lost = []
    for holders, classes in rotation.lost:
        shut_out = []
        for holder in holders:
            half = _key_that_lost(holder, old, new, everything)
            others = [person for person in owners[half] if Holder(person) != holder]
            if how := everything.get(half):
                rotation.notes.append(f"{holder} still opens every class, {how}")
            elif holder.person in admins and not holder.is_old_key:  # with a second key
                rotation.notes.append(
                    f"{holder} still opens every class, {_as_admin(holder.person)}"
                )
                lost.append(Loss([Holder(holder.person, is_old_key=True)], classes))
            elif kept := set().union(*map(new.opened_by, others)).intersection(classes):
                rotation.notes.append(
                    f"{holder} still opens {some(sorted(kept))}, with the key of {some(others)}"
                )
                if rest := [each for each in classes if each not in kept]:
                    lost.append(Loss([holder], rest))
            else:
                shut_out.append(holder)
        if shut_out:
            lost.append(Loss(shut_out, classes))
    rotation.lost = lost


def _key_that_lost(
    holder: Holder, old: Hierarchy, new: Hierarchy, overseers: Collection[str]
) -> str:
    """The decrypting half of a holder's key, preferring one that is not also an admin's."""
    keys = [key for _, key in old.member_keys([holder.person])]
    if holder.is_old_key and holder.person in new.people:
        staying = {key for _, key in new.member_keys([holder.person])}
        keys = [key for key in keys if key not in staying] or keys
    return min((PublicKey(key).decrypting_half for key in keys), key=overseers.__contains__)


def _as_admin(name: str) -> str:
    return f"as an admin; the authority ends that with `hackey admin remove {name}`"
