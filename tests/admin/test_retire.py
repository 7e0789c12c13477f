"""After `retire`, saved keys neither open nor forge a file."""

import json
import shutil
from pathlib import Path

import pytest

from hackey_vault import AccessDenied, Authority, IntegrityError, Retired
from hackey_vault.admin.recover import recover
from hackey_vault.format.header import Attributes, Kind
from hackey_vault.format.names import FOLDER_MARKER, MOVE_MARKER
from hackey_vault.vault.open import Vault

from ..support.faults import STORES, Storage, contents, flipped, new_org, problems
from ..support.forger import Forger, Fork, SigningForger
from ..support.inline import run
from ..support.machines import elsewhere, machine  # noqa: F401

FILES = {"eng/a": b"a", "eng/d/b": b"b", "audit/c": b"c"}


def floors(org):
    manifest = org.fs()._vault.manifest()
    return {name: manifest.record(name).floor for name in manifest.hierarchy.under}


def bob_leaves(org):
    org.fs("bob").pipe(FILES)
    forger = Forger(org, "bob", "eng")
    org.change().remove_member("bob").commit()
    return forger


@pytest.fixture(params=STORES)
def either(tmp_path, request):
    return new_org(tmp_path, request.param)


def test_retire_rewrites_and_then_publishes_floors(org, release):
    bob_leaves(org)
    done = run(org, "root", "retire", "eng")
    assert "older releases" in done.err and "2 files rewritten" in done.out
    assert floors(org) == {"board": 0, "eng": 2, "finance": 0, "audit": 0}
    assert "forge files in audit." in run(org, "root", "status").err
    result = org.authority.retire()
    assert (result.rewritten, result.floors["audit"], result.unfinished) == (1, 2, [])
    assert "forge" not in run(org, "root", "status").err
    assert org.authority.retire().manifest is None
    assert contents(org.fs("alice")) == FILES and problems(org.fs()) == []
    assert "retired the epochs of eng before 2" in run(org, "dave", "log").out


def test_only_an_admin_retires_or_adopts(org):
    bob_leaves(org)
    before = Storage(org).everything()
    run(org, "alice", "retire", code=3)
    run(org, "alice", "adopt", "eng/a", code=3)
    assert Storage(org).everything() == before


def test_saying_no_to_the_upgrade_changes_nothing(org, release):
    bob_leaves(org)
    before = Storage(org).everything()
    run(org, "root", "retire", typed="n\n", code=1)
    assert Storage(org).everything() == before


@pytest.mark.parametrize("label", [0, 1, 2, 3, 2**32 - 1])
def test_a_forgery_is_refused_and_never_laundered(either, label):
    org, forger = either, bob_leaves(either)
    org.authority.retire()
    storage = Storage(org)
    own = forger.key_of(("a",))
    planted = [
        forger.plant(("new",), epoch=label),
        forger.plant(("a",), epoch=label, at=f"{own} (conflicted copy)"),
        forger.plant(("elsewhere",), epoch=label, at=forger.key_of(("misplaced",))),
        forger.plant(("x",), epoch=label, at=f"{forger.key_of(())}/stray"),
        forger.plant(("d", MOVE_MARKER), b"eng/e", label, Attributes(Kind.MOVE)),
    ]
    before = [storage[key] for key in planted]
    for person in ("alice", "root"):
        fs = org.fs(person)
        for attempt in (fs.cat_file, fs.lstat, lambda path: fs.mv(path, "eng/renamed")):  # noqa: B023
            with pytest.raises(Retired if person == "root" or label == 1 else IntegrityError):
                attempt("eng/new")
        fs.reencrypt()
        fs.check(repair=True)
    org.authority.retire()
    assert [storage[key] for key in planted] == before
    assert org.fs().find("eng") == ["eng/a", "eng/d/b", "eng/misplaced", "eng/new"]
    assert [problem for problem, _ in problems(org.fs())] == ["retired"] * 5
    run(org, "root", "salvage", "eng/new", org.home / "saved", code=4)


def test_a_class_with_a_file_that_cannot_be_rewritten_keeps_its_floor(org):
    bob_leaves(org)
    stored = org.stored("eng/a")
    stored.write_bytes(flipped(stored.read_bytes(), -1))
    failed = run(org, "root", "retire", "--json", code=4)
    assert "eng/a" in failed.err and json.loads(failed.out)["unfinished"] == ["eng"]
    assert floors(org)["eng"] == 0 and floors(org)["audit"] == 2


