"""`signed` and `readers`, in a policy and in what the commands show."""

import json
import threading

import pytest

from hackey_vault import PolicyError, VaultError
from hackey_vault.policy.planning.apply import Plan
from hackey_vault.policy.watching import background

from ..support.forger import Forger
from ..support.inline import run
from ..support.policies import PolicyFile, Watching, members, newest, vault_of, write


@pytest.fixture
def policy(org):
    """Kim is to read audit, which holds a file."""
    org.fs().pipe("audit/a", b"a")
    policy = PolicyFile(org)
    policy.people["kim"] = org.key("kim")
    policy.classes["audit"] |= {"signed": True, "readers": ["kim"]}
    return policy


@pytest.fixture
def signed(org, policy):
    org.authority.apply(policy.save())
    return policy


def writes(org, person, name="audit"):
    try:
        org.fs(person).pipe(f"{name}/by-{person}", b"")
    except OSError:
        return False
    return True


def test_one_apply_signs_a_class_and_lets_its_readers_in(org, policy, release):
    policy.classes["audit"] |= {"members": [], "readers": ["kim", "dave"]}
    plan = run(org, "root", "apply", policy.save(), "--dry-run")
    assert "kim may only read audit" in plan.out and "made dave read-only in audit" in plan.out
    assert "older releases" in plan.err and newest(org).number == 2
    done = run(org, "root", "apply", policy.path, "--yes")
    assert done.out == plan.out and "hackey retire" in done.err
    assert org.fs("kim").cat("audit/a") == b"a" and newest(org).record("audit").is_fully_signed
    assert [writes(org, person) for person in ("kim", "dave", "bob")] == [False, False, True]
    assert org.authority.apply(policy.path).changes == []


def test_a_new_class_takes_one_manifest_and_a_new_link_waits(org, signed):
    signed.classes["new"] = {"under": ["audit"], "signed": True, "readers": ["dave"]}
    number = newest(org).number
    assert org.authority.apply(signed.save()).manifest == number + 1
    org.fs().pipe("finance/f", b"f")
    signed.classes["audit"]["under"] = ["eng"]
    signed.classes["money"] = {**signed.classes.pop("finance"), "was": "finance", "signed": True}
    signed.classes["money"]["under"] = ["board", "new"]
    org.authority.apply(signed.save())
    assert org.fs("kim").cat("money/f") == b"f" and not writes(org, "kim", "money")


def test_a_damaged_file_keeps_readers_out_but_not_removals_waiting(org, policy):
    org.stored("audit/a").write_bytes(bytes(500))
    with pytest.raises(VaultError, match="audit/a"):
        org.authority.apply(policy.remove("bob").save())
    assert org.fs("kim").ls("") == org.fs("bob").ls("") == []
    org.fs().rm("audit/a")
    assert "signed the files of audit" in org.authority.apply(policy.path).changes
    assert org.fs("kim").ls("") == ["audit"]


def test_a_command_during_the_signing_is_not_undone(org, policy):
    class Meanwhile(background.Callback):
        def set_size(self, size):
            org.change().remove_member("carol").commit()

    plan = Plan(vault_of(org), policy.save())
    plan.make()
    with pytest.raises(VaultError, match="changed while"):
        plan.publish(Meanwhile())
    assert members(org, "finance") == []


@pytest.mark.parametrize(
    ("name", "fields", "reason"),
    [
        ("eng", {"readers": ["kim"]}, "class sign eng"),
        ("low", {"under": ["audit"]}, "not fully signed: low"),
        ("audit", {"readers": ["dave"]}, "both members and readers"),
        ("audit", {"signed": 1}, "true or false"),
        ("audit", {"signed": False}, "stays signed"),
    ],
)
def test_what_is_refused(org, signed, name, fields, reason):
    signed.classes.setdefault(name, {}).update(fields)
    number = newest(org).number
    with pytest.raises(PolicyError, match=reason):
        org.authority.apply(signed.save())
    assert newest(org).number == number


def test_nothing_promotes_a_reader_by_the_way(org, signed):
    exported = write(org.home / "exported.toml", run(org, "kim", "export").out)
    assert 'signed = true\nreaders = ["kim"]\nmembers = ["dave"]' in exported.read_text()
    org.change().replace_key("bob", org.key("bob2")).commit()
    assert org.authority.apply(exported).changes == []
    del signed.classes["audit"]["signed"]
    signed.classes["review"] = signed.classes.pop("audit")
    Watching(org).save(signed)
    staff = write(org.home / "staff.csv", "person,class\nkim,audit")
    assert org.authority.import_members(staff).changes == []
    assert newest(org).hierarchy.readers == {"audit": ["kim"]}


def test_the_watcher_does_not_undo_a_demotion(org, signed, caplog):
    org.change().add_member("dave", "audit", read_only=True).add_class("side").commit()
    org.change().add_member("dave", "side").commit()
    signed.classes["side"] = {"under": [], "members": ["dave"]}
    signed.classes["audit"]["under"].append("side")
    log = Watching(org).save(signed.add("dave", "board"))
    assert log.count("held back") == 3 and "dave was made read-only in audit" in log
    assert not writes(org, "dave") and org.fs("dave").cat("audit/a") == b"a"
    org.authority.apply(signed.save())
    assert "undoes a command: dave was made read-only" in caplog.text and writes(org, "dave")


