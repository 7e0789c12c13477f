"""ls, mkdir, mv, rm and locate."""

import errno
from collections.abc import Callable
from typing import Annotated

import typer

from ..errors import UsageError
from ..folders.blame import failure
from ..transfer import bulk, trash
from ..transfer.plan import means_contents
from ..vault import listings, paths
from ..vault.locate import plain_path, stored_path
from ..vault.settings import Settings
from ..words import period
from .joining import note_no_class
from .options import At, Json, Recursive, Yes, as_of, filesystem, with_settings
from .outcome import Outcome
from .output import Failures, confirm, count, local_time, note, say, say_json

Paths = Annotated[list[str], typer.Argument(metavar="CLASS/PATH...")]


@with_settings
def ls(
    settings: Settings,
    path: Annotated[str, typer.Argument(metavar="[CLASS/PATH]", show_default=False)] = "",
    long: Annotated[bool, typer.Option("--long", "-l", help="Show sizes and times.")] = False,
    recursive: Recursive = False,
    as_json: Json = False,
    at: At = None,
) -> None:
    """List a folder, or the classes that you can open.

    \b
    Examples:
      hackey ls
      hackey ls -l eng/plans
    """
    path, settings = paths.normal(path), as_of(settings, at)
    vault, depth, failures = filesystem(settings)._vault, None if recursive else 1, Failures()
    times = listings.Times.OWN if long or as_json else listings.Times.STORED
    found = listings.find(vault, path, depth, times=times, on_unreadable=failures)
    infos = sorted(found, key=lambda info: info["name"])
    if as_json:
        say_json(infos)
    else:
        _say_listing(infos, path, long)
    if not (path or infos):
        note_no_class(vault)
    failures.exit_if_any()


def _say_listing(infos: list[listings.Info], path: str, long: bool) -> None:
    width = max((len(f"{info['size']:,}") for info in infos), default=0)
    for info in infos:
        is_folder = info["type"] == "directory"
        name = info["name"].removeprefix(f"{path}/") + "/" * is_folder
        name += "  (not exact)" * (not info.get("exact", True))
        size = "-" if is_folder else f"{info['size']:,}"
        time = local_time(info["mtime"]) if info["mtime"] else "-"
        say(f"{size:>{width}}  {time:<16}  {name}" if long else name)


@with_settings
def mkdir(settings: Settings, folders: Paths) -> None:
    """Make folders, with any above them that are missing.

    Example: hackey mkdir eng/plans/2027
    """
    fs = filesystem(settings)
    _for_each(folders, lambda path: fs.makedirs(path, exist_ok=True))


@with_settings
def mv(
    settings: Settings,
    sources: Paths,
    target: Annotated[str, typer.Argument(metavar="CLASS/PATH")],
    exactly: Annotated[
        bool,
        typer.Option("--no-target-directory", "-T", help="Rename to the target, not into it."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Move or rename files and folders, also between classes.

    To move what is in a folder or class, write FOLDER/. as the source. Its contents are added to
    the target, and replace nothing there. If a move is interrupted, run it again.

    \b
    Examples:
      hackey mv eng/drafts/q3.txt board/
      hackey mv sales/. revenue
    """
    if len(sources) > 1 and exactly:
        raise UsageError("-T takes one source; move them one at a time")
    names = [paths.split(source)[-1:] for source in sources if not means_contents(source)]
    if len(set(names)) < len(names):
        raise UsageError("two sources would be moved to the same name; move them one at a time")
    fs = filesystem(settings)
    vault = fs._vault

    def move(source: str) -> None:
        old = paths.for_writing(vault, source)
        is_contents = means_contents(source) or (exactly and not old.path)
        if not (is_contents or old.path):
            reason = f"Is a class; write {old}/. for all that is in it, or use `hackey class`"
            raise failure(errno.EBUSY, str(old), reason)
        new = target if is_contents or exactly else bulk.target_of(vault, str(old), target)
        with outcome.taking_away(vault, str(old), new):
            if is_contents:
                bulk.move_contents(vault, source, new)
            elif exactly and fs.isdir(source) and fs.isdir(new) and str(old) != paths.normal(new):
                bulk.merge_folder(vault, source, new)
            else:
                fs.replace(source, new)
        kept = old.folder.keys.record.keep.period
        if kept and old.folder.name != paths.split(target)[0]:
            note(f"Whoever reads {old.folder.name} can have {old} back for {period(kept)}.")

    with Outcome(as_json) as outcome:
        if len(sources) > 1 and not fs.isdir(target):
            raise UsageError(f"{target} is not a folder; make it with `hackey mkdir` first")
        _for_each(sources, move)


@with_settings
def rm(
    settings: Settings,
    files: Paths,
    recursive: Recursive = False,
    to_trash: Annotated[
        bool | None,
        typer.Option(
            "--trash/--no-trash",
            help="Move to the class's trash, or delete. [default: trash in a named vault]",
            show_default=False,
        ),
    ] = None,
    yes: Yes = False,
    as_json: Json = False,
) -> None:
    """Delete files, or move them to the trash.

    A file can be brought back if it went to the trash, or if its class keeps versions. The command
    says whether it can, and asks before it deletes a folder's files for good.

    \b
    Examples:
      hackey rm --trash eng/old.txt
      hackey rm -r eng/drafts --no-trash --yes
    """
    fs = filesystem(settings)

    def remove(path: str) -> None:
        place = paths.for_removing(fs._vault, path)
        place.folder.require_writable()
        path = str(place)
        if to_trash or (to_trash is None and settings.name and not trash.is_inside(path)):
            with outcome.taking_away(fs._vault, path):
                trash.discard(fs._vault, path, recursive)
            note(f"Moved {path} to the trash; `hackey trash restore` brings it back.")
            return
        kept = place.folder.keys.record.keep.period
        if recursive and not (yes or kept) and fs.isdir(path) and (inside := fs.find(path)):
            confirm(f"Delete {path} and its {count(len(inside), 'file')} for good?", yes)
        with outcome.taking_away(fs._vault, path):
            bulk.remove_one(fs._vault, path, recursive)
        way_back = f"; for {period(kept)}, `hackey trash restore` brings it back"
        note(f"Deleted {path}{way_back if kept else ' for good'}.")

    with Outcome(as_json) as outcome:
        _for_each(files, remove)


@with_settings
def locate(
    settings: Settings,
    files: Annotated[list[str], typer.Argument(metavar="PATH...")],
    stored: Annotated[
        bool, typer.Option("--stored", help="Take stored paths, and print the plain ones.")
    ] = False,
) -> None:
    """Print where a file is stored, from the top of the store.

    The file need not exist, so this finds a deleted one in a backup.

    \b
    Examples:
      hackey locate eng/plans/q3.txt
      hackey locate --stored /backup/vault/classes/4f0c.../8m2k...
    """
    vault, find = filesystem(settings)._vault, plain_path if stored else stored_path
    _for_each(files, lambda path: say(find(vault, path)))


def _for_each(arguments: list[str], work: Callable[[str], None]) -> None:
    failures = Failures()
    for argument in arguments:
        try:
            work(argument)
        except (OSError, UsageError) as error:
            failures(error)
    failures.exit_if_any()


def register(app: typer.Typer) -> None:
    for command in (ls, mkdir, mv, rm, locate):
        app.command()(command)