def test_a_file_that_a_sync_tool_brings_late_is_kept_for_adopt(org):
    org.fs("alice").pipe_file("eng/slow", bytes(3 << 20))
    late = org.stored("eng/slow").rename(org.home / "on its way")
    bob_leaves(org)
    org.authority.retire()
    late.rename(org.stored("eng/slow"))
    assert "retired" in run(org, "alice", "cat", "eng/slow", code=4).err
    assert "retired: eng/slow" in run(org, "alice", "check", code=4).out
    assert "Left alone as retired" in run(org, "alice", "reencrypt").err
    (row,) = json.loads(run(org, "alice", "status", "eng", "--json").out)["classes"]
    assert (row["floor"], row["retired"], row["unverified"]) == (2, 1, 1)
    assert run(org, "root", "adopt", "eng/slow", "--show").out == "\0" * (3 << 20)
    assert org.authority.adopt("eng/slow", dry_run=True) == ["eng/slow"] and problems(org.fs())
    assert run(org, "root", "adopt", "eng/slow").out == "adopted eng/slow\n"
    assert org.fs("alice").cat_file("eng/slow") == bytes(3 << 20) and problems(org.fs()) == []
    assert "nothing to adopt" in run(org, "root", "adopt", "eng/slow").err
    run(org, "root", "adopt", "eng/missing", code=1)


def test_a_folder_from_a_backup_is_adopted_whole(org):
    fs = org.fs()
    fs.mkdir("eng/d")
    fs.chmod("eng/d", 0o700)
    fs.symlink("b", "eng/d/link")
    bob_leaves(org)
    before = {path: fs.lstat(path) for path in ("eng/d", "eng/d/b", "eng/d/link")}
    backup = shutil.copytree(org.stored("eng/d"), org.home / "backup")
    copy = Path(f"{org.stored('eng/a')} (1)")
    old = org.stored("eng/a").read_bytes()
    org.authority.retire()
    shutil.copytree(backup, org.stored("eng/d"), dirs_exist_ok=True)
    copy.write_bytes(old)
    assert "eng/d/b" in run(org, "root", "adopt", "eng", typed="n\n", code=1).err
    assert len(problems(fs)) == 4
    (conflict,) = set(org.authority.adopt("eng")) - set(before)
    assert {path: fs.lstat(path) for path in before} == before
    assert fs.cat_file(conflict) == b"a" and problems(fs) == []


def test_a_forged_marker_gives_its_folder_no_mode(org):
    forger = bob_leaves(org)
    org.authority.retire()
    forger.plant(("d", FOLDER_MARKER), b"", attributes=Attributes(Kind.FOLDER, 0o4777))
    assert org.fs("alice").lstat("eng/d").mode == 0o755


def test_member_remove_retires_what_they_lost(org):
    org.fs("bob").pipe(FILES)
    result = json.loads(run(org, "root", "member", "remove", "bob", "--retire", "--json").out)
    assert result["retire"]["rewritten"] == 3
    assert floors(org) == {"board": 0, "eng": 2, "finance": 0, "audit": 2}
    run(org, "root", "member", "remove", "bob", "--retire")
    run(org, "root", "member", "remove", "bobby", "--retire", code=2)


def test_a_floor_outlasts_renaming_and_rotation(org):
    forger = bob_leaves(org)
    org.authority.retire()
    org.change().rename_class("eng", "dev").rotate().commit()
    forger.class_name = "dev"
    forger.plant(("new",))
    assert problems(org.fs("alice")) == [("retired", "dev/new")]


