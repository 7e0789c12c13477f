"""`joining/` in the store: the invitations that are out, and the requests that answer them."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from ..errors import AccessDenied, UsageError
from ..folders.folder import NOW
from ..identity.names import fold, normal_name
from ..identity.public_key import PublicKey
from ..keys.draft import Draft
from ..keys.invitations import LIFETIME, Code, Invitation, id_of_invitation, request_name
from ..keys.manifest import Manifest
from ..stores.backend import Backend, Item
from ..trust.invitations import Standing, admitted_by, standing_of
from . import named
from .manifests import create_small
from .open import Vault
from .wording import unlisted

JOINING_DIR = "joining"
_NAME = re.compile("([0-9a-f]{32})(?:-([0-9a-f]{32}))?")
_MOST_BYTES = 1 << 16
_MOST_REQUESTS = 100
"""The most requests to read for one invitation, since the store can plant any number."""


class Pending(NamedTuple):
    """An open invitation."""

    invitation: Invitation
    classes: list[str]
    """The classes that it grants, by their present names."""
    keys: list[PublicKey]
    """The keys that have asked to be admitted by it, the earliest first."""


def address_of(vault: Vault) -> tuple[str, str]:
    """The store as a newcomer should reach it, and a name for the vault.

    This user's cache and password are no part of the address.
    """
    store = named.shown(re.sub(r"^\w*cache::", "", vault.settings.vault))
    last = fold(re.split(r"[/\\]", store.rstrip("/"))[-1])
    return store, vault.settings.name or "-".join(re.findall(r"\w+", last))[:64] or "vault"


def leave_invitation(
    vault: Vault,
    manifest: Manifest,
    person: str,
    device: str = "",
    classes: Sequence[str] = (),
    read_only: bool = False,
    until: int = 0,
) -> str:
    """Sign an invitation into the store, and return its code, which is stored nowhere."""
    code = Code(str(manifest.trust), *address_of(vault))
    grant = [manifest.record(name).id.hex() for name in classes], read_only, until
    seen, expires = (manifest.number, manifest.digest.hex()), int(time.time()) + LIFETIME
    invitation = Invitation(code.public, person, device, *grant, expires, *seen)
    signed = invitation.signed_by(vault.identity, manifest.vault_id)
    code.id = id_of_invitation(signed)
    create_small(vault.backend, f"{JOINING_DIR}/{code.id}", signed)
    return code.text()


def invite_device(vault: Vault, name: str) -> str:
    manifest, name = vault.manifest(NOW), normal_name(name, "device")
    key = vault.identity.public_key
    if not (owner := manifest.hierarchy.owner_of(key)):
        raise AccessDenied(
            "only a member's device can invite another; an admin's powers do not spread that way"
            if vault.identity.verifying_key in manifest.signers
            else f"this identity is no member's device: {unlisted(manifest, key)}"
        )
    Draft(manifest.hierarchy).require_room_for_device(owner, name)
    return leave_invitation(vault, manifest, owner, name)


def _listing(store: Backend) -> dict[str, list[Item]]:
    """By invitation id: its own file and its requests."""
    found: dict[str, list[Item]] = {}
    for item in store.entries(JOINING_DIR):
        if (match := _NAME.fullmatch(item.name)) and not item.is_dir:
            found.setdefault(match[1], []).append(item)
    return found


def _read(store: Backend, name: str) -> bytes:
    try:
        with store.open(f"{JOINING_DIR}/{name}", _MOST_BYTES) as source:
            size = source.size if source.size <= _MOST_BYTES else 0
            return source.head[:size] if len(source.head) >= size else source.read(0, size)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return b""


def read_invitation(store: Backend, manifest: Manifest, invitation_id: str) -> Invitation | None:
    invitation = Invitation.verified(_read(store, invitation_id), manifest.vault_id)
    return invitation if invitation and invitation.id == invitation_id else None


def pending(store: Backend, manifest: Manifest) -> list[Pending]:
    found = []
    for invitation_id, items in _listing(store).items():
        invitation = read_invitation(store, manifest, invitation_id)
        if invitation and standing_of(invitation, manifest, int(time.time())) is Standing.OPEN:
            names = {each.hex(): name for each, name in manifest.names_by_id.items()}
            classes = [names[each] for each in invitation.classes if each in names]
            found.append(Pending(invitation, classes, [*_keys(store, manifest, invitation, items)]))
    return sorted(found, key=lambda each: (each.invitation.person, each.invitation.expires))


def _keys(
    store: Backend, manifest: Manifest, invitation: Invitation, items: list[Item]
) -> Iterator[PublicKey]:
    requests = sorted((item.mtime_ns, item.name) for item in items if item.name != invitation.id)
    for _, name in requests[:_MOST_REQUESTS]:
        key = invitation.requested_key(_read(store, name), manifest.vault_id)
        if key and name == request_name(invitation.id, key):
            yield key


def requests_by(store: Backend, key: str) -> list[str]:
    """The ids of the invitations that a key has answered, as far as the store's names say."""
    listing = _listing(store).items()
    return [each for each, items in listing if request_name(each, key) in [i.name for i in items]]


def why_not_open(store: Backend, manifest: Manifest, invitation_id: str) -> str | None:
    """Why an invitation cannot admit anyone, in words for its holder, or None if it can."""
    if person := admitted_by(manifest, invitation_id):
        return (
            f"the invitation was already used, by another key, to join as {person}. If that was "
            f"not you, tell an admin at once: they run `hackey member rekey {person} --revoke`, "
            "and invite you again"
        )
    invitation = read_invitation(store, manifest, invitation_id)
    standing = invitation and standing_of(invitation, manifest, int(time.time()))
    if standing is Standing.OPEN:
        return None
    if standing is Standing.EARLY:
        return "the store has not caught up with the invitation; try again once it is synced"
    if standing is Standing.EXPIRED:
        return "the invitation has expired; ask for a new one"
    return "the invitation has ended, or is not in the store; ask for a new one"


def tidy(store: Backend, manifest: Manifest) -> None:
    """Delete what can admit nobody. A request that lost stays for a while, to tell its maker."""
    now, stale = int(time.time()), []
    with suppress(OSError):
        for invitation_id, items in _listing(store).items():
            invitation = read_invitation(store, manifest, invitation_id)
            if invitation and standing_of(invitation, manifest, now) in (
                Standing.OPEN,
                Standing.EARLY,
            ):
                continue
            devices = manifest.hierarchy.devices_of(admitted_by(manifest, invitation_id) or "")
            done = {request_name(invitation_id, each.key) for each in devices}
            done |= {invitation_id} if invitation else set()
            stale += [
                i.name for i in items if i.name in done or now - i.mtime_ns // 10**9 > 4 * LIFETIME
            ]
        store.delete_many([f"{JOINING_DIR}/{name}" for name in stale])


def require_no_key(manifest: Manifest, person: str) -> None:
    if manifest.hierarchy.has_key(person):
        raise UsageError(
            f"{person} is in the vault already. For a class, run `hackey member add {person} "
            "CLASS`; for another computer, they run `hackey device invite NAME`; after a loss or a "
            f"theft, first run `hackey member rekey {person} --revoke`"
        )
