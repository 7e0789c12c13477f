"""trash list, restore and empty."""

from typing import Annotated

import typer

from ..errors import UsageError
from ..transfer import trash
from ..transfer.trash import Trashed
from ..vault.settings import Settings
from .options import DryRun, Json, Yes, open_vault, with_settings
from .output import Failures, confirm, count, local_time, note, say, say_json

Where = Annotated[str, typer.Argument(metavar="[CLASS/PATH]", show_default=False)]


@with_settings
def trash_list(settings: Settings, path: Where = "", as_json: Json = False) -> None:
    """Show what was deleted at or below a path, or in any class that you can open.

    Example: hackey trash list eng
    """
    found = trash.contents(open_vault(settings), path)
    if as_json:
        say_json([{**each._asdict(), "deleted": each.deleted.timestamp()} for each in found])
    elif found:
        _say_table(found)
    else:
        note(f"Nothing of {path} is in the trash." if path else "The trash is empty.")


def _say_table(found: list[Trashed]) -> None:
    width = max(len(f"{each.size:,}") for each in found)
    for each in found:
        name = f"{each.path}/  ({count(each.files, 'file')})" if each.is_folder else each.path
        say(f"{each.id:<6}  {local_time(each.deleted.timestamp())}  {each.size:>{width},}  {name}")


@with_settings
def trash_restore(
    settings: Settings,
    files: Annotated[
        list[str], typer.Argument(metavar="CLASS/PATH...", help="The path that was deleted.")
    ],
    to: Annotated[
        str | None, typer.Option("--to", metavar="CLASS/PATH", help="Give it this path instead.")
    ] = None,
    id: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="An earlier deletion, from the list.")
    ] = None,
) -> None:
    """Bring back what was last deleted at a path. It replaces nothing.

    The path may lie inside a deleted folder. For a folder that was not itself deleted, all that
    was deleted from it comes back. In a class that keeps versions, so does what was deleted
    without the trash.

    \b
    Examples:
      hackey trash restore eng/plans/q3.txt
      hackey trash restore eng/plans/q3.txt --id 4f0c1a --to eng/plans/q3-old.txt
    """
    if to is not None and len(files) > 1:
        raise UsageError("--to takes one path; restore them one at a time")
    vault, failures = open_vault(settings), Failures()
    for path in files:
        try:
            note(*(f"Restored {each}." for each in trash.restore(vault, path, to, id)))
        except (OSError, UsageError) as error:
            failures(error)
    failures.exit_if_any()


@with_settings
def trash_empty(
    settings: Settings,
    path: Where = "",
    older_than: Annotated[
        float | None,
        typer.Option("--older-than", metavar="DAYS", help="Only what was deleted that long ago."),
    ] = None,
    yes: Yes = False,
    dry_run: DryRun = False,
) -> None:
    """Delete for good what `trash list` shows. It asks first.

    Example: hackey trash empty eng --older-than 30 --yes
    """
    vault, failures = open_vault(settings), Failures()
    found = trash.to_empty(vault, path, older_than)
    if not found:
        note("There is nothing to delete.")
        return
    classes = ", ".join(sorted({each.path.partition("/")[0] for each in found}))
    files = sum(each.files for each in found)
    if dry_run:
        _say_table(found)
        note(f"Would delete {count(files, 'file')} from the trash of {classes}.")
        return
    keeping = [name for name in classes.split(", ") if vault.manifest().period_of(name)]
    how = "" if keeping == classes.split(", ") else " for good"
    confirm(f"Delete {count(files, 'file')} in the trash of {classes}{how}?", yes)
    for each in found:
        try:
            trash.erase(vault, each)
        except OSError as error:
            failures(error)
            files -= each.files
    note(f"Deleted {count(files, 'file')}{how}.")
    if keeping:
        note(f"Those of {', '.join(keeping)} stay as versions until they expire.")
    failures.exit_if_any()


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="List, restore or empty what `rm` set aside.")
    group.command("list")(trash_list)
    group.command("restore")(trash_restore)
    group.command("empty")(trash_empty)
    app.add_typer(group, name="trash")
