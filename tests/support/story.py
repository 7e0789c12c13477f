"""One story through the CLI, which every store must be able to tell."""

import json
import random
from concurrent.futures import ThreadPoolExecutor

from hackey_vault import generate_identity

from . import hackey, snapshot

LONG = "\u6f22" * 85


def tell_story(home, url, env=None):
    """`url` holds nothing yet, and `env` has whatever else the command needs to reach it.

    Returns what `init` printed for its user.
    """
    people = ("root", "alice", "bob")
    keys = {person: generate_identity(file=home / f"{person}.key") for person in people}

    def run(person, *arguments, **options):
        own = {"HACKEY_VAULT": url, "HACKEY_KEY_FILE": str(home / f"{person}.key")}
        return hackey(*arguments, env={**own, **(env or {})}, **options)

    def exposed():
        return json.loads(run("alice", "status", "--json").out)["classes"][0]["exposed"]

    made = run("root", "init")
    run("root", "class", "add", "eng")
    with ThreadPoolExecutor() as pool:
        racing = [("root", "member", "add", who, "eng", "--key", keys[who]) for who in people[1:]]
        list(pool.map(lambda words: run(*words), racing))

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

    run("root", "member", "remove", "bob")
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
