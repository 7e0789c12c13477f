"""The table, the machine, and the chart."""

import os
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from .timing import GIB, Row, run

TABLE_HEAD = "| work | ours | against | theirs | ratio | target |\n|---|--:|---|--:|--:|--:|"
PEERS = {"age": "--version", "rclone": "version", "gocryptfs": "-version"}


def table_line(row: Row) -> str:
    digits = 3 if row.unit == "s" else 0
    ours, theirs = (f"{value:.{digits}f} {row.unit}" for value in (row.ours, row.theirs))
    ratio = f"**{row.ratio:.2f}, missed**" if row.missed else f"{row.ratio:.2f}"
    target = "" if row.target is None else f"{row.target:g}"
    return f"| {row.work} | {ours} | {row.against} | {theirs} | {ratio} | {target} |"


def machine(folder: str) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GIB
    disk = run("df", "--output=fstype", folder).split()[-1].decode()
    versions = [f"{name} {version(name)}" for name in ("cryptography", "fsspec", "pandas")]
    for peer, flag in PEERS.items():
        versions.append(f"{peer} {re.findall(r'[0-9]+[.][0-9.]+', run(peer, flag).decode())[0]}")
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB, "
        f"Linux {platform.release().split('-')[0]}, files on {disk}; "
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


def chart(rows: Sequence[Row], path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    rows = [row for row in reversed(rows) if row.target and row.unit == "s"]
    matplotlib.rcParams["svg.fonttype"] = "none"
    figure, axes = pyplot.subplots(figsize=(10, 0.8 + 0.28 * len(rows)), layout="constrained")
    labels = [f"{row.work} / {row.against}".replace("`", "") for row in rows]
    colours = ["#c0392b" if row.missed else "#2e7d9a" for row in rows]
    axes.barh(labels, [row.ratio for row in rows], color=colours)
    targets = [row.target for row in rows]
    axes.scatter(targets, labels, marker="|", s=180, color="black", label="target", zorder=3)
    axes.set_xlabel("our time / theirs (shorter is better)")
    axes.margins(y=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper right", frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None} if path.endswith(".svg") else {})
