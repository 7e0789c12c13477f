"""The tables and the machine, as docs/performance.md has them between its comments."""

import os
import platform
import re
import shutil
import statistics
import textwrap
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from . import chart
from .timing import GIB, MIB, Row, run

HEAD = (
    "| work | ours | against | theirs | ratio | spread | rounds | CPU ratio | our peak | theirs |\n"
    "|---|--:|---|--:|--:|--:|--:|--:|--:|--:|"
)
_PEERS = {"age": "--version", "rclone": "version", "gocryptfs": "-version"}


def line(row: Row) -> str:
    ours, theirs, ratios = row.ours, row.theirs, row.ratios
    cells = [
        row.work, f"{ours.seconds:.3f} s", row.against, f"{theirs.seconds:.3f} s",
        f"{statistics.median(ratios):.2f}",
        f"{ratios[0]:.2f} to {ratios[-1]:.2f}" if len(ratios) > 1 else "", str(len(ratios)),
        f"{ours.cpu / theirs.cpu:.2f}" if theirs.cpu else "",
        *(f"{each.peak / MIB:.0f} MiB" if each.peak else "" for each in (ours, theirs)),
    ]  # fmt: skip
    return f"| {' | '.join(cells)} |"


def machine(disk: str) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GIB
    filesystem = run("df", "--output=fstype", disk).split()[-1].decode()
    versions = [f"{name} {version(name)}" for name in ("cryptography", "fsspec")]
    versions += [f"{peer} {_version_of(peer)}" for peer in filter(shutil.which, _PEERS)]
    return textwrap.fill(
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB, "
        f"Linux {platform.release().split('-')[0]}, a disk with {filesystem}; "
        f"Python {platform.python_version()}, {', '.join(versions)}.",
        100,
    )


def _version_of(peer: str) -> str:
    """Some of conda-forge's builds do not know their own, so its records come first."""
    prefix = Path(shutil.which(peer) or "").resolve().parents[1]
    for record in prefix.glob(f"conda-meta/{peer}-[0-9]*.json"):
        return record.name.split("-")[1]
    found = re.search(r"[0-9]+[.][0-9.]+", run(peer, _PEERS[peer]).decode().partition(";")[0])
    return found[0] if found else "of unknown version"


def _part(page: Path, name: str) -> re.Match[str]:
    found = re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", page.read_text(), re.DOTALL)
    if not found:
        raise SystemExit(f"{page} has no <!-- {name} --> ... <!-- end --> to write between")
    return found


def replace(page: Path, name: str, text: str) -> None:
    part = _part(page, name)
    page.write_text(f"{part.string[: part.start(1)]}\n{text}\n\n{part.string[part.end(1) :]}")


def write(page: Path, table: str, rows: Sequence[Row]) -> None:
    """Each row takes the place of the one for the same work and peer. The others stay."""
    lines = [*_part(page, table)[1].strip().splitlines()[2:], *map(line, rows)]
    merged = {tuple(each.split("|")[1:4:2]): each for each in lines}
    replace(page, table, "\n".join([HEAD, *merged.values()]))


def bars_of(page: Path) -> list[chart.Bar]:
    """From the page's table, so that the chart also has the rows that were not run this time."""
    bars = []
    for each in _part(page, "memory")[1].strip().splitlines()[2:]:
        work, _, against, _, ratio, spread = (cell.strip() for cell in each.split("|")[1:7])
        lowest, highest = map(float, spread.split(" to ") if spread else (ratio, ratio))
        bars.append(chart.Bar(work, against, float(ratio), lowest, highest))
    return bars
