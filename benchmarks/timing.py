"""Interleaved timing, and the rows that come of it."""

import gc
import mmap
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

MIB = 1 << 20
GIB = 1 << 30

Step = Callable[[], object]


class Contender(NamedTuple):
    run: Step
    prepare: Step = lambda: None
    """Runs before each round, off the clock."""


class Row(NamedTuple):
    work: str
    ours: float
    against: str
    theirs: float
    target: float | None = None
    """The highest ratio that meets the target, if there is one."""
    unit: str = "s"

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def missed(self) -> bool:
        return self.target is not None and self.ratio > self.target


def touch_memory(size: int) -> None:
    """A virtual machine may hand idle memory to its host, and whoever next needs it pays dearly."""
    mmap.mmap(-1, size, mmap.MAP_SHARED | mmap.MAP_POPULATE).close()


def race(contenders: Mapping[str, Contender], rounds: int, needs: int = 0) -> dict[str, float]:
    """Return median seconds. After a warm-up, each round runs everyone, starting one further on.

    `needs` is how many bytes of memory a run fills.
    """
    names = list(contenders)
    times: dict[str, list[float]] = {name: [] for name in names}
    for turn in range(rounds + 1):
        for name in names[turn % len(names) :] + names[: turn % len(names)]:
            contenders[name].prepare()
            if needs:
                touch_memory(2 * needs)
            gc.collect()
            started = time.perf_counter()
            contenders[name].run()
            times[name].append(time.perf_counter() - started)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def rows(work: str, times: Mapping[str, float], targets: Mapping[str, float | None]) -> list[Row]:
    return [Row(work, times["ours"], peer, times[peer], target) for peer, target in targets.items()]


def run(*command: object, env: Mapping[str, str] | None = None) -> bytes:
    result = subprocess.run(list(map(str, command)), env=env, capture_output=True, input=b"")
    if result.returncode:
        raise RuntimeError(f"{command} failed: {result.stderr.decode()}")
    return result.stdout


def remove(*paths: Path) -> None:
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
