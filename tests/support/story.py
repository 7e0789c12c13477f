"""One story through the CLI, which every store must be able to tell."""

import json
import os
import random
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import patch

from fsspec import config
from typer.testing import CliRunner

from hackey_vault import HackeyFileSystem, UsageError, cli, generate_identity
from hackey_vault.cli.output import exit_code
from hackey_vault.errors import explain
from hackey_vault.vault.open import forget_shared_vaults

from . import hackey, snapshot

LONG = "\u6f22" * 85


def here(*arguments, env=None, code=0):
    """As `hackey`, but in this process, as a cloud's client takes a second or two to import."""
    words = [*map(str, arguments)]
    with patch.dict(os.environ, env or {}), patch.dict(config.conf, clear=True):
        config.set_conf_env(config.conf)
        result = CliRunner().invoke(cli.build_app(words[0]), words)
    HackeyFileSystem.clear_instance_cache()
    forget_shared_vaults()
    ended, said = result.exit_code, result.stderr
    if isinstance(error := result.exception, OSError | UsageError):
        ended, said = exit_code(error), said + explain(error)
    elif not isinstance(error, SystemExit | None):
        raise error
    assert ended == code, said
    return SimpleNamespace(out=result.stdout, err=said)


def tell_story(home, url, env=None):
    """`url` holds nothing yet, and `env` has whatever else the command needs to reach it.

    Returns what `init` printed for its user.
    """
    people = ("root", "alice", "bob")
    keys = {person: generate_identity(file=home / f"{person}.key") for person in people}

    def settings(person):
        return {"HACKEY_VAULT": url, "HACKEY_KEY_FILE": str(home / f"{person}.key"), **(env or {})}

    def run(person, *arguments, **options):
        return here(*arguments, env=settings(person), **options)

    def exposed():
        return json.loads(run("alice", "status", "--json").out)["classes"][0]["exposed"]

    made = run("root", "init")
    run("root", "class", "add", "eng")
    with ThreadPoolExecutor() as pool:
        racing = [("member", "add", who, "eng", "--key", keys[who]) for who in people[1:]]
        list(pool.map(lambda words: hackey(*words, env=settings("root")), racing))

    sent = home / "sent"
    (sent / "deep" / "hollow").mkdir(parents=True)
    (sent / "small").write_bytes(b"first")
    (sent / "empty").touch()
    (sent / "deep" / LONG).write_bytes(b"long")
    (sent / "deep" / "a b%20#?*.txt").write_bytes(b"odd")
    large = random.Random(30).randbytes(30 << 20)
    (home / "large").write_bytes(large)
    run("bob", "put", "-r", sent, "eng/draft")
    run("bob", "put", home / "large", "eng/large")
    (sent / "small").write_bytes(b"second, and longer")
    run("alice", "put", sent / "small", "eng/draft/small")
    run("alice", "mv", "eng/draft", "eng/final")

    run("root", "admin", "add", "alice", "--yes")
    run("alice", "member", "remove", "bob")
    run("bob", "cat", "eng/final/small", code=3)
    assert exposed() >= 5
    assert json.loads(run("alice", "reencrypt", "--json").out)["errors"] == []
    assert exposed() == 0

    got = home / "got"
    run("alice", "get", "-r", "eng", got)
    assert sorted(path.name for path in got.iterdir()) == ["final", "large"]
    assert snapshot(got / "final") == snapshot(sent)
    assert (got / "large").read_bytes() == large

    run("alice", "rm", "-r", "--yes", "eng/final", "eng/large")
    assert run("alice", "ls", "eng").out == ""
    assert json.loads(run("root", "check", "--json").out) == []
    return made.err
