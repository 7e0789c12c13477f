"""The ledger's answers, put into words. Nothing here decides anything."""

from ..errors import suggest
from ..keys import events
from ..keys.manifest import Manifest
from ..trust.ledger import AUTHORITY, FORMER_AUTHORITY, Keyholder, Ledger, Role
from ..trust.timeline import Change
from ..words import some

INCOMPLETE_HISTORY = (
    "The history is not whole: an admin has signed a change that it does not tell of, so what it "
    "says of earlier times may be wrong."
)


def kind_of(manifest: Manifest) -> str:
    return "post-quantum" if manifest.is_post_quantum else "classical"


def signer_name(manifest: Manifest, signer: Keyholder | None) -> str | None:
    """What `hackey log` calls one of `Ledger.signers`."""
    if signer is None or signer.role is not Role.AUTHORITY:
        return signer.person if signer else None
    return AUTHORITY if signer.key == manifest.charter.authority else FORMER_AUTHORITY


def author_of(manifest: Manifest, change: Change) -> str:
    """Who made a change, for a person to read. Where no signature proves that, it says why."""
    if change.signer is None:
        if change.precedes_admins:
            return "the authority, before there were admins"
        return "nobody whom a signature proves"
    name = signer_name(manifest, change.signer) or ""
    if change.signer.role is Role.AUTHORITY and change.signer.person:
        return f"{change.signer.person} {name}"
    return name.strip("()")


# For someone who is refused: why, and who can change that


def granters(manifest: Manifest) -> str:
    """Whom to ask for access."""
    if admins := manifest.charter.admins:
        return f"an admin ({some(sorted(admins), 5)})"
    by = next((step.line.by for step in reversed(Ledger.of(manifest).steps)), "unknown")
    return f"the vault's authority (last seen as {by[:80]})"


def unlisted(manifest: Manifest, key: str) -> str:
    """What became of a key that is nobody's now, and the next step."""
    command = "key show --post-quantum" if manifest.is_post_quantum else "whoami"
    send = f"the public key that `hackey {command}` shows to {granters(manifest)}"
    for (ended, person, role), line, _ in reversed(Ledger.of(manifest).key_endings):
        if ended != key:
            continue
        if role is Role.AUTHORITY:
            claimant = next(each.person for each in line.events if isinstance(each, events.Claim))
            return f"{claimant} has replaced it as the authority; for access, send {send}"
        if role is Role.ADMIN:
            return f"it is no longer the key of an admin; for access, send {send}"
        if person in manifest.hierarchy.people:
            return (
                f"it is an old key of {person}; use the new one, or get an invitation from "
                f"another device of theirs or from {granters(manifest)}"
            )
        return f"{person} was removed from the vault; to come back, send {send}"
    return f"the vault does not list it; send {send}"


def no_access(manifest: Manifest, key: str, class_name: str) -> str:
    if person := manifest.hierarchy.owner_of(key):
        return (
            f"{person} has no access to {class_name}; {granters(manifest)} can give it, "
            f"with `hackey member add {person} {class_name}`"
        )
    return (
        f"this identity has no access to {class_name}: {unlisted(manifest, key)}. If you have run "
        "`hackey join`, `hackey whoami` shows whether you are waiting for admission"
    )


def no_such_class(manifest: Manifest, name: str) -> str:
    if renamed := Ledger.of(manifest).former_names.get(name):
        return f"No such class; it was renamed to {renamed.name}"
    return f"No such class{suggest(name, manifest.hierarchy.under)}; a path is CLASS/NAME"


def read_only_member(manifest: Manifest, key: str | None, class_name: str) -> str:
    """The message for someone who may only read a class. `key` is None for lent keys."""
    if key is None:
        return (
            f"{class_name} is a signed class, which borrowed keys can only read; work as a writer"
        )
    return (
        f"{manifest.hierarchy.owner_of(key) or 'this identity'} may only read {class_name}; "
        f"{granters(manifest)} can change that, with `hackey member add` and no --read-only"
    )
