"""Signing a class, and who may then write it."""

import errno
import json
import pickle

import pytest

from hackey_vault import AccessDenied, Authority, IntegrityError, UsageError, borrow, give_back
from hackey_vault.admin.retire import start_signing
from hackey_vault.folders import moves
from hackey_vault.format.header import Attributes
from hackey_vault.vault import paths
from hackey_vault.vault.open import Vault

from ..support.faults import STORES, Storage, contents, new_org, problems
from ..support.forger import Fork, SigningForger
from ..support.inline import run
from ..support.machines import elsewhere
from ..support.signing import signed_org

FILES = {"eng/d/a": b"a" * 20_000, "audit/b": b""}


@pytest.fixture
def signed(tmp_path):
    org = signed_org(tmp_path)
    org.fs("bob").pipe(FILES)
    return org


def signer(org, path):
    return json.loads(run(org, "alice", "stat", path, "--json").out)["signer"]


@pytest.mark.parametrize("store", STORES)
def test_a_reader_is_refused_every_change_before_anything_is_stored(tmp_path, store):
    org = signed_org(tmp_path, store)
    org.fs("bob").pipe(FILES)
    org.change().add_member("kim", "board").commit()
    org.change().remove_member("kim", "board").add_class("own").add_member("kim", "own").commit()
    fs, before = org.fs("kim"), Storage(org).everything()
    for change in (
        lambda: fs.pipe_file("eng/new", b""),
        lambda: fs.open("audit/new", "wb"),
        lambda: fs.open("audit/b", "ab"),
        lambda: fs.open("audit/b", "r+b"),
        lambda: fs.mkdir("eng/new"),
        lambda: fs.rm("eng/d/a"),
        lambda: fs.rm("eng/d", recursive=True),
        lambda: fs.mv("eng/d/a", "eng/b"),
        lambda: fs.mv("eng/d/a", "own/a"),
        lambda: fs.cp_file("eng/d/a", "eng/b"),
        lambda: fs.chmod("eng/d/a", 0o600),
        lambda: fs.symlink("x", "eng/link"),
        lambda: fs.trash("audit/b"),
        lambda: fs.reencrypt("eng"),
    ):
        with pytest.raises(AccessDenied, match="kim may only read") as refused:
            change()
        assert refused.value.errno == errno.EROFS
    assert Storage(org).everything() == before and contents(fs) == FILES and problems(fs) == []
    fs.cp_file("eng/d/a", "own/a")
    assert "left out what you may only read: audit, eng" in run(org, "kim", "reencrypt").err
    assert "kim may only read eng" in run(org, "kim", "put", "-", "eng/x", code=3).err


def test_borrowed_keys_only_read(signed, monkeypatch):
    bob = signed.fs("bob")
    loan, sent = bob.lend(["eng"]), pickle.dumps(bob)
    borrow(loan)
    try:
        bob.pipe_file("eng/own", b"with an identity")
        (signed.home / "bob.key").unlink()
        bob.clear_instance_cache()
        worker = pickle.loads(sent)
        assert worker.cat_file("eng/d/a") == FILES["eng/d/a"]
        for change in (lambda: worker.pipe_file("eng/x", b""), lambda: worker.reencrypt("eng")):
            with pytest.raises(AccessDenied, match="borrowed keys can only read"):
                change()
    finally:
        give_back(loan)


def test_a_change_that_would_let_a_reader_write_is_refused(signed):
    for words, cure in (
        ("member add kim board --read-only", "`hackey class sign board`"),
        ("class link audit finance", None),
        ("class add notes --under audit", "add notes with --signed"),
        ("class link eng finance", "`hackey class sign finance`"),
    ):
        assert (cure or "cycle") in run(signed, "root", *words.split(), code=2).err
    start_signing(signed.fs()._vault, "finance", dry_run=False)
    with pytest.raises(UsageError, match="class sign finance"):
        signed.change().link("eng", "finance").commit()
    run(signed, "root", "class", "sign", "finance")
    run(signed, "root", "class", "link", "eng", "finance")
    run(signed, "root", "class", "add", "notes", "--under", "audit", "--signed")
    signed.fs("dave").pipe_file("notes/x", b"x")
    assert signed.fs("kim").cat_file("notes/x") == b"x" and signer(signed, "notes/x") == "dave"


