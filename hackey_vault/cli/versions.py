"""versions keep, list, restore, prune and purge."""

from typing import Annotated

import typer

from ..admin.publish import require_admin
from ..transfer.restore import Restored, restore
from ..upkeep.versions import prune, purge
from ..vault import paths
from ..vault.settings import Settings
from ..vault.versions import Version, versions
from ..words import some
from .changes import MaybeClass, change, commit
from .options import At, DryRun, Json, Yes, add_group, as_of, open_vault, with_settings
from .output import Failures, confirm, count, note, say, say_json

Where = Annotated[str, typer.Argument(metavar="CLASS/PATH")]
Id = Annotated[str | None, typer.Option("--id", metavar="ID", help="One version, from the list.")]
_ENDINGS = {None: "current", "replace": "replaced", "edit": "edited", "delete": "deleted"}


@with_settings
def versions_keep(
    settings: Settings,
    period: Annotated[str, typer.Argument(metavar="PERIOD", help="Such as 30d or 1y, or off.")],
    class_name: MaybeClass = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """As an admin, keep whatever is overwritten or deleted, in one class or in all.

    With no class, it also holds for those that are added later. Turning it off drops nothing early.

    \b
    Examples:
      hackey versions keep 30d
      hackey versions keep off scratch
    """
    commit(change(settings, yes).keep_versions(period, class_name), dry_run, as_json)


@with_settings
def versions_list(settings: Settings, path: Where, as_json: Json = False) -> None:
    """Show the versions of a file, or of all in a folder, newest first. Deleted files count too.

    Example: hackey versions list eng/plans/q3.txt
    """
    vault = open_vault(settings)
    found = versions(vault, path)
    if as_json:
        say_json(list(map(_as_json, found)))
        return
    size_width = max((len(f"{each.size:,}") for each in found), default=0)
    by_width = max((len(each.by or "-") for each in found), default=0)
    for each in found:
        written = f"{each.time.astimezone():%Y-%m-%d %H:%M:%S}"
        facts = f"{each.size:>{size_width},}  {each.by or '-':<{by_width}}"
        say(f"{each.id}  {written}  {facts}  {_ENDINGS.get(each.ended, 'renamed'):<8}  {each.path}")
    if not (folder := paths.for_reading(vault, path).folder).keys.record.keep.since:
        note(f"{folder.name} keeps no new versions; an admin runs `hackey versions keep 30d`.")


def _as_json(version: Version) -> dict[str, object]:
    until = version.until and version.until.timestamp()
    return {**version._asdict(), "time": version.time.timestamp(), "until": until}


@with_settings
def versions_restore(
    settings: Settings,
    path: Where,
    at: At = None,
    id: Id = None,
    to: Annotated[
        str | None, typer.Option("--to", metavar="CLASS/PATH", help="Give it this path instead.")
    ] = None,
    delete: Annotated[
        bool, typer.Option("--delete", help="Also delete what was not there at that time.")
    ] = False,
    dry_run: DryRun = False,
) -> None:
    """Put a file or folder back as it was, with its modes and times.

    What this replaces or deletes is kept as a version, so it can be undone.

    \b
    Examples:
      hackey versions restore eng/plans --at yesterday --delete
      hackey versions restore eng/plans/q3.txt --id 4f0c1a9be2d7 --to eng/plans/q3-old.txt
    """
    moment, failures = as_of(settings, at).at, Failures()
    done = restore(open_vault(settings), path, moment, id, to, delete=delete, dry_run=dry_run)
    for error in done.errors:
        failures(error)
    _tell(done, dry_run)
    failures.exit_if_any()


def _tell(done: Restored, dry_run: bool) -> None:
    if dry_run:
        say(*(f"restore {each}" for each in done.written))
        say(*(f"delete {each}" for each in done.deleted))
    else:
        note(*(f"Deleted {each}" for each in done.deleted))
    note(*(f"{each}: its exact state was not kept, so it is the nearest" for each in done.inexact))
    restored, deleted = ("Would restore", "delete") if dry_run else ("Restored", "deleted")
    also = f", and {deleted} {count(len(done.deleted), 'path')}" * bool(done.deleted)
    note(
        f"{restored} {count(len(done.written), 'file')}{also}; {done.unchanged:,} had not changed."
    )
    if done.newer:
        note(f"Left what was not there then, which --delete removes: {some(done.newer, 5)}")


@with_settings
def versions_prune(settings: Settings, class_name: MaybeClass = None) -> None:
    """Drop the versions that have expired, as the watcher does each hour.

    Example: hackey versions prune
    """
    note(f"Dropped {count(prune(open_vault(settings), class_name), 'version')}.")


@with_settings
def versions_purge(
    settings: Settings, path: Where, id: Id = None, yes: Yes = False, dry_run: DryRun = False
) -> None:
    """As an admin, erase for good the versions of a file, or of all in a folder. It asks first.

    Example: hackey versions purge eng/passwords.txt
    """
    vault = open_vault(settings)
    require_admin(vault, vault.manifest())
    place = paths.for_writing(vault, path)
    doomed = f"{count(purge(vault, place, id, dry_run=True), 'version')} of {place}"
    if dry_run:
        note(f"Would erase {doomed}.")
        return
    confirm(f"Erase {doomed} for good?", yes)
    note(f"Erased {count(purge(vault, place, id), 'version')} for good.")
    note("Files that are there now, or in the trash, were left as they are.")


def register(app: typer.Typer) -> None:
    commands = versions_keep, versions_list, versions_restore, versions_prune, versions_purge
    add_group(app, "versions", "Keep, list and restore what was overwritten or deleted.", *commands)
