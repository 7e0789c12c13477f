"""From an edit to a new manifest in the store. However large it is, it touches no file."""

import getpass
import logging
import os
import random
import socket
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..errors import AccessDenied, UsageError, VaultError
from ..folders.archive import Archive
from ..folders.folder import NOW
from ..folders.moves import Place
from ..keys.charter import NEVER_USED
from ..keys.draft import Draft
from ..keys.events import Event, Init, described
from ..keys.issue import issue
from ..keys.lines import Access, Line, Loss
from ..keys.manifest import Manifest, first_manifest
from ..keys.plan import Plan, plan_change
from ..stores.connect import connect
from ..trust.ledger import Ledger
from ..vault import manifests, relocation
from ..vault.open import Vault
from ..vault.wording import granters
from ..words import some
from .keeping import await_keeping, time_to_heed
from .releases import upgrade_warning
from .removed_classes import clear_away
from .review import review
from .shared_keys import refuse_shared_halves
from .soundness import require_sound
from .unencrypted_files import warn_of_unencrypted_files

Edit = Callable[[Draft, Manifest], None]
_ATTEMPTS = 100
_log = logging.getLogger("hackey_vault")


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
    review: list[str] = field(default_factory=list)
    """When an admin or the authority is replaced: in words, what they may have left behind."""
    features: list[str] = field(default_factory=list)
    """The features that the vault starts to use. A release that lacks one stops opening it."""
    upgrade_warning: str = ""
    """A warning, if the change shuts out an earlier release that could open the vault."""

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


def initialise(vault: Vault, post_quantum: bool = False) -> str:
    identity = vault.identity
    backend = connect(vault.settings.vault, vault.settings.target_options, create=True)
    manifest = first_manifest(
        identity, os.urandom(16), new_line(1, "command", [Init()]), post_quantum
    )
    has_vault = manifests.newest(backend, chartered=True)
    if not has_vault and (found := relocation.leftovers(backend)):
        raise FileExistsError(f"no vault can be made at {backend.location}, as {found}")
    if has_vault or not manifests.publish(backend, manifest):
        raise FileExistsError(
            f"there is already a vault at {backend.location}; choose another place"
        )
    vault.memory.reset(manifest)
    vault.published(manifest)
    warn_of_unencrypted_files(backend)
    return manifest.fingerprint


def require_admin(vault: Vault, manifest: Manifest) -> None:
    if vault.identity.verifying_key not in manifest.signers:
        admins = f"{granters(manifest)} or " if manifest.charter.admins else ""
        raise AccessDenied(
            f"only {admins}the vault's authority can do that; "
            "choose that identity with --as or --key-file"
        )


def require_authority(vault: Vault, manifest: Manifest) -> None:
    if vault.identity.verifying_key != manifest.authority_key:
        raise AccessDenied(
            "only the vault's authority can do that; choose its identity with --as or --key-file"
        )


def log_beforehand(planned: Report) -> None:
    for line in filter(None, [*planned.review, planned.upgrade_warning]):
        _log.warning("%s", line)


