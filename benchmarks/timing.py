"""Timing contenders in turn, and the rows that come of it."""

import gc
import mmap
import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

MIB = 1 << 20
GIB = 1 << 30

Step = Callable[[], object]

# A child's peak memory starts at its parent's, so each is started from a small Python of its own.
_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
_, status, use = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet), 0)
print(time.perf_counter() - started, use.ru_utime + use.ru_stime, use.ru_maxrss * 1024)
sys.exit(bool(status))
"""  # noqa: E501


class Measure(NamedTuple):
    seconds: float
    cpu: float
    peak: int = 0
    """The resident bytes of its largest process, or 0 if it ran in the benchmark's own."""
    rounds: tuple[float, ...] = ()
    """The seconds of each round, where this sums up several."""


class Command:
    """A whole process, start-up included. Its output is thrown away."""

    def __init__(self, *words: object, env: Mapping[str, str] | None = None) -> None:
        self._words, self._env = words, env

    def __call__(self) -> Measure:
        launched = run(sys.executable, "-IS", "-c", _LAUNCHER, *self._words, env=self._env)
        seconds, cpu, peak = launched.split()
        return Measure(float(seconds), float(cpu), int(peak))


class Contender(NamedTuple):
    run: Step
    """A `Command`, or any function."""
    prepare: Step = lambda: None
    """Before each round, off the clock."""
    finish: Step = lambda: None
    """After each round, off the clock: the place to check the result."""
    server: Callable[[], int] | None = None
    """The id of a process that works for it, such as a mount's. The peak is then that one's."""

    def measure(self) -> Measure:
        pid = self.server() if self.server else 0
        served = _cpu_of(pid) if pid else 0.0
        started, used = time.perf_counter(), sum(os.times()[:4])
        result = self.run()
        if not isinstance(result, Measure):
            result = Measure(time.perf_counter() - started, sum(os.times()[:4]) - used)
        if pid:
            result = Measure(result.seconds, result.cpu + _cpu_of(pid) - served, _peak_of(pid))
        return result


class Row(NamedTuple):
    work: str
    ours: Measure
    against: str
    theirs: Measure

    @property
    def ratios(self) -> list[float]:
        """One for each round, lowest first. Within a round, both met much the same machine."""
        rounds = (each.rounds or (each.seconds,) for each in (self.ours, self.theirs))
        return sorted(ours / theirs for ours, theirs in zip(*rounds, strict=True))


def _cpu_of(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _peak_of(pid: int) -> int:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024


@contextmanager
def warm_memory(size: int) -> Iterator[None]:
    """Have this much free memory at hand that a virtual machine will not give back to its host.

    It gives back free stretches of 2 MiB, and whoever next needs one pays several times the usual
    price, at random. So fill the memory once, and free all but one page of each stretch.
    """
    stretch = 2 * MIB
    with mmap.mmap(-1, size + stretch, mmap.MAP_SHARED | mmap.MAP_POPULATE) as memory:
        for start in range(0, size, stretch):
            memory.madvise(mmap.MADV_REMOVE, start + mmap.PAGESIZE, stretch - mmap.PAGESIZE)
        yield


def race(
    contenders: Mapping[str, Contender], rounds: int, settle: Step = lambda: None
) -> dict[str, Measure]:
    """Return median times and the highest peak. Each round starts one contender further on."""
    names = list(contenders)
    found: dict[str, list[Measure]] = {name: [] for name in names}
    for turn in range(rounds):
        for name in names[turn % len(names) :] + names[: turn % len(names)]:
            contenders[name].prepare()
            settle()
            gc.collect()
            found[name].append(contenders[name].measure())
            contenders[name].finish()
    return {name: _summary(each) for name, each in found.items()}


def _summary(rounds: list[Measure]) -> Measure:
    seconds, cpu, peaks, _ = zip(*rounds, strict=True)
    return Measure(statistics.median(seconds), statistics.median(cpu), max(peaks), seconds)


def run(*command: object, env: Mapping[str, str] | None = None) -> bytes:
    result = subprocess.run(list(map(str, command)), env=env, capture_output=True, input=b"")
    if result.returncode:
        raise RuntimeError(f"{command} failed: {result.stderr.decode()}")
    return result.stdout


def remove(*paths: Path) -> None:
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
