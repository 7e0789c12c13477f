"""Files that a sync tool brings before the manifest that they were written under."""

import os
import time
from contextlib import contextmanager

import pytest
from fsspec.callbacks import Callback

from hackey_vault import HackeyFileSystem, IntegrityError
from hackey_vault.admin.recover import recover
from hackey_vault.format.header import UnknownEpoch
from hackey_vault.upkeep.status import status

from ..support import snapshot
from ..support.faults import flipped
from .test_check import leave_note

WAIT = "a newer manifest may still be on its way"


@contextmanager
def newest_manifest_withheld(org, monkeypatch):
    newest = org.manifests()[-1]
    newest.rename(aside := org.home / "aside")
    monkeypatch.setenv("HACKEY_STATE_DIR", str(org.home / "another machine"))
    HackeyFileSystem.clear_instance_cache()
    before = snapshot(org.vault)
    yield
    assert snapshot(org.vault) == before
    aside.rename(newest)


def test_reading_says_to_wait(org, monkeypatch):
    org.change().rotate("eng").commit()
    org.fs().pipe("eng/d/a", b"a")
    with newest_manifest_withheld(org, monkeypatch):
        fs = org.fs("bob")
        for call, *arguments in (
            (fs.cat, "eng/d/a"),
            (fs.mv, "eng/d", "eng/e"),
            (fs.chmod, "eng/d", 0o700),
        ):
            with pytest.raises(UnknownEpoch, match=f"eng/d.*{WAIT}") as refusal:
                call(*arguments)
            assert "restore" not in str(refusal.value)
        assert fs.ls("eng/d", detail=True)[0]["size"] == 1
        assert WAIT in org.run("bob", "salvage", "eng/d/a", org.home / "a", code=4).err
        assert "early: eng/d/a: " in org.run("bob", "check", code=1).out
    assert fs.cat("eng/d/a") == b"a" and fs.check() == []


@pytest.mark.parametrize("person", ["bob", "root"])
def test_no_repair_touches_them(org, monkeypatch, person):
    fs = org.fs()
    fs.pipe("eng/moving/old", b"old")
    leave_note(fs, "eng/moving", "eng/moved")
    org.change().rotate("eng").commit()
    fs.pipe({f"eng/{name}": b"x" for name in ("d/a", "conflict", "partial", "swapped", "moving/b")})
    fs.mkdir("eng/empty")
    for name, new in (("conflict", "{} 2"), ("empty", "{} 2"), ("partial", ".{}.Xa81bQ")):
        stored = org.stored(f"eng/{name}")
        stored.rename(stored.with_name(new.format(stored.name)))
    os.rename(org.stored("eng/swapped"), org.stored("eng/elsewhere"))
    with newest_manifest_withheld(org, monkeypatch):
        found = org.fs(person).check(repair=True)
        assert sorted(each.problem for each in found) == ["early"] * 6 + ["interrupted-move"]
        assert all(WAIT in each.detail and "restore" not in each.detail for each in found)
    assert all(each.repaired for each in org.fs(person).check(repair=True))


@pytest.mark.parametrize("person", ["alice", "root"])
def test_reencrypt_does_not_open_them_to_whom_the_newer_manifest_removes(org, monkeypatch, person):
    org.change().remove_member("bob").commit()
    org.fs().pipe("eng/a", b"a")
    with newest_manifest_withheld(org, monkeypatch):
        [error] = org.fs(person).reencrypt("eng").errors
        assert "eng/a" in str(error) and WAIT in str(error)
        unseen = []
        [row] = status(org.fs(person)._vault, "eng", Callback(), unseen.append)
        assert (row.exposed, row.unverified, list(map(str, unseen))) == (0, 1, [str(error)])


def test_after_a_recovery_only_those_stored_by_then_are_taken_for_lost(org):
    for _ in range(3):
        org.change().rotate("eng").commit()
    org.fs().pipe({"eng/lost": b"lost", "eng/later": b"later"})
    os.utime(org.stored("eng/later"), (time.time() + 7 * 86400,) * 2)
    for manifest in org.manifests()[-3:]:
        manifest.write_bytes(b"damaged")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HACKEY_STATE_DIR", str(org.home / "another machine"))
        HackeyFileSystem.clear_instance_cache()
        recover((fs := org.fs())._vault)
        found = [(each.problem, each.path) for each in fs.check("eng")]
        assert found == [("early", "eng/later"), ("lost-epoch", "eng/lost")]
        [row] = status(fs._vault, "eng", Callback())
        assert (row.epoch, row.exposed, row.unverified) == (2, 1, 1)
        result = fs.reencrypt("eng")
        assert (result.rewritten, len(result.errors)) == (1, 1)
        assert org.fs("alice").cat("eng/lost") == b"lost"


@pytest.mark.parametrize("make", ["mkdir", "touch"])
def test_nor_a_class_that_the_newer_manifest_adds(org, monkeypatch, make):
    org.change().add_class("new").commit()
    getattr(org.fs(), make)("new/a")
    with newest_manifest_withheld(org, monkeypatch):
        [finding] = org.fs().check(repair=True)
        assert finding.problem == "orphan" and WAIT in finding.detail


def test_the_empty_folders_of_a_removed_class_are_cleared(org):
    org.change().add_class("gone").commit()
    org.fs().mkdir("gone/d")
    marker = org.stored("gone/d") / "_folder"
    data = marker.read_bytes()
    org.change().remove_class("gone").commit()
    marker.parent.mkdir(parents=True)
    marker.write_bytes(data)
    assert [(f.problem, f.repaired) for f in org.fs().check(repair=True)] == [("leftover", True)]


@pytest.mark.parametrize("person", ["bob", "root"])
def test_an_altered_epoch_is_damage_all_the_same(org, person):
    org.fs().pipe("eng/a", b"a")
    good = (stored := org.stored("eng/a")).read_bytes()
    for bad in (flipped(good, 6), good[:4] + b"\xee" * 100 + good[104:]):
        stored.write_bytes(bad)
        assert [finding.problem for finding in org.fs(person).check()] == ["damaged"]
        with pytest.raises(IntegrityError, match="restore"):
            org.fs(person).cat("eng/a")
