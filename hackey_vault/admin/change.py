"""Edits to classes and members, gathered to be published together."""

import time
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from functools import cache
from typing import Self

from ..identity.choice import PathLike
from ..identity.names import normal_name
from ..identity.typed import given_key
from ..keys.draft import Draft
from ..keys.end_dates import future_end
from ..keys.events import Withdraw
from ..keys.manifest import Manifest
from ..trust.ledger import Ledger
from ..vault.moments import parse_period
from ..vault.open import Vault
from .admins import remove_admin
from .publish import Edit, Report, log_beforehand, publish


class Change:
    """Edits that are published together or not at all. Each method returns the change itself."""

    def __init__(self, vault: Vault, announce: Callable[[Report], None] = log_beforehand) -> None:
        self._vault = vault
        self._edits: list[Edit] = []
        self._announce = announce

    def _then(self, edit: Callable[[Draft], None]) -> Self:
        self._edits.append(lambda draft, _: edit(draft))
        return self

    def add_class(
        self,
        name: str,
        *,
        under: Iterable[str] = (),
        over: Iterable[str] = (),
        signed: bool = False,
    ) -> Self:
        parents, children = _listed(under), _listed(over)
        return self._then(lambda draft: draft.add_class(name, parents, children, signed))

    def rename_class(self, old: str, new: str) -> Self:
        """Give a class another name. Its files, keys, members and place stay as they are."""
        return self._then(lambda draft: draft.rename_class(old, new))

    def remove_class(self, name: str, *, drop_versions: bool = False) -> Self:
        """Remove a class that holds no files. Its children go under its parents."""
        return self._then(lambda draft: draft.remove_class(name, drop_versions))

    def keep_versions(self, period: str | timedelta, class_name: str | None = None) -> Self:
        """Keep what is overwritten or deleted for a period such as "30d", or with "off" stop.

        With no class, it holds for every class, and for those that are added later.
        """
        seconds = parse_period(period)
        return self._then(lambda draft: draft.keep_versions(seconds, class_name))

    def link(self, parent: str, child: str) -> Self:
        return self._then(lambda draft: draft.link(parent, child))

    def unlink(self, parent: str, child: str) -> Self:
        return self._then(lambda draft: draft.unlink(parent, child))

    def add_member(
        self,
        person: str,
        class_name: str,
        *,
        key: PathLike | None = None,
        read_only: bool = False,
        until: date | str | None = None,
    ) -> Self:
        """Add a person to a class. The first time, `key` is their public key, or its file.

        For a member, this demotes or promotes them to match `read_only`. `until` is the last day
        of the membership in UTC, or a time with its zone; "never" drops one that was set.
        """
        public = cache(lambda: None if key is None else given_key(key))  # a pipe reads once
        self._then(lambda draft: draft.add_member(person, class_name, public(), read_only))
        if until is None:
            return self
        end = future_end(until, time.time())
        return self._then(lambda draft: draft.set_end_date(person, class_name, end))

    def remove_member(self, person: str, class_name: str | None = None) -> Self:
        """Take a person off one class, or with no class out of the vault and its invitations."""

        def edit(draft: Draft, manifest: Manifest) -> None:
            name = normal_name(person, "person")
            is_outside = class_name is None and name not in draft.people
            if is_outside and Ledger.of(manifest).is_invited(name):
                draft.record(Withdraw(name))
            else:
                draft.remove_member(person, class_name)

        self._edits.append(edit)
        return self

    def add_device(self, person: str, name: str, *, key: PathLike) -> Self:
        public = cache(lambda: given_key(key))
        return self._then(lambda draft: draft.add_device(person, name, public()))

    def remove_device(self, person: str, name: str, *, keep: Iterable[str] = ()) -> Self:
        """Remove a device, and the devices that it invited, except those named in `keep`."""
        kept = _listed(keep)
        return self._then(lambda draft: draft.remove_device(person, name, kept))

    def replace_key(self, person: str, key: PathLike) -> Self:
        public = cache(lambda: given_key(key))
        return self._then(lambda draft: draft.replace_key(person, public()))

    def revoke_key(self, person: str) -> Self:
        """End a person's key now. They keep their classes, for when `replace_key` gives another."""
        return self._then(lambda draft: draft.revoke_key(person))

    def rotate(self, class_name: str | None = None) -> Self:
        """Renew the keys of a class and all below it, or with no class of the whole vault."""
        return self._then(lambda draft: draft.rotate(class_name))

    def upgrade(self) -> Self:
        """Give the vault the features that a new one has. Older releases then stop opening it."""
        return self._then(Draft.upgrade)

    def add_admin(self, person: str, *, key: PathLike | None = None) -> Self:
        """As the authority, appoint an admin or replace their key.

        A member's own key is the default.
        """
        public = cache(lambda: None if key is None else given_key(key))
        return self._then(lambda draft: draft.add_admin(person, public()))

    def remove_admin(self, person: str, *, also: Iterable[str] = ()) -> Self:
        """As the authority, remove an admin, and the people in `also`.

        Read `Report.review` of a dry run first, since the admin may have added a key of their own.
        """
        others = _listed(also)
        self._edits.append(lambda draft, manifest: remove_admin(draft, manifest, person, others))
        return self

    def commit(self, *, dry_run: bool = False) -> Report:
        def edit_all(draft: Draft, manifest: Manifest) -> None:
            for edit in self._edits:
                edit(draft, manifest)

        return publish(self._vault, edit_all, dry_run=dry_run, announce=self._announce)


def _listed(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
