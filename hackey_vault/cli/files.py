"""ls, cat, mkdir, mv and rm."""

import sys
from collections.abc import Callable
from typing import Annotated

import typer

from ..errors import UsageError
from ..folders import posix
from ..folders.moves import WHOLE_FILE_PREFETCH
from ..transfer import bulk
from ..vault import listings, paths
from ..vault.settings import Settings
from .options import Json, Recursive, Yes, filesystem, with_settings
from .output import Failures, confirm, count, local_time, say, say_json

Paths = Annotated[list[str], typer.Argument(metavar="CLASS/PATH...")]


@with_settings
def ls(
    settings: Settings,
    path: Annotated[str, typer.Argument(metavar="[CLASS/PATH]", show_default=False)] = "",
    long: Annotated[bool, typer.Option("--long", "-l", help="Show sizes and times.")] = False,
    recursive: Recursive = False,
    as_json: Json = False,
) -> None:
    """List a folder, or the classes that you can open.

    \b
    Examples:
      hackey ls
      hackey ls -l eng/plans
    """
    path = paths.normal(path)
    vault, depth, failures = filesystem(settings)._vault, None if recursive else 1, Failures()
    found = listings.find(vault, path, depth, times=long or as_json, on_unreadable=failures)
    infos = sorted(found, key=lambda info: info["name"])
    if as_json:
        say_json(infos)
    else:
        _say_listing(infos, path, long)
    failures.exit_if_any()


def _say_listing(infos: list[listings.Info], path: str, long: bool) -> None:
    width = max((len(f"{info['size']:,}") for info in infos), default=0)
    for info in infos:
        is_folder = info["type"] == "directory"
        name = info["name"].removeprefix(f"{path}/") + "/" * is_folder
        size = "-" if is_folder else f"{info['size']:,}"
        time = local_time(info["mtime"]) if info["mtime"] else "-"
        say(f"{size:>{width}}  {time:<16}  {name}" if long else name)


@with_settings
def cat(settings: Settings, files: Paths) -> None:
    """Write files to stdout.

    Example: hackey cat eng/plans/q3.txt
    """
    vault = filesystem(settings)._vault

    def write_out(path: str) -> None:
        with posix.open_regular(paths.for_reading(vault, path), WHOLE_FILE_PREFETCH) as file:
            for block in file.blocks():
                sys.stdout.buffer.write(block)

    _for_each(files, write_out)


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
) -> None:
    """Move or rename files and folders, also between classes.

    If it is interrupted, run it again.

    Example: hackey mv eng/drafts/q3.txt board/
    """
    fs = filesystem(settings)
    if len(sources) > 1 and not fs.isdir(target):
        raise UsageError(f"{target} is not a folder; make it with `hackey mkdir` first")
    if len({paths.split(source)[-1:] for source in sources}) < len(sources):
        raise UsageError("two sources would be moved to the same name; move them one at a time")
    _for_each(
        sources, lambda old: fs.replace(old, bulk.target_of(fs._vault, paths.normal(old), target))
    )


@with_settings
def rm(settings: Settings, files: Paths, recursive: Recursive = False, yes: Yes = False) -> None:
    """Delete files for good. A folder that holds files asks first.

    \b
    Examples:
      hackey rm eng/old.txt
      hackey rm -r eng/drafts --yes
    """
    fs = filesystem(settings)

    def remove(path: str) -> None:
        path = str(paths.for_removing(fs._vault, path))
        if recursive and not yes and fs.isdir(path) and (inside := fs.find(path)):
            confirm(f"Delete {path} and its {count(len(inside), 'file')} for good?", yes)
        bulk.remove_one(fs._vault, path, recursive)

    _for_each(files, remove)


def _for_each(arguments: list[str], work: Callable[[str], None]) -> None:
    failures = Failures()
    for argument in arguments:
        try:
            work(argument)
        except (OSError, UsageError) as error:
            failures(error)
    failures.exit_if_any()


def register(app: typer.Typer) -> None:
    for command in (ls, cat, mkdir, mv, rm):
        app.command()(command)
