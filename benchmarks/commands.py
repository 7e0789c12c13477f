"""Whole `hackey` processes, in small and large vaults."""

import os
import sys
from collections.abc import Iterator
from functools import partial

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from tests.support.secret_service import PROGRAMS, keyring_session

from .frame import Bench, benchmark
from .program import HACKEY
from .samples import SMALL, Sample, new_key, small_files
from .timing import Command, Contender, Row, run

IMPORTS = "import fsspec, typer; from cryptography.hazmat.primitives.ciphers.aead import AESGCM"


def cat(sample: Sample) -> Contender:
    """The top member reads a file of the bottom class."""
    sample.fs.pipe_file(f"{sample.bottom}/a", bytes(SMALL))
    return Contender(sample.command("cat", f"{sample.bottom}/a"))


def cat_by_keyring(sample: Sample, session: dict[str, str]) -> Contender:
    env = {**os.environ, **session, "HACKEY_VAULT": str(sample.vault)}
    run(HACKEY, "key", "import", "top", sample.home / "top.key", env=env)
    del env["PYTHON_KEYRING_BACKEND"]  # finding the back end is part of what people wait for
    return Contender(Command(HACKEY, "cat", f"{sample.bottom}/a", env=env))


def removal(sample: Sample, class_name: str) -> Contender:
    key = new_key(is_long=True)  # which either kind of vault takes
    add = sample.authority.change().add_member("leaver", class_name, key=key).commit
    return Contender(sample.command("member", "remove", "leaver", person="root"), add)


def addition(sample: Sample, class_name: str) -> Contender:
    key = new_key()
    reset = sample.authority.change().add_member("joiner", class_name, key=key)
    step = sample.command("member", "add", "joiner", class_name, "--key", key, person="root")
    return Contender(step, reset.remove_member("joiner").commit)


def exchange(times: int) -> None:
    private, public = X25519PrivateKey.generate(), X25519PrivateKey.generate().public_key()
    for _ in range(times):
        private.exchange(public)


@benchmark(*PROGRAMS, scales=False, in_releases=True)
def start_up(bench: Bench) -> Iterator[Row]:
    small = Sample(bench.home / "small", 10, 10)
    contenders = {
        "file": cat(small),
        "imports": Contender(Command(sys.executable, "-c", IMPORTS)),
        "deep": cat(Sample(bench.home / "deep", 100, 100, fanout=1)),
    }
    with keyring_session(bench.home) as session:
        found = bench.race({**contenders, "keyring": cat_by_keyring(small, session)}, brief=True)
    for work, ours, against, theirs in (
        ("`cat`, 10 classes", "file", "the imports alone", "imports"),
        ("`cat`, 10 classes, OS keyring", "keyring", "the imports alone", "imports"),
        ("`cat`, 100 levels down", "deep", "10 classes", "file"),
    ):
        yield Row(work, found[ours], against, found[theirs])


@benchmark(scales=False, slow=True)
def large_vault(bench: Bench) -> Iterator[Row]:
    home = bench.home
    small, large = Sample(home / "small", 10, 10), Sample(home / "large", 10_000, 10_000)
    contenders = {
        "small": cat(small),
        "large": cat(large),
        "add": addition(large, large.bottom),
        "remove": removal(large, large.bottom),
    }
    found = bench.race(contenders)
    for work, ours, against, theirs in (
        ("`cat`, 10,000 classes and people", "large", "10 classes", "small"),
        ("add a bottom member of 10,000", "add", "`cat` there", "large"),
        ("remove a bottom member of 10,000", "remove", "`cat` there", "large"),
    ):
        yield Row(work, found[ours], against, found[theirs])

    exchanges = {f"its {large.roots:,} X25519s": Contender(partial(exchange, large.roots))}
    contenders = {"ours": removal(large, "c0"), **exchanges}
    yield from bench.rows("remove a top member of 10,000", contenders)

    full = Sample(home / "full", 10, 10)
    full.command("put", "-r", small_files(home / "files", 50_000), "c0/d")()
    contenders = {"ours": removal(full, "c0"), "1 file": removal(small, "c0")}
    yield from bench.rows("remove a top member, with 50,000 files", contenders)
