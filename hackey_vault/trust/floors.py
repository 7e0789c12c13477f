"""Whether a manifest meets the floors of another.

A floor shuts out whoever had left before its epoch began. Each branch numbers its epochs
independently, so a floor's number means the same on two branches only if they share that epoch. In
this module `theirs` is the proof's side, and `ours` is that of the manifest being judged.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..errors import IntegrityError
from ..keys import events
from ..keys.lines import Line
from ..keys.manifest import Manifest
from ..keys.record import ClassRecord
from .endings import ID_DIGITS, Comparison, compare, is_ending
from .ledger import Ledger
from .rights import Kind, Rights


class UnmetFloor(NamedTuple):
    name: str
    """The class's name in the manifest that is being judged."""
    needed: int
    """The floor that this manifest would need. It is past the present epoch if none is safe."""
    id: str
    """The id by which an authority can overrule the floor."""
    line: Line | None
    """The line that set the floor. A dishonest admin can raise a floor without adding one."""


def unmet_floors(
    proof: Manifest, manifest: Manifest, comparison: Comparison | None = None
) -> list[UnmetFloor]:
    """The proof's floors that a manifest does not meet.

    A class that the manifest lacks meets any floor, since it accepts no file.
    """
    unmet = []
    is_ancestor = proof.led_to(manifest)
    for class_id, rules in proof.rules_by_id.items():
        name = manifest.names_by_id.get(class_id)
        if name is None or (is_ancestor and manifest.rules_by_id.get(class_id) == rules):
            continue
        try:
            theirs, ours = proof.record(proof.names_by_id[class_id]), manifest.record(name)
        except IntegrityError:
            continue  # an admin signed nonsense, under which no file is accepted
        is_shared = _shares_epoch(theirs, ours)
        if is_shared and _with_signing(theirs.floor, theirs, ours) <= ours.floor:
            continue
        comparison = comparison or compare(proof, manifest)
        line = _line_that_set(proof, proof.names_by_id[class_id], theirs.floor)
        needed = theirs.floor if is_shared else _first_safe_epoch(proof, line, ours, comparison)
        needed = _with_signing(needed, theirs, ours)
        floor_id = line.id if line else proof.digest.hex()[:ID_DIGITS]
        if needed > ours.floor and floor_id not in comparison.overruled:
            unmet.append(UnmetFloor(name, needed, floor_id, line))
    if comparison and comparison.missing:
        unmet += _of_removed_classes(proof, manifest, comparison)
    return unmet


def _shares_epoch(theirs: ClassRecord, ours: ClassRecord) -> bool:
    """Whether both records have the floor's epoch, judged by the secret wrapped as it began."""
    if theirs.floor <= 1:
        return True
    before = theirs.floor - 1
    return theirs.floor <= ours.epoch and ours.past_epoch(before) == theirs.past_epoch(before)


def _with_signing(floor: int, theirs: ClassRecord, ours: ClassRecord) -> int:
    """Raise a floor to our first signed epoch, if the proof had the class fully signed."""
    return max(floor, ours.signed or ours.epoch + 1) if theirs.is_fully_signed else floor


def _line_that_set(proof: Manifest, name: str, floor: int) -> Line | None:
    ledger = Ledger.of(proof)
    for step in reversed(ledger.steps):
        for event in step.line.events:
            if (
                isinstance(event, events.Retire)
                and step.classes[event.name] is ledger.classes[name]
            ):
                return step.line if event.floor == floor else None
    return None


def _first_safe_epoch(
    proof: Manifest, line: Line | None, ours: ClassRecord, comparison: Comparison
) -> int:
    """Our first epoch that began after we had carried every ending up to the floor's line."""
    last = line.number if line else proof.number
    endings = (each.id for each in proof.lines if each.number <= last and is_ending(each))
    carried_at = [comparison.carried_at.get(each) for each in endings]
    if None in carried_at:
        return ours.epoch + 1
    since = max(filter(None, carried_at), default=0)
    safe = (epoch for epoch in range(1, ours.epoch + 1) if ours.began(epoch) >= since)
    return next(safe, ours.epoch + 1)


def _of_removed_classes(
    proof: Manifest, manifest: Manifest, comparison: Comparison
) -> Iterator[UnmetFloor]:
    """The unmet floors of classes that the proof's branch retired, and later removed.

    The proof has no record of such a class to compare epochs with, so no epoch counts as safe.
    """
    theirs, ours = Rights(proof), Rights(manifest)
    for step in comparison.missing:
        for right in theirs.ended_by(step):
            if right.kind is Kind.EPOCHS and not theirs.names_in(right):
                for name in ours.names_in(right):
                    yield UnmetFloor(name, manifest.record(name).epoch + 1, step.line.id, step.line)
