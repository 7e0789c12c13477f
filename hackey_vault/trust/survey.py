"""What is known of a vault's past: the manifest to carry on from, and what was lost.

A manifest is *proved* if it is intact, of this vault and authority, and in the store or in a
machine's memory. An *end* is a proved one on which no other was built. A pin shows only that a
manifest was seen.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from ..identity.trust import Trust
from ..keys import events
from ..keys.charter import GIVEN_UP, NEVER_USED, Charter
from ..keys.draft import Draft
from ..keys.manifest import Manifest
from .endings import ID_DIGITS, carries_unproved, named_in
from .judge import Memory, judge
from .ledger import Ledger, Role
from .pin import Pin

# Each skipped number costs every later manifest 32 bytes, and storage can plant any number.
MOST_SKIPPED = 1000

Position = tuple[int, int]
"""A charter's number, and a manifest's."""


class Evidence(NamedTuple):
    authority: str
    """The fingerprint of the authority to go by."""
    vault_id: bytes
    memory: Memory
    """This machine's memory, with the proofs that other machines exported."""
    stored: Mapping[Position, Manifest | None]
    """Each manifest in the store, whoever signed it, or None if it is damaged."""
    charter_numbers: Sequence[int] = ()
    """The numbers of the charters that have a file in the store, intact or not."""
    firsts: Sequence[Manifest] = ()
    """Manifests that the store keeps for having started a charter."""


class Request(NamedTuple):
    after: Position = (0, 0)
    """The highest numbers that some other machine is known to have seen."""
    remove: Collection[str] = ()
    """The members and admins to leave out."""


