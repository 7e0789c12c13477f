"""`was`, a rename that lacks it, and a policy that has not heard of a rename."""

from datetime import UTC, datetime, timedelta

import pytest

from hackey_vault import PolicyError, UsageError

from ..support.policies import PolicyFile, Watching, members, newest


@pytest.fixture
def policy(org):
    org.fs().pipe("eng/a", b"a")
    return PolicyFile(org)


def rename(policy, old, new, **fields):
    policy.classes[new] = {**policy.classes.pop(old), **fields}
    for each in policy.classes.values():
        each["under"] = [new if name == old else name for name in each["under"]]
    return policy


def test_was_renames_once(org, policy):
    rename(policy, "eng", "dev", was="ENG/").add("erin", "dev")
    report = org.authority.apply(policy.save())
    assert report.changes == ["renamed class eng to dev", "registered erin", "added erin to dev"]
    assert org.fs("erin").cat("dev/a") == b"a" and not report.lost
    assert org.authority.apply(policy.save()).changes == []
    policy.classes["eng"] = {"under": [], "members": ["carol"]}
    org.authority.apply(policy.save())
    assert org.fs("carol").ls("eng") == [] and org.authority.apply(policy.save()).changes == []


def test_without_was_the_team_keeps_its_files(org, policy):
    org.change().add_member("erin", "eng", key=org.key("erin")).commit()
    rename(policy, "eng", "dev").add("frank", "dev").add("gus", "finance")
    rename(policy, "board", "top")
    with pytest.raises(UsageError, match='add `was = "eng"`'):
        org.authority.apply(policy.save())
    watching = Watching(org)
    log = watching.save(policy)
    assert "held back: class dev would replace eng" in log and '`was = "eng"`' in log
    assert org.fs("bob").ls("") == ["audit", "eng"] and org.fs("alice").cat("eng/a") == b"a"
    assert members(org, "eng") == ["bob"] and members(org, "finance") == ["carol", "gus"]
    policy.classes["dev"]["was"], policy.classes["top"]["was"] = "eng", "board"
    assert "held back" not in watching.save(policy)
    assert org.fs("frank").cat("dev/a") == org.fs("alice").cat("dev/a") == b"a"


def test_an_unrelated_class_is_not_taken_for_a_rename(org, policy):
    rename(policy, "eng", "dev", members=["carol"])
    policy.classes["audit"]["under"] = ["finance"]
    assert 'was = "eng"' in Watching(org).save(policy)
    assert (members(org, "eng"), members(org, "dev")) == ([], ["carol"])


@pytest.mark.parametrize("by", ["command", "was"])
def test_what_a_command_took_stays_taken(org, policy, by):
    org.change().remove_member("bob", "eng").unlink("eng", "audit").commit()
    rename(policy, "eng", "dev", was="eng")
    if by == "command":
        org.change().rename_class("eng", "dev").commit()
    for _ in range(2):
        assert Watching(org).save(policy).count("held back") == 2
        assert members(org, "dev") == [] and newest(org).hierarchy.under["audit"] == ["finance"]


def test_a_policy_with_the_old_name_follows_the_class(org, policy, caplog):
    org.change().rename_class("eng", "dev").rename_class("dev", "r-d").commit()
    assert "class eng is called r-d now" in Watching(org).save(policy)
    assert org.authority.apply(policy.save()).changes == [] and "called r-d" in caplog.text
    assert org.fs("bob").cat("r-d/a") == b"a"
    rename(policy, "eng", "eng", was="r-d")
    assert org.authority.apply(policy.save()).changes == ["renamed class r-d to eng"]


@pytest.mark.parametrize("by", ["command", "was", "nothing"])
def test_a_membership_still_ends_on_time(org, policy, monkeypatch, by):
    end = datetime.now(UTC) + timedelta(days=1)
    watching = Watching(org)
    watching.save(policy.add("erin", "eng", until=end))
    if by == "command":
        org.change().rename_class("eng", "dev").commit()
    else:
        watching.save(rename(policy, "eng", "dev", **{"was": "eng"} if by == "was" else {}))
    assert org.fs("erin").ls("")
    monkeypatch.setattr("time.time", lambda: end.timestamp() + 1)
    watching.watcher._keep_time()
    assert org.fs("erin").ls("") == []


@pytest.mark.parametrize(
    ("classes", "reason"),
    [
        ({"a": {"was": "x"}, "b": {"was": "X"}}, "a was x too"),
        ({"a": {"was": ["x"]}}, "expected the name of a class"),
        ({"a": {"was": "eng"}}, "which the policy still has"),
    ],
)
def test_what_is_refused(org, policy, classes, reason):
    policy.classes.update(classes)
    with pytest.raises(PolicyError, match=reason):
        org.authority.apply(policy.save())


def test_two_classes_are_not_merged(org, policy):
    org.change().add_class("dev").commit()
    with pytest.raises(PolicyError, match="the vault has both"):
        org.authority.apply(rename(policy, "eng", "dev", was="eng").save())
