"""The judge's verdicts, put into words: what is wrong, and what to do next."""

import os
import shlex
from collections.abc import Iterator

from ..keys import events
from ..keys.manifest import Manifest
from ..trust.endings import lines_since
from ..trust.floors import UnmetFloor
from ..trust.judge import Fault, Refusal, Verdict
from ..trust.ledger import Line
from ..trust.pin import Pin
from ..words import printable, some
from . import named, relocation
from .settings import Settings

SHOWN_DIGITS = 12
"""How many digits of an ending's id are shown."""
_RESET = "If that is expected, run `hackey trust --reset`"
_GO_ON = (
    "After a restore from backup, an admin must run `hackey recover`; if that finds nothing, give "
    "them the file from `hackey trust --export FILE` for its --proof. "
    "Only to use this copy as it is, undoing any later removal, run `hackey trust --reset`"
)
# It leaves the new fingerprint out, which must not be taken from the store.
_CLAIMED = (
    "says that it has a new authority, in place of {seen.fingerprint}. No signature vouches for "
    "that: ask an admin whom you know for the new fingerprint, and run `hackey trust FINGERPRINT`"
)
_FAULTS = {
    Fault.NOT_THE_TOLD_AUTHORITY: (
        "is signed by authority {fingerprint}, not by the trusted {seen.fingerprint}; "
        "check the location and the fingerprint"
    ),
    Fault.CLAIMED_FROM_THE_TOLD: _CLAIMED + "; then put it in any --trust or HACKEY_TRUST too",
    Fault.NOT_THE_TOLD_VAULT: (
        "holds another vault than the one that you were told to trust; check the location"
    ),
    Fault.BEFORE_THE_TOLD_CHARTER: (
        "was rolled back, or forked by a removed admin: its newest manifest is of charter "
        "{charter}, but you were told to trust {seen.charter} or later; tell an admin"
    ),
    Fault.NOT_THE_TOLD_CHARTER: (
        "has forked: it does not follow from the charter {seen.charter} that you were told to "
        "trust; tell an admin"
    ),
    Fault.NOT_THE_SENDERS_VAULT: "holds another vault than the sender's; check the path",
    Fault.BEFORE_THE_SENDERS: (
        "was rolled back, or lags: its newest manifest is {number}, "
        "but the sender had seen {seen.number}"
    ),
    Fault.FORKED_FROM_THE_SENDERS: (
        "has forked: it does not follow from the sender's manifest {seen.number}"
    ),
    Fault.CLAIMED: _CLAIMED,
    Fault.CLAIMED_BY_A_FORMER_AUTHORITY: (
        "is claimed by a former authority, whom {seen.fingerprint} replaced. Tell an admin: their "
        "key may be stolen. If the vault was really handed back, ask for the long trust line that "
        "`hackey authority show` prints now, and give that to `hackey trust`"
    ),
    Fault.BEFORE_A_CLAIM: (
        "was rolled back to before a claim, or forked: it is signed by authority {fingerprint}, "
        "not by {seen.fingerprint} as before. " + _GO_ON
    ),
    Fault.OTHER_AUTHORITY: (
        "is signed by authority {fingerprint}, not by {seen.fingerprint} as before. " + _RESET
    ),
    Fault.OTHER_VAULT: "holds a different vault than before. " + _RESET,
    Fault.EARLIER_CHARTER: (
        "was rolled back, or forked by a removed admin: its newest manifest is of charter "
        "{charter}, but this machine has seen charter {seen.charter}. " + _GO_ON
    ),
    Fault.OTHER_CHARTER: (
        "has forked: charter {charter} does not follow from the charter {seen.charter} that this "
        "machine saw. " + _GO_ON
    ),
    Fault.SIGNED_BY_A_REMOVED_ADMIN: (
        "has forked: its newest manifest is signed by an admin whose removal this machine saw by "
        "charter {seen.charter}. " + _GO_ON
    ),
    Fault.NO_LONGER_POST_QUANTUM: (
        "was a post-quantum vault, and its manifest {number} is not. An admin has signed that; "
        "the authority runs `hackey recover --remove ADMIN`"
    ),
    Fault.ROLLED_BACK: (
        "was rolled back: its newest manifest is {number}, but this machine has seen "
        "{seen.number}. " + _GO_ON
    ),
    Fault.FORKED: (
        "has forked: manifest {number} does not follow from the manifest {seen.number} that this "
        "machine saw. " + _GO_ON
    ),
}


