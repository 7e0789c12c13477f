"""A recovery's plan: what to take from the other branches, and how to record that in its line.

The recovery builds on the survey's *base*, adds the endings of every other branch, and takes a
number above every lost one. It records no digest for a skipped or disputed number, so that a
machine with any pin accepts it. The judge then lets that machine write only if the recovery names
the endings that the machine remembers.
"""

from collections.abc import Collection, Iterable
from functools import cached_property

from ..identity.public_key import PublicKey
from ..keys import events
from ..keys.draft import Draft
from ..keys.manifest import Manifest
from .branches import Branch, take_endings
from .endings import ID_DIGITS, compare, is_ending, named_in
from .floors import UnmetFloor, unmet_floors
from .judge import is_past
from .ledger import Ledger, Step
from .rights import Kind, Right, Rights
from .survey import Position, Survey

_GRANTING = (
    events.AddClass, events.AddMember, events.AddDevice, events.AddAdmin, events.Link,
    events.Promote, events.RenameClass,
)  # fmt: skip


class RecoveryPlan:
    def __init__(self, survey: Survey, overrule: Collection[str] = ()) -> None:
        """`overrule` has the ids of the endings and floors that the authority sets aside."""
        self.survey, self.overruled, self._base = survey, overrule, survey.base

    @cached_property
    def _admins(self) -> set[bytes]:
        """The signing keys of the base's authority and admins, less those being removed."""
        keys = (
            key
            for name, key in self.survey.charter.keys.items()
            if name not in self.survey.request.remove
        )
        authority = {self._base.authority_key} if self._base else set()
        return authority | {PublicKey(key).signing_half for key in keys}

    @cached_property
    def _trusted(self) -> set[bytes]:
        """The keys in `_admins` that will still be signers after the recovery."""
        if self._base is None:
            return set()
        if self.survey.lost_charter:
            return {self._base.authority_key}
        dismissed = {
            right.key.signing_half
            for tip, steps in self._unmerged.items()
            for right in _rights(tip, self._to_carry(steps))
            if right.kind is Kind.ADMIN
        }
        return self._admins - dismissed

    @cached_property
    def _unmerged(self) -> dict[Manifest, list[Step]]:
        """The tip of each branch to merge, with its lines that end something the base lacks."""
        base, found = self._base, {}
        for tip in self.survey.tips if base else ():
            assert base is not None
            steps = [] if base.holds_history_of(tip) else self._lacking(tip, base)
            is_counted = tip.signer in self._admins or self._was_seen(tip)
            has_floors = is_counted and bool(unmet_floors(tip, base))
            is_in_the_way = tip.signer in self._admins and not is_past(tip, base)
            if any(is_ending(step.line) for step in steps) or has_floors or is_in_the_way:
                found[tip] = steps
        for proof in (
            self.survey.memory.proofs if base else ()
        ):  # a descendant may have lowered a floor
            assert base is not None
            if proof not in found and proof not in self.survey.tips and unmet_floors(proof, base):
                found[proof] = []
        return found

    def _was_seen(self, tip: Manifest) -> bool:
        return any(each.digest == tip.digest for each in self.survey.memory.proofs)

    def _lacking(self, tip: Manifest, base: Manifest) -> list[Step]:
        comparison, rights = compare(tip, base), Rights(tip)
        done = named_in(base).keys() | comparison.carried_at.keys() | comparison.overruled
        steps = [step for step in rights.ledger.steps if step.line.id not in done]
        steps = [step for step in steps if is_ending(step.line) or rights.ended_by(step)]
        if tip.signer in self._admins or self._was_seen(tip):
            return steps
        # A dismissed admin can plant anything in the store. What no machine saw counts only if
        # someone who is still trusted signed it.
        return [step for step in steps if tip.proven_signer(step.line) in self._admins]

    def _to_carry(self, steps: Iterable[Step]) -> list[Step]:
        return [s for s in steps if s.line.id not in self.overruled and s not in self._to_overrule]

    @cached_property
    def _to_overrule(self) -> list[Step]:
        """The endings that dismissed the present authority's key as an admin's.

        A recovery by that key cannot carry them, so it has to overrule them.
        """
        own = self._base.authority_key if self._base else b""
        return [
            step
            for tip, steps in self._unmerged.items()
            for step in steps
            if any(r.kind is Kind.ADMIN and r.key.signing_half == own for r in _rights(tip, [step]))
        ]

    @property
    def endings_not_taken(self) -> list[Step]:
        return [step for step in self._to_overrule if step.line.id not in self.overruled]

    @property
    def passed_over(self) -> dict[Manifest, list[Step]]:
        """The endings in the store that only a dismissed admin vouches for, and no machine saw."""
        base, found = self._base, {}
        for tip in self.survey.tips if base else ():
            assert base is not None
            taken = self._unmerged.get(tip, ())
            if steps := [each for each in compare(tip, base).missing if each not in taken]:
                found[tip] = steps
        return found

    @property
    def grants_not_taken(self) -> list[events.Event]:
        """What the other branches gave, for an admin to give again."""
        held = named_in(self._base) if self._base else {}
        steps = (step for each in self.branches for step in Ledger.of(each.tip).steps)
        lines = (step.line for step in steps if step.line.id not in held)
        return [event for line in lines for event in line.events if isinstance(event, _GRANTING)]

    @cached_property
    def _floors(self) -> dict[Manifest, list[UnmetFloor]]:
        base = self._base
        return {tip: unmet_floors(tip, base) for tip in self._unmerged} if base else {}

    def _may_take(self, tip: Manifest, floor: UnmetFloor) -> bool:
        """Whether a trusted key set this floor.

        A floor can lock every file away, so none is taken on a dismissed admin's word.
        """
        signer = tip.proven_signer(floor.line) if floor.line and floor.line.charter else tip.signer
        is_trusted = tip.signer in self._trusted and signer in self._trusted
        return is_trusted and floor.id not in self.overruled

    @cached_property
    def branches(self) -> list[Branch]:
        """The branches to merge: each gives an ending or a floor, or may be some machine's pin."""
        found = []
        for tip, steps in self._unmerged.items():
            assert self._base is not None
            floors = [each for each in self._floors[tip] if self._may_take(tip, each)]
            is_in_the_way = tip.signer in self._admins and not is_past(tip, self._base)
            is_named = any(step not in self.endings_not_taken for step in steps)
            if is_named or floors or is_in_the_way:
                is_clean = tip.signers <= self._trusted
                found.append(Branch(tip, self._to_carry(steps), floors, is_clean))
        return found

    @property
    def floors_not_taken(self) -> list[UnmetFloor]:
        """The floors that the recovery leaves out. Machines that saw them still cannot write."""
        return [
            floor
            for tip, floors in self._floors.items()
            for floor in floors
            if self._was_seen(tip)
            and not (self._may_take(tip, floor) or floor.id in self.overruled)
        ]

    @property
    def open_questions(self) -> dict[str, Step | UnmetFloor]:
        """By id, each ending and floor that the base lacks, and so could be overruled."""
        floors = {each.id: each for floors in self._floors.values() for each in floors}
        return floors | {s.line.id: s for steps in self._unmerged.values() for s in steps}

    def edit(self, draft: Draft) -> list[events.Event]:
        """Make a draft of the base into the recovery. Return the events that open its line."""
        rights = take_endings(draft, self._base, self.branches) if self._base else []
        for floor in (floor for branch in self.branches for floor in branch.floors):
            draft.floors[floor.name] = max(floor.needed, draft.floors.get(floor.name, 0))
        for person in self.survey.request.remove:
            draft.admins.pop(person, None)
            if person in draft.people:
                draft.remove_member(person)
        if self.survey.lost_charter:
            draft.admins.clear()
        opening: list[events.Event] = []
        is_disputed = self.branches or self.survey.rivals or self.overruled
        if self.survey.lost or self.survey.lost_charter or is_disputed:
            opening.append(events.Recover(self.survey.last[1]))
        elif self.survey.is_restored:
            opening.append(events.Restore(self.survey.last[1]))
        opening += [events.Merge(b.tip.number, b.tip.digest.hex()) for b in self.branches]
        return [*opening, *self._naming(), *(right.restated() for right in rights)]

    def _naming(self) -> Iterable[events.Event]:
        """The events that name each ending which the recovery carries or overrules.

        If such a line carried other endings in its turn, those are named too.
        """
        overruled = list(self.overruled)
        carried: list[str] = []
        steps = (step for each in self._unmerged.values() for step in each)
        for line in (step.line for step in steps if step not in self.endings_not_taken):
            inner = [each.ending for each in line.events if isinstance(each, events.Carry)]
            (overruled if line.id in self.overruled else carried).extend([line.id, *inner])
        carried += [pin.digest[:ID_DIGITS] for pin in self.survey.uncarried_pins]
        carried += self.survey.charters_to_name()
        yield from map(events.Carry, dict.fromkeys(carried))
        yield from map(events.Overrule, dict.fromkeys(overruled))

    @cached_property
    def agreed(self) -> int:
        """How many manifests, from the first, are the same on every branch that a pin can be on."""
        base = self._base
        if base is None or any(pin.number <= base.number for pin in self.survey.lost_pins):
            return 1
        others = [b.tip for b in self.branches if b.tip in self.survey.ends]
        others = [each for each in others if self.survey.is_numbered_with_us(each.charter.number)]
        for number in range(2, base.number + 1):
            digest = base.digest_of(number)
            if any(each.number >= number and each.digest_of(number) != digest for each in others):
                return number - 1
        return base.number

    def in_the_way(self, base: Manifest) -> list[Position]:
        """The positions of the stored manifests that are not part of the recovered history."""

        def stays(charter: int, manifest: Manifest | None) -> bool:
            if not (manifest and manifest.is_of_the_line_of(base)):
                return False
            is_signpost = manifest.is_first and not charter
            return is_signpost or (manifest.led_to(base) and manifest.number <= self.agreed)

        stored = sorted(self.survey.evidence.stored.items(), key=lambda each: each[0])
        return [
            at for at, m in stored if self.survey.is_numbered_with_us(at[0]) and not stays(at[0], m)
        ]


def _rights(tip: Manifest, steps: Iterable[Step]) -> list[Right]:
    rights = Rights(tip)
    return [right for step in steps for right in rights.ended_by(step)]
