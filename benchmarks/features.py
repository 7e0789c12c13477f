"""What a signed class, a checkpoint and a long line of charters cost over a vault without them."""

import logging
import os
import random
from collections.abc import Iterator
from functools import partial

from hackey_vault import HackeyFileSystem

from .commands import cat, removal
from .frame import Bench, benchmark
from .samples import SMALL, Sample, large_file, new_key, small_files
from .timing import GIB, MIB, Contender, Row, remove, run

CLASSES = {"ours": "signed", "an unsigned class": "c0"}


def _sample(bench: Bench) -> Sample:
    logging.getLogger("hackey_vault").setLevel(logging.ERROR)
    sample = Sample(bench.home / "ours")
    sample.authority.change().add_class("signed", under="c0", signed=True).commit()
    return sample


def _put_and_get(
    bench: Bench, source: os.PathLike[str], what: str, fills: int, *flags: str
) -> Iterator[Row]:
    sample, out = _sample(bench), bench.home / "out"
    puts = {n: sample.command("put", *flags, source, f"{c}/a") for n, c in CLASSES.items()}
    contenders = {name: Contender(put, finish=sample.empty) for name, put in puts.items()}
    yield from bench.rows(f"signed: `put` {what}", contenders, fills=fills)

    def check() -> None:
        run("diff", "-r", source, out)
        remove(out)

    for put in puts.values():
        put()
    gets = {n: sample.command("get", *flags, f"{c}/a", out) for n, c in CLASSES.items()}
    yield from bench.rows(
        f"signed: `get` {what}",
        {n: Contender(g, finish=check) for n, g in gets.items()},
        fills=fills,
    )


@benchmark(room=4 * GIB, in_releases=True)
def signed_large(bench: Bench) -> Iterator[Row]:
    source = large_file(bench.home / "source", bench.scale * GIB)
    yield from _put_and_get(bench, source, f"{bench.scale} GiB", GIB)


@benchmark(in_releases=True)
def signed_small(bench: Bench) -> Iterator[Row]:
    count = bench.scale * 5_000
    source = small_files(bench.home / "source", count)
    yield from _put_and_get(bench, source, f"{count:,} files of 4 KiB", 0, "-r")


@benchmark(disk=True, room=21 * GIB, scales=False, slow=True)
def signed_ranges(bench: Bench) -> Iterator[Row]:
    fs, block, size = _sample(bench).fs, os.urandom(MIB), 10 * GIB
    for name in CLASSES.values():
        with fs.open(f"{name}/a", "wb") as file:
            for _ in range(size // MIB):
                file.write(block)

    def read_at_random(name: str) -> None:
        rng = random.Random(1)
        with fs.open(f"{name}/a") as file:
            for _ in range(20_000):
                file.seek(rng.randrange(size - SMALL))
                assert len(file.read(SMALL)) == SMALL

    contenders = {who: Contender(partial(read_at_random, name)) for who, name in CLASSES.items()}
    for contender in contenders.values():
        contender.run()  # on a disk, so that both find their chunks in the page cache
    yield from bench.rows("signed: 20,000 random 4 KiB reads in 10 GiB", contenders)


@benchmark(scales=False)
def charters(bench: Bench) -> Iterator[Row]:
    logging.getLogger("hackey_vault").setLevel(logging.ERROR)
    samples = {name: Sample(bench.home / name, 10, 10) for name in ("ours", "no charter")}
    for _ in range(100):
        samples["ours"].authority.change().add_admin("ann", key=new_key()).commit()
    for sample in samples.values():
        sample.fs.pipe_file("c0/a", b"a")

    def open_often(sample: Sample) -> None:
        for _ in range(300):
            key_file = sample.home / "top.key"
            fs = HackeyFileSystem(sample.vault, key_file=key_file, skip_instance_cache=True)
            assert fs.cat_file("c0/a") == b"a"

    commands = {name: Contender(each.command("cat", "c0/a")) for name, each in samples.items()}
    yield from bench.rows("`cat`, 100 charters", commands, brief=True)
    calls = {name: Contender(partial(open_often, each)) for name, each in samples.items()}
    yield from bench.rows("opening 300 times in Python, 100 charters", calls)


@benchmark(scales=False)
def devices(bench: Bench) -> Iterator[Row]:
    logging.getLogger("hackey_vault").setLevel(logging.ERROR)
    for people in (100, 10_000):
        names = "ours", "one device each"
        samples = {n: Sample(bench.home / f"{n} {people}", people // 100, people) for n in names}
        change = samples["ours"].authority.change()
        for person in ("top", *(f"p{index}" for index in range(1, people))):
            for device in ("phone", "tablet"):
                change.add_device(person, device, key=new_key())
        change.commit()
        for sample in samples.values():
            sample.fs.pipe_file("c0/a", b"a")
        commands = {name: Contender(each.command("cat", "c0/a")) for name, each in samples.items()}
        what = f"`cat`, {people:,} people with three devices each"
        yield from bench.rows(what, commands, brief=True)


@benchmark()
def checkpoint(bench: Bench) -> Iterator[Row]:
    """The plain check is of a class with no checkpoint, so it hashes and compares nothing."""
    count, sample = bench.scale * 10_000, _sample(bench)
    sample.authority.change().add_class("recorded", under="c0").keep_versions("30d").commit()
    source = small_files(bench.home / "source", count)
    for name in ("c0", "recorded"):
        sample.command("put", "-r", source, f"{name}/a")()
    sample.authority.record("recorded")
    contenders = {
        "ours": Contender(sample.command("check", "recorded", "--record", person="root")),
        "a plain `check`": Contender(sample.command("check", "c0", person="root")),
    }
    yield from bench.rows(f"`check --record` {count:,} files of 4 KiB", contenders)


@benchmark(scales=False)
def post_quantum(bench: Bench) -> Iterator[Row]:
    for people in (100, 10_000):
        samples = {
            name: Sample(bench.home / f"{name} {people}", people // 10, people, post_quantum=is_on)
            for name, is_on in (("ours", True), ("a classical vault", False))
        }
        what = f"post-quantum, {people:,} people"
        yield from bench.rows(f"{what}: `cat`", {n: cat(s) for n, s in samples.items()}, brief=True)
        removals = {name: removal(each, "c0") for name, each in samples.items()}
        yield from bench.rows(f"{what}: remove a top member", removals)
        if people == 100:
            source = large_file(bench.home / "source", GIB)
            puts = {n: Contender(s.command("put", source, "c0/big")) for n, s in samples.items()}
            yield from bench.rows("post-quantum: `put` 1 GiB", puts, fills=GIB)
            remove(source)
