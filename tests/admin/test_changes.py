"""What each change rotates, what it reports, and what it refuses."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from hackey_vault import AccessDenied, Authority, UsageError
from hackey_vault.identity import keys as identity
from hackey_vault.keys.manifest import Manifest
from hackey_vault.vault import manifests

from ..support import hackey, snapshot


def records(org):
    manifest = Manifest(org.manifests()[-1].read_bytes())
    return {name: manifest.record(name) for name in manifest.hierarchy.under}


ROTATIONS = {
    "join": (lambda c, org: c.add_member("erin", "eng", key=org.key("erin")), "eng", ""),
    "leave": (lambda c, _: c.remove_member("bob", "eng"), "audit eng", "eng"),
    "leave top": (lambda c, _: c.remove_member("alice"), "audit board eng finance", "board"),
    "new key": (lambda c, org: c.replace_key("bob", org.key("bob2")), "audit eng", "eng"),
    "leaf class": (lambda c, _: c.add_class("lab", under=["eng"]), "", ""),
    "class between": (lambda c, _: c.add_class("x", under="board", over="eng"), "audit eng", ""),
    "remove class": (lambda c, _: c.remove_class("eng"), "audit", ""),
    "link": (lambda c, _: c.link("eng", "finance"), "finance", ""),
    "redundant link": (lambda c, _: c.link("board", "audit"), "", ""),
    "unlink": (lambda c, _: c.unlink("finance", "audit"), "audit finance", "finance"),
    "unlink top": (lambda c, _: c.unlink("board", "eng"), "audit board eng finance", "board"),
    "rotate": (lambda c, _: c.rotate("finance"), "audit finance", "finance"),
}


@pytest.mark.parametrize(("edit", "new_key", "new_secret"), ROTATIONS.values(), ids=ROTATIONS)
def test_what_is_renewed(org, edit, new_key, new_secret):
    org.fs("dave").pipe_file("audit/a", b"a")
    before, files = records(org), snapshot(Path(org.vault, "classes"))
    report = edit(org.change(), org).commit()
    after = records(org)
    kept = sorted(before.keys() & after.keys())
    assert [n for n in kept if after[n].epoch != before[n].epoch] == new_key.split()
    assert [n for n in kept if after[n].public != before[n].public] == new_secret.split()
    assert report.rotated == new_key.split()
    assert snapshot(Path(org.vault, "classes")) == files
    assert org.fs("dave").cat_file("audit/a") == b"a"


def test_no_value_is_hidden_twice_and_no_salt_reused(org):
    seen = {}
    for _ in range(3):
        org.change().rotate().commit()
        keychain = org.fs()._vault.keychain()
        for name, record in records(org).items():
            assert (
                seen.setdefault(keychain.unlock(name).secret, record.epoch_salt)
                == record.epoch_salt
            )
    assert len(seen) == len(set(seen.values())) == 12


def test_reports_who_gained_and_lost(org):
    report = org.change().unlink("finance", "audit").link("eng", "finance").commit()
    assert report.gained == [(["bob"], ["finance"])]
    assert report.lost == [(["carol"], ["audit"])]
    assert "carol lost audit" in str(report)


def test_a_batch_is_one_manifest_or_none(org):
    count = len(org.manifests())
    with pytest.raises(UsageError, match="did you mean 'finance'"):
        org.change().add_class("lab").remove_member("bob").link("lab", "finanse").commit()
    assert org.change().add_class("lab").commit(dry_run=True).changes == ["added class lab"]
    assert org.change().add_member("bob", "eng").commit().manifest is None
    assert len(org.manifests()) == count
    assert org.change().add_class("lab").remove_member("bob").commit().manifest == count + 1


REFUSED = {
    "audit over board over eng over audit": lambda c, _: c.link("audit", "board"),
    "eng over eng": lambda c, _: c.link("eng", "eng"),
    "cycle": lambda c, _: c.add_class("x", under=["audit"], over=["eng"]),
    "exists": lambda c, _: c.add_class(" ENG "),
    "not a valid class name": lambda c, _: c.add_class("../x"),
    "not directly under": lambda c, _: c.unlink("board", "audit"),
    "give their public key": lambda c, _: c.add_member("erin", "eng"),
    "same public key": lambda c, org: c.add_member("erin", "eng", key=org.key("bob")),
    "member rekey": lambda c, org: c.add_member("bob", "board", key=org.key("erin")),
    "not a member": lambda c, _: c.remove_member("alice", "eng"),
    "add it again in another": lambda c, _: c.remove_class("eng").add_class("eng"),
    "weak point": lambda c, _: c.add_member("x", "eng", key=identity.to_text("hackey1", bytes(64))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(org, message):
    with pytest.raises(UsageError, match=message):
        REFUSED[message](org.change(), org).commit()
    assert len(org.manifests()) == 2


def test_only_the_authority_changes_anything(org):
    with pytest.raises(AccessDenied, match="only the vault's authority"):
        Authority(org.vault, key_file=org.key_file("alice")).change().rotate().commit()
    org.run("alice", "member", "remove", "bob", code=3)
    assert "already a vault" in org.run("alice", "init", code=1).err


def test_open_filesystems_follow_a_removal(org):
    alice, bob = org.fs("alice"), org.fs("bob")
    bob.pipe_file("eng/old", b"old")
    assert alice.cat_file("eng/old") == b"old"
    org.run("root", "member", "remove", "bob")
    alice.pipe_file("eng/new", b"new")
    assert [org.stored(p).read_bytes()[7] for p in ("eng/old", "eng/new")] == [1, 2]
    for refused in (
        lambda: bob.cat_file("eng/new"),
        lambda: bob.cat_file("eng/old"),
        lambda: bob.pipe_file("eng/more", b""),
    ):
        with pytest.raises(AccessDenied):
            refused()
    assert bob.ls("") == []


RACER = """
import sys
from hackey_vault import Authority
authority = Authority()
print(flush=True), sys.stdin.readline()
for index in range(15):
    authority.change().add_class(f"{sys.argv[1]}{index}", under=["board"]).commit()
