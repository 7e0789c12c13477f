"""What storage has lost or put back is found, and honest work is not."""

import json
import shutil
import time
from pathlib import Path

import pytest
from fsspec.callbacks import Callback

from hackey_vault import AccessDenied, UsageError, VaultError, access_report
from hackey_vault.admin.recording import record
from hackey_vault.folders.archive import Archive

from ..support.faults import problems
from ..support.inline import run
from ..support.policies import PolicyFile, Watching, newest
from ..support.versions import archived, change_in_every_way, keep, later  # noqa: F401

DAY = 86400


@pytest.fixture
def fs(org):
    fs = org.fs()
    fs.pipe_file("eng/old", b"from before versions were kept")
    keep(org)
    fs.pipe({"eng/a": b"a", "eng/b": b"b", "eng/d/c": b"c"})
    assert org.authority.record() == []
    return fs


def checkpoints(org, name="eng"):
    directory = Path(org.vault, "checkpoints", org.stored(name).name)
    return sorted(directory.iterdir(), key=lambda each: each.stat().st_mtime_ns)


def test_a_deletion_a_rollback_and_a_return_in_a_signed_class(org, fs):
    org.authority.sign_class("eng")
    before = {name: org.stored(name).read_bytes() for name in ("eng/a", "eng/old")}
    fs.pipe_file("eng/a", b"new")
    fs.rm("eng/old")
    assert org.authority.record() == []
    latest = org.stored("eng/a").read_bytes()
    for name, stored in before.items():
        org.stored(name).write_bytes(stored)
    org.stored("eng/b").unlink()
    expected = [("missing", "eng/b"), ("rolled-back", "eng/a"), ("rolled-back", "eng/old")]
    said = run(org, "bob", "check", code=4).out
    assert f"restore {org.stored('eng/b').relative_to(org.vault)} from a backup" in said
    assert "eng: 3 paths missing or rolled back" in run(org, "bob", "status").err
    assert "files are missing" in run(org, "bob", "status", "--strict", "--json", code=1).err
    assert "1 missing" in access_report(org.vault, **org.options("root"))
    run(org, "root", "check", "--record", "--repair", code=4)
    assert sorted(problems(fs)) == expected

    org.stored("eng/a").write_bytes(latest)
    fs.rm("eng/old")
    run(org, "root", "check", "--accept", "eng/b", code=2)
    assert "accepted" in run(org, "root", "check", "--record", "--accept", "eng/b").out
    assert problems(fs) == []


def test_status_takes_no_honest_change_for_a_loss(org, fs):
    fs.pipe_file("eng/a", b"new")
    fs.mv("eng/d", "eng/e", recursive=True)
    fs.rm("eng/b")
    assert "missing" not in run(org, "bob", "status", "--strict").err
    shutil.rmtree(org.stored("eng"))
    assert "run `hackey check eng`" in run(org, "bob", "status", "--strict", code=1).err


def test_a_finding_names_the_version_that_mends_it(org, fs):
    fs.pipe_file("eng/a", b"second")
    org.stored("eng/a").unlink()
    (finding,) = fs.check()
    command = finding.detail.split("`")[1].split()
    assert finding.problem == "missing" and command[:3] == ["hackey", "versions", "restore"]
    run(org, "root", *command[1:])
    assert fs.cat_file("eng/a") == b"a" and problems(fs) == [("unconfirmed", "eng/a")]
    assert "then unconfirmed until it is accepted" in finding.detail
    org.authority.record(accept="eng/a")
    assert problems(fs) == []


def test_an_acceptance_is_in_the_history_and_says_what_it_drops(org, fs):
    old = org.stored("eng/b").read_bytes()
    for content in (b"second", b"third"):
        fs.pipe_file("eng/b", content)
    org.authority.record()
    org.stored("eng/b").write_bytes(old)
    said = run(org, "root", "check", "--record", "--accept", "eng/b").err
    assert "which was undone: replace eng/b at 20" in said
    org.change().rename_class("eng", "dev").commit()
    for page in (
        run(org, "bob", "log", "dev").out,
        access_report(org.vault, **org.options("root")),
    ):
        assert "accepted 1 finding of loss or rollback in" in page
    for later_changes in ([], ["replace"]):
        shown = run(org, "bob", "log", "--files", "eng/b", "--json")
        changes = [each["what"] for each in json.loads(shown.out)]
        assert changes == ["create", "write", "replace", *later_changes]
        assert "Losses were accepted in dev" in shown.err
        org.fs().pipe_file("dev/b", b"later")


