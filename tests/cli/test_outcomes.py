"""--json on put, get, cp, mv and rm, and the times that listings show."""

import errno
import json
import os

import pytest

from hackey_vault.folders.folder import ClassFolder

from ..support.inline import run
from ..support.versions import keep, now

TREE = ["", "a", "empty/", "sub/", "sub/b"]


def under(top):
    return [f"{top}/{each}" for each in TREE]


def outcome(org, *words, **options):
    fields = json.loads(run(org, "bob", *words, "--json", **options).out)
    assert list(fields) == ["sent", "deleted"]
    return fields["sent"], fields["deleted"]


@pytest.fixture
def tree(tmp_path):
    for name in ("empty", "sub"):
        (tmp_path / "d" / name).mkdir(parents=True)
    for name in ("a", "sub/b"):
        (tmp_path / "d" / name).write_text(name)
    return tmp_path / "d"


@pytest.mark.parametrize("which", ["org", "s3_org"])
def test_each_command_names_what_it_changed_as_sync_does(request, which, tree, tmp_path):
    org = request.getfixturevalue(which)
    assert outcome(org, "put", "-r", tree, "eng") == (under("eng/d"), [])
    synced = json.loads(run(org, "bob", "sync", tree, "hackey://eng/s", "--json").out)
    assert synced["sent"] == under("eng/s")
    assert outcome(org, "put", "-", "hackey://ENG/in", input=b"x") == (["eng/in"], [])
    assert outcome(org, "get", "-r", "eng/d", tmp_path / "out") == (under(tmp_path / "out"), [])
    assert outcome(org, "cp", "eng/in", "audit/") == (["audit/in"], [])
    assert outcome(org, "mv", "eng/d", "audit") == (under("audit/d"), under("eng/d"))
    assert outcome(org, "mv", "audit/d/.", "eng/e") == (under("eng/e")[1:], under("audit/d")[1:])
    assert outcome(org, "mv", "eng/in", "eng/in") == ([], [])
    assert outcome(org, "rm", "--trash", "eng/in") == ([], ["eng/in"])
    assert outcome(org, "rm", "-r", "eng/e", "--yes") == ([], under("eng/e"))


def test_a_failure_keeps_its_exit_code_and_the_json_holds_what_was_done(org, tree, monkeypatch):
    assert outcome(org, "put", tree / "a", tree / "none", "eng", code=1) == (["eng/a"], [])
    assert outcome(org, "put", tree / "a", "board", code=3) == ([], [])
    assert outcome(org, "cp", "board/x", "eng/a", "audit", code=3) == (["audit/a"], [])
    assert outcome(org, "mv", "eng/none", "eng/a", "audit", code=1) == (["audit/a"], ["eng/a"])
    assert outcome(org, "rm", "audit/a", "audit/none", code=1) == ([], ["audit/a"])

    def stop_part_way(folder, path):
        folder.remove_file((*path, "a"))
        raise OSError(errno.EIO, "Input/output error")

    run(org, "bob", "put", "-r", tree, "eng")
    monkeypatch.setattr(ClassFolder, "remove_tree", stop_part_way)
    assert outcome(org, "rm", "-r", "eng/d", "--yes", code=1) == ([], ["eng/d/a"])


@pytest.mark.parametrize("target", ["-", "/dev/stdout"])
def test_json_and_a_file_do_not_share_stdout(org, target):
    org.fs().pipe("eng/a", b"content")
    refused = org.run("bob", "get", "eng/a", target, "--json", code=2)
    assert refused.out == "" and "--json needs stdout" in refused.err


def test_on_s3_a_listing_with_times_shows_each_files_own(s3_org, tree, monkeypatch):
    org, opened, own_time = s3_org, [], ClassFolder.own_time
    os.utime(tree / "a", (10**9, 10**9))
    keep(org)
    run(org, "bob", "put", "-r", "-p", tree, "eng")
    then = now()
    org.change().remove_member("bob").commit()
    org.authority.retire()
    monkeypatch.setattr(ClassFolder, "own_time", lambda f, n: opened.append(n) or own_time(f, n))
    for words in (["ls", "-r"], ["find", "--larger", "0"], ["du"]):
        run(org, "alice", *words)
    assert org.fs().find("eng", detail=True) and not opened
    for words in (["ls", "eng/d"], ["ls", "eng/d/a"], ["find"], ["ls", "eng/d", "--at", then]):
        assert json.loads(run(org, "alice", *words, "--json").out)[0]["mtime"] == 10**9
    assert "2001-09" in run(org, "alice", "ls", "-l", "eng/d").out
    assert run(org, "alice", "find", "--older", "1y").out == "eng/d/a\n"


def test_restoring_a_file_over_a_folder_names_what_it_deletes(org):
    keep(org)
    (fs := org.fs("bob")).pipe("eng/d/x", b"file")
    then = now()
    fs.rm("eng/d/x")
    fs.pipe("eng/d/x/inner", b"")
    words = "--at", then, "--delete"
    for top in ("eng/d/x", "eng/d"):
        planned = run(org, "bob", "versions", "restore", top, *words, "--dry-run").out
        assert planned == "restore eng/d/x\ndelete eng/d/x\ndelete eng/d/x/inner\n"
    done = run(org, "bob", "versions", "restore", "eng/d/x", *words).err
    assert "Deleted eng/d/x/inner\n" in done and fs.cat("eng/d/x") == b"file"