"""


def test_racing_admins_lose_no_change(org, monkeypatch):
    for name, value in org.env().items():
        monkeypatch.setenv(name, value)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    racers = [subprocess.Popen([sys.executable, "-c", RACER, tag], **pipes) for tag in "ab"]
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        racer.stdin.close()
    assert [racer.wait() for racer in racers] == [0, 0]
    assert len(org.fs("alice").ls("")) == 4 + 30
    assert [int(path.name) for path in org.manifests()] == list(range(28, 33))


def test_an_admin_so_slow_that_its_number_was_pruned_loses_nothing(org, monkeypatch):
    publish = manifests.publish

    def after_others(*arguments):
        monkeypatch.setattr(manifests, "publish", publish)
        other = Authority(org.vault, key_file=org.key_file("root"))
        for _ in range(manifests.KEPT + 2):
            other.change().rotate("audit").commit()
        return publish(*arguments)

    monkeypatch.setattr(manifests, "publish", after_others)
    assert org.change().remove_member("bob").commit().manifest == 10
    assert org.fs("bob").ls("") == []


def test_removing_a_class_with_files(org):
    fs = org.fs()
    fs.pipe({"eng/a/b": b"b", "finance/c": b"c"})
    assert "--move-to" in org.run("root", "class", "remove", "eng", code=2).err
    dry = org.run("root", "class", "remove", "eng", "--move-to", "board", "--dry-run")
    assert "Would move 1 file to board/eng" in dry.err and "bob lost audit, eng" in dry.out
    assert fs.find("eng") == ["eng/a/b"]
    org.run("root", "class", "remove", "eng", "--move-to", "board")
    assert org.fs("alice").cat_file("board/eng/a/b") == b"b"

    assert "--yes" in org.run("root", "class", "remove", "finance", "--delete-files", code=2).err
    assert fs.exists("finance/c")
    org.run("root", "class", "remove", "finance", "--delete-files", "--yes")
    assert org.fs("alice").ls("") == ["audit", "board"]
    assert len(list(Path(org.vault, "classes").iterdir())) == 1


def test_each_command_and_the_log(org):
    for command, said in (
        ("class add leads --under board --over eng", "took eng from under board"),
        ("class link leads finance", "put finance under leads"),
        ("class unlink finance audit", "carol lost audit"),
        ("member add bob leads", "bob gained finance, leads"),
        (f"member rekey bob --key {org.key('bob2')}", "bob (old key) lost"),
        ("member remove bob leads", "bob lost finance, leads"),
        ("rotate eng", "new keys for audit, eng"),
        ("rotate --all", "new keys for audit, board, eng, finance, leads"),
    ):
        newest = org.manifests()[-1]
        planned = org.run("root", *command.split(), "--dry-run").out
        assert org.manifests()[-1] == newest
        done, _, join_line = org.run("root", *command.split()).out.partition("hackey vault add")
        assert said in planned and done == planned
        assert bool(join_line) == command.startswith(("member add", "member rekey"))
    assert (org.fs("bob").ls(""), org.fs("bob2").ls("")) == ([], ["audit", "eng"])
    log = json.loads(org.run("dave", "log", "--json").out)
    assert [entry["manifest"] for entry in log] == list(range(1, 11))
    assert log[6]["changes"] == ["replaced the key of bob"]


def test_an_exported_identity_and_the_store_are_enough(org, tmp_path):
    org.fs("bob").pipe_file("eng/a", b"before")
    org.change().remove_member("bob").commit()
    backup = {"HACKEY_PASSPHRASE": "correct horse"}
    org.run("root", "key", "export", tmp_path / "backup.key", "--passphrase", env=backup)
    Path(org.key_file("root")).unlink()
    moved = Path(org.vault).rename(tmp_path / "elsewhere")
    new_machine = {
        **backup,
        "HACKEY_STATE_DIR": str(tmp_path / "new-state"),
        "HACKEY_KEY_FILE": str(tmp_path / "backup.key"),
        "HACKEY_VAULT": str(moved),
    }
    assert hackey("cat", "eng/a", env=new_machine).out == "before"
    hackey("member", "add", "dave", "eng", env=new_machine)
    assert org.run("dave", "cat", "eng/a", "--vault", moved).out == "before"
