"""What a release wrote still opens, docs/format.md describes it, and public names stay."""

import shutil

import pytest
import typer

import hackey_vault
from hackey_vault import Authority, HackeyFileSystem, cli

from .support import ROOT, second_reader

LONG = "audit/" + "\u6f22" * 85
V1 = {
    LONG: ("directory", 0o755, b""),
    f"{LONG}/{'x' * 143}": ("file", 0o644, b"long\n"),
    "audit/caf\u00e9 \udcff": ("file", 0o644, bytes(range(251)) * 70),
    "audit/one chunk": ("file", 0o644, bytes(range(256)) * 64),
    "board/minutes.txt": ("file", 0o644, b"minutes\n"),
    "eng/bin": ("directory", 0o755, b""),
    "eng/bin/run": ("file", 0o755, b"#!/bin/sh\n"),
    "eng/dated": ("file", 0o644, b"dated\n"),
    "eng/empty folder": ("directory", 0o700, b""),
    "eng/first.txt": ("file", 0o644, b"epoch 1\n"),
    "eng/link": ("symlink", 0o777, b"bin/run"),
    "eng/mid-rename": ("file", 0o644, b"two slots\n"),
    "eng/new name": ("file", 0o644, b"renamed\n"),
    "finance/empty": ("file", 0o644, b""),
}
OPENS = {
    "root": ("audit", "board", "eng", "finance"),
    "alice": ("audit", "board", "eng", "finance"),
    "bob": ("audit", "eng"),
    "carol": ("audit", "finance"),
    "dave": (),
}


@pytest.fixture
def v1(tmp_path, monkeypatch):
    monkeypatch.setenv("HACKEY_PASSPHRASE", "frozen")
    copy = shutil.copytree(ROOT / "tests/frozen/v1", tmp_path / "v1")
    for key_file in copy.glob("*.key"):
        key_file.chmod(0o600)
    return copy


def everything(fs):
    found = {}
    for path in fs.find("", withdirs=True):
        if "/" in path:
            kind, _, mode, _ = fs.lstat(path)
            content = fs.cat_file(path) if kind == "file" else b""
            found[path] = kind, mode, fs.readlink(path).encode() if kind == "symlink" else content
    return found


@pytest.mark.parametrize("person", OPENS)
def test_both_readers_open_version_1(v1, person):
    expected = {path: what for path, what in V1.items() if path.startswith(OPENS[person])}
    fingerprint, key_file = (v1 / "fingerprint").read_text().strip(), v1 / f"{person}.key"
    assert (
        everything(HackeyFileSystem(v1 / "vault", key_file=key_file, trust=fingerprint)) == expected
    )
    seed = second_reader.read_seed(key_file, "frozen")
    assert second_reader.read_vault(v1 / "vault", fingerprint, seed) == expected


def test_version_1_can_still_be_administered(v1):
    authority = Authority(v1 / "vault", key_file=v1 / "root.key")
    assert authority.apply(v1 / "policy.toml").changes == []
    authority.change().remove_member("carol").rotate().commit()
    fs = HackeyFileSystem(v1 / "vault", key_file=v1 / "alice.key")
    assert fs.reencrypt().rewritten == 11
    assert everything(fs) == V1 and fs.lstat("eng/dated").mtime_ns == 10**18


def test_the_second_reader_opens_what_is_written_today(org):
    fs = org.fs("bob")
    fs.pipe_file(f"eng/{'n' * 200}/a", bytes(50_000))
    org.change().remove_member("dave").rotate("eng").commit()
    fs.symlink("target", "audit/link")
    seed = second_reader.read_seed(org.key_file("alice"))
    found = second_reader.read_vault(org.vault, org.fingerprint, seed)
    assert len(found) == 3 and found == everything(fs)


def public_surface():
    for name in hackey_vault.__all__:
        yield name
        value = getattr(hackey_vault, name)
        members = {**vars(value), **getattr(value, "__annotations__", {})}
        if isinstance(value, type):
            yield from (f"{name}.{member}" for member in members if not member.startswith("_"))
    pending = [("hackey", typer.main.get_command(cli.build_app()))]
    while pending:
        name, command = pending.pop()
        yield from (f"{name} {o}" for p in command.params for o in p.opts if o.startswith("-"))
        pending += [(f"{name} {n}", child) for n, child in getattr(command, "commands", {}).items()]


def test_no_released_name_or_flag_has_gone():
    lists = (ROOT / "tests/frozen").glob("surface*.txt")
    released = [line for each in lists for line in each.read_text().splitlines()]
    assert len(released) > 100 and set(released) - set(public_surface()) == set()