@pytest.mark.parametrize("retired_by", ["this machine", "another machine"])
@pytest.mark.parametrize("loss", ["restore", "reset", "fork"])
def test_a_recovery_lowers_no_floor_that_this_machine_has_seen(org, retired_by, loss):
    org.fs("bob").pipe(FILES)
    forger, backup = Forger(org, "bob", "eng"), Fork(org, "root")
    with elsewhere(org) as laptop:
        admin = org.authority if retired_by == "this machine" else laptop
        if admin is laptop:
            admin.change().remove_member("bob").commit()
            admin.retire()
    if admin is not laptop:
        admin.change().remove_member("bob").commit()
        admin.retire()
    assert contents(org.fs("alice")) == FILES
    backup.change(lambda change: change.rotate("board"), 7 * (loss == "fork")).serve()
    if loss != "restore":
        assert "lacks the removal" in run(org, "root", "trust", "--reset").err
    recover(Vault(org.fs()._vault.settings))
    forger.plant(("new",))
    with pytest.raises(Retired):
        org.fs("alice").cat_file("eng/new")
    with pytest.raises(AccessDenied):
        org.fs("bob").cat_file("eng/a")
    org.fs().rm("eng/new")
    for name in ("eng", "audit"):
        Authority(org.vault, **org.options("root")).adopt(name)
    assert contents(org.fs("alice")) == FILES


@pytest.mark.parametrize("dry_run", [False, True])
def test_leaving_a_class_above_retires_the_signed_one_that_is_still_read(org, dry_run):
    org.authority.sign_class("audit")
    org.change().add_member("alice", "audit", read_only=True).commit()
    org.fs("alice").pipe("audit/c", b"c")
    alice = SigningForger(org, "alice", "audit")
    command = "member", "remove", "alice", "board", "--retire", "--json"
    result = json.loads(run(org, "root", *command, *["--dry-run"] * dry_run).out)
    assert result["retire"]["classes"] == ["audit", "board", "eng", "finance"]
    if dry_run:  # and then as if it had been interrupted just after the removal
        org.change().remove_member("alice", "board").commit()
        (row,) = json.loads(run(org, "root", "status", "audit", "--json").out)["classes"]
        assert (row["former_writers"], row["former_members"]) == (["alice"], [])
        run(org, "root", *command)
    alice.plant_signed(("new",), Attributes())
    assert problems(org.fs()) == [("retired", "audit/new")]


GRANTS = {
    "a member": lambda org: org.change().add_member("erin", "eng", key=org.key("erin")),
    "a class above": lambda org: org.change().add_class("top", over=["eng"]),
    "a link": lambda org: org.change().link("finance", "eng"),
    "an admin": lambda org: org.change().add_admin("ann", key=org.key("ann")),
    "a way back": lambda org: org.change().add_member("bob", "eng", key=org.key("bob")),
}


@pytest.mark.parametrize("grant", GRANTS)
def test_nothing_is_rewritten_when_nobody_lost_anything(org, grant):
    bob_leaves(org)
    assert org.authority.retire().rewritten == 3
    GRANTS[grant](org).commit()
    before = Storage(org).everything()
    assert org.fs().reencrypt().rewritten == 0
    result = org.authority.retire("eng")
    assert (result.rewritten, result.current, result.manifest) == (0, 2, None)
    assert Storage(org).everything() == before
    org.change().rotate("eng").commit()
    assert org.authority.retire().rewritten == 3


def test_a_floor_stops_at_the_removal_and_later_files_stay(org):
    forger = bob_leaves(org)
    org.fs().pipe("eng/later", b"later")
    org.change().add_member("erin", "eng", key=org.key("erin")).commit()
    result = org.authority.retire("eng")
    assert (result.rewritten, result.current, result.floors) == (2, 1, {"eng": 2})
    forger.plant(("new",))
    assert problems(org.fs("erin")) == [("retired", "eng/new")]


@pytest.mark.parametrize("command", ["retire", "reencrypt"])
def test_a_dry_run_says_how_much_and_changes_nothing(org, command):
    org.fs().pipe({"eng/large": bytes(5000), "finance/f": b"f"})
    bob_leaves(org)
    before = Storage(org).everything()
    said = run(org, "root", command, "--dry-run", typed="n\n").out
    assert said.startswith("4 files (5,003 bytes) would be rewritten, 1 up to date")
    assert ("eng would refuse files from before epoch 2" in said) == (command == "retire")
    planned = json.loads(run(org, "root", command, "--dry-run", "--json").out)
    assert Storage(org).everything() == before and planned.pop("bytes") == 5003
    done = json.loads(run(org, "root", command, "--json").out)
    assert planned == done | ({"manifest": None} if command == "retire" else {})