def test_a_new_signed_class_says_that_older_releases_stop_and_takes_a_reader_at_once(org, release):
    assert "older releases" in run(org, "root", "class", "add", "x", "--signed", "--dry-run").err
    change = org.change().add_class("hr", signed=True)
    report = change.add_member("kim", "hr", key=org.key("kim"), read_only=True).commit()
    assert "kim may only read hr" in report.changes and report.features == ["floors", "signed"]
    SigningForger(org, "kim", "hr").plant(("x",), epoch=0)
    assert problems(org.fs()) == [("retired", "hr/x")]


@pytest.mark.parametrize("how", ["demoted", "removed", "rekeyed", "unlinked", "admin"])
def test_a_former_writer_is_shut_out_by_retire_and_their_files_survive(signed, how):
    org, person = signed, {"unlinked": "alice", "admin": "ann"}.get(how, "bob")
    if how == "admin":
        org.change().add_admin("ann", key=org.key("ann")).commit()
    org.fs(person).pipe_file("eng/theirs", b"theirs")
    before = SigningForger(org, person, "eng")
    {
        "demoted": lambda: org.change().add_member("bob", "eng", read_only=True),
        "removed": lambda: org.change().remove_member("bob"),
        "rekeyed": lambda: org.change().replace_key("bob", org.key("bob2")),
        "unlinked": lambda: org.change().unlink("board", "eng"),
        "admin": lambda: org.change().remove_admin("ann"),
    }[how]().commit()
    assert json.loads(run(org, "kim", "stat", "eng/theirs", "--json").out)["signer"] == person
    assert "can forge files in" in run(org, "kim", "status").err
    if how == "demoted":
        SigningForger(org, "bob", "eng").plant_signed(("now",), Attributes())
    assert org.authority.retire().unfinished == []
    before.plant_signed(("old",), Attributes())
    before.plant_signed(("relabelled",), Attributes(), epoch=before.keys.epoch + 1)
    kim = org.fs("kim")
    for name in ("old", "relabelled", *["now"] * (how == "demoted")):
        with pytest.raises(IntegrityError):
            kim.cat_file(f"eng/{name}")
    assert kim.cat(["eng/theirs", *FILES]) == {"eng/theirs": b"theirs", **FILES}
    assert "can forge" not in run(org, "kim", "status").err


def test_demoting_and_promoting(signed):
    bob = signed.fs("bob")
    demoted = run(signed, "root", "member", "add", "bob", "eng", "--read-only")
    assert "made bob read-only in eng" in demoted.out and "hackey retire" in demoted.err
    with pytest.raises(AccessDenied):
        bob.pipe_file("audit/x", b"")
    reader = SigningForger(signed, "bob", "eng")
    assert "let bob write eng" in run(signed, "root", "member", "add", "bob", "eng").out
    bob.pipe_file("audit/x", b"")
    reader.plant_signed(("while a reader",), Attributes())
    assert problems(bob) == [("unsigned", "eng/while a reader")]
    report = signed.change().add_member("alice", "eng", read_only=True).commit()
    assert report.notes == ["alice still writes audit, eng, through another class"]


def test_a_reader_stays_one_through_other_changes(signed):
    signed.change().rename_class("eng", "dev").replace_key("kim", signed.key("kim2")).commit()
    signed.change().add_admin("ann", key=signed.key("ann")).commit()
    Authority(signed.vault, **signed.options("ann")).claim()
    with pytest.raises(AccessDenied, match="kim may only read dev"):
        signed.fs("kim2").pipe_file("dev/x", b"")
    assert signed.fs("kim2").cat_file("audit/b") == b""
    signed.fs("ann").pipe_file("dev/x", b"")
    assert (signer(signed, "dev/x"), signer(signed, "dev/d/a")) == ("(the authority)", "bob")


