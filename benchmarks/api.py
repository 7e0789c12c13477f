"""The Python API, already unlocked, against plain fsspec."""

import os
import random
from collections.abc import Iterator
from functools import partial

from fsspec.implementations.local import LocalFileSystem

from .frame import Bench, benchmark
from .samples import SMALL, Sample
from .timing import GIB, MIB, Contender, Row


@benchmark(scales=False, slow=True)
def ranges(bench: Bench) -> Iterator[Row]:
    fs, rng, block = Sample(bench.home / "ours").fs, random.Random(1), os.urandom(MIB)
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
    contenders = {name: Contender(partial(read_at_random, n)) for name, n in sizes.items()}
    yield from bench.rows("20,000 random 4 KiB reads in 10 GiB", contenders)


@benchmark(scales=False)
def parquet(bench: Bench) -> Iterator[Row]:
    import numpy
    import pandas

    home = bench.home
    sample, rng, count = Sample(home / "ours"), numpy.random.default_rng(1), 2_000_000
    columns = {f"x{index}": rng.random(count) for index in range(6)}
    columns |= {f"n{index}": rng.integers(0, 10**6, count) for index in range(4)}
    columns |= {f"s{index}": rng.integers(0, 1000, count).astype(str) for index in range(2)}
    pandas.DataFrame(columns).to_parquet(home / "table.parquet")
    sample.fs.put(home / "table.parquet", "c0/")

    def read_plain() -> None:
        with LocalFileSystem().open(home / "table.parquet") as file:
            pandas.read_parquet(file)

    options = dict(sample.fs.storage_options)
    ours = partial(pandas.read_parquet, "hackey://c0/table.parquet", storage_options=options)
    contenders = {"ours": Contender(ours), "plain fsspec": Contender(read_plain)}
    size = (home / "table.parquet").stat().st_size / MIB
    yield from bench.rows(f"pandas reading {size:.0f} MiB of Parquet", contenders, brief=True)
