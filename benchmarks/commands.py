"""Whole `hackey` processes, in small and large vaults."""

import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from tests.support.secret_service import keyring_session

from .samples import HACKEY, SMALL, Sample, new_key, small_files
from .timing import Contender, Row, race, rows, run

IMPORTS = "import fsspec, typer; from cryptography.hazmat.primitives.ciphers.aead import AESGCM"


def cat(sample: Sample) -> Contender:
    """The top member reads a file of the bottom class."""
    sample.fs.pipe_file(f"{sample.bottom}/a", bytes(SMALL))
    return Contender(partial(sample.hackey, "top", "cat", f"{sample.bottom}/a"))


def cat_by_keyring(sample: Sample, session: dict[str, str]) -> Contender:
    env = {**os.environ, **session, "HACKEY_VAULT": str(sample.vault)}
    run(HACKEY, "key", "import", "top", sample.home / "top.key", env=env)
    del env["PYTHON_KEYRING_BACKEND"]  # finding the back end is part of what people wait for
    return Contender(partial(run, HACKEY, "cat", f"{sample.bottom}/a", env=env))


def removal(sample: Sample, class_name: str) -> Contender:
    add = sample.authority.change().add_member("leaver", class_name, key=new_key()).commit
    return Contender(partial(sample.hackey, "root", "member", "remove", "leaver"), add)


def addition(sample: Sample, class_name: str) -> Contender:
    key = new_key()
    reset = sample.authority.change().add_member("joiner", class_name, key=key)
    step = partial(sample.hackey, "root", "member", "add", "joiner", class_name, "--key", key)
    return Contender(step, reset.remove_member("joiner").commit)


def exchange(times: int) -> None:
    private, public = X25519PrivateKey.generate(), X25519PrivateKey.generate().public_key()
    for _ in range(times):
        private.exchange(public)


def commands(home: Path, rounds: int) -> Iterator[Row]:
    small, large = Sample(home / "small", 10, 10), Sample(home / "large", 10_000, 10_000)
    contenders = {
        "imports": Contender(partial(run, sys.executable, "-c", IMPORTS)),
        "small": cat(small),
        "large": cat(large),
        "deep": cat(Sample(home / "deep", 100, 100, fanout=1)),
        "add": addition(large, large.bottom),
        "remove": removal(large, large.bottom),
    }
    with keyring_session(home) as session:
        times = race({**contenders, "keyring": cat_by_keyring(small, session)}, 3 * rounds)
    for work, ours, against, theirs, target in (
        ("`hackey cat`, 10 classes", "small", "the imports alone", "imports", 1.5),
        ("`hackey cat`, 10 classes, OS keyring", "keyring", "the imports alone", "imports", 1.5),
        ("`hackey cat`, 10,000 classes and people", "large", "10 classes", "small", 1.5),
        ("`hackey cat`, 100 levels down", "deep", "10 classes", "small", 1.5),
        ("add a bottom member of 10,000", "add", "`hackey cat` there", "large", 3),
        ("remove a bottom member of 10,000", "remove", "`hackey cat` there", "large", 3),
    ):
        yield Row(work, times[ours], against, times[theirs], target)

    needed = f"its {large.roots:,} X25519s"
    times = race(
        {"ours": removal(large, "c0"), needed: Contender(partial(exchange, large.roots))}, rounds
    )
    yield from rows("remove a top member of 10,000", times, {needed: 3})

    full = Sample(home / "full", 10, 10)
    full.fs.put(small_files(home / "files", 50_000), "c0/d", recursive=True)
    times = race({"ours": removal(full, "c0"), "1 file": removal(small, "c0")}, 3 * rounds)
    yield from rows("remove a top member, with 50,000 files", times, {"1 file": 1.1})
