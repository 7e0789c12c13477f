"""A lost key ends at once, and its owner keeps their classes for when they have another."""

import json

import pytest

from hackey_vault import AccessDenied
from hackey_vault.identity import identity_file
from hackey_vault.identity.keys import PUBLIC_PREFIX, halves, to_text
from hackey_vault.identity.revoked import is_revoked, revoked_key

from ..support.adversary import Coalition, Published
from ..support.inline import run
from ..support.policies import PolicyFile, members, newest, write


def test_from_a_lost_laptop_to_a_new_key(org):
    org.fs().pipe("eng/before", b"1")
    manifests = [newest(org)]
    shown = json.loads(run(org, "root", "member", "rekey", "bob", "--revoke", "--json").out)
    assert shown["lost"] == [{"people": ["bob (old key)"], "classes": ["audit", "eng"]}]
    assert shown["gained"] == [] and members(org, "eng") == ["bob"]
    org.fs().pipe("eng/between", b"2")
    with pytest.raises(AccessDenied, match="an old key of bob"):
        org.fs("bob").cat("eng/between")
    stolen = [identity_file.read(org.key_file("bob"))]
    thief = Coalition(Published([*manifests, newest(org)]), stolen)
    assert thief.file_keys([org.stored("eng/before").read_bytes()])
    assert not thief.file_keys([org.stored("eng/between").read_bytes()])

    who = run(org, "alice", "who", "eng")
    assert "bob" not in who.out and "bob" in who.err
    assert "bob (revoked)" in run(org, "alice", "tree").out
    assert org.change().revoke_key("bob").commit().changes == []

    report = org.change().replace_key("bob", org.key("bob2")).commit()
    assert (report.gained, report.lost) == ([(["bob"], ["audit", "eng"])], [])
    assert org.fs("bob2").cat("eng/between") == b"2"
    (eng,) = json.loads(run(org, "root", "status", "eng", "--json").out)["classes"]
    assert (eng["exposed"], eng["former_members"]) == (1, ["bob (old key)"])


def test_the_revoked_key_is_not_taken_for_the_new_one(org):
    org.change().revoke_key("bob").commit()
    rekey = "member", "rekey", "Bob", "--key", f"> {org.key('bob').upper()}"
    assert "revoked key of bob" in run(org, "root", *rekey, code=2).err
    added = run(org, "root", "member", "add", "Bob", "finance")
    assert "rekey bob" in added.err and "vault add" not in added.out
    assert org.fs("bob").ls("") == []
    assert "vault add" in run(org, "root", *rekey, "--yes").out
    assert "eng" in org.fs("bob").ls("")


def test_rekey_needs_one_or_the_other(org):
    assert "--revoke" in run(org, "root", "member", "rekey", "bob", code=2).err


def test_a_key_that_someone_holds_cannot_pass_for_revoked(org):
    mine, theirs = halves(org.key("bob")), halves(revoked_key("bob", org.key("bob")))
    assert is_revoked(to_text(PUBLIC_PREFIX, b"".join(theirs)))
    for first in (mine[0], theirs[0][:5] + mine[0][5:]):
        assert not is_revoked(to_text(PUBLIC_PREFIX, first + theirs[1]))


def test_policies(org, caplog):
    policy = PolicyFile(org)
    org.change().revoke_key("bob").revoke_key("carol").commit()
    assert org.authority.apply(policy.save()).changes == [] and "--readmit bob" in caplog.text
    exported = write(org.home / "exported.toml", run(org, "root", "export").out)
    assert exported.read_text().count("# Revoked") == 2
    assert org.authority.apply(exported).changes == []

    policy.people["bob"] = org.key("bob2")
    assert org.authority.apply(policy.save()).gained == [(["bob"], ["audit", "eng"])]
    org.change().replace_key("carol", org.key("carol2")).commit()
    assert org.authority.apply(policy.save()).changes == []
    assert org.fs("bob").ls("") == org.fs("carol").ls("") == []
