"""Admins do all but appoint admins, and a removed one is out for good."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from hackey_vault import AccessDenied, Authority, HackeyFileSystem, IntegrityError, UsageError
from hackey_vault.keys.manifest import Manifest, seal
from hackey_vault.keys.unlock import class_key
from hackey_vault.vault import manifests
from hackey_vault.vault.manifests import Position

from ..support import Org
from ..support.adversary import Coalition, Published, opens
from ..support.faults import Storage, contents, problems, twin_of
from ..support.forger import Forger, Fork
from ..support.inline import run
from ..support.machines import elsewhere, machine  # noqa: F401

FILES = {"eng/a": b"a", "board/b": b"b"}


def admin(org, person="ann"):
    return Authority(org.vault, **org.options(person))


def newest(org):
    return org.fs()._vault.manifest()


@pytest.fixture
def org(tmp_path):
    """With the admins ann and max."""
    org = Org(tmp_path).with_story()
    org.fs().pipe(FILES)
    org.change().add_admin("ann", key=org.key("ann")).add_admin("max", key=org.key("max")).commit()
    return org


def test_appointing_says_beforehand_that_older_releases_stop_and_rewrites_no_file(
    tmp_path, release
):
    org = Org(tmp_path, made_by=release).with_story()
    org.fs().pipe(FILES)
    before = Storage(org).everything()
    assert "older releases" in run(org, "root", "admin", "add", "bob", typed="n\n", code=1).err
    assert "older releases" in run(org, "root", "admin", "add", "bob", "--dry-run").err
    assert Storage(org).everything() == before
    assert "bob gained board, finance" in run(org, "root", "admin", "add", "bob").out
    assert before.items() <= Storage(org).everything().items()
    assert contents(org.fs("bob")) == FILES and problems(org.fs("bob")) == []
    assert "older releases" not in run(org, "root", "admin", "add", "carol").err
    assert run(org, "root", "admin", "add", "carol").out == "nothing to change\n"
    assert [line.split()[0] for line in run(org, "dave", "admin", "list").out.splitlines()] == [
        "bob",
        "carol",
    ]


def test_an_admin_does_everything_else(org):
    ann = admin(org)
    ann.change().add_class("hr", under="board").add_member("eve", "hr", key=org.key("eve")).commit()
    org.fs("eve").pipe_file("hr/x", b"x")
    ann.change().remove_member("bob").commit()
    assert ann.retire().unfinished == []
    policy = org.home / "policy.toml"
    policy.write_text(run(org, "ann", "export").out)
    assert ann.apply(policy).changes == [] and list(ann.admins()) == ["ann", "max"]
    for person in ("root", "ann", "max", "alice"):
        assert contents(org.fs(person)) == {**FILES, "hr/x": b"x"}
    assert problems(org.fs("max")) == []
    for words in (("add", "bob", "--key", org.key("bob")), ("remove", "max")):
        assert "only the vault's authority" in run(org, "ann", "admin", *words, code=3).err
    assert "ann, max" in run(org, "alice", "rotate", "eng", code=3).err


def test_admins_never_get_the_authoritys_own_secret(org):
    twin = twin_of(org)
    twin.change().add_admin("ann", key=org.key("ann")).commit()
    org.change().remove_admin("max").commit()
    held = [each.fs("ann")._vault.keychain().master._chain.values() for each in (org, twin)]
    secrets = {org.fs()._vault.identity.authority_secret, *held[0], *held[1]}
    assert len(secrets) == 1 + 2 + 1


def test_keys_that_would_blur_who_signed_are_refused(org):
    for person, key in (("x", "root"), ("x", "ann"), ("x", "bob")):
        with pytest.raises(UsageError, match="the key given for x"):
            org.change().add_admin(person, key=org.key(key)).commit()
    with pytest.raises(UsageError, match="did you mean 'ann'"):
        org.change().remove_admin("anne").commit()


def test_a_removed_admin_opens_nothing_new(org):
    seen = [manifests.load_first(org.fs()._vault.store, 1)]
    admin(org, "max").change().rotate("eng").commit()
    seen.append(newest(org))
    assert "max lost audit, board, eng, finance" in run(org, "root", "admin", "remove", "max").out
    admin(org).change().add_class("hr").commit()
    org.fs("ann").pipe({"eng/new": b"new", "hr/new": b"new"})
    seen += [manifests.load_first(org.fs()._vault.store, 2), newest(org)]
    stored = {path: org.stored(path).read_bytes() for path in ("eng/a", "eng/new", "hr/new")}
    keys = Coalition(Published(seen), [org.fs("max")._vault.identity]).file_keys(stored.values())
    assert [path for path, data in stored.items() if opens(keys, data)] == ["eng/a"]
    run(org, "max", "cat", "eng/new", code=3)
    run(org, "max", "rotate", "eng", code=3)
    (row,) = json.loads(run(org, "ann", "status", "eng", "--json").out)["classes"]
    assert (row["exposed"], row["former_members"]) == (1, ["max"])
    assert run(org, "root", "admin", "remove", "max").out == "nothing to change\n"


def test_a_removed_admins_master_forges_nothing_in_a_later_class(org):
    forger = Forger(org, "max", "eng")
    master = org.fs("max")._vault.keychain().master
    org.change().remove_admin("max").add_class("hr").commit()
    keys = org.fs()._vault.folder("hr").keys
    keys.epoch_salt = master.id + bytes(8)
    forger.class_name, forger.keys = "hr", keys
    forger.key = class_key(master.secret, keys.context, keys.epoch_salt)
    forger.plant(("x",))
    for person in ("root", "ann"):
        with pytest.raises(IntegrityError):
            org.fs(person).cat_file("hr/x")


def test_removing_shows_first_what_was_changed_since(org):
    admin(org, "max").change().add_member("max2", "board", key=org.key("max2")).commit()
    org.change().add_admin("bob").commit()  # the authority's later signatures vouch for nothing
    refused = run(org, "root", "admin", "remove", "max", typed="n\n", code=1)
    assert "added max2 to board" in refused.err and "max" in org.authority.admins()
    plan = json.loads(run(org, "root", "admin", "remove", "max", "--dry-run", "--json").out)
    assert "  added max2 to board" in plan["review"]
    run(org, "root", "admin", "remove", "max", "--remove", "max2")
    assert org.fs("max2").ls("") == [] == org.fs("max").ls("")


def test_the_review_does_not_trust_the_store(org):
    admin(org, "max").change().add_member("max2", "board", key=org.key("max2")).commit()
    Storage(org)[manifests.charter_key(1)] = newest(org).data
    assert problems(org.fs()) == [("damaged", "")]
    review = "\n".join(org.change().remove_admin("max").commit(dry_run=True).review)
    assert "the store has lost" in review and "max2 (board)" in review


def test_replacing_an_admins_key_ends_the_old_one(org):
    report = org.change().add_admin("max", key=org.key("max-new")).commit()
    assert report.lost[0].people == ["max (old key)"] and report.review
    assert len(report.rotated) == 4
    assert org.fs("max").ls("") == [] and contents(org.fs("max-new")) == FILES


def test_member_commands_never_report_an_admins_access_as_ended(org):
    org.change().add_admin("bob").add_admin("carol", key=org.key("carol-admin")).commit()
    for edit in (
        lambda change: change.remove_member("bob"),
        lambda change: change.replace_key("bob", org.key("bob-new")),
        lambda change: change.revoke_key("bob"),
    ):
        report = edit(org.change()).commit(dry_run=True)
        assert report.lost == [] and "hackey admin remove bob" in report.notes[0]
    report = org.change().remove_member("carol").commit()
    assert report.lost[0].people == ["carol (old key)"] and "as an admin" in report.notes[0]
    assert "hackey admin remove ann" in run(org, "root", "member", "remove", "ann", code=2).err
    report = org.change().remove_admin("bob").commit()
    assert report.lost == [(["bob"], ["board", "finance"])] and "audit, eng" in report.notes[0]


def test_a_removed_admins_fork_loses_however_long(org, machine, caplog):  # noqa: F811
    fork = Fork(org, "max")
    fork.change(lambda change: change.add_member("max2", "board", key=org.key("max2")))
    fork.change(
        lambda change: change.remove_member("dave").add_member("dave", "eng", key=org.key("dave"))
    )
    fork.change(lambda change: change.rotate("audit"), 12)
    org.change().remove_admin("max").commit()
    real, trust = Fork(org, "root", "real"), org.authority.trust
    fork.plant()
    assert org.fs("max2").ls("") == [] and problems(org.fs()) == []

    fork.serve()
    with pytest.raises(IntegrityError, match="has seen charter 2"):
        org.fs("alice").ls("")
    with pytest.raises(IntegrityError, match="has seen charter 2"):
        HackeyFileSystem(fork.path, **org.options("alice")).ls("")
    machine("newcomer")
    assert "charter 1" in run(org, "alice", "ls", "--trust", trust, code=4).err
    machine("fed")
    fed = org.fs("alice")
    assert fed.ls("") and newest(org).number == 17

    real.plant()
    fed.pipe_file("eng/new", b"new")
    assert caplog.text.count("is now under charter 2") == 1
    assert org.fs("max2").ls("") == [] and org.fs("bob").cat_file("eng/new") == b"new"
    machine()
    assert run(org, "root", "recover").out == "nothing to recover\n"


def test_a_backup_from_an_earlier_charter_can_still_be_read(org):
    admin(org, "max").change().rotate("eng").commit()
    backup = shutil.copytree(org.vault, org.home / "backup")
    org.change().remove_admin("max").commit()
    fs = HackeyFileSystem(backup, **org.options("alice"))
    assert contents(fs) == FILES
    with pytest.raises(OSError, match="can only be read"):
        fs.pipe_file("eng/x", b"x")


def test_nothing_that_a_removed_admin_signs_is_accepted(org):
    fork = Fork(org, "max").change(lambda change: change.rotate("eng"), 2)
    theirs = Manifest(max((fork.path / "charters/manifests").iterdir()).read_bytes())
    org.change().remove_admin("max").commit()
    admin(org).change().rotate("eng").commit()
    identity, storage, now = org.fs("max")._vault.identity, Storage(org), newest(org)
    twin = twin_of(org)
    twin.change().add_admin("max", key=org.key("max")).commit()
    their_charter = twin.fs()._vault.manifest().charter
    own_charter = replace(theirs.charter, number=3, earlier=["", ""], first=1).signed_by(identity)
    entry = now.lines[-1]._replace(number=now.number + 1)

    def successor(charter):
        try:
            return now.successor(identity, charter, now.features, now.hierarchy, {}, entry).data
        except IntegrityError:
            return None

    assert successor(now.charter) is None and successor(their_charter) is None
    for position, data in (
        (Position(2, now.number), seal(identity, now.data[104:])),
        (Position(2, entry.number), successor(theirs.charter)),
        (Position(3, entry.number), successor(own_charter)),
    ):
        storage[position.key] = data
        with pytest.raises(IntegrityError):
            org.fs("alice").ls("")
        storage.pop(position.key)


def test_trust_can_name_the_vault_and_the_charter(org, machine):  # noqa: F811
    shown = json.loads(run(org, "bob", "authority", "show", "--json").out)
    assert shown["trust"] == org.authority.trust == f"{org.fingerprint}:{shown['vault']}:1"
    twin = twin_of(org)
    machine("newcomer")
    assert "another vault" in run(twin, "bob", "ls", "--trust", shown["trust"], code=4).err
    run(org, "bob", "ls", "--trust", f"{org.fingerprint}:{shown['vault']}", code=2)
    assert run(org, "bob", "trust", shown["trust"].upper()).out == f"{org.fingerprint}\n"


def test_admins_and_the_authority_at_once_lose_no_change(org):
    def work(person):
        own = admin(org, person)
        for index in range(4):
            if person == "root":
                own.change().add_admin(f"a{index}", key=keys[index]).commit()
            else:
                own.change().add_class(f"{person}{index}").commit()

    keys = [org.key(f"a{index}") for index in range(4)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, ("ann", "max", "root")))
    assert len(org.fs("a0").ls("")) == 4 + 8 and len(org.authority.admins()) == 2 + 4
    assert [entry.number for entry in newest(org).lines] == list(range(1, 16))
    assert problems(org.fs()) == []


def test_an_admin_who_is_overtaken_by_their_removal_changes_nothing(org, monkeypatch):
    publish = manifests.publish

    def overtaken(*arguments):
        monkeypatch.setattr(manifests, "publish", publish)
        org.change().remove_admin("max").commit()
        return publish(*arguments)

    monkeypatch.setattr(manifests, "publish", overtaken)
    with pytest.raises(AccessDenied):
        admin(org, "max").change().add_class("late").commit()
    assert "late" not in org.fs().ls("")


def test_a_charter_that_lost_a_race_cannot_stand_in_for_the_next(org, monkeypatch, machine):  # noqa: F811
    held = []

    def refuse(backend, manifest, charter):
        held.append(manifest)
        raise OSError("no space")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(manifests, "publish", refuse)
        org.change().add_admin("bob").commit()
    before = Fork(org, "root")
    org.change().remove_admin("max").commit()
    trust = org.authority.trust
    before.serve()
    Storage(org)[Position.of(held[0]).key] = held[0].data
    machine("newcomer")
    run(org, "alice", "ls", "--trust", trust, code=4)


def test_the_log_names_only_those_whom_a_signature_proves(org):
    admin(org).change().rotate("audit").commit()
    admin(org, "max").change().rotate("finance").commit()

    def signers():
        return [line["signer"] for line in json.loads(run(org, "bob", "log", "--json").out)]

    assert signers() == [None, None, "(the authority)", "ann", "max"]
    assert "signed by ann" in run(org, "bob", "log").out
    now = newest(org)
    framed = now.data[104:].replace(b'["rotate","audit",""]', b'["rotate","board",""]')
    ann, own = (org.fs(person)._vault.identity for person in ("ann", "max"))
    framed = framed.replace(own.verifying_key.hex().encode(), ann.verifying_key.hex().encode())
    Storage(org)[Position.of(now).key] = seal(own, framed)
    run(org, "bob", "trust", "--reset")
    assert signers() == [None, None, "(the authority)", None, None]


def test_charters_are_never_pruned_and_one_manifest_stays_the_newest_in_the_old_place(org):
    signpost = org.manifests()[-1].read_bytes()
    for index in range(7):
        org.change().add_admin("x", key=org.key(f"x{index}")).commit()
    admin(org).change().rotate().commit()
    assert manifests.charter_numbers(org.fs()._vault.store) == list(range(1, 9))
    assert len(list(Path(org.vault, "charters/manifests").iterdir())) == manifests.KEPT
    assert org.manifests()[-1].read_bytes() == signpost
    assert contents(org.fs("x6")) == FILES
