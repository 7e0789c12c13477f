"""sync."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated

import typer

from ..errors import UsageError
from ..transfer.sync import Sync, Synced, is_same_store, require_sensible
from ..vault import named as named_vaults
from ..vault import paths
from ..vault.open import Vault
from ..vault.settings import Settings
from .options import As, DryRun, Json, KeyFile, Store, Trust, Yes, open_vault
from .output import Failures, confirm, count, note, say, say_json
from .progress import Bar, files_and_folders, tally

_SHOWN_BEFORE_ASKING = 20


def sync(
    source: Annotated[str, typer.Argument(metavar="SOURCE")],
    target: Annotated[str, typer.Argument(metavar="TARGET")],
    two_way: Annotated[
        bool, typer.Option("--two-way", help="Copy changes both ways. A conflict keeps both files.")
    ] = False,
    watch: Annotated[bool, typer.Option("--watch", help="With --two-way: keep running.")] = False,
    delete: Annotated[
        bool, typer.Option("--delete", help="Delete what only the target has. It asks first.")
    ] = False,
    to_trash: Annotated[
        bool, typer.Option("--trash", help="With --delete: move it to the class's trash instead.")
    ] = False,
    exclude: Annotated[
        list[str] | None,
        typer.Option("--exclude", metavar="PATTERN", help="Skip matching paths, on both sides."),
    ] = None,
    checksum: Annotated[
        bool, typer.Option("--checksum", "-c", help="Compare content instead of times.")
    ] = False,
    update: Annotated[
        bool, typer.Option("--update", "-u", help="Keep files that are newer in the target.")
    ] = False,
    max_delete: Annotated[
        int | None,
        typer.Option(
            "--max-delete", metavar="N", help="Do nothing if more files would be deleted."
        ),
    ] = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    vault: Store = None,
    identity: As = None,
    key_file: KeyFile = None,
    trust: Trust = None,
) -> None:
    """Make one folder like another, or keep two in step.

    A side in the vault is written hackey://CLASS/PATH. For two vaults, end each side with ::STORE.
    If it is interrupted, run it again.

    One way, files are compared by size and time, and after any error nothing is deleted. With
    --two-way, edits, renames and deletions on either side reach the other, except for paths that
    match the folder's .hackeyignore. Deleted files go to the trash.

    \b
    Examples:
      hackey sync ~/site hackey://eng/site --exclude '*.tmp'
      hackey sync hackey://eng/site ~/site --delete --dry-run
      hackey sync ~/proj hackey://eng/proj --two-way --watch
    """
    one_way = {"--delete": delete, "--trash": to_trash, "--checksum": checksum, "--update": update}
    require_sensible(two_way, watch, dry_run, one_way)
    if to_trash and not (delete and target.startswith(paths.PREFIX)):
        raise UsageError("--trash goes with --delete, and a target in the vault")
    failures = Failures()
    (source, target), stores = zip(*map(_without_store, (source, target)), strict=True)
    settings = partial(Settings.resolve, identity=identity, key_file=key_file, trust=trust)
    first, second = _vaults(
        settings, vault, stores, all(side.startswith(paths.PREFIX) for side in (source, target))
    )
    if two_way:
        from ..transfer.two_way.run import TwoWay
        from .two_way import keep_running, run_once

        both_ways = TwoWay(first, source, target, exclude or (), max_delete)
        if watch:
            return keep_running(both_ways, yes=yes, as_json=as_json)
        return run_once(both_ways, yes=yes, dry_run=dry_run, as_json=as_json)
    job = Sync(first, source, target, failures, second)
    if not dry_run:
        job.require_writable()
    with Bar("compare") as bar:
        plan = job.compare(
            exclude or (),
            delete=delete,
            checksum=checksum,
            update=update,
            max_delete=max_delete,
            callback=bar,
        )
    if dry_run:
        if not as_json:
            say(*(f"send {path}" for path in plan.sent))
            say(*(f"delete {path}" for path in plan.deleted))
        verb = "send" if target.startswith(paths.PREFIX) else "receive"
        summary = f"Would {verb} {files_and_folders(plan.sent)}"
    else:
        if plan.deleted and not yes:
            _ask(plan, to_trash)
        del plan  # it may be long
        with Bar.of("sync", job.jobs()) as bar:
            plan = job.run(bar, to_trash=to_trash)
        verb = "Sent" if target.startswith(paths.PREFIX) else "Received"
        summary = f"{verb} {tally(job.done) if job.done else 'nothing'}"
    if as_json:
        say_json(plan._asdict())
    if plan.deleted:
        summary += f"; {'would delete' if dry_run else 'deleted'} {files_and_folders(plan.deleted)}"
    summary += f"; {count(plan.unchanged, 'file')} unchanged"
    if job.kept_newer:
        summary += f"; kept {count(job.kept_newer, 'newer file')}"
    if failures.count:
        summary += f"; {count(failures.count, 'error')}, named above"
        summary += ", so nothing was deleted" * (delete and not plan.deleted)
    note(f"{summary}.")
    return failures.exit_if_any()


def _without_store(side: str) -> tuple[str, str]:
    """As in any fsspec URL, hackey://CLASS/PATH::STORE says which vault is meant."""
    path, _, store = side.partition("::") if side.startswith(paths.PREFIX) else (side, "", "")
    return path, store


def _vaults(
    settings: Callable[[str | None], Settings], flag: str | None, named: Sequence[str], both: bool
) -> tuple[Vault, Vault | None]:
    """The source's vault, and the target's if that is another. `both` sides may be in a vault."""
    if all(named):
        first, second = (open_vault(settings(store)) for store in named)
        is_one = first.settings == second.settings
        if flag and not any(is_same_store(open_vault(settings(flag)), v) for v in (first, second)):
            raise UsageError("each side names its store, so --vault has no part; leave it out")
        return first, None if is_one else second
    store = named[0] or named[1]
    chosen = open_vault(settings(store or flag))
    if store and (
        flag or (both and (os.environ.get("HACKEY_VAULT") or named_vaults.load().default))
    ):
        other = open_vault(settings(flag))
        if not is_same_store(chosen, other):
            raise UsageError(
                f"it is ambiguous which vault is meant: one side names {chosen.store.location}, "
                f"but {'--vault' if flag else 'the default vault'} is {other.store.location}; "
                "write each side that is in a vault as hackey://CLASS/PATH::STORE"
            )
    return chosen, None


def _ask(plan: Synced, to_trash: bool) -> None:
    note(*(f"delete {path}" for path in plan.deleted[:_SHOWN_BEFORE_ASKING]))
    if len(plan.deleted) > _SHOWN_BEFORE_ASKING:
        note(f"and {len(plan.deleted) - _SHOWN_BEFORE_ASKING:,} more, which --dry-run lists")
    things = files_and_folders(plan.deleted)
    confirm(f"Move {things} to the trash?" if to_trash else f"Delete {things} for good?", False)


def register(app: typer.Typer) -> None:
    app.command()(sync)
