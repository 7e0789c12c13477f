"""Ordinary commands in the mount, against gocryptfs and a passthrough that encrypts nothing.

Each round has a new mount, so no name or page comes from the kernel's cache of it.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from .frame import Bench, benchmark
from .program import HACKEY
from .samples import SMALL, Sample, small_files
from .timing import MIB, Command, Contender, Row, remove, run

FILES = 3_000
LARGE = 512
"""MiB."""


class Mount:
    def __init__(
        self, store: Path, *command: object, inside: str = "", env: Mapping[str, str] | None = None
    ) -> None:
        """`command` serves `store` in the foreground, once it is given a mount point."""
        self._store, self._point = store, store.with_suffix(".mounted")
        self._command, self._env = [*command, self._point], env
        self._process: subprocess.Popen[bytes] | None = None
        self._point.mkdir()
        self.folder = self._point / inside
        self.keep("empty")

    def keep(self, state: str) -> None:
        run("cp", "-a", self._store, self._store.with_suffix(f".{state}"))

    def start(self, state: str | None = None) -> None:
        if state:
            remove(self._store)
            run("cp", "-a", self._store.with_suffix(f".{state}"), self._store)
        quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
        self._process = subprocess.Popen(list(map(str, self._command)), env=self._env, **quiet)
        while not os.path.ismount(self._point):
            if self._process.poll() is not None:
                raise RuntimeError(f"{self._command} ended without mounting")
            time.sleep(0.01)

    def stop(self) -> None:
        process, self._process = self._process, None
        if process and process.poll() is None:
            run("fusermount3", "-uz", self._point)
            process.wait()

    def pid(self) -> int:
        return self._process.pid

    def contender(self, script: str, check: str, state: str | None) -> Contender:
        """`check` is a script that fails unless the work was done."""

        def shell(script: str) -> tuple[object, ...]:
            return "sh", "-ec", f'cd "$0"; {script}', self.folder

        def finish() -> None:
            run(*shell(check))
            self.stop()

        return Contender(Command(*shell(script)), lambda: self.start(state), finish, self.pid)


@contextmanager
def each_mount(bench: Bench, *, floor: bool) -> Iterator[dict[str, Mount]]:
    sample, theirs, plain = Sample(bench.home / "ours"), bench.home / "theirs", bench.home / "plain"
    gocryptfs = ["gocryptfs", "-q", "-extpass", "echo throwaway"]
    theirs.mkdir()
    run(*gocryptfs, "-init", "-scryptn", "10", theirs)
    mounts = {
        "ours": Mount(sample.vault, HACKEY, "mount", "-f", inside="c0", env=sample.env()),
        "gocryptfs": Mount(theirs, *gocryptfs, "-fg", "-nosyslog", theirs),
    }
    if floor:
        plain.mkdir()
        mounts["passthrough"] = Mount(plain, sys.executable, "-m", "benchmarks.passthrough", plain)
    try:
        yield mounts
    finally:
        for mount in mounts.values():
            mount.stop()


def _briefly(bench: Bench) -> Bench:
    """On a disk, putting each store back as it was takes longer than the work."""
    return bench._replace(rounds=max(bench.rounds // 3, 1)) if bench.on_disk else bench


def _each(
    mounts: Mapping[str, Mount], script: str, check: str = "true", state: str | None = None
) -> dict[str, Contender]:
    return {name: mount.contender(script, check, state) for name, mount in mounts.items()}


@benchmark("fusermount3", "gocryptfs", "tar", disk=True, in_releases=True)
def mount_small(bench: Bench) -> Iterator[Row]:
    bench = _briefly(bench)
    count, archive = bench.scale * FILES, bench.home / "tree.tar"
    run("tar", "cf", archive, "-C", bench.home, small_files(bench.home / "tree", count).name)
    files = f"{count:,} files of {SMALL >> 10} KiB"
    with each_mount(bench, floor=not bench.on_disk) as mounts:
        all_there = f"test $(find tree -type f | wc -l) = {count}"
        untar = _each(mounts, f"tar xf '{archive}'", all_there, "empty")
        yield from bench.rows(f"mount: untar {files}", untar)
        for mount in mounts.values():
            mount.keep("full")
        read = f"test $(tar cf - tree | wc -c) -gt {count * SMALL}"
        yield from bench.rows(f"mount: read {files} with tar", _each(mounts, read))
        yield from bench.rows(f"mount: `ls -lR` {files}", _each(mounts, "ls -lR tree"))
        removal = _each(mounts, "rm -r tree", "test ! -e tree", "full")
        yield from bench.rows(f"mount: `rm -r` {files}", removal)


@benchmark("fusermount3", "gocryptfs", disk=True, room=4 * LARGE * MIB, in_releases=True)
def mount_large(bench: Bench) -> Iterator[Row]:
    bench = _briefly(bench)
    count = bench.scale * LARGE
    size = count * MIB
    with each_mount(bench, floor=False) as mounts:
        dd = f"dd if=/dev/zero of=large bs=1M count={count}"
        write = _each(mounts, dd, f"test $(stat -c %s large) = {size}", "empty")
        yield from bench.rows(f"mount: write {count:,} MiB", write, fills=size)
        read = _each(mounts, "dd if=large bs=1M")
        yield from bench.rows(f"mount: read {count:,} MiB", read, fills=size)