def test_a_path_with_nothing_to_accept_is_refused(org, fs):
    org.stored("eng/a").unlink()
    for _ in ("with every class recorded", "with one that awaits its first checkpoint"):
        before = newest(org).number
        with pytest.raises(UsageError, match="nothing to accept at eng/typo, so"):
            org.authority.record(accept=["eng/a", "eng/typo"])
        assert newest(org).number == before
        org.change().keep_versions("off", "board").commit()
        keep(org, name="board")


def test_a_lost_class_directory_or_checkpoint(org, fs):
    org.authority.record()
    previous, last = checkpoints(org)
    for lose, problem in (
        (last.unlink, "unconfirmed"),
        (lambda: previous.rename(last), "missing"),
        (last.unlink, "missing"),
    ):
        lose()
        assert (problem, "eng") in problems(fs)
    assert org.authority.record("eng") and problems(fs) == [("missing", "eng")]
    org.authority.record(accept="eng")
    assert problems(fs) == []
    shutil.rmtree(org.stored("eng"))
    assert "missing: eng: all 5 files" in run(org, "bob", "check", code=4).out
    assert "5 missing" in access_report(org.vault, **org.options("root"))
    org.authority.record(accept=["eng"])
    assert problems(fs) == []


def test_what_a_sync_tool_or_a_crash_leaves_is_only_unconfirmed(org, fs):
    old = org.stored("eng/a").read_bytes()
    fs.pipe({"eng/a": b"lost on its way", "eng/b": b"ahead of its note"})
    org.stored("eng/a").write_bytes(old)
    fs.mv("eng/old", "eng/renamed")
    org.stored("eng/renamed").unlink()
    fs.mv("eng/d/c", "eng/d/early")
    for each in archived(org, "eng/b") + archived(org, "eng/d/c"):
        each.unlink()
    expected = [("unconfirmed", f"eng/{name}") for name in ("a", "b", "d/c", "old")]
    run(org, "root", "check", "--record", code=1)
    assert problems(fs) == expected
    org.authority.record(accept="eng")
    assert problems(fs) == [] and fs.cat_file("eng/a") == b"a"


def test_damage_is_one_finding_and_is_not_recorded(org, fs):
    whole = org.stored("eng/a").read_bytes()
    org.stored("eng/a").write_bytes(whole[:-1])
    with pytest.raises(UsageError, match="nothing to accept"):
        org.authority.record(accept="eng/a")
    assert [each.problem for each in org.authority.record()] == ["damaged"]
    org.stored("eng/a").unlink()
    assert problems(fs) == [("missing", "eng/a")]


@pytest.mark.parametrize("place", ["org", "s3_org"])
def test_every_honest_change_is_explained(request, place):
    org = keep(request.getfixturevalue(place))
    org.fs().pipe_file("eng/stays", b"stays")
    org.authority.record("eng")
    change_in_every_way(org)
    assert org.authority.record("eng") == []
    org.change().remove_member("bob").rename_class("eng", "dev").commit()
    assert not org.authority.retire().errors and org.fs().check() == []
    folder = org.fs()._vault.folder("dev")
    folder.backend.delete(folder.stored_path(("stays",)))
    assert problems(org.fs()) == [("missing", "dev/stays")]


def test_changes_made_while_it_reads(org, fs):
    class Worker(Callback):
        def relative_update(self, inc=1):
            if jobs:
                jobs.pop()()

    jobs = [
        lambda: fs.mv("eng/a", "eng/z"),
        lambda: fs.pipe_file("eng/b", b"again"),
        lambda: fs.replace("eng/d", "eng/e"),
        lambda: fs.rm("eng/old"),
    ]
    assert record(fs._vault, "eng", [], None, Worker()).findings == [] == fs.check()
    org.stored("eng/z").unlink()
    assert problems(fs) == [("missing", "eng/z")]
    jobs = [org.authority.record]
    with pytest.raises(VaultError, match="someone else recorded"):
        record(fs._vault, "eng", [], None, Worker())


