"""Endings, and whether a manifest carries them.

An *ending* is a line by which a key or a person lost a right. A manifest *carries* one if its
history holds that line, or holds a recovery that names it. A recovery renews every key.
"""

from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ..keys import events
from ..keys.lines import Line
from ..keys.manifest import Manifest
from .ledger import Ledger, Role, Step
from .pin import Pin
from .rights import Kind, Right, Rights

ID_DIGITS = 32
_TAKING = (
    *events.CLOSING,
    events.RemovePerson,
    events.ReplaceKey,
    events.RemoveDevice,
    events.Withdraw,
    events.Carry,
)
_RECOVERING = (events.Recover, events.Restore)


def is_ending(line: Line) -> bool:
    return bool(line.lost) or any(
        isinstance(event, _TAKING) or (isinstance(event, events.EndDate) and event.time)
        for event in line.events
    )


def last_ending(manifest: Manifest) -> Line | None:
    """The newest ending in a manifest's history.

    A manifest that carries it carries all earlier ones too, so a pickle needs to name only this
    one.
    """
    return next(filter(is_ending, manifest.newest_lines()), None)


def lines_since(manifest: Manifest, number: int) -> list[Line]:
    """The lines after manifest `number`, oldest first, without parsing the older history."""
    return list(takewhile(lambda line: line.number > number, manifest.newest_lines()))[::-1]


_named: WeakKeyDictionary[Manifest, dict[str, int]] = WeakKeyDictionary()


def named_in(manifest: Manifest) -> dict[str, int]:
    """Map the id of each line that a manifest holds or carries to the first line that does so."""
    if manifest not in _named:
        named: dict[str, int] = {}
        for line in manifest.lines:
            carried = (event.ending for event in line.events if isinstance(event, events.Carry))
            for each in (line.id, *carried):
                named.setdefault(each, line.number)
        _named[manifest] = named
    return _named[manifest]


def overruled_in(manifest: Manifest, since_charter: int) -> dict[str, int]:
    """Map the id of each overruled ending to the number of the line that overrules it.

    Only an authority may overrule. Lines from before the first charter have no signature of their
    own, so an admin could add one. They therefore count only if `since_charter` is 0, which means
    that the ending was itself seen before any charter.
    """
    found = {}
    for index, line in enumerate(manifest.lines):
        if named := [each.ending for each in line.events if isinstance(each, events.Overrule)]:
            signer = Ledger.of(manifest).signers[index]
            if (signer and signer.role is Role.AUTHORITY) or not (line.charter or since_charter):
                found.update(dict.fromkeys(named, line.number))
    return found


def carries_unproved(manifest: Manifest, ending: Pin) -> bool:
    """Whether a manifest carries an ending of which only a pin is left, as release 1.1 kept them.

    A pin does not say what was ended. So a recovery that skipped its number is accepted if it ends
    something at that number or later, or if it names that very manifest as given up.
    """
    if ending.led_to(manifest) or ending.digest[:ID_DIGITS] in named_in(manifest):
        return True
    last = last_ending(manifest) if ending.is_skipped_by(manifest) else None
    return last is not None and last.number >= ending.number


class Comparison(NamedTuple):
    """Which of a proof's endings a manifest carries."""

    missing: list[Step]
    """The proof's endings that the manifest does not carry."""
    carried_at: dict[str, int]
    """For the id of each carried ending, the number of the manifest's line that carries it."""
    overruled: set[str]
    is_complete: bool
    """Whether the manifest's own history records every ending, so that it can replace the proof."""


def compare(proof: Manifest, manifest: Manifest) -> Comparison:
    overruled = overruled_in(manifest, proof.charter.number)
    named = overruled | named_in(manifest)
    missing, carried_at, is_complete = [], {}, True
    unnamed: _UnnamedRecovery | None = None
    for step in Ledger.of(proof).steps:
        if not is_ending(step.line):
            continue
        if (line_id := step.line.id) in named:
            carried_at[line_id] = named[line_id]
            continue
        unnamed = unnamed or _UnnamedRecovery(proof, manifest)
        if number := unnamed.made_again(step):
            carried_at[line_id] = number
        elif number := unnamed.merged(step):
            carried_at[line_id], is_complete = number, False
        else:
            missing.append(step)
    return Comparison(missing, carried_at, set(overruled), is_complete and not missing)


class _UnnamedRecovery:
    """Decides whether a recovery carries an ending that it does not name.

    Recoveries by releases 1.0 and 1.1 named no endings, and no recovery can name one of which it
    had no proof. But every recovery renews all keys, so it carries an ending if it took the same
    rights away again.
    """

    def __init__(self, proof: Manifest, manifest: Manifest) -> None:
        self._theirs, self._ours = Rights(proof), Rights(manifest)
        shared = named_in(proof)
        self._steps: list[Step] = []
        """The manifest's lines, from its first recovery since the two parted."""
        for step in self._ours.ledger.steps:
            is_recovery = any(isinstance(each, _RECOVERING) for each in step.line.events)
            if self._steps or (is_recovery and step.line.id not in shared):
                self._steps.append(step)
        self._ended_at = {
            self._comparable(right): step.line.number
            for step in reversed(self._steps)
            for right in self._ours.ended_by(step)
        }

    def _comparable(self, right: Right) -> tuple[object, ...]:
        return right.kind, right.person, right.key, *self._ours.names_in(right)

    def _is_out_of_force(self, rights: Iterable[Right]) -> bool:
        return all(
            self._comparable(each) in self._ended_at or not self._ours.still_grants(each)
            for each in rights
        )

    def made_again(self, ending: Step) -> int:
        """The number of the line that ended the same rights, as `recover --remove` does, or 0."""
        rights = self._theirs.ended_by(ending) if self._steps else []
        numbers = [self._ended_at.get(self._comparable(each), 0) for each in rights]
        # A dismissed admin has the master, which only a dismissal here too is sure to renew.
        is_master_out = any(
            r.kind is Kind.ADMIN and not n for r, n in zip(rights, numbers, strict=True)
        )
        is_carried = any(numbers) and not is_master_out and self._is_out_of_force(rights)
        return max(numbers) if is_carried else 0

    def merged(self, ending: Step) -> int:
        """The number of a 1.1 recovery that merged the ending's branch and kept it, or 0."""
        for line in (step.line for step in self._steps):
            is_named = any(isinstance(e, events.Carry | events.Overrule) for e in line.events)
            merges = [] if is_named else [e for e in line.events if isinstance(e, events.Merge)]
            if any(self._may_hold(each, ending) for each in merges):
                left = map(self._theirs.not_given_back, self._theirs.ended_by(ending))
                return line.number if self._is_out_of_force(filter(None, left)) else 0
        return 0

    def _may_hold(self, merge: events.Merge, ending: Step) -> bool:
        proof = self._theirs.manifest
        if merge.number > proof.number:
            return True  # the branch went on past what this machine saw
        is_ancestor = merge.number > 0 and proof.digest_of(merge.number).hex() == merge.digest
        return is_ancestor and ending.line.number <= merge.number
