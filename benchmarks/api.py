"""The Python API against plain fsspec, age and rclone crypt."""

import filecmp
import os
import random
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from fsspec.implementations.local import LocalFileSystem

from .samples import SMALL, Sample, large_file, small_files
from .timing import GIB, MIB, Contender, Row, race, remove, rows, run

FLOOR = LocalFileSystem(auto_mkdir=True)


def rclone(home: Path, *arguments: object) -> None:
    settings = {"TYPE": "crypt", "REMOTE": str(home / "rclone"), "PASSWORD": _RCLONE_PASSWORD}
    env = {f"RCLONE_CONFIG_CRYPT_{name}": value for name, value in settings.items()}
    run("rclone", "--config", os.devnull, *arguments, env={**os.environ, **env})


_RCLONE_PASSWORD = "A" * 43  # any 32 bytes in base64 are an obscured password to rclone


def large(home: Path, rounds: int) -> Iterator[Row]:
    sample, source = Sample(home / "ours"), large_file(home / "source", GIB)
    out, plain, aged, key = home / "out", home / "plain", home / "aged", home / "age.key"
    run("age-keygen", "-o", key)
    put = {
        "ours": Contender(partial(sample.fs.put, source, "c0/a"), sample.empty),
        "plain fsspec": Contender(
            partial(FLOOR.put, str(source), str(plain)), partial(remove, plain)
        ),
        "age": Contender(
            partial(run, "age", "-e", "-i", key, "-o", aged, source), partial(remove, aged)
        ),
        "rclone crypt": Contender(
            partial(rclone, home, "copyto", source, "crypt:a"), partial(remove, home / "rclone")
        ),
    }
    targets = {"plain fsspec": 1.5, "age": 0.7, "rclone crypt": 0.33}
    yield from rows("put 1 GiB", race(put, rounds, GIB), targets)
    get = {
        "ours": partial(sample.fs.get, "c0/a", out),
        "plain fsspec": partial(FLOOR.get, str(plain), str(out)),
        "age": partial(run, "age", "-d", "-i", key, "-o", out, aged),
        "rclone crypt": partial(rclone, home, "copyto", "crypt:a", out),
    }
    times = race(
        {name: Contender(step, partial(remove, out)) for name, step in get.items()}, rounds, GIB
    )
    remove(out)
    get["ours"]()
    assert filecmp.cmp(source, out, shallow=False)
    yield from rows("get 1 GiB", times, targets)


def small(home: Path, rounds: int) -> Iterator[Row]:
    sample, source = Sample(home / "ours"), small_files(home / "source", 5000)
    out, plain = home / "out", home / "plain"
    put = {
        "ours": Contender(partial(sample.fs.put, source, "c0/d", True), sample.empty),
        "plain fsspec": Contender(
            partial(FLOOR.put, str(source), str(plain), True), partial(remove, plain)
        ),
        "rclone crypt": Contender(
            partial(rclone, home, "copy", source, "crypt:d"), partial(remove, home / "rclone")
        ),
    }
    targets = {"plain fsspec": 2.0, "rclone crypt": 1.0}
    yield from rows("put 5,000 files of 4 KiB", race(put, rounds), targets)
    get = {
        "ours": partial(sample.fs.get, "c0/d", out, True),
        "plain fsspec": partial(FLOOR.get, str(plain), str(out), True),
        "rclone crypt": partial(rclone, home, "copy", "crypt:d", out),
    }
    times = race(
        {name: Contender(step, partial(remove, out)) for name, step in get.items()}, rounds
    )
    remove(out)
    get["ours"]()
    names = os.listdir(source)
    assert filecmp.cmpfiles(source, out, names, shallow=False)[0] == names
    yield from rows("get 5,000 files of 4 KiB", times, targets)


def ranges(home: Path, rounds: int) -> Iterator[Row]:
    fs, rng, block = Sample(home / "ours").fs, random.Random(1), os.urandom(MIB)
    for gibs in (1, 10):
        with fs.open(f"c0/{gibs}", "wb") as file:
            for _ in range(gibs * 1024):
                file.write(block)

    def read_at_random(gibs: int) -> None:
        with fs.open(f"c0/{gibs}") as file:
            for _ in range(20_000):
                file.seek(rng.randrange(gibs * GIB - SMALL))
                assert len(file.read(SMALL)) == SMALL

    sizes = {"ours": 10, "the same in 1 GiB": 1}
    times = race({name: Contender(partial(read_at_random, n)) for name, n in sizes.items()}, rounds)
    yield from rows("20,000 random 4 KiB reads in 10 GiB", times, {"the same in 1 GiB": 1.1})


def parquet(home: Path, rounds: int) -> Iterator[Row]:
    import numpy
    import pandas

    sample, rng, count = Sample(home / "ours"), numpy.random.default_rng(1), 2_000_000
    columns = {f"x{index}": rng.random(count) for index in range(6)}
    columns |= {f"n{index}": rng.integers(0, 10**6, count) for index in range(4)}
    columns |= {f"s{index}": rng.integers(0, 1000, count).astype(str) for index in range(2)}
    pandas.DataFrame(columns).to_parquet(home / "table.parquet")
    sample.fs.put(home / "table.parquet", "c0/")

    def read_plain() -> None:
        with FLOOR.open(home / "table.parquet") as file:
            pandas.read_parquet(file)

    options = dict(sample.fs.storage_options)
    ours = partial(pandas.read_parquet, "hackey://c0/table.parquet", storage_options=options)
    times = race({"ours": Contender(ours), "plain fsspec": Contender(read_plain)}, 3 * rounds)
    size = (home / "table.parquet").stat().st_size / MIB
    yield from rows(f"pandas reading {size:.0f} MiB of Parquet", times, {"plain fsspec": 1.25})
