"""Checking classes, and recording what they hold in a checkpoint that the manifest names."""

import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from fsspec.callbacks import Callback

from ..errors import UsageError, VaultError
from ..folders.archive import Archive
from ..folders.checkpoints import write_checkpoint
from ..folders.commit import NOW, wait_out_writers
from ..folders.folder import ClassFolder
from ..folders.listing import Role
from ..format.note import Note
from ..keys.draft import Draft
from ..keys.events import AcceptLoss
from ..keys.manifest import Manifest
from ..keys.record import Checkpoint
from ..system import flush_disk
from ..upkeep.check import examine
from ..upkeep.comparison import Comparison
from ..upkeep.findings import Finding
from ..upkeep.sweep import chosen_classes
from ..vault import paths
from ..vault.open import Vault
from ..words import some
from .publish import Report, log_beforehand, publish, require_admin

_KEPT_FOR = 2 * 86400 * 10**9
"""How long an earlier checkpoint is kept, since pruning notes needs one that is over a day old."""
_log = logging.getLogger("hackey_vault")


class Recording(NamedTuple):
    findings: list[Finding]
    """As from `check`. Those that were accepted count as repaired."""
    recorded: list[str]
    """The classes that have a new checkpoint."""


def record(
    vault: Vault,
    class_name: str | None,
    accept: Sequence[str],
    executor: Executor | None,
    callback: Callback,
    *,
    repair: bool = False,
    via: str = "command",
    announce: Callable[[Report], None] = log_beforehand,
) -> Recording:
    manifest = vault.manifest(NOW)
    require_admin(vault, manifest)
    tops = [str(paths.for_reading(vault, path)) for path in accept]
    names = _keeping_notes(manifest, chosen_classes(vault, class_name))
    if first := [each.id for each in map(manifest.record, names) if each.checkpoint is None]:
        if tops:  # a refusal must come before anything is published
            _require_losses(tops, examine(vault, class_name, False, executor, callback)[1])
        # From then on no note expires, so none goes while the files are being read.
        _publish(vault, dict.fromkeys(first, (None, Checkpoint())), via, announce)
        wait_out_writers(vault.backend)
    findings, comparisons = examine(vault, class_name, repair, executor, callback, names)
    _require_losses(tops, comparisons)
    losses = {f for each in comparisons for f in each.findings.values() if _is_within(f, tops)}
    if not vault.backend.traits.remote:  # or a power cut could undo a write that is listed
        flush_disk(vault.backend.location)
    changes, done, contradicted, written_off = {}, list[Comparison](), [], {}
    for each in comparisons:
        accepted = {tag for tag, finding in each.findings.items() if finding in losses}
        if accepted or not each.is_lost:
            new = write_checkpoint(each.folder, each.last.digest, each.next_listing(accepted))
            changes[each.folder.keys.record.id] = each.last, new
            contradicted.append(list(each.contradicted(accepted)))
            written_off[each.folder.keys.record.id] = each.counts(accepted).total()
            done.append(each)
    _publish(vault, changes, via, announce, written_off)
    for each, notes in zip(done, contradicted, strict=True):
        for _, note in notes:
            _warn_of_dropping(each.folder, note)
        Archive(each.folder).drop([trace for trace, _ in notes])
        _drop_earlier(each, changes[each.folder.keys.record.id])
    return Recording(
        [_accepted(each) if each in losses else each for each in findings],
        [each.folder.name for each in done],
    )


def _is_within(finding: Finding, tops: Collection[str]) -> bool:
    return any(f"{finding.path}/".startswith(f"{top}/") for top in tops)


def _require_losses(tops: Sequence[str], comparisons: Sequence[Comparison]) -> None:
    losses = [finding for each in comparisons for finding in each.findings.values()]
    if idle := [top for top in tops if not any(_is_within(each, [top]) for each in losses)]:
        raise UsageError(
            f"there is nothing to accept at {some(idle)}, so nothing was recorded; give a path "
            "that `hackey check` calls missing, rolled-back or unconfirmed"
        )


def _warn_of_dropping(folder: ClassFolder, note: Note) -> None:
    """Warn that accepting a rollback drops a note.

    The note says that the restored file ended, so it would otherwise be a finding for ever.
    """
    moment = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(note.time // 10**9))
    _log.warning(
        "`hackey log --files` no longer shows this change, which was undone: %s %s at %s, "
        "in the name of %s",
        note.what, folder.plain(note.path), moment, note.by or "nobody",
    )  # fmt: skip


def _keeping_notes(manifest: Manifest, names: Sequence[str]) -> list[str]:
    keeping = list(filter(manifest.period_of, names))
    advice = "a checkpoint needs the notes that `hackey versions keep 30d` turns on"
    if not keeping:
        raise UsageError(f"no versions are kept in {some(names) or 'any class'}, and {advice}")
    if others := sorted({*names} - {*keeping}):
        _log.warning("not recorded, as they keep no versions: %s; %s", some(others), advice)
    return keeping


def _publish(
    vault: Vault,
    changes: Mapping[bytes, tuple[Checkpoint | None, Checkpoint]],
    via: str,
    announce: Callable[[Report], None],
    accepted: Mapping[bytes, int] = {},
) -> None:
    """Publish new checkpoints, unless someone else has recorded those classes meanwhile.

    `changes` maps a class's id to the checkpoint that was built on, and the new one. `accepted`
    maps it to the number of findings that the admin accepted.
    """

    def edit(draft: Draft, manifest: Manifest) -> None:
        for class_id, (previous, new) in changes.items():
            name = manifest.names_by_id.get(class_id, "")
            if name and manifest.period_of(name) and manifest.record(name).checkpoint == previous:
                draft.checkpoints[name] = new
                if accepted.get(class_id):
                    draft.recorded.append(AcceptLoss(name, accepted[class_id]))
            elif previous is not None:
                raise VaultError(
                    "nothing was recorded, because someone else recorded a class meanwhile, "
                    "removed it or turned its versions off; run it again"
                )

    publish(vault, edit, via=via, announce=announce)


def _drop_earlier(comparison: Comparison, last_two: Collection[Checkpoint]) -> None:
    folder, limit = comparison.folder, time.time_ns() - _KEPT_FOR
    kept = {each.name for each in last_two}
    stored = (node for node in Archive(folder).checkpoint_nodes() if node.role is Role.FILE)
    folder.backend.delete_many(
        [each.stored_path for each in stored if each.mtime_ns < limit and each.path[-1] not in kept]
    )


def _accepted(finding: Finding) -> Finding:
    return finding._replace(detail=f"{finding.detail.partition('; ')[0]}; accepted", repaired=True)
