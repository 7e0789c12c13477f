"""Appointing and removing admins, and replacing the authority. Each starts a charter."""

from collections.abc import Callable, Collection
from contextlib import suppress

from ..errors import AccessDenied, IntegrityError
from ..identity.keys import fingerprint, halves
from ..identity.names import normal_name
from ..keys.draft import Draft
from ..keys.manifest import Manifest
from ..trust.ledger import Ledger, Role
from ..vault.open import Vault
from .publish import Report, log_beforehand, publish


def remove_admin(draft: Draft, manifest: Manifest, person: str, also: Collection[str]) -> None:
    """Remove an admin, and the people in `also`.

    An admin who is already removed is no error, so that an interrupted removal can be run again.
    """
    if (name := normal_name(person, "person")) in draft.admins or not was_removed(
        manifest, name, Role.ADMIN
    ):
        draft.remove_admin(name)
    remove_everywhere(draft, manifest, also)


def was_removed(manifest: Manifest, person: str, *roles: Role) -> bool:
    """Whether the history has ended a key of theirs in one of these roles."""
    ended = (each.keyholder for each in Ledger.of(manifest).key_endings)
    return any(each.person == person and each.role in roles for each in ended)


def remove_everywhere(draft: Draft, manifest: Manifest, people: Collection[str]) -> None:
    """Take each out of the vault, as a member and as an admin."""
    for name in (normal_name(person, "person") for person in people):
        if name in draft.admins:
            draft.remove_admin(name)
            if name in draft.people:
                draft.remove_member(name)
        elif name in draft.people or not was_removed(manifest, name, Role.MEMBER, Role.ADMIN):
            draft.remove_member(name)


def claim(
    vault: Vault,
    remove: Collection[str] = (),
    *,
    dry_run: bool = False,
    announce: Callable[[Report], None] = log_beforehand,
) -> Report:
    """Make this admin the authority, and remove any member who has the former authority's key."""
    own = vault.identity
    with suppress(IntegrityError):  # an interrupted claim may have got as far as the store
        claimed = vault.load_unpinned(fingerprint(own.verifying_key))
        if not dry_run:
            vault.accept(claimed)

    def edit(draft: Draft, manifest: Manifest) -> None:
        if own.verifying_key == manifest.authority_key:  # run again, perhaps with more names
            remove_everywhere(draft, manifest, remove)
            return
        name = next((name for name, key in draft.admins.items() if key == own.public_key), None)
        if name is None:
            raise AccessDenied("only an admin can claim the vault; see `hackey admin list`")
        del draft.admins[name]
        draft.is_claim = True
        former = halves(manifest.charter.authority)[0]
        members = [
            person for person, key in manifest.hierarchy.member_keys() if halves(key)[0] == former
        ]
        remove_everywhere(draft, manifest, [*members, *remove])

    return publish(vault, edit, dry_run=dry_run, announce=announce)
