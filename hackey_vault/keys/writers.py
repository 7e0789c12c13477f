"""Who may sign the files of a signed class. Any change to that starts an epoch."""

from collections.abc import Mapping, Sequence
from functools import cache

from ..errors import UsageError
from ..identity.keys import halves
from ..words import some
from . import events
from .hierarchy import FIRST_DEVICE, Hierarchy
from .lines import AUTHORITY, FORMER_AUTHORITY
from .manifest import Manifest
from .record import ClassRecord, Writer
from .rotation import Rotation


def plan_writers(
    old: Manifest, new: Hierarchy, authority: str, admins: Mapping[str, str], rotation: Rotation
) -> None:
    signing_key = cache(lambda public_key: halves(public_key)[1].hex())
    everywhere = {signing_key(key): name for name, key in {AUTHORITY: authority, **admins}.items()}
    is_told = bool(rotation.lost) or any(isinstance(e, events.CLOSING) for e in rotation.events)
    for name in sorted(new.signed):
        members = {
            signing_key(key): person for person, key in new.member_keys(sorted(new.writers(name)))
        }
        writers = rotation.writers[name] = everywhere | members
        record = old.record(name) if name in old.hierarchy.under else None
        before = record.writers_in(record.epoch) if record else {}
        if writers != before:
            rotation.new_key.add(name)
        if before.keys() - writers.keys() and not is_told:
            rotation.events.append(events.FewerWriters(name))
        rotation.features |= {"floors", "signed"}
    for event in rotation.events:
        if isinstance(event, events.Demote | events.JoinAsReader):
            person, name = event.person, event.name
            below, key = sorted(new.at_or_below(name) & new.signed), signing_key(new.people[person])
            if kept := [
                each for each in below if person in admins or key in rotation.writers[each]
            ]:
                how = (
                    "as an admin"
                    if person in admins or key in everywhere
                    else "through another class"
                )
                rotation.notes.append(f"{person} still writes {some(kept)}, {how}")
    require_signed_for_readers(old, new)


def require_signed_for_readers(old: Manifest, new: Hierarchy) -> None:
    """Refuse a read-only member of an unsigned class, where a key that reads can also write."""

    def is_fully_signed(name: str) -> bool:
        return (
            old.record(name).is_fully_signed if name in old.hierarchy.under else name in new.signed
        )

    for name, readers in sorted(new.readers.items()):
        if lacking := sorted(each for each in new.at_or_below(name) if not is_fully_signed(each)):
            cures = (
                f"run `hackey class sign {each}`" if each in old.hierarchy.under
                else f"add {each} with --signed"
                for each in lacking
            )  # fmt: skip
            raise UsageError(
                f"{some(sorted(readers))} may only read {name} and all below it, but could write "
                f"what is not fully signed: {some(lacking)}; first {some(cures)}"
            )


def next_writers(
    old: ClassRecord, epoch: int, writers: Mapping[str, str], hierarchy: Hierarchy
) -> Sequence[Writer]:
    """A class's list of writers, updated for a new epoch in which `writers` may write."""
    listed, staying = [], set()
    for each in old.writers:
        if each.last:
            listed.append(each)
        elif writers.get(each.key) == each.name:
            listed.append(each)
            staying.add(each.key)
        else:
            is_former = each.name == AUTHORITY and each.key not in writers
            listed.append(
                each._replace(name=FORMER_AUTHORITY if is_former else each.name, last=epoch - 1)
            )
    for key, name in writers.items():
        if key not in staying:
            devices = hierarchy.devices_of(name) if name in hierarchy.devices else ()
            named = (
                d.name for d in devices if d.name != FIRST_DEVICE and halves(d.key)[1].hex() == key
            )
            listed.append(Writer(name, key, epoch, device=next(named, "")))
    return listed
