"""Inviting people, and admitting the requests that they and members' devices leave."""

import logging
from collections.abc import Callable, Sequence

from ..errors import UsageError
from ..folders.folder import NOW
from ..identity.keys import Identity
from ..identity.names import normal_name
from ..identity.public_key import LongKey, PublicKey
from ..keys import events
from ..keys.draft import Draft
from ..keys.encapsulations import encapsulate
from ..keys.hierarchy import known_name
from ..keys.invitations import request_name
from ..keys.manifest import Manifest
from ..keys.plan import plan_change
from ..keys.writers import require_signed_for_readers
from ..trust.invitations import inviting_device, is_new_to
from ..trust.ledger import Ledger
from ..vault import joining
from ..vault.joining import Pending
from ..vault.open import Vault
from ..words import some
from .publish import Report, log_beforehand, publish, require_admin

_log = logging.getLogger("hackey_vault")


def invite(
    vault: Vault, person: str, classes: Sequence[str], read_only: bool = False, until: int = 0
) -> str:
    """Record an invitation in the history, withdrawing any earlier one, and return its code."""
    person = normal_name(person, "person")

    def known_classes(manifest: Manifest) -> list[str]:
        return list(
            dict.fromkeys(known_name(c, "class", manifest.hierarchy.under) for c in classes)
        )

    def edit(draft: Draft, manifest: Manifest) -> None:
        joining.require_no_key(manifest, person)
        trial = Draft(manifest.hierarchy, manifest.charter.keys)
        _add_person(
            trial, person, Identity.generate().long_public_key, known_classes(manifest), read_only
        )
        plan_change(manifest, trial, vault.identity.public_key)  # refuse now what admitting would
        if Ledger.of(manifest).is_invited(person):
            draft.record(events.Withdraw(person))
        draft.record(events.Invite(person))

    if until and not classes:
        raise UsageError("an end date is for a membership; name the classes too")
    publish(vault, edit)
    manifest = vault.manifest(NOW)
    if kept := sorted(manifest.hierarchy.classes_of.get(person, ())):
        _log.warning("%s is still a member of %s, so the code opens that too", person, some(kept))
    names = known_classes(manifest)
    code = joining.leave_invitation(vault, manifest, person, "", names, read_only, until)
    joining.tidy(vault.backend, manifest)
    return code


def admit(
    vault: Vault,
    is_wanted: Callable[[Pending], bool] = lambda _: True,
    may_join: Callable[[Pending, str], bool] = lambda *_: True,
    *,
    via: str = "command",
    dry_run: bool = False,
    announce: Callable[[Report], None] = log_beforehand,
    on_refusal: Callable[[str], None] = _log.warning,
) -> Report:
    """Admit, in one manifest, the first request for each open invitation that `is_wanted`.

    It grants those of the invitation's classes that the person `may_join`. A request that cannot
    be admitted goes to `on_refusal`, and holds up no other.
    """

    def edit(draft: Draft, manifest: Manifest) -> None:
        taken: set[bytes] = set()
        for each in joining.pending(vault.store, manifest):
            if not (each.keys and is_wanted(each)):
                continue
            usable = (k for k in each.keys if is_new_to(manifest, k) and taken.isdisjoint(k.halves))
            try:
                if not (key := next(usable, None)):
                    raise UsageError("its key is in part one that the vault lists, or has ended")
                classes = [name for name in each.classes if may_join(each, name)]
                _admit(draft, manifest, each._replace(classes=classes), key)
            except UsageError as error:
                on_refusal(f"the request of {each.invitation.person} was not admitted: {error}")
                continue
            taken.update(key.halves)
            if len(each.keys) > 1:
                on_refusal(
                    f"{len(each.keys)} keys used the code of {each.invitation.person}, and the "
                    f"first is admitted: {key.fingerprint}. Check with them that `hackey whoami` "
                    "shows it"
                )

    report = publish(vault, edit, via=via, dry_run=dry_run, announce=announce)
    if report.manifest:
        joining.tidy(vault.backend, vault.manifest(NOW))
    return report


def admit_waiting(
    vault: Vault,
    person: str | None,
    *,
    dry_run: bool = False,
    announce: Callable[[Report], None] = log_beforehand,
    on_refusal: Callable[[str], None] = _log.warning,
) -> Report:
    """Admit everyone's requests, or one person's. To name someone who has none is an error."""
    name = person and normal_name(person, "person")
    if name:
        manifest = vault.manifest(NOW)
        require_admin(vault, manifest)
        theirs = [p for p in joining.pending(vault.store, manifest) if p.invitation.person == name]
        if theirs and not any(each.keys for each in theirs):
            raise UsageError(f"{name} has not answered the invitation yet; they run `hackey join`")
        if not (theirs or manifest.hierarchy.has_key(name)):
            raise UsageError(f"{name} has no open invitation; run `hackey member invite {name}`")
    return admit(
        vault,
        lambda each: name in (None, each.invitation.person),
        dry_run=dry_run,
        announce=announce,
        on_refusal=on_refusal,
    )


def _admit(draft: Draft, manifest: Manifest, pending: Pending, key: PublicKey) -> None:
    """Add the request's key to the draft. If that raises UsageError, the draft is unchanged."""
    invitation, person = pending.invitation, pending.invitation.person
    if manifest.is_post_quantum:
        if not isinstance(key, LongKey):
            raise UsageError("its key is not post-quantum")
        encapsulate(key, key.kem_key)  # to see that it is valid
    if invitation.device:
        draft.add_device(
            person, invitation.device, key, inviting_device(invitation, manifest) or ""
        )
    elif draft.hierarchy().has_key(person):
        raise UsageError("they have just joined by another invitation")
    else:
        if invitation.read_only:
            trial = Draft(manifest.hierarchy)
            _add_person(trial, person, key, pending.classes, read_only=True)
            require_signed_for_readers(manifest, trial.hierarchy())
        _add_person(draft, person, key, pending.classes, invitation.read_only)
        for name in pending.classes if invitation.until else ():
            draft.set_end_date(person, name, invitation.until)
    draft.record(events.Admit(person, request_name(invitation.id, key)))


def _add_person(
    draft: Draft, person: str, key: str, classes: Sequence[str], read_only: bool
) -> None:
    draft.add_person(person, key)
    for name in classes:
        draft.add_member(person, name, read_only=read_only)