@pytest.mark.parametrize("store", STORES)
def test_while_a_class_is_half_signed_all_opens_and_sizes_are_true(tmp_path, store):
    org = new_org(tmp_path, store)
    fs = org.fs("bob")
    fs.pipe_file("eng/old", b"o" * 20_000)
    start_signing(Vault(org.fs()._vault.settings), "eng", dry_run=False)
    fs.pipe_file("eng/new", b"n" * 30_000)
    assert fs.du("eng", total=False) == {"eng/new": 30_000, "eng/old": 20_000}
    assert [fs.info(path)["size"] for path in ("eng/new", "eng/old")] == [30_000, 20_000]
    assert (signer(org, "eng/old"), signer(org, "eng/new")) == (None, "bob")
    assert "1 file rewritten" in run(org, "root", "class", "sign", "eng").out
    assert (signer(org, "eng/old"), signer(org, "eng/new")) == ("(the authority)", "bob")
    assert fs.du("eng", total=False) == {"eng/new": 30_000, "eng/old": 20_000}


def test_a_recovery_keeps_another_branchs_demotion_and_signing(signed):
    fork = Fork(signed, "root").change(lambda change: change.rotate("board"), 5)
    signed.change().add_member("bob", "eng", read_only=True).commit()
    signed.authority.sign_class("finance")
    fork.serve()
    run(signed, "root", "trust", "--reset")
    run(signed, "root", "recover")
    with elsewhere(signed, name="newcomer"):
        manifest = signed.fs()._vault.manifest()
    assert manifest.hierarchy.readers == {"eng": ["bob", "kim"]}
    assert manifest.record("finance").is_fully_signed and contents(signed.fs("bob")) == FILES


def test_a_recovery_keeps_a_demotion_that_was_made_in_two_steps(signed):
    fork = Fork(signed, "root").change(lambda change: change.rotate("board"), 5)
    signed.change().remove_member("bob", "eng").commit()
    signed.change().add_member("bob", "eng", read_only=True).commit()
    signed.change().add_member("carol", "eng", read_only=True).commit()
    fork.serve()
    run(signed, "root", "trust", "--reset")
    run(signed, "root", "recover")
    assert not signed.fs("bob").writable("eng") and "eng" not in signed.fs("carol").ls("")


def test_a_misplaced_file_that_stops_the_signing_can_be_adopted(org):
    org.fs("bob").pipe_file("eng/a", b"a")
    org.stored("eng/a").rename(org.stored("eng/b"))
    run(org, "root", "class", "sign", "eng", code=4)
    assert "hackey adopt" in run(org, "root", "check", "--repair", code=4).out
    (found,) = org.authority.adopt("eng/b")
    run(org, "root", "class", "sign", "eng")
    assert contents(org.fs("bob")) == {found: b"a"} and problems(org.fs()) == []


def test_a_job_that_began_before_the_signing_breaks_no_signature(org):
    fs = org.fs("bob")
    fs.pipe({"eng/a": b"a", "eng/b": b"b", "eng/d/c": b"c"})
    eng = paths.for_writing(fs._vault, "eng")
    org.authority.sign_class("eng")
    moves.move(eng.child("a"), eng.child("a2"))
    moves.move(eng.child("d"), eng.child("d2"))
    moves.set_attributes(eng.child("b"), 0o600, None)
    assert contents(fs) == {"eng/a2": b"a", "eng/b": b"b", "eng/d2/c": b"c"} and problems(fs) == []
    assert (fs.lstat("eng/b").mode, fs.signer("eng/a2")) == (0o600, "bob")


def test_stat_gives_a_class_no_time_but_a_file_any(signed):
    signed.fs("bob").utime("audit/b", 0)
    shown = [json.loads(run(signed, "kim", "stat", p, "--json").out) for p in ("audit", "audit/b")]
    assert [each["time"] for each in shown] == [None, "1970-01-01T00:00:00+00:00"]
    assert "time    none" in run(signed, "kim", "stat", "audit").out
