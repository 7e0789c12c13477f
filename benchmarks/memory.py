"""Peak resident memory while a 4 GiB file is written and read."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from .mounts import read_large
from .samples import HACKEY, Sample, large_file
from .timing import GIB, Row, run

# A child's peak starts at its parent's, so each is started from a small Python of its own.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""
_API = """
import fsspec, shutil, sys
fs = fsspec.filesystem("hackey")
with open(sys.argv[1], "rb") as source, fs.open("c0/large", "wb") as target:
    shutil.copyfileobj(source, target, 1 << 20)
with fs.open("c0/large") as source:
    shutil.copyfileobj(source, sys.stdout.buffer, 1 << 20)
"""


def _row(work: str, peak: bytes) -> Row:
    return Row(f"peak memory, 4 GiB: {work}", float(peak), "the budget", 100, 1.0, "MiB")


def memory(home: Path, _rounds: int) -> Iterator[Row]:
    sample, source, point = Sample(home / "ours"), home / "source", home / "mounted"
    with open(source, "wb") as file:
        file.truncate(4 * GIB)
    measured, env = [sys.executable, "-c", _PEAK], sample.env()
    yield _row("API", run(*measured, sys.executable, "-c", _API, source, env=env))
    sample.empty()
    yield _row("`hackey put`", run(*measured, HACKEY, "put", source, "c0/large", env=env))
    yield _row("`hackey get`", run(*measured, HACKEY, "get", "c0/large", home / "out", env=env))
    (home / "out").unlink()
    sample.empty()

    point.mkdir()
    command = [*measured, HACKEY, "mount", point, "--foreground"]
    server = subprocess.Popen(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    while not os.path.ismount(point):
        assert server.poll() is None, "the mount did not start"
        time.sleep(0.05)
    try:
        large_file(point / "c0/large", 4 * GIB)
        read_large(point / "c0")
    finally:
        sample.hackey("top", "unmount", point)
    yield _row("mount", server.communicate()[0])
