"""A vault is known by its id, wherever it lies and whoever is sent to it."""

import os
import shutil

import pytest

from hackey_vault import Authority, HackeyFileSystem, IntegrityError
from hackey_vault.vault import state

from ..support import snapshot
from ..support.machines import elsewhere

CHANGES = [
    lambda fs: fs.pipe_file("eng/new", b"new"),
    lambda fs: fs.open("eng/a", "ab").close(),
    lambda fs: fs.mkdir("eng/folder"),
    lambda fs: fs.mv("eng/a", "eng/b"),
    lambda fs: fs.mv("eng/a", "audit/b"),
    lambda fs: fs.cp("eng/a", "eng/b"),
    lambda fs: fs.chmod("eng/a", 0o600),
    lambda fs: fs.rm("eng/a"),
]


@pytest.fixture
def copy(org):
    org.fs().pipe("eng/a", b"a")
    return shutil.copytree(org.vault, org.home / "copy")


def fs_at(org, place, person="alice", **options):
    return HackeyFileSystem(place, **org.options(person), skip_instance_cache=True, **options)


@pytest.mark.parametrize("was_open", [False, True])
def test_a_copy_from_before_a_removal_is_only_read(org, copy, caplog, was_open):
    fs = fs_at(org, copy)
    if was_open:
        fs.ls("eng")
    with elsewhere(org) as laptop:
        laptop.change().remove_member("bob").commit()
        laptop.change().rotate().commit()
    org.fs("alice").ls("")
    before = snapshot(copy)
    for change in CHANGES:
        with pytest.raises(IntegrityError, match="old copy"):
            change(fs)
    with pytest.raises(IntegrityError, match="old copy"):
        Authority(copy, **org.options("root")).change().rotate().commit()
    assert fs.cat_file("eng/a") == b"a" and fs.check() == [] and snapshot(copy) == before
    assert sum("old copy" in message for message in caplog.messages) == 1

    assert "lacks the removal" in org.run("alice", "trust", "--reset", "--vault", copy).err
    fs.pipe_file("eng/new", b"new")
    Authority(copy, **org.options("root")).change().remove_member("carol").commit()
    fs.pipe_file("eng/newer", b"newer")
    org.fs("alice").pipe_file("eng/original", b"still works")


def test_a_rollback_seen_through_a_symlink(org):
    org.change().remove_member("bob").commit()
    org.manifests()[-1].unlink()
    os.symlink(org.vault, link := org.home / "link")
    assert "old copy" in org.run("alice", "ls", "--vault", link).err
    org.run("alice", "put", "-", "eng/a", "--vault", link, code=4)


def test_a_fork_that_runs_past_the_removal_is_no_better(org, copy):
    for _ in range(3):
        Authority(copy, **org.options("root")).change().rotate().commit()
    org.change().remove_member("bob").commit()
    with pytest.raises(IntegrityError, match="old copy"):
        fs_at(org, copy).pipe_file("eng/new", b"new")


def test_other_copies_work(org, copy, caplog):
    org.change().add_member("erin", "eng", key=org.key("erin")).rotate().commit()
    fs_at(org, copy).pipe_file("eng/new", b"new")
    org.change().remove_member("bob").commit()
    fs_at(org, shutil.copytree(org.vault, org.home / "later")).pipe_file("eng/new", b"new")
    assert not caplog.messages


def test_a_pin_that_cannot_be_written_does_not_outrank_what_the_process_saw(org, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    fs = fs_at(org, org.vault, trust=org.fingerprint)
    with elsewhere(org) as laptop:
        laptop.change().rotate().commit()
    monkeypatch.setattr(state, "save", full)
    fs.ls("eng")
    org.manifests()[-1].unlink()
    for client in (fs, fs_at(org, org.vault, trust=org.fingerprint)):
        with pytest.raises(IntegrityError, match="rolled back"):
            client.pipe_file("eng/a", b"a")
    org.run("alice", "trust", "--reset")
    fs.pipe_file("eng/a", b"a")