class Survey:
    def __init__(
        self, evidence: Evidence, request: Request, is_sound: Callable[[Manifest], bool]
    ) -> None:
        """`is_sound` says whether a manifest's keys are whole, which takes cryptography to know."""
        self.evidence, self.request, self.memory = evidence, request, evidence.memory
        intact = (each for each in (*evidence.stored.values(), *evidence.firsts) if each)
        self._in_store = [each for each in intact if each.vault_id == evidence.vault_id]
        known = {each.digest: each for each in (*self._in_store, *self.memory.proofs)}.values()
        self._ours = [each for each in known if each.fingerprint == evidence.authority]
        self.ends = _ends(self._ours)
        pins = (self.memory.pin, *self.memory.unproved)
        self._pins = [pin for pin in pins if pin and pin.fingerprint in ("", evidence.authority)]

        ranked = sorted(filter(self._may_be_base, self._ours), key=self._rank, reverse=True)
        self.base = next(filter(is_sound, ranked), None)
        """The manifest to carry on from, if any is left."""
        self.charter = self.base.charter if self.base else Charter()
        formers = [each for each in known if self.charter.took_over_from(each.fingerprint)]
        self.tips = self.ends + _ends([each for each in formers if each not in self._ours])
        """The newest manifest of each branch, those of former authorities too."""

    # The base

    def _meets_the_trust_line(self, manifest: Manifest) -> bool:
        """Whether a manifest matches the user's trust line.

        The line's charter is ignored if the user has given that charter up with `--after-charter`.
        """
        told = self.memory.told
        if told.charter <= self.request.after[0]:
            told = Trust(told.fingerprint, told.vault)
        return not judge(Memory(told=told), manifest).refusal

    @cached_property
    def is_post_quantum(self) -> bool:
        """As the authority made it, or as this machine has known it."""
        own = (each for each in self._ours if each.signer == each.authority_key)
        pin = self.memory.pin
        return any(each.is_post_quantum for each in own) or bool(pin and pin.is_post_quantum)

    def _may_be_base(self, manifest: Manifest) -> bool:
        """Whether the recovery may build on a manifest.

        It may not if the signer is an admin who may have been dismissed since, because such a
        manifest could grant anything.
        """
        if (
            not self._meets_the_trust_line(manifest)
            or self.is_post_quantum > manifest.is_post_quantum
        ):
            return False
        if manifest.signer == manifest.authority_key:
            return True
        last_charter = max([self.request.after[0], *(pin.charter for pin in self._pins)])
        is_lost = last_charter > max(each.charter.number for each in self.ends)
        return not (is_lost or manifest.signers & self._dismissed_elsewhere(manifest))

    def _dismissed_elsewhere(self, manifest: Manifest) -> set[bytes]:
        """The admins' keys that the authority dismissed in a charter which this manifest lacks."""
        others = [each for each in self.ends if each.charter.digest != manifest.charter.digest]
        return {
            ending.keyholder.key.signing_half
            for other in others
            for ending in Ledger.of(other).key_endings
            if ending.keyholder.role is Role.ADMIN
            and other.proven_signer(ending.line) == other.authority_key
            and ending.line.id not in named_in(manifest)
        } - {manifest.authority_key}

    @cached_property
    def _followed(self) -> list[Manifest]:
        """The ends that this machine's pin would accept."""
        pinned = Memory(self.memory.pin)
        return [e for e in self.ends if self._may_be_base(e) and not judge(pinned, e).refusal]

    def _rank(self, manifest: Manifest) -> tuple[bool, Position]:
        is_followed = any(map(manifest.led_to, self._followed))
        return is_followed, (manifest.charter.number, manifest.number)

    # Numbers

    @property
    def is_restored(self) -> bool:
        """Whether the store had lost the base, so that it comes from a machine's copy."""
        stored = (each.digest for each in self.evidence.stored.values() if each)
        return self.base is not None and self.base.digest not in stored

    def is_numbered_with_us(self, charter: int) -> bool:
        """Whether a manifest of this charter takes up its number.

        One from an earlier charter does not, because a removed admin can sign any number there.
        """
        return not charter or charter >= self.charter.number

    @cached_property
    def uncarried_pins(self) -> list[Pin]:
        base = self.base
        return [pin for pin in self.memory.unproved if not (base and carries_unproved(base, pin))]

    @cached_property
    def lost_pins(self) -> list[Pin]:
        """The manifests that were seen, and of which nothing is left."""
        lost = [pin for pin in self.uncarried_pins if not any(map(pin.led_to, self.tips))]
        pin = self.memory.pin
        if pin in self._pins and all(judge(Memory(pin), end).refusal for end in self.ends):
            lost += [pin] if pin else []
        return lost

    @cached_property
    def last_proved(self) -> int:
        ends = (each for each in self.ends if self.is_numbered_with_us(each.charter.number))
        return max((each.number for each in ends), default=0)

    @cached_property
    def last_seen(self) -> Position:
        pins = [pin for pin in self._pins if self.is_numbered_with_us(pin.charter)]
        pins += self.lost_pins
        charters = [each.charter.number for each in self.ends] + [pin.charter for pin in pins]
        return max(charters, default=0), max([self.last_proved, *(pin.number for pin in pins)])

    @cached_property
    def last(self) -> Position:
        """The highest charter and manifest numbers that any machine can have pinned."""
        charter, number = map(max, self.last_seen, self.request.after)
        stored = self.evidence.stored
        # A damaged manifest may have been seen whole, so names in the store count, within reason.
        named = [each for each in sorted(stored) if each[1] <= number + MOST_SKIPPED]
        unchartered = [stored[each] for each in named if not each[0]]
        if charter or not (unchartered and unchartered[-1]):  # else it never came to a charter
            charters = [*(each[0] for each in named), *self.evidence.charter_numbers]
            charter = max([charter, *(n for n in charters if n <= charter + MOST_SKIPPED)])
        numbers = (n for c, n in named if c <= charter and self.is_numbered_with_us(c))
        return charter, max([number, *numbers])

    @cached_property
    def lost(self) -> list[int]:
        """The first and last number of the manifests whose changes cannot be known, if any."""
        numbers = [pin.number for pin in self.lost_pins]
        if self.last[1] > self.last_proved:
            numbers += [self.last_proved + 1, self.last[1]]
        return [min(numbers), max(numbers)] if numbers else []

    # Charters

    @cached_property
    def lost_charter(self) -> bool:
        """Whether there was a charter of which nothing is left. It may have removed any admin."""
        known = [each.charter for each in self.ends] or [self.charter]
        is_proved = all(
            any(charter.follows(pin.charter, pin.charter_digest) for charter in known)
            for pin in self._pins
        )
        is_past_all = self.last[0] > max(charter.number for charter in known)
        return bool(self.request.after[0]) or is_past_all or not is_proved

    def _is_rival(self, tip: Manifest) -> bool:
        charter = tip.charter
        return tip in self.ends and not self.charter.follows(charter.number, charter.digest)

    @cached_property
    def rivals(self) -> list[int]:
        """The number of each charter that was seen, and that the base's does not follow from."""
        pins = [p for p in self._pins if not self.charter.follows(p.charter, p.charter_digest)]
        tips = filter(self._is_rival, self.ends)
        return [pin.charter for pin in pins] + [tip.charter.number for tip in tips]

    def needs_a_charter(self, draft: Draft) -> bool:
        """Whether the admins change, or the base's charter has a rival or is not in the store."""
        if self.lost_charter or self.rivals or draft.admins != self.charter.keys:
            return True
        stored = (each.charter.digest for each in self._in_store)
        return bool(self.charter.number) and self.charter.digest not in stored

    @property
    def _gives_charters_up(self) -> bool:
        """Whether some machine may have pinned another charter at one of the base's numbers."""
        return bool(self.request.after[0]) or any(n <= self.charter.number for n in self.rivals)

    def charters_to_name(self) -> list[str]:
        """The ids of the charters that the next one gives up, although it carries their endings."""
        charters = [each.charter for each in self.ends if self._is_rival(each)]
        charters += [self.charter] * self._gives_charters_up
        digests = (each.digest_of(n + 1) for each in charters for n in range(each.number))
        return [each[:ID_DIGITS] for each in digests if each not in (GIVEN_UP, NEVER_USED)]

    def earlier_charters(self, number: int) -> list[str]:
        """The `earlier` list of a new charter: the undisputed digests, with the rest given up."""
        agreed = 0 if self._gives_charters_up else self.charter.number
        digests = [*map(self.charter.digest_of, range(1, agreed + 1))]
        digests += [GIVEN_UP] * (self.last[0] - agreed)
        return digests + [NEVER_USED] * (number - 1 - len(digests))

    # Classes of which only the files are left

    def may_be_removed(self, class_id: bytes) -> bool:
        """Whether a class that the base lacks may have been removed or retired on some branch.

        Then its former members could have planted what its directory holds.
        """
        for tip in (*self.tips, *filter(None, [self.base])):
            removed = (e for e in Ledger.of(tip).events() if isinstance(e, events.RemoveClass))
            if class_id in tip.rules_by_id or any(
                e.class_id in ("", class_id.hex()) for e in removed
            ):
                return True
        return False


def _ends(manifests: Sequence[Manifest]) -> list[Manifest]:
    """The manifests on which none of the others was built."""
    return [each for each in manifests if sum(map(each.led_to, manifests)) == 1]
