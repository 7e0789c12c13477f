"""Calls inside `fs.one_step()` share a look for a newer manifest, and no removal waits for it."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from hackey_vault import AccessDenied
from hackey_vault.vault import manifests, steps


@pytest.fixture
def looks(monkeypatch):
    """Counts them. A step may take as long as it likes, so that a busy machine changes nothing."""
    made, newest = [], manifests.newest
    monkeypatch.setattr(manifests, "newest", lambda *a, **k: made.append(a) or newest(*a, **k))
    monkeypatch.setattr(steps, "_LONGEST", 3600)
    return made


def remove_elsewhere(org, person):
    org.run("root", "member", "remove", person, env={"HACKEY_STATE_DIR": f"{org.home}/other"})


def ask_thrice(fs):
    return fs.class_id("eng"), fs.writable("eng"), fs.exists("eng/a")


def test_only_this_threads_calls_inside_the_step_share(org, looks):
    ask_thrice(fs := org.fs("bob"))
    looks.clear()
    with fs.one_step(), ThreadPoolExecutor(1) as other_thread:
        ask_thrice(fs)
        assert len(looks) == 1
        other_thread.submit(ask_thrice, fs).result()
        assert len(looks) == 4
    ask_thrice(fs)
    assert len(looks) == 7


@pytest.mark.usefixtures("looks")
def test_a_removal_before_the_step_holds_inside_it(org):
    with (fs := org.fs("bob")).one_step():
        fs.pipe_file("eng/a", b"a")
    remove_elsewhere(org, "bob")
    with fs.one_step(), pytest.raises(AccessDenied):
        fs.cat_file("eng/a")


def test_a_long_step_looks_again(org):
    with (fs := org.fs("bob")).one_step():
        fs.pipe_file("eng/a", b"a")
        remove_elsewhere(org, "bob")
        with pytest.raises(AccessDenied):
            fs.cat_file("eng/a")


@pytest.mark.usefixtures("looks")
def test_a_commit_inside_a_step_heeds_a_removal_made_during_it(org):
    with (fs := org.fs("alice")).one_step():
        fs.pipe_file("eng/old", b"old")
        remove_elsewhere(org, "bob")
        fs.pipe_file("eng/new", b"new")
    folder = fs._vault.folder("eng")
    with folder.open(("old",)) as old, folder.open(("new",)) as new:
        assert new.header.epoch == old.header.epoch + 1
