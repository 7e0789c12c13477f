"""What a benchmark is: a function that races contenders, and yields rows.

Any module of this package may hold some. One is run alone by its name, with "-" for "_".
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from .program import HACKEY
from .timing import GIB, Contender, Measure, Row, race, warm_memory


class OfRelease(Measure):
    """Of the same work, done by an earlier release."""


class Bench(NamedTuple):
    home: Path
    """An empty folder, in memory or on a disk."""
    scale: int
    """What to multiply each size or count by."""
    rounds: int
    on_disk: bool

    def race(
        self, contenders: Mapping[str, Contender], *, fills: int = 0, brief: bool = False
    ) -> dict[str, Measure]:
        """`fills` is how many bytes a run writes. `brief` work gets three times the rounds.

        If there is a release to compare with, the first contender races the same work done by
        that release, whose result stands for all the others.
        """

        def settle() -> None:
            if self.on_disk:
                os.sync()  # or one contender would wait for what another wrote

        rounds = self.rounds * (3 if brief else 1)
        # A disk's cache takes memory a MiB at a time, and so can use only half of what is warm.
        with warm_memory(min(4 * fills + GIB // 4, 6 * GIB)):
            if not HACKEY.release:
                return race(contenders, rounds, settle)
            name, first = next(iter(contenders.items()))
            found = race({name: first, "": HACKEY.as_release(first)}, rounds, settle)
        return dict.fromkeys(contenders, OfRelease(*found.pop(""))) | found

    def rows(
        self, work: str, contenders: Mapping[str, Contender], *, fills: int = 0, brief: bool = False
    ) -> list[Row]:
        """Race them, and set "ours" against each of the others."""
        found = self.race(contenders, fills=fills, brief=brief)
        return [Row(work, found["ours"], peer, found[peer]) for peer in found if peer != "ours"]


Function = Callable[[Bench], Iterator[Row]]


class Benchmark(NamedTuple):
    function: Function
    programs: Sequence[str]
    disk: bool
    scales: bool
    room: int
    slow: bool
    in_releases: bool

    @property
    def name(self) -> str:
        return self.function.__name__.replace("_", "-")

    @property
    def group(self) -> str:
        return self.function.__module__.rpartition(".")[2]


BENCHMARKS: list[Benchmark] = []


def benchmark(
    *programs: str,
    disk: bool = False,
    scales: bool = True,
    room: int = 0,
    slow: bool = False,
    in_releases: bool = False,
) -> Callable[[Function], Function]:
    """Register a benchmark that needs these programs.

    - `disk`: it is run on a real disk as well as in memory.
    - `scales`: it heeds `Bench.scale`, and so takes part in --tenfold.
    - `room`: the bytes that it keeps at once. If ten times that is too much, it goes to the disk.
    - `slow`: it is run only when it is named.
    - `in_releases`: its first contender is a `hackey` command that --release can do too.
    """

    def register(function: Function) -> Function:
        BENCHMARKS.append(Benchmark(function, programs, disk, scales, room, slow, in_releases))
        return function

    return register
