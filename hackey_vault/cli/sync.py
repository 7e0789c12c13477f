"""sync."""

import functools
from collections.abc import Callable
from typing import Annotated, Any

import typer

from ..errors import UsageError
from ..transfer.sync import Sync, Synced
from ..vault import paths
from ..vault.settings import Settings
from .options import DryRun, Json, Yes, open_vault, with_settings
from .output import Failures, confirm, count, note, say, say_json
from .progress import Bar, tally

_SHOWN_BEFORE_ASKING = 20


def _with_chained_store(command: Callable[..., None]) -> Callable[..., None]:
    """As in any fsspec URL, hackey://CLASS/PATH::STORE says which vault is meant."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        stores = {arguments["vault"]}
        for side in ("source", "target"):
            if arguments[side].startswith(paths.PREFIX):
                arguments[side], _, store = arguments[side].partition("::")
                stores.add(store)
        if len(stores := stores - {None, ""}) > 1:
            raise UsageError("a sync works in one vault; go by way of a local folder")
        command(**{**arguments, "vault": stores.pop() if stores else None})

    return run


@_with_chained_store
@with_settings
def sync(
    settings: Settings,
    source: Annotated[str, typer.Argument(metavar="SOURCE")],
    target: Annotated[str, typer.Argument(metavar="TARGET")],
    delete: Annotated[
        bool, typer.Option("--delete", help="Delete what only the target has. It asks first.")
    ] = False,
    to_trash: Annotated[
        bool, typer.Option("--trash", help="With --delete: move it to the class's trash instead.")
    ] = False,
    exclude: Annotated[
        list[str] | None,
        typer.Option("--exclude", metavar="PATTERN", help="Leave these alone, on both sides."),
    ] = None,
    checksum: Annotated[
        bool, typer.Option("--checksum", "-c", help="Compare content in place of times.")
    ] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Make one folder like another, sending only what differs.

    A side in the vault is written hackey://CLASS/PATH. Files are compared by size and time, and
    keep their times. After any error nothing is deleted. If it is interrupted, run it again.

    \b
    Examples:
      hackey sync ~/site hackey://eng/site --exclude '*.tmp'
      hackey sync hackey://eng/site ~/site --delete --dry-run
    """
    if to_trash and not (delete and target.startswith(paths.PREFIX)):
        raise UsageError("--trash goes with --delete, and a target in the vault")
    failures = Failures()
    job = Sync(open_vault(settings), source, target, failures)
    if not dry_run:
        job.require_writable()
    with Bar("compare") as bar:
        plan = job.compare(exclude or (), delete=delete, checksum=checksum, callback=bar)
    if dry_run:
        if not as_json:
            say(*(f"send {path}" for path in plan.sent))
            say(*(f"delete {path}" for path in plan.deleted))
        summary = f"Would send {_things(plan.sent)}"
    else:
        if plan.deleted and not yes:
            _ask(plan, to_trash)
        del plan  # it may be long
        with Bar.of("sync", job.jobs()) as bar:
            plan = job.run(bar, to_trash=to_trash)
        summary = f"Sent {tally(job.done) if job.done else 'nothing'}"
    if as_json:
        say_json(plan._asdict())
    if plan.deleted:
        summary += f"; {'would delete' if dry_run else 'deleted'} {_things(plan.deleted)}"
    summary += f"; {count(plan.unchanged, 'file')} unchanged"
    if failures.count:
        summary += f"; {count(failures.count, 'error')}, named above"
        summary += ", so nothing was deleted" * (delete and not plan.deleted)
    note(f"{summary}.")
    failures.exit_if_any()


def _ask(plan: Synced, to_trash: bool) -> None:
    note(*(f"delete {path}" for path in plan.deleted[:_SHOWN_BEFORE_ASKING]))
    if len(plan.deleted) > _SHOWN_BEFORE_ASKING:
        note(f"and {len(plan.deleted) - _SHOWN_BEFORE_ASKING:,} more, which --dry-run lists")
    things = _things(plan.deleted)
    confirm(f"Move {things} to the trash?" if to_trash else f"Delete {things} for good?", False)


def _things(shown: list[str]) -> str:
    folders = sum(path.endswith("/") for path in shown)
    numbers = {"file": len(shown) - folders, "folder": folders}
    return " and ".join(count(n, noun) for noun, n in numbers.items() if n) or "nothing"


def register(app: typer.Typer) -> None:
    app.command()(sync)
