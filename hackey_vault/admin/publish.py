"""From an edit to a new manifest in the store. However large it is, it touches no file."""

import getpass
import os
import random
import socket
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from ..errors import AccessDenied, UsageError, VaultError
from ..folders.folder import NOW
from ..keys.departures import restated
from ..keys.draft import Draft
from ..keys.hierarchy import Hierarchy
from ..keys.history import Access, Entry, Event, some
from ..keys.issue import issue
from ..keys.manifest import Manifest, first_manifest
from ..keys.rotation import Rotation, plan_rotation
from ..keys.twins import keep_to_the_truth, refuse_shared_halves
from ..stores.connect import connect
from ..vault import manifests
from ..vault.open import Vault

Edit = Callable[[Draft, Manifest], None]
_ATTEMPTS = 100


@dataclass(frozen=True)
class Report:
    """What a change did or, after a dry run, would do."""

    manifest: int | None = None
    """The number of the new manifest; None if nothing was published."""
    changes: list[str] = field(default_factory=list)
    rotated: list[str] = field(default_factory=list)
    """The classes, other than new ones, that start a new epoch."""
    gained: list[Access] = field(default_factory=list)
    lost: list[Access] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """In words, any access that seems to end but goes on."""

    def lines(self) -> list[str]:
        lines = list(self.changes)
        for verb, accesses in (("gained", self.gained), ("lost", self.lost)):
            lines += [f"{some(each.people)} {verb} {some(each.classes)}" for each in accesses]
        if self.rotated:
            lines.append(f"new keys for {some(self.rotated)}")
        return lines + self.notes

    def __str__(self) -> str:
        return "\n".join(self.lines()) or "nothing to change"


class ClassNotEmpty(UsageError):
    """A change would remove a class that holds files."""


def initialise(vault: Vault) -> str:
    identity = vault.identity
    backend = connect(vault.settings.vault, vault.settings.target_options, create=True)
    manifest = first_manifest(identity, os.urandom(16), new_entry(1, "command", [Event("init")]))
    if manifests.newest(backend) or not manifests.publish(backend, manifest):
        raise FileExistsError(
            f"there is already a vault at {backend.location}; choose another place"
        )
    vault.pins.reset(manifest)
    vault.adopt(manifest)
    return manifest.fingerprint


def require_authority(vault: Vault, manifest: Manifest) -> None:
    if vault.identity.verifying_key != manifest.authority_key:
        raise AccessDenied(
            "only the vault's authority can do that; choose its identity with --as or --key-file"
        )


def publish(
    vault: Vault,
    edit: Edit,
    *,
    via: str = "command",
    dry_run: bool = False,
    emptied: Collection[str] = (),
) -> Report:
    """Apply `edit` to the newest manifest. If another change gets in first, apply it again.

    A dry run takes the classes in `emptied` to hold no files.
    """
    for attempt in range(_ATTEMPTS):
        old = vault.manifest(NOW)
        require_authority(vault, old)
        draft = Draft(old.hierarchy)
        edit(draft, old)
        hierarchy = draft.finish()
        overseers = {"the authority": vault.identity.public_key}
        refuse_shared_halves(old, hierarchy, overseers)
        rotation = plan_rotation(draft.base, hierarchy, draft.rotated)
        rotation.events[:0] = draft.renames
        keep_to_the_truth(rotation, draft.base, hierarchy, overseers)
        if not rotation.events:
            return Report()
        removed = sorted(was for was, now in draft.names().items() if now not in hierarchy.under)
        for name in removed:
            if not (dry_run and name in emptied):
                _require_empty(vault, name)
        if dry_run:
            return report(None, draft.base, rotation)
        folders = [vault.folder(name) for name in removed]
        entry = new_entry(old.number + 1, via, rotation.events, rotation.lost)
        entry = entry._replace(restated=restated(old, draft.names()))
        manifest = issue(vault.identity, old.renamed(draft.base), hierarchy, rotation, entry, {})
        if manifests.publish(vault.backend, manifest):
            vault.adopt(manifest)
            manifests.prune(vault.backend)
            for folder in folders:
                try:
                    folder.remove_tree((), files=False)
                except OSError:
                    continue  # a file arrived meanwhile; `hackey check` reports it
            return report(manifest.number, draft.base, rotation)
        time.sleep(random.uniform(0, min(0.01 * 2**attempt, 0.5)))
    raise VaultError("other changes kept getting in first, and this one was not made; try again")


def report(number: int | None, old: Hierarchy, rotation: Rotation) -> Report:
    rotated = sorted(rotation.new_key & old.under.keys())
    changes = list(map(str, rotation.events))
    return Report(number, changes, rotated, rotation.gained, rotation.lost, rotation.notes)


def new_entry(number: int, via: str, events: list[Event], lost: Iterable[Access] = ()) -> Entry:
    try:
        login = getpass.getuser()
    except (KeyError, OSError):
        login = "unknown"
    return Entry(number, int(time.time()), f"{login}@{socket.gethostname()}", via, events, [*lost])


def _require_empty(vault: Vault, name: str) -> None:
    if vault.folder(name).holds_files():
        raise ClassNotEmpty(
            f"class {name!r} still holds files (its trash counts); move or delete them first, "
            f"as with `hackey class remove {name} --move-to CLASS/PATH` or `--delete-files`"
        )
