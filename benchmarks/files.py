"""put, get and sync on a local store, against age and rclone crypt."""

from collections.abc import Iterator
from functools import partial

from .frame import Bench, benchmark
from .peers import rclone
from .samples import SMALL, Sample, large_file, small_files
from .timing import GIB, Command, Contender, Row, remove, run

FILES = 10_000


def _large(bench: Bench) -> dict[str, tuple[Command, Command, partial[None]]]:
    """For each contender: its put, its get, and how to empty its store."""
    home = bench.home
    sample, source = Sample(home / "ours"), large_file(home / "source", bench.scale * GIB)
    out, aged, key = home / "out", home / "aged", home / "age.key"
    run("age-keygen", "-o", key)
    return {
        "ours": (
            sample.command("put", source, "c0/a"),
            sample.command("get", "c0/a", out),
            partial(sample.empty),
        ),
        "age": (
            Command("age", "-e", "-i", key, "-o", aged, source),
            Command("age", "-d", "-i", key, "-o", out, aged),
            partial(remove, aged),
        ),
    }


@benchmark("age", disk=True, room=2 * GIB, in_releases=True)
def put_large(bench: Bench) -> Iterator[Row]:
    puts = {name: Contender(put, finish=empty) for name, (put, _, empty) in _large(bench).items()}
    yield from bench.rows(f"`put` {bench.scale} GiB", puts, fills=GIB)


@benchmark("age", disk=True, room=4 * GIB, in_releases=True)
def get_large(bench: Bench) -> Iterator[Row]:
    out, gets = bench.home / "out", {}
    for name, (put, get, _) in _large(bench).items():
        put()
        gets[name] = Contender(get, finish=partial(remove, out))

    def check() -> None:
        run("cmp", bench.home / "source", out)
        remove(out)

    gets["ours"] = gets["ours"]._replace(finish=check)
    yield from bench.rows(f"`get` {bench.scale} GiB", gets, fills=GIB)


@benchmark("rclone", disk=True, in_releases=True)
def put_small(bench: Bench) -> Iterator[Row]:
    home, count = bench.home, bench.scale * FILES
    sample, source, crypt = Sample(home / "ours"), small_files(home / "in", count), home / "crypt"
    contenders = {
        "ours": Contender(sample.command("put", "-r", source, "c0/d"), sample.empty),
        "rclone crypt": Contender(rclone(crypt, "copy", source, "crypt:d"), partial(remove, crypt)),
    }
    rows = bench.rows(f"`put -r` {count:,} files of 4 KiB", contenders)
    assert sample.fs.du("c0") == count * SMALL
    yield from rows


def _synced(bench: Bench) -> tuple[Sample, int]:
    home, count = bench.home, bench.scale * FILES
    sample, source = Sample(home / "ours"), small_files(home / "in", count)
    sample.command("sync", source, "hackey://c0/d")()
    rclone(home / "crypt", "sync", source, "crypt:d")()
    return sample, count


@benchmark("rclone", disk=True, in_releases=True)
def get_small(bench: Bench) -> Iterator[Row]:
    (sample, count), home = _synced(bench), bench.home
    clear, check = (
        partial(remove, home / "out"),
        partial(run, "diff", "-r", home / "in", home / "out"),
    )
    contenders = {
        "ours": Contender(sample.command("get", "-r", "c0/d", home / "out"), clear, check),
        "rclone crypt": Contender(rclone(home / "crypt", "copy", "crypt:d", home / "out"), clear),
    }
    yield from bench.rows(f"`get -r` {count:,} files of 4 KiB", contenders)


@benchmark("rclone", disk=True, in_releases=True)
def sync_idle(bench: Bench) -> Iterator[Row]:
    (sample, count), home = _synced(bench), bench.home
    contenders = {
        "ours": Contender(sample.command("sync", home / "in", "hackey://c0/d")),
        "rclone crypt": Contender(rclone(home / "crypt", "sync", home / "in", "crypt:d")),
    }
    assert sample.fs.mirror(home / "in", "hackey://c0/d", dry_run=True) == ([], [], count)
    yield from bench.rows(f"`sync` {count:,} files, nothing to do", contenders, brief=True)