def publish(
    vault: Vault,
    edit: Edit,
    *,
    via: str = "command",
    dry_run: bool = False,
    emptied: Collection[str] = (),
    heir: Place | None = None,
    announce: Callable[[Report], None] = log_beforehand,
) -> Report:
    """Apply `edit` to the newest manifest. If another change gets in first, apply it again.

    A dry run takes the classes in `emptied` to hold no files. `announce` hears beforehand of a
    change that has a `review` or an `upgrade_warning`, and may stop it by raising. `heir` is where
    the files of a class that is removed were moved to.
    """
    announced: tuple[list[str], str] = [], ""
    for attempt in range(_ATTEMPTS):
        old = vault.manifest(NOW)
        require_admin(vault, old)
        if not dry_run:
            manifests.finish_charter(vault.backend, old)
        draft = Draft(old.hierarchy, old.charter.keys)
        edit(draft, old)
        draft.end_what_is_due(int(time.time()))
        if draft.admins != old.charter.keys and not draft.is_claim:
            require_authority(vault, old)
            require_sound(vault, old)
        plan = plan_change(old, draft, vault.identity.public_key)
        refuse_shared_halves(plan)
        if not plan.rotation.events:
            return Report()
        left = plan.hierarchy.under
        removed = sorted(was for was, now in draft.names().items() if now not in left)
        for name in removed:
            if not (dry_run and name in emptied):
                _require_empty(vault, name)
            if name not in draft.drops_versions:
                require_no_versions(vault, name)
        planned = report(plan, review(vault.store, old, plan))
        if dry_run:
            return planned
        if (planned.review, planned.upgrade_warning) != announced:
            announced = planned.review, planned.upgrade_warning
            announce(planned)
        folders = [vault.folder(name) for name in removed]
        line = new_line(old.number + 1, via, plan.rotation.events, plan.rotation.lost)
        if _add(vault, plan, line._replace(restated=_restated(old, draft.names()))):
            clear_away(folders, heir)
            await_keeping(vault, [name for name, seconds in plan.rotation.keep.items() if seconds])
            return replace(planned, manifest=line.number)
        time.sleep(random.uniform(0, min(0.01 * 2**attempt, 0.5)))
    raise VaultError(
        "other changes kept getting in first, and this one was not made; try again. To remove an "
        "admin who is in the way, the authority runs `hackey recover --remove ADMIN`"
    )


def _restated(old: Manifest, names: Mapping[str, str]) -> list[Loss]:
    """For `Line.restated`: who has departed from each class that gets a new name."""
    restated = []
    for was, now in names.items():
        if was != now:
            ledger = Ledger.of(old)
            departed = {ledger.holder(d.keyholder) for d in ledger.departures(ledger.classes[was])}
            restated += [Loss(sorted(departed), [now])] if departed else []
    return restated


def _add(vault: Vault, plan: Plan, line: Line) -> bool:
    """Sign and store the planned manifest. Return False if another change took its number.

    A new charter also starts at the old charter's next number, so it cannot skip an admin's change.
    """
    old, store, charter = plan.old, vault.backend, None
    if plan.is_charter:
        number = vault.memory.spend_charter(old.vault_id, old.charter.number + 1)
        earlier = [*map(old.charter.digest_of, range(1, old.charter.number + 1))]
        charter = plan.charter(earlier + [NEVER_USED] * (number - 1 - len(earlier)), line.number)
    manifest = issue(
        vault.identity, old, plan.hierarchy, plan.rotation, line, {}, None, charter,
        time_to_heed(store),
    )  # fmt: skip
    if not manifests.publish(store, manifest, old.charter.number):
        return False
    try:
        manifests.finish_charter(store, manifest)
    finally:
        vault.published(manifest)
    manifests.prune(store, manifest)
    return True


def report(plan: Plan, to_review: list[str]) -> Report:
    rotation = plan.rotation
    added = rotation.features - plan.old.features
    return Report(
        changes=described(rotation.events),
        rotated=sorted(rotation.new_key & plan.old.hierarchy.under.keys()),
        gained=rotation.gained,
        lost=[each.spelled() for each in rotation.lost],
        notes=rotation.notes,
        review=to_review,
        features=sorted(added),
        upgrade_warning=upgrade_warning(plan.old.features, added),
    )


def new_line(number: int, via: str, events: Sequence[Event], lost: Sequence[Loss] = ()) -> Line:
    try:
        login = getpass.getuser()
    except (KeyError, OSError):
        login = "unknown"
    return Line(number, int(time.time()), f"{login}@{socket.gethostname()}", via, events, lost)


def _require_empty(vault: Vault, name: str) -> None:
    if vault.folder(name).holds_files():
        raise ClassNotEmpty(
            f"class {name!r} still holds files (its trash counts); move or delete them first, "
            f"as with `hackey class remove {name} --move-to CLASS/PATH` or `--delete-files`"
        )


def require_no_versions(vault: Vault, name: str, are_on_their_way: bool = False) -> None:
    if are_on_their_way or Archive(vault.folder(name)).holds_content():
        raise ClassNotEmpty(
            f"class {name!r} has versions of its files, which would go with it; restore what you "
            f"need to another class, then run `hackey class remove {name}` with --drop-versions"
        )
