"""Retiring a class: rewriting the files that ended keys open, then refusing those keys' epochs."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

from fsspec.callbacks import Callback

from ..folders.commit import NOW, wait_out_writers
from ..identity.names import normal_name
from ..keys import events
from ..keys.draft import Draft
from ..keys.manifest import Manifest
from ..trust.ledger import Ledger
from ..upkeep.reencrypt import FinishedClass, Reencryption, reencrypt_classes
from ..vault.open import Vault
from .publish import Report, log_beforehand, publish, require_admin
from .releases import upgrade_warning

_ROUNDS = 4


@dataclass
class Retirement(Reencryption):
    floors: dict[str, int] = field(default_factory=dict)
    """Each class that was finished, with the first epoch whose files it still accepts."""
    unfinished: list[str] = field(default_factory=list)
    """The classes whose floor did not rise, because of `errors`."""
    manifest: int | None = None
    """The number of the new manifest; None if no floor rose."""


def retire(
    vault: Vault,
    classes: Sequence[str],
    executor: Executor | None,
    callback: Callback,
    announce: Callable[[Report], None] = log_beforehand,
    *,
    dry_run: bool = False,
    unattended: bool = False,
) -> Retirement:
    """Re-encrypt the exposed files, then publish a floor for each class that has none left.

    The floor is the first sound epoch, which need not be the newest. `dry_run` and `unattended` are
    as for `reencrypt_classes`.
    """
    manifest = vault.manifest(NOW)
    require_admin(vault, manifest)
    if classes and (planned := _with_floors(Report(), manifest)).upgrade_warning:
        announce(planned)
    if dry_run:
        done, finished = reencrypt_classes(vault, classes, executor, callback, dry_run=True)
    else:
        done, finished = _reencrypt_for_good(vault, classes, executor, callback, unattended)
    result = Retirement(**vars(done), unfinished=[name for name in classes if name not in finished])

    def edit(draft: Draft, newest: Manifest) -> None:
        by_id = {each.record.id: each for each in finished.values()}
        for name in newest.hierarchy.under:  # one may have been renamed or removed meanwhile
            now = newest.record(name)
            if (then := by_id.get(now.id)) and now.carries_on(then.record):
                draft.floors[name] = then.first_sound_epoch
        result.floors = dict(draft.floors)

    result.manifest = publish(vault, edit, dry_run=dry_run, announce=lambda _: None).manifest
    return result


def _with_floors(planned: Report, manifest: Manifest) -> Report:
    """Add the feature `floors` to a report, so that its warning comes before the long rewrite."""
    added = sorted({*planned.features, "floors"} - manifest.features)
    warning = upgrade_warning(manifest.features, added)
    return replace(planned, features=added, upgrade_warning=warning)


def _reencrypt_for_good(
    vault: Vault,
    classes: Sequence[str],
    executor: Executor | None,
    callback: Callback,
    unattended: bool,
) -> tuple[Reencryption, dict[str, FinishedClass]]:
    """Re-encrypt classes, so that no writer can still add a file of an earlier epoch afterwards.

    A writer goes on using a manifest for a while, so the scan starts that long after the epoch did.
    """
    rewritten = rewritten_bytes = 0
    for _ in range(_ROUNDS):
        records = {name: vault.folder(name).keys.record for name in classes}
        if any(max(record.floor, 1) < record.epoch for record in records.values()):
            wait_out_writers(vault.backend)
        done, finished = reencrypt_classes(
            vault, classes, executor, callback, unattended=unattended
        )
        done.rewritten = rewritten = rewritten + done.rewritten
        done.rewritten_bytes = rewritten_bytes = rewritten_bytes + done.rewritten_bytes
        if all(records[name].epoch_salt == now.record.epoch_salt for name, now in finished.items()):
            return done, finished
        callback = Callback()
    done.errors.append(OSError("keys kept changing; run it again"))
    return done, {}


def start_signing(
    vault: Vault, name: str, *, dry_run: bool, announce: Callable[[Report], None] = log_beforehand
) -> Report:
    """The first step of signing a class. The second is to retire it."""
    return publish(
        vault, lambda draft, _: draft.sign_class(name), dry_run=dry_run, announce=announce
    )


def remove_to_retire(
    vault: Vault,
    person: str,
    class_name: str | None,
    *,
    dry_run: bool,
    announce: Callable[[Report], None],
) -> tuple[Report, list[str]]:
    """Make a removal, and return with its report the classes that must then be retired.

    Those are the classes that the person can no longer read or write, by this removal or by an
    earlier one. It is no error if an earlier run has made the removal already.
    """
    name, place = normal_name(person, "person"), class_name and normal_name(class_name, "class")
    no_longer_written: set[str] = set()

    def edit(draft: Draft, newest: Manifest) -> None:
        before = newest.hierarchy
        is_in = name in (before.members.get(place, ()) if place else before.people)
        if is_in or not _was_removed(newest, name, place):
            draft.remove_member(name, place)
        if newest.charter.keys.get(name) != before.people.get(name):  # or they write as an admin
            written = before.may_write(name) & before.signed
            no_longer_written.update(written - draft.finish().may_write(name))

    planned, manifest = publish(vault, edit, dry_run=True), vault.manifest()
    lost = {each for access in planned.lost for each in access.classes}
    classes = sorted(lost | no_longer_written | _lost_since_retired(manifest, name))
    planned = _with_floors(planned, manifest) if classes else planned
    if dry_run:
        return planned, classes
    if planned.upgrade_warning:
        announce(planned)
    # Other changes may have got in since the plan, so the ledger has the last word.
    return publish(vault, edit), sorted(_lost_since_retired(vault.manifest(), name))


def _was_removed(manifest: Manifest, person: str, class_name: str | None) -> bool:
    past = Ledger.of(manifest).events()
    if class_name:
        return events.RemoveMember(person, class_name) in past
    return any(isinstance(each, events.RemovePerson) and each.person == person for each in past)


def _lost_since_retired(manifest: Manifest, person: str) -> set[str]:
    """The classes that a key of this person's has lost, or stopped writing, since their floor."""
    ledger = Ledger.of(manifest)
    return {
        name
        for name in ledger.classes
        if any(each.keyholder.person == person for each in ledger.departures_since_floor(name))
        or any(writer.name == person for writer in ledger.former_writers(name))
    }