def test_nor_one_that_was_made_in_two_steps(org, signed):
    org.change().remove_member("dave", "audit").commit()
    org.change().add_member("dave", "audit", read_only=True).commit()
    assert "dave was made read-only in audit" in Watching(org).save(signed)
    assert not writes(org, "dave")


def test_the_watcher_removes_people_while_it_signs(org, policy, monkeypatch):
    go_on, finish = threading.Event(), background.finish
    monkeypatch.setattr(background, "finish", lambda *a, **k: go_on.wait(60) and finish(*a, **k))
    watching, bob = Watching(org), Forger(org, "bob", "audit")
    try:
        assert "signing the files of audit" in watching.save(policy)
        assert "removed bob" in watching.save(policy.remove("bob"))
        bob.plant(("planted",))
    finally:
        go_on.set()
    watching.settle()
    assert org.fs("kim").ls("") == [] and org.fs().signer("audit/planted") is None
    assert "hackey class sign audit" in watching.lines[-1]
    org.fs().rm("audit/planted")
    org.authority.sign_class("audit")
    watching.watcher._try()
    assert org.fs("kim").cat("audit/a") == b"a" and not writes(org, "kim")


@pytest.mark.parametrize("left", ["by a command", "by this save", "with an old key", "as an admin"])
def test_the_watcher_signs_nothing_that_a_former_member_could_have_planted(org, policy, left):
    bob, watching = Forger(org, "bob", "audit"), Watching(org)
    if left == "as an admin":
        org.change().add_admin("ann", key=org.key("ann")).commit()
        org.change().remove_admin("ann").commit()
    elif left == "with an old key":
        policy.people["bob"] = org.key("bob2")
    else:
        policy.remove("bob")
    if left == "by a command":
        org.change().remove_member("bob").commit()
        org.fs().reencrypt()
    bob.plant(("planted",))
    for _ in range(2):
        log = watching.save(policy.add("erin", "finance"))
        assert "held back: signing audit" in log and watching.watcher._rewriter._thread is None
    assert not newest(org).hierarchy.signed and org.fs("kim").ls("") == []
    assert "erin" in members(org, "finance")

    org.fs().rm("audit/planted")
    org.authority.retire("audit")
    watching.watcher._try()
    watching.settle()
    assert org.fs("kim").cat("audit/a") == b"a" and not writes(org, "kim")


def test_a_watcher_that_was_stopped_carries_on_signing(org, policy):
    stopped = Watching(org)
    stopped.watcher._rewriter.close()
    stopped.save(policy)
    stopped.watcher._close()
    assert not newest(org).record("audit").is_fully_signed and org.fs("kim").ls("") == []
    watching = Watching(org)
    watching.save(policy)
    watching.settle()
    assert org.fs("kim").cat("audit/a") == b"a"


def test_the_watcher_holds_back_only_what_is_unsigned(org, signed):
    signed.classes["low"] = {"under": ["audit"], "members": []}
    signed.classes["finance"]["readers"] = ["kim"]
    assert "not fully signed: finance, low" in Watching(org).save(signed.remove("bob"))
    assert org.fs("kim").ls("") == ["audit"] and org.fs("bob").ls("") == []


def test_a_spreadsheet_with_rights(org, signed):
    rows = f"Person;Class;Key;Access\nlee;audit;{org.key('lee')};Read-only\nkim;audit;;write"
    run(org, "root", "member", "import", write(org.home / "staff.csv", rows))
    assert newest(org).hierarchy.readers == {"audit": ["lee"]}
    unclear = write(org.home / "staff.csv", "person,class,read only\nlee,audit,maybe")
    assert "neither 'yes' nor 'no'" in run(org, "root", "member", "import", unclear, code=2).err


def test_who_may_only_read_is_shown(org, signed):
    for command in (("who", "audit"), ("member", "list")):
        assert "kim    audit (read-only)\n" in run(org, "kim", *command).out
        listed = json.loads(run(org, "kim", *command, "--json").out)
        assert [each["person"] for each in listed if each["read_only"]] == ["kim"]
    assert "audit *  (signed)  [dave]  [read-only: kim]" in run(org, "kim", "tree").out
    assert json.loads(run(org, "kim", "tree", "--json").out)[0]["readers"] == ["kim"]
    assert run(org, "kim", "whoami").out.endswith("read-only   audit\n")
    assert "read-only" not in run(org, "bob", "whoami").out


def test_the_watcher_does_not_promote_someone_whose_writing_a_removal_took(org, signed):
    org.change().add_member("alice", "audit", read_only=True).commit()
    org.change().remove_member("alice", "board").commit()
    signed.classes["board"]["members"] = []
    assert "alice was made read-only in audit" in Watching(org).save(signed.add("alice", "audit"))
    assert not writes(org, "alice")
    org.authority.apply(signed.save())
    signed.classes["audit"] |= {"members": ["dave"], "readers": ["kim", "alice"]}
    Watching(org).save(signed)
    signed.classes["audit"] |= {"members": ["dave", "alice"], "readers": ["kim"]}
    assert "held back" not in Watching(org).save(signed) and writes(org, "alice")
