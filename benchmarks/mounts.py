"""The mount against gocryptfs. Each round mounts afresh, so no read comes from the page cache."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from .frame import Bench, benchmark
from .samples import SMALL, Sample, large_file
from .timing import GIB, MIB, Contender, Row, remove, run


class Mount:
    def __init__(self, point: Path, folder: Path, mount: Callable[[], object]) -> None:
        point.mkdir()
        self._point, self._mount, self.folder = point, mount, folder

    def unmount(self) -> None:
        if os.path.ismount(self._point):
            run("fusermount3", "-u", self._point)

    def remount(self, emptied: bool = False) -> None:
        if emptied and os.path.ismount(self._point):
            remove(*self.folder.iterdir())
        self.unmount()
        self._mount()


def gocryptfs(home: Path) -> Mount:
    store, point = home / "gocryptfs", home / "theirs"
    store.mkdir()
    command = ["gocryptfs", "-q", "-extpass", "echo throwaway"]
    run(*command, "-init", "-scryptn", "10", store)
    return Mount(point, point, partial(run, *command, "-nosyslog=false", store, point))


def hackey(sample: Sample) -> Mount:
    point = sample.home / "mounted"
    return Mount(point, point / "c0", partial(sample.hackey, "top", "mount", point))


def write_large(folder: Path) -> None:
    large_file(folder / "large", GIB)


def read_large(folder: Path) -> None:
    buffer = bytearray(MIB)
    with open(folder / "large", "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
        assert file.tell() >= GIB


def write_small(folder: Path) -> None:
    content = os.urandom(SMALL)
    for index in range(5000):
        (folder / f"file-{index:06}.dat").write_bytes(content)


def read_small(folder: Path) -> None:
    assert sum(len(path.read_bytes()) for path in folder.iterdir()) == 5000 * SMALL


@benchmark("fusermount3", "gocryptfs", scales=False)
def mount(bench: Bench) -> Iterator[Row]:
    home = bench.home
    mounts = {"ours": hackey(Sample(home / "ours")), "gocryptfs": gocryptfs(home)}
    try:
        for work, step, writes in (
            ("mount: write 1 GiB", write_large, True),
            ("mount: read 1 GiB", read_large, False),
            ("mount: write 5,000 files of 4 KiB", write_small, True),
            ("mount: read 5,000 files of 4 KiB", read_small, False),
        ):
            contenders = {
                name: Contender(partial(step, each.folder), partial(each.remount, writes))
                for name, each in mounts.items()
            }
            yield from bench.rows(work, contenders, fills=GIB)
    finally:
        for each in mounts.values():
            each.unmount()
