"""Whether an invitation is still open.

The store can put an old one back, so the history decides.
"""

from enum import Enum, auto

from ..identity.public_key import PublicKey
from ..keys import events
from ..keys.invitations import LIFETIME, Invitation
from ..keys.manifest import Manifest
from .ledger import Ledger
from .pin import Pin

_CLOCK_SLACK = 24 * 3600
_RECOVERING = (events.Recover, events.Restore, events.TakeIn)
_ENDING_ANY = (events.Withdraw, events.RemovePerson, events.ReplaceKey)
_ENDING_A_GRANT = (*_ENDING_ANY, events.RemoveMember, events.Demote)


class Standing(Enum):
    OPEN = auto()
    USED = auto()
    EXPIRED = auto()
    ENDED = auto()
    EARLY = auto()
    """The invitation was made under a newer manifest than this one."""


def admitted_by(manifest: Manifest, invitation_id: str) -> str | None:
    """The person who came in by an invitation, if it was used."""
    admission = Ledger.of(manifest).admissions.get(invitation_id)
    return admission.person if admission else None


def standing_of(invitation: Invitation, manifest: Manifest, now: int) -> Standing:
    if admitted_by(manifest, invitation.id):
        return Standing.USED
    if not now < invitation.expires <= now + LIFETIME + _CLOCK_SLACK:
        return Standing.EXPIRED
    if invitation.number > manifest.number:
        return Standing.EARLY
    is_in_line = Pin("", "", invitation.number, invitation.digest).led_to(manifest)
    is_open = (
        is_in_line and _may_invite(invitation, manifest) and not _was_ended(invitation, manifest)
    )
    return Standing.OPEN if is_open else Standing.ENDED


def inviting_device(invitation: Invitation, manifest: Manifest) -> str | None:
    devices = manifest.hierarchy.devices_of(invitation.person)
    return next(
        (d.name for d in devices if PublicKey(d.key).signing_half == invitation.signer), None
    )


def _may_invite(invitation: Invitation, manifest: Manifest) -> bool:
    """Whether the invitation's signer may issue it.

    An admin may invite someone who has no key. A member's device may invite only a new device for
    the same person, with no classes.
    """
    hierarchy = manifest.hierarchy
    if not invitation.device:
        return invitation.signer in manifest.signers and not hierarchy.has_key(invitation.person)
    names = [each.name for each in hierarchy.devices_of(invitation.person)]
    is_new = invitation.device not in names and not invitation.classes
    return is_new and inviting_device(invitation, manifest) is not None


def _was_ended(invitation: Invitation, manifest: Manifest) -> bool:
    ledger = Ledger.of(manifest)
    ending = _ENDING_ANY if invitation.device else _ENDING_A_GRANT
    for step in reversed(ledger.steps):
        if step.line.number <= invitation.number:
            break
        for event in step.line.events:
            if isinstance(event, _RECOVERING):
                return True
            if isinstance(event, ending) and event.person == invitation.person:
                return True
            # A signer who was ended and has come back does not bring their invitations with them.
            ended = (
                (events.RemoveDevice,) if invitation.device else (events.RemoveAdmin, events.Claim)
            )
            if isinstance(event, ended) and event.key.signing_half == invitation.signer:
                return True
    return False


def is_new_to(manifest: Manifest, key: PublicKey) -> bool:
    """Whether the vault has never listed either half of a key, as must be so for a newcomer's."""
    return Ledger.of(manifest).halves_ever_listed.isdisjoint(key.halves)
