"""find and du."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from fnmatch import fnmatchcase
from typing import Annotated

import typer

from ..errors import UsageError
from ..vault import listings, paths
from ..vault.listings import Times
from ..vault.moments import parse_moment
from ..vault.settings import Settings
from .options import Json, open_vault, text_option, with_settings
from .output import Failures, local_time, say, say_json

_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,9})?) ?(?:([kmgt])(ib|b)?|b)?")

Top = Annotated[
    str, typer.Argument(metavar="[CLASS/PATH]", help="By default, every class that you can open.")
]


def parse_size(typed: str) -> int:
    """K, M, G and T count in 1,024s, as KiB does. KB, MB, GB and TB count in 1,000s."""
    found = _SIZE.fullmatch(typed.strip().lower())
    if not found:
        raise UsageError(f"{typed!r} is no size; write one like 500, 10K, 1.5M or 2GB")
    number, prefix, suffix = found.groups()
    power = "kmgt".index(prefix) + 1 if prefix else 0
    return int(Decimal(number) * (1000 if suffix == "b" else 1024) ** power)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).lower()


def _below(settings: Settings, top: str, times: Times, failed: Failures) -> Iterator[listings.Info]:
    return listings.find(open_vault(settings), top, None, times=times, on_unreadable=failed)


@with_settings
def find(
    settings: Settings,
    path: Top = "",
    name: Annotated[
        str | None, text_option("--name", "PATTERN", "Such as '*.pdf'. Letter case is ignored.")
    ] = None,
    larger: Annotated[
        str | None, text_option("--larger", "SIZE", "Larger than this, such as 500, 10K or 2G.")
    ] = None,
    smaller: Annotated[str | None, text_option("--smaller", "SIZE", "Smaller than this.")] = None,
    newer: Annotated[
        str | None, text_option("--newer", "TIME", 'Changed since then: 2h, or "2027-03-01 14:30".')
    ] = None,
    older: Annotated[str | None, text_option("--older", "TIME", "Not changed since then.")] = None,
    long: Annotated[bool, typer.Option("--long", "-l", help="Show sizes and times.")] = False,
    as_json: Json = False,
) -> None:
    """Find files by name, size and time.

    A file must meet every condition. A date with no time of day means the end of that day.

    \b
    Examples:
      hackey find --name '*budget*.xlsx'
      hackey find eng --larger 100M --older 1y -l
    """
    if name is not None and "/" in name:
        raise UsageError("--name matches a file's own name; give its folder as CLASS/PATH")
    above, below = (None if each is None else parse_size(each) for each in (larger, smaller))
    after, until = (None if each is None else parse_moment(each) / 1e9 for each in (newer, older))

    def is_wanted(info: listings.Info) -> bool:
        return (
            info["type"] != "directory"
            and (name is None or fnmatchcase(_folded(info["name"].split("/")[-1]), _folded(name)))
            and (above is None or info["size"] > above)
            and (below is None or info["size"] < below)
            and (after is None or info["mtime"] > after)
            and (until is None or info["mtime"] <= until)
        )

    failures = Failures()
    times = Times.OWN if long or as_json or newer or older else Times.STORED
    found = filter(is_wanted, _below(settings, paths.normal(path), times, failures))
    infos = sorted(found, key=lambda info: info["name"])
    if as_json:
        say_json(infos)
    elif long:
        width = max((len(f"{info['size']:,}") for info in infos), default=0)
        say(*(f"{i['size']:>{width},}  {local_time(i['mtime'])}  {i['name']}" for i in infos))
    else:
        say(*(info["name"] for info in infos))
    failures.exit_if_any()


@with_settings
def du(
    settings: Settings,
    path: Top = "",
    depth: Annotated[
        int, typer.Option("--depth", "-d", min=0, help="How many levels of folders to show.")
    ] = 1,
    as_json: Json = False,
) -> None:
    """Add up the bytes and files in each folder.

    Sizes are those of the files as you read them. `hackey status` counts kept versions.

    \b
    Examples:
      hackey du
      hackey du eng --depth 2
    """
    top, failures = paths.normal(path), Failures()
    start = len(top.split("/")) if top else 0
    sizes: Counter[str] = Counter({top: 0})
    files: Counter[str] = Counter()
    for info in _below(settings, top, Times.STORED, failures):
        names, is_file = info["name"].split("/"), info["type"] != "directory"
        deepest = max(start, min(start + depth, len(names) - is_file))
        for folder in ("/".join(names[:level]) for level in range(start, deepest + 1)):
            sizes[folder] += info["size"] * is_file
            files[folder] += is_file
    folders = [*sorted(sizes.keys() - {top}, key=lambda folder: folder.split("/")), top]
    if as_json:
        say_json([{"name": each, "size": sizes[each], "files": files[each]} for each in folders])
    else:
        say(f"{'bytes':>19}  {'files':>9}")
        say(*(f"{sizes[each]:>19,}  {files[each]:>9,}  {each or 'in all'}" for each in folders))
    failures.exit_if_any()


def register(app: typer.Typer) -> None:
    for command in (find, du):
        app.command()(command)
