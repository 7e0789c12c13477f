"""A failure at any one store operation loses nothing, and running the job again finishes it."""

import os
from pathlib import Path

import pytest
from fsspec.callbacks import Callback

from hackey_vault.admin.change import Change
from hackey_vault.format.header import EMPTY_SLOT
from hackey_vault.upkeep.status import status

from ..support.faults import (
    STORES,
    Checkpoint,
    Faults,
    Storage,
    contents,
    findings,
    new_org,
)

LONG = "n" * 200
KINDS = ["error", "late error", "crash"]
FILES = {
    "eng/a": b"a" * 20_000,
    "eng/b": b"b",
    "eng/d/sub/x": b"x",
    f"eng/d/{LONG}": b"y",
}
FOLDERS = {"eng/d", "eng/d/sub"}


@pytest.fixture(params=STORES)
def org(request, tmp_path):
    org = new_org(tmp_path, request.param)
    for folder in sorted(FOLDERS):
        org.fs().mkdir(folder, permissions=0o700)
    org.fs().pipe(FILES)
    return org


@pytest.fixture
def faults(monkeypatch):
    return Faults(monkeypatch)


def append(fs):
    with fs.open("eng/a", "ab") as file:
        file.write(b"more")


def moved(source, target):
    def rename(path):
        is_inside = f"{path}/".startswith(f"{source}/")
        return target + path.removeprefix(source) if is_inside else path

    files = {path: data for path, data in FILES.items() if path != target}
    return (
        lambda fs: fs.mv(source, target),
        {rename(path): data for path, data in files.items()},
        source,
    )


# For each job: what it does, the files that it should leave, and a path that it takes away.
JOBS = {
    "write": (lambda fs: fs.pipe(f"eng/new/{LONG}", b"1"), FILES | {f"eng/new/{LONG}": b"1"}, None),
    "create": (lambda fs: fs.pipe_file("eng/c", b"1", "create"), FILES | {"eng/c": b"1"}, None),
    "overwrite": (lambda fs: fs.pipe("eng/a", b"1"), FILES | {"eng/a": b"1"}, None),
    "append": (append, FILES | {"eng/a": FILES["eng/a"] + b"more"}, None),
    "rename": moved("eng/a", f"eng/new/{LONG}"),
    "rename over a file": moved("eng/a", "eng/b"),
    "folder rename": moved("eng/d", "eng/e"),
    "move across classes": moved("eng/a", "audit/a"),
    "folder move across classes": moved("eng/d", "audit/d"),
    "remove a folder": (
        lambda fs: fs.rm("eng/d", recursive=True),
        {path: FILES[path] for path in ("eng/a", "eng/b")},
        "eng/d",
    ),
}


def assert_old_or_new(found, after):
    for path, data in found.items():
        assert data in (FILES.get(path), after.get(path)), f"{path} is neither old nor new"
    assert found.keys() >= FILES.keys() & after.keys()
    assert set(found.values()) >= set(FILES.values()) & set(after.values())


def assert_repairs_to_nothing(fs):
    left = findings(fs, repair=True)
    assert all(finding.repaired for finding in left), left
    assert {finding.problem for finding in left} <= {"leftover", "interrupted-rename"}
    assert not left or findings(fs) == []


def explicit_folders(fs):
    found = fs.find("", withdirs=True, detail=True)
    modes = {path: fs.lstat(path).mode for path in found if found[path]["type"] == "directory"}
    return {path for path, mode in modes.items() if mode == 0o700}, set(modes)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", JOBS)
def test_a_change_to_files_is_whole_or_absent(org, faults, name, kind):
    job, after, source = JOBS[name]
    start = Checkpoint(org)
    job(org.fs())
    assert contents(org.fs()) == after
    folders = explicit_folders(org.fs())

    for succeeded in faults.at_each_step(kind, lambda: job(org.fs()), start):
        fs = org.fs()
        found = contents(fs)
        assert_old_or_new(found, after)
        if fs.exists(source) if source else found != after:
            assert not succeeded
            job(fs)
        assert_repairs_to_nothing(fs)
        assert contents(fs) == after
        assert explicit_folders(fs) == folders


def test_repair_finishes_or_leaves_a_crashed_folder_rename(org, faults):
    job, after, _ = JOBS["folder rename"]
    outcomes = []
    for _ in faults.at_each_step("crash", lambda: job(org.fs()), Checkpoint(org)):
        assert all(finding.repaired for finding in findings(org.fs(), repair=True))
        assert findings(org.fs()) == []
        outcomes.append(contents(org.fs()))
    assert all(outcome in (FILES, after) for outcome in outcomes)
    assert FILES in outcomes and after in outcomes


@pytest.mark.parametrize("kind", KINDS)
def test_changing_a_mode_never_damages_the_file(org, faults, kind):
    def job():
        org.fs().chmod("eng/a", 0o600)

    for succeeded in faults.at_each_step(kind, job, Checkpoint(org)):
        assert contents(org.fs()) == FILES
        assert org.fs().lstat("eng/a").mode in ({0o600} if succeeded else {0o600, 0o644})
        job()
        assert org.fs().lstat("eng/a").mode == 0o600
        assert_repairs_to_nothing(org.fs())