def test_notes_outlive_their_versions_until_a_checkpoint_has_them(org, fs, later, monkeypatch):  # noqa: F811
    monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9)

    def left():
        run(org, "root", "versions", "prune")
        assert problems(fs) == []
        traces = Archive(fs._vault.folder("eng")).all_traces()
        return [suffix for each in traces for trace in each for suffix in trace.suffixes]

    fs.rm(["eng/a", "eng/b"])
    assert "1 note" in run(org, "root", "versions", "purge", "eng/a", "--yes").err
    later(40 * DAY)
    assert left() == [".note", ".note"]
    org.authority.record()
    assert left() == [".note", ".note"]
    later(2 * DAY)
    assert left() == []
    org.authority.record()
    assert len(checkpoints(org)) == 2


def test_a_restored_backup_needs_nobody_to_vouch(org, fs):
    backup = {name: org.stored(name).read_bytes() for name in ("eng/a", "eng/b", "eng/old")}
    fs.rm("eng/b")
    org.change().remove_member("bob").commit()
    org.authority.retire()
    for name, stored in backup.items():
        org.stored(name).write_bytes(stored)
    assert "nobody need vouch: 2 files" in run(org, "root", "adopt", "eng", "--dry-run").err
    org.stored("eng/b").unlink()
    run(org, "root", "adopt", "eng", typed="n\n")
    assert problems(fs) == [] and fs.cat_file("eng/a") == b"a"


def test_it_needs_an_admin_and_notes_and_says_what_it_cannot_see(org):
    assert "is not seen in audit, eng" in run(org, "bob", "check").err
    with pytest.raises(UsageError, match="versions keep"):
        org.authority.record()
    keep(org, name="board")
    with pytest.raises(AccessDenied):
        record(org.fs("alice")._vault, None, [], None, Callback())
    said = run(org, "root", "check", "--record").err
    assert "older releases" not in said and "checkpoint of board" in said and "not recorded" in said
    assert "loses its checkpoint" in str(org.change().keep_versions("off").commit())
    keep(org, name="board").authority.record()
    org.change().remove_class("board").commit()
    assert org.fs().check() == [] and not list(Path(org.vault, "checkpoints").iterdir())


def test_the_log_of_files_says_what_is_proved(org, fs):
    def log(*arguments):
        entries = json.loads(run(org, "alice", "log", "--files", *arguments, "--json").out)
        return [(e["what"], e["path"], e["to"], e["by"], e["proved"]) for e in entries]

    org.fs("bob").pipe_file("eng/a", b"bob's")
    org.authority.sign_class("eng")
    org.fs("bob").mv("eng/a", "eng/z")
    assert log("eng/a") == [
        ("create", "eng/a", None, "(the authority)", False),
        ("replace", "eng/a", None, "bob", False),
        ("rename", "eng/a", "eng/z", "bob", True),
    ]
    assert log("--person", "bob") == log("eng/a")[1:]
    assert "bob (proved)  rename  eng/a -> eng/z" in run(org, "bob", "log", "--files", "eng").out


def test_the_watcher_records_when_it_is_due_and_raises_an_alarm(org, fs, monkeypatch):
    def watched():
        watching = Watching(org)
        policy = PolicyFile(org)
        policy.text = lambda: 'checkpoint_every = "1d"\n' + PolicyFile.text(policy)
        watching.save(policy)
        watching.watcher._pruner._thread.join()
        return "\n".join(watching.lines)

    org.stored("eng/a").unlink()
    assert "checkpoint" not in watched()
    tomorrow = time.time() + DAY
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    logged = watched()
    assert "recorded a checkpoint of audit, board" in logged and "ALARM: missing: eng/a" in logged
    assert problems(fs) == [("missing", "eng/a")]