def refused(location: str, manifest: Manifest, refusal: Refusal) -> str:
    fault = _FAULTS[refusal.fault].format(
        seen=refusal.against,
        fingerprint=manifest.fingerprint,
        number=manifest.number,
        charter=manifest.charter.number,
    )
    return f"{location} {fault}"


def ending(line: Line) -> str:
    naming = (events.Rotate, events.Merge, events.Carry)
    told = events.described(each for each in line.events if not isinstance(each, naming))
    what = printable(some(told, 4))
    return f"the removal in manifest {line.number} (ending {line.id[:SHOWN_DIGITS]}: {what})"


def floor(unmet: UnmetFloor) -> str:
    return f"the floor of {unmet.name} (ending {unmet.id[:SHOWN_DIGITS]})"


def lacking(verdict: Verdict) -> list[str]:
    """Each thing that keeps this machine from writing."""
    ids = {line.id for line in verdict.missing}
    return [
        *map(ending, verdict.missing),
        *(floor(each) for each in verdict.floors if each.id not in ids),
        *(f"the removal in manifest {pin.number}" for pin in verdict.unproved),
        *["a removal that its sender or its trust line stands for"] * bool(verdict.hearsay),
    ]


def only_for_reading(location: str, verdict: Verdict) -> str:
    return (
        f"{location} lacks {some(lacking(verdict), 5)}, as an old copy of the vault would, so it "
        "can only be read"
    )


def no_writing(location: str, verdict: Verdict) -> str:
    return (
        f"{only_for_reading(location, verdict)}. To put it back in service, an admin "
        "runs `hackey recover` on this machine; or run `hackey trust --export FILE` here, and give "
        "an admin that file for `hackey recover --proof FILE`. `hackey trust --reset` makes it a "
        "vault of its own, without the removal. To save a file that it refuses, use "
        "`hackey salvage --vouch`"
    )


def moved(location: str, new_location: str, settings: Settings) -> str:
    """A location is a store's path or URL, followed by its server if the URL does not name that."""
    if new_location == location:
        return (
            f"{location} holds only the notice that the vault is moving there, so it can only be "
            "read. It was rolled back, or copied by hand; an admin runs `hackey recover`"
        )
    store = shlex.quote(new_location.partition(" (")[0] if "://" in new_location else new_location)
    given = settings.name or named.shown(settings.vault)
    arguments = f"{store} --vault {shlex.quote(given)}"
    if relocation.is_unfinished(location, new_location):
        return (
            f"the move of the vault at {location} to {new_location} has not finished on this "
            f"machine, so here it can only be read. Run `hackey vault move {arguments}` again, "
            "or give the move up by adding --cancel"
        )
    command = f"hackey vault follow {arguments}"
    if not settings.name and os.environ.get("HACKEY_VAULT") == settings.vault:
        command += f" && export HACKEY_VAULT={store}"
    return (
        f"the vault at {location} has moved to {new_location}, and here it can only be read, as "
        f"it was then. To go there, run `{command}`"
    )


def what_happened(location: str, manifest: Manifest, seen: Pin) -> Iterator[str]:
    """Any sign that the vault did not simply go on from the manifest that was `seen`."""
    if not (seen.led_to(manifest) or seen.is_skipped_by(manifest)):
        yield (
            f"{location} is now under charter {manifest.charter.number}. Manifest {seen.number}, "
            f"which this machine saw under charter {seen.charter}, is no part of it: it was a "
            "removed admin's fork, or hidden from the authority. Files written meanwhile need an "
            "admin; see `hackey log` and `hackey check`"
        )
    for line in lines_since(manifest, seen.number):
        for event in line.events:
            recovered = f"{location} was recovered as manifest {line.number}"
            if isinstance(event, events.Recover):
                advice = "If someone was removed lately, see `hackey tree`"
                yield f"{recovered}, and changes were lost. {advice}"
            elif isinstance(event, events.Overrule):
                yield f"{recovered}, in which the authority {event}; see `hackey log`"
            elif isinstance(event, events.Restore):
                yield f"{recovered}; see `hackey log`"
