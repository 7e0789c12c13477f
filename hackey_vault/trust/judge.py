"""The judge: whether a manifest, whose signatures hold, may be read and written under.

    A machine writes only under a manifest that carries every ending and floor in its memory.

Opening a vault, pinning it, `hackey trust`, a claim and a recovery all ask here.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from ..identity.trust import Trust
from ..keys import events
from ..keys.charter import GIVEN_UP
from ..keys.lines import Line
from ..keys.manifest import Manifest
from .endings import ID_DIGITS, carries_unproved, compare, named_in, overruled_in
from .floors import UnmetFloor, unmet_floors
from .pin import Pin


class Sender(NamedTuple):
    """What the process that sent a pickle had seen."""

    number: int = 0
    vault: str = ""
    digest: str = ""
    endings: Sequence[str] = ()


class Memory(NamedTuple):
    """All that a machine knows of a vault before it looks at the store."""

    pin: Pin | None = None
    """The newest manifest that was seen in this very store."""
    proofs: Sequence[Manifest] = ()
    """The newest manifest of each branch that was seen, in any store.

    Their histories hold the endings, floors, charters and former authorities.
    """
    unproved: Sequence[Pin] = ()
    """Endings whose manifest this machine no longer has, or never kept."""
    told: Trust = Trust()
    """What the user said to trust."""
    sender: Sender = Sender()
    accepts_claim: bool = False
    """Whether the user has just named the fingerprint in `told` as that of a new authority."""


class Fault(Enum):
    """Why a manifest is refused, even for reading."""

    NOT_THE_TOLD_AUTHORITY = auto()
    CLAIMED_FROM_THE_TOLD = auto()
    NOT_THE_TOLD_VAULT = auto()
    BEFORE_THE_TOLD_CHARTER = auto()
    NOT_THE_TOLD_CHARTER = auto()
    NOT_THE_SENDERS_VAULT = auto()
    BEFORE_THE_SENDERS = auto()
    FORKED_FROM_THE_SENDERS = auto()
    CLAIMED = auto()
    CLAIMED_BY_A_FORMER_AUTHORITY = auto()
    BEFORE_A_CLAIM = auto()
    OTHER_AUTHORITY = auto()
    OTHER_VAULT = auto()
    EARLIER_CHARTER = auto()
    OTHER_CHARTER = auto()
    SIGNED_BY_A_REMOVED_ADMIN = auto()
    NO_LONGER_POST_QUANTUM = auto()
    ROLLED_BACK = auto()
    FORKED = auto()


class Refusal(NamedTuple):
    fault: Fault
    against: Pin
    """What the machine had seen or been told, which the manifest contradicts."""


class Verdict(NamedTuple):
    refusal: Refusal | None = None
    missing: Sequence[Line] = ()
    """The remembered endings that the manifest does not carry."""
    floors: Sequence[UnmetFloor] = ()
    """The remembered floors that the manifest does not meet. Reads must still obey them."""
    unproved: Sequence[Pin] = ()
    """The endings in `Memory.unproved` that the manifest does not carry."""
    hearsay: Sequence[str] = ()
    """The ids of missing endings or charters that are known only from a pickle or a trust line."""
    is_news: bool = False
    """Whether to keep the manifest as a proof, because no kept proof was built on it."""
    replaces: Sequence[Manifest] = ()
    """The proofs that this manifest makes redundant."""

    @property
    def may_write(self) -> bool:
        return not (self.refusal or self.missing or self.floors or self.unproved or self.hearsay)

    @property
    def lacking_ids(self) -> list[str]:
        """The ids of all that is missing.

        A pickle passes them on, so its receiver cannot write either.
        """
        ids = [*(line.id for line in self.missing), *self.hearsay]
        ids += [pin.digest[:ID_DIGITS] for pin in self.unproved]
        return ids + [f"floor-{each.id}" for each in self.floors]


def judge(memory: Memory, manifest: Manifest) -> Verdict:
    """Decide whether a manifest is refused, may only be read, or may be written under."""
    refusal = (
        _against_what_was_told(memory.told, manifest)
        or _against_the_sender(memory, manifest)
        or _against_the_pin(memory, manifest)
        or _against_the_authorities(memory, manifest)
        or _against_the_kind(memory, manifest)
    )
    if refusal:
        return Verdict(refusal)

    missing: dict[str, Line] = {}
    floors: list[UnmetFloor] = []
    replaces = []
    for proof in memory.proofs:
        if proof.digest == manifest.digest:
            continue
        comparison = None if manifest.holds_history_of(proof) else compare(proof, manifest)
        lacking = [step.line for step in comparison.missing] if comparison else []
        if refusal := _against_dismissals(memory, manifest, proof, lacking):
            return Verdict(refusal)
        unmet = unmet_floors(proof, manifest, comparison)
        missing.update((line.id, line) for line in lacking)
        floors += unmet
        if not unmet and (not comparison or comparison.is_complete) and is_past(proof, manifest):
            replaces.append(proof)
    unproved = [each for each in memory.unproved if not carries_unproved(manifest, each)]
    hearsay = _lacking_hearsay(memory, manifest)
    is_news = not any(map(manifest.led_to, memory.proofs))
    return Verdict(None, list(missing.values()), floors, unproved, hearsay, is_news, replaces)


def is_past(earlier: Manifest, manifest: Manifest) -> bool:
    """Whether a machine that had pinned `earlier` can go on to this manifest."""
    return not _against_the_pin(Memory(Pin.of(earlier), accepts_claim=True), manifest)


def _against_what_was_told(told: Trust, manifest: Manifest) -> Refusal | None:
    charter = manifest.charter
    if told.fingerprint not in ("", manifest.fingerprint):
        is_claim = charter.took_over_from(told.fingerprint)
        fault = Fault.CLAIMED_FROM_THE_TOLD if is_claim else Fault.NOT_THE_TOLD_AUTHORITY
    elif told.vault not in ("", manifest.vault_id.hex()):
        fault = Fault.NOT_THE_TOLD_VAULT
    elif charter.number < told.charter:
        fault = Fault.BEFORE_THE_TOLD_CHARTER
    elif told.digest and charter.digest_of(told.charter)[:ID_DIGITS] not in (told.digest, GIVEN_UP):
        fault = Fault.NOT_THE_TOLD_CHARTER
    else:
        return None
    return Refusal(fault, Pin(told.fingerprint, told.vault, 0, "", told.charter))


def _against_the_sender(memory: Memory, manifest: Manifest) -> Refusal | None:
    sender = memory.sender
    seen = Pin("", sender.vault, sender.number, sender.digest)
    if sender.vault not in ("", manifest.vault_id.hex()):
        return Refusal(Fault.NOT_THE_SENDERS_VAULT, seen)
    if 0 < memory.told.charter < manifest.charter.number:
        return None  # a later charter outranks whatever an admin signed under the sender's
    if manifest.number < sender.number:
        return Refusal(Fault.BEFORE_THE_SENDERS, seen)
    if sender.digest and not (seen.led_to(manifest) or seen.is_skipped_by(manifest)):
        return Refusal(Fault.FORKED_FROM_THE_SENDERS, seen)
    return None


def _against_the_pin(memory: Memory, manifest: Manifest) -> Refusal | None:
    pin, charter = memory.pin, manifest.charter
    if pin is None:
        return None
    if manifest.fingerprint != pin.fingerprint:
        return _another_authority(memory, manifest, pin)
    if manifest.vault_id.hex() != pin.vault:
        return Refusal(Fault.OTHER_VAULT, pin)
    if charter.number < pin.charter:
        return Refusal(Fault.EARLIER_CHARTER, pin)
    if not charter.follows(pin.charter, pin.charter_digest):
        return Refusal(Fault.OTHER_CHARTER, pin)
    # A later charter outranks any manifest of an earlier one, or an admin could outrun removal.
    if pin.led_to(manifest) or pin.is_skipped_by(manifest) or 0 < pin.charter < charter.number:
        return None
    return Refusal(Fault.ROLLED_BACK if manifest.number < pin.number else Fault.FORKED, pin)


def _another_authority(memory: Memory, manifest: Manifest, seen: Pin) -> Refusal | None:
    """Refuse a manifest of another authority, unless it is a claim that the user has just accepted.

    The old authority does not sign a claim, so only the user can vouch for one.
    """
    if manifest.vault_id.hex() != seen.vault:
        return Refusal(Fault.OTHER_AUTHORITY, seen)
    if not manifest.charter.took_over_from(seen.fingerprint):
        return Refusal(Fault.BEFORE_A_CLAIM if seen.charter else Fault.OTHER_AUTHORITY, seen)
    return None if memory.accepts_claim else Refusal(Fault.CLAIMED, seen)


def under_the_present_authority(proofs: Sequence[Manifest]) -> list[Manifest]:
    """The proofs from after the latest claim, which are those with the most former authorities."""
    most = max((len(each.charter.former) for each in proofs), default=0)
    return [each for each in proofs if len(each.charter.former) == most]


def _against_the_authorities(memory: Memory, manifest: Manifest) -> Refusal | None:
    present = under_the_present_authority(memory.proofs)
    if not present or any(each.fingerprint == manifest.fingerprint for each in present):
        return None
    if any(map(manifest.led_to, present)):
        return None  # a copy from before the claim, for which the present authority vouches
    newest = max(present, key=lambda each: (each.charter.number, each.number))
    is_former = any(each.charter.took_over_from(manifest.fingerprint) for each in memory.proofs)
    if is_former and manifest.charter.took_over_from(newest.fingerprint):
        # Their old fingerprint is still about, in notes and settings. It proves no new consent.
        is_told_anew = memory.told.digest and memory.told.charter > newest.charter.number
        if not (manifest.authority_key in newest.signers or is_told_anew):
            return Refusal(Fault.CLAIMED_BY_A_FORMER_AUTHORITY, Pin.of(newest))
    return _another_authority(memory, manifest, Pin.of(newest))


def _against_the_kind(memory: Memory, manifest: Manifest) -> Refusal | None:
    """Refuse a classical manifest of a vault that was once seen to be post-quantum."""
    for seen in () if manifest.is_post_quantum else (memory.pin, *map(Pin.of, memory.proofs)):
        if seen and seen.is_post_quantum:
            return Refusal(Fault.NO_LONGER_POST_QUANTUM, seen)
    return None


def _against_dismissals(
    memory: Memory, manifest: Manifest, proof: Manifest, lacking: Sequence[Line]
) -> Refusal | None:
    """Refuse a manifest that an admin may have signed after the machine saw them removed.

    A true old copy is not refused, so that a backup can still be read.
    """
    if manifest.signer == manifest.authority_key or any(map(manifest.led_to, memory.proofs)):
        return None
    for line in lacking:
        if line.charter > manifest.charter.number and proof.fingerprint == manifest.fingerprint:
            return Refusal(Fault.EARLIER_CHARTER, Pin.of(proof))
        # Only a charter removes an admin, whatever a line says.
        if manifest.signer in _dismissed_by(line) and manifest.signer not in proof.signers:
            return Refusal(Fault.SIGNED_BY_A_REMOVED_ADMIN, Pin.of(proof))
    return None


def _dismissed_by(line: Line) -> list[bytes]:
    return [each.key.signing_half for each in line.events if isinstance(each, events.RemoveAdmin)]


def _lacking_hearsay(memory: Memory, manifest: Manifest) -> list[str]:
    """The ids, from a pickle or a trust line, that the manifest neither carries nor overrules."""
    told, charter = memory.told, manifest.charter
    sender = Pin("", "", memory.sender.number, memory.sender.digest)
    wanted = list(memory.sender.endings[sender.led_to(manifest) :])
    # The charter that was given up may have removed any admin who was appointed before it.
    if told.digest and charter.digest_of(told.charter) == GIVEN_UP:
        wanted += [told.digest] * any(
            each.since <= told.charter for each in charter.admins.values()
        )
    if not wanted:
        return []
    named = named_in(manifest).keys() | overruled_in(manifest, told.charter).keys()
    return [each for each in wanted if each and each not in named]
