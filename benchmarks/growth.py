"""Each workload at ten times its size. Work that grows with the job takes ten times as long."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from .commands import addition, cat, removal
from .frame import Bench, benchmark
from .samples import Sample, small_files
from .timing import Contender, Row, remove

Workloads = Callable[[Path, int], dict[str, Contender]]


def with_files(home: Path, count: int) -> dict[str, Contender]:
    sample = Sample(home)
    fs, source, out = sample.fs, small_files(home / "source", count, count), home / "out"
    return {
        "put": Contender(partial(fs.put, source, "c0/d", True), sample.empty),
        "list": Contender(partial(fs.find, "c0/d")),
        "get": Contender(partial(fs.get, "c0/d", out, True), partial(remove, out)),
    }


def with_classes(home: Path, count: int) -> dict[str, Contender]:
    sample = Sample(home, count, count)
    return {
        "`hackey cat`": cat(sample),
        "add a bottom member": addition(sample, sample.bottom),
        "remove a top member": removal(sample, "c0"),
    }


def with_members(home: Path, count: int) -> dict[str, Contender]:
    sample = Sample(home, 1, count)  # the reader is the last member, so tries every carrier
    return {
        "`hackey cat`": cat(sample),
        "add a member": addition(sample, "c0"),
        "remove a member": removal(sample, "c0"),
    }


def with_rotations(home: Path, count: int) -> dict[str, Contender]:
    sample = Sample(home, 10, 10)
    oldest = cat(sample)
    for _ in range(count):
        sample.authority.change().rotate().commit()
    return {"`hackey cat` of the oldest file": oldest, "remove a top member": removal(sample, "c0")}


def _tenfold(bench: Bench, make: Workloads, size: int, what: str) -> Iterator[Row]:
    folders = bench.home / f"{what}, tenfold", bench.home / what
    tenfold, base = make(folders[0], 10 * size), make(folders[1], size)
    for work in base:
        times = bench.race({"tenfold": tenfold[work], "base": base[work]}, brief=work == "list")
        yield Row(f"{work}, {10 * size:,} {what}", times["tenfold"], f"{size:,}", times["base"])
    remove(*folders)


@benchmark(scales=False, slow=True)
def more_files(bench: Bench) -> Iterator[Row]:
    yield from _tenfold(bench, with_files, 5000, "files in a folder")


@benchmark(scales=False, slow=True)
def more_classes(bench: Bench) -> Iterator[Row]:
    yield from _tenfold(bench._replace(rounds=1), with_classes, 10_000, "classes and people")


@benchmark(scales=False, slow=True)
def more_members(bench: Bench) -> Iterator[Row]:
    yield from _tenfold(bench, with_members, 1000, "members of one class")


@benchmark(scales=False, slow=True)
def more_rotations(bench: Bench) -> Iterator[Row]:
    yield from _tenfold(bench, with_rotations, 100, "rotations")