CHANGES = {
    "add a member": lambda org, change: change.add_member("erin", "eng", key=org.key("erin")),
    "remove a member": lambda org, change: change.remove_member("bob"),
    "replace a key": lambda org, change: change.replace_key("bob", org.key("bob2")),
    "add a class": lambda org, change: change.add_class("leads", under=["board"], over=["eng"]),
    "remove a class": lambda org, change: change.remove_class("audit"),
    "link": lambda org, change: change.link("finance", "eng"),
    "unlink": lambda org, change: change.unlink("eng", "audit"),
    "rotate": lambda org, change: change.rotate(),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", CHANGES)
def test_an_admin_change_is_whole_or_absent(org, faults, name, kind):
    def job():
        CHANGES[name](org, Change(org.fs()._vault)).commit()

    org.fs().mkdir("audit/empty")
    for _ in range(3):  # so that the change also prunes a manifest
        org.change().rotate("audit").commit()
    start, before = Checkpoint(org), org.fs()._vault.manifest()
    job()
    after = org.fs()._vault.manifest()

    for succeeded in faults.at_each_step(kind, job, start):
        now = org.fs("alice")._vault.manifest()
        if now.number == before.number:
            assert now.digest == before.digest and not succeeded
            job()
            now = org.fs("alice")._vault.manifest()
        assert (now.number, now.hierarchy) == (after.number, after.hierarchy)
        assert contents(org.fs("alice")) == FILES
        assert_repairs_to_nothing(org.fs())


@pytest.mark.parametrize("kind", KINDS)
def test_reencrypt_loses_nothing_and_finishes_when_run_again(org, faults, kind):
    org.fs().rm(["eng/b", "eng/d/sub"], recursive=True)
    files = contents(org.fs())
    org.change().remove_member("bob").commit()

    def job():
        for error in org.fs().reencrypt("eng").errors:
            raise error

    def exposed():
        return status(org.fs()._vault, "eng", Callback())[0].exposed

    for succeeded in faults.at_each_step(kind, job, Checkpoint(org)):
        assert contents(org.fs("alice")) == files
        if not succeeded:
            job()
        assert exposed() == 0
        assert findings(org.fs()) == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_repair_that_fails_keeps_the_conflict_copy(org, faults, kind):
    storage, key = Storage(org), Storage(org).key("eng/b")
    org.fs().rm(["eng/a", "eng/d"], recursive=True)
    storage[f"{key} (conflicted copy)"] = storage[key]
    org.fs().pipe("eng/b", b"newer")

    def job():
        findings(org.fs(), "eng", repair=True)

    for _ in faults.at_each_step(kind, job, Checkpoint(org)):
        assert all(finding.repaired for finding in findings(org.fs(), repair=True))
        assert sorted(contents(org.fs()).values()) == [b"b", b"newer"]


class PowerCut:
    """Tracks what a power cut would lose, and objects when an old copy goes before that is safe."""

    def __init__(self):
        self.checked = 0
        self._open = {}
        self._unflushed_data = set()
        self._unflushed_names = set()
        self._placed = []

    def __call__(self, name, call, arguments):
        first = arguments[0]
        if name in ("replace", "rename"):
            if os.path.exists(arguments[1]) or Path(first).parent.name != "tmp":
                self._require_data(Path(first))
        elif name == "unlink" and Path(first).parent.name != "tmp":
            self._require_all_placed()
        elif name == "write" and arguments[1] == EMPTY_SLOT:
            self._require_all_placed()
            return call()
        result = call()
        if name == "open":
            self._open[result] = Path(first)
        elif name == "write":
            self._unflushed_data.add(os.fstat(first).st_ino)
        elif name == "fsync":
            self._unflushed_data.discard(os.fstat(first).st_ino)
            flushed = self._open[first]
            self._unflushed_names = {p for p in self._unflushed_names if p.parent != flushed}
        elif name == "mkdir":
            self._unflushed_names.add(Path(first))
        elif name in ("replace", "rename", "link"):
            self._unflushed_names.add(target := Path(arguments[1]))
            if target.name not in ("_folder", "_move"):
                self._placed.append(target)
        return result

    def _require_data(self, path):
        self.checked += 1
        for each in (path, *path.rglob("*")):
            assert each.stat().st_ino not in self._unflushed_data, f"{each} is not on disk"

    def _require_all_placed(self):
        for path in self._placed:
            self._require_data(path)
            assert self._unflushed_names.isdisjoint([path, *path.parents]), f"{path} has no name"


@pytest.mark.parametrize("org", ["disk"], indirect=True)
@pytest.mark.parametrize("name", [*sorted(JOBS.keys() - {"write", "create", "remove a folder"})])
@pytest.mark.parametrize("hard_links", [False, True])
def test_the_new_copy_is_on_disk_before_the_old_one_goes(org, faults, name, hard_links):
    if hard_links:  # as a backup makes them: a header cannot then be changed in place
        for index, key in enumerate(Storage(org).keys("classes")):
            os.link(Path(org.vault, key), org.home / f"backup-{index}")
    backup = {path: path.read_bytes() for path in org.home.glob("backup-*")}
    job, after, _ = JOBS[name]
    with faults.hooked(power_cut := PowerCut()):
        job(org.fs())
    assert power_cut.checked
    assert contents(org.fs()) == after
    assert backup == {path: path.read_bytes() for path in backup}


@pytest.mark.parametrize("org", ["disk"], indirect=True)
def test_upkeep_flushes_before_it_replaces_or_prunes(org, faults):
    for _ in range(3):
        org.change().rotate().commit()
    storage, key = Storage(org), Storage(org).key("eng/b")
    storage[f"{key}.sync-conflict"] = storage[key]
    for job in (
        lambda: org.change().remove_member("bob").commit(),
        lambda: findings(org.fs(), repair=True),
        lambda: org.fs().reencrypt(),
    ):
        with faults.hooked(power_cut := PowerCut()):
            job()
        assert power_cut.checked
