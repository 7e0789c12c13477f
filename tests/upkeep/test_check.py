"""`check` names what is wrong, and its repairs lose nothing."""

import errno
import json
import os
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from fsspec.callbacks import Callback

from hackey_vault import AccessDenied, IntegrityError
from hackey_vault.format.header import Attributes, Kind
from hackey_vault.format.names import MOVE_MARKER
from hackey_vault.vault import paths

from ..support.faults import (
    DEAD_PID,
    STORES,
    Faults,
    Storage,
    contents,
    findings,
    flipped,
    new_org,
    problems,
)

LONG = "長" * 85
FILES = {"eng/d/a.txt": b"a" * 40_000, "eng/d/b": b"b", f"eng/{LONG}": b"long", "finance/f": b"f"}
SUFFIXES = [
    " (Bob's conflicted copy 2026-03-01)",
    ".sync-conflict-20260301-101500-ABCDEFG",
    "-LAPTOP",
    " 2",
    "1",
]
on_disk = pytest.mark.parametrize("org", ["disk"], indirect=True)


@pytest.fixture(params=STORES)
def org(request, tmp_path):
    org = new_org(tmp_path, request.param)
    org.fs().mkdir("eng/d")
    org.fs().pipe(FILES)
    return org


@pytest.fixture
def storage(org):
    return Storage(org)


@pytest.fixture
def fs(org):
    return org.fs("alice")


def repair(fs):
    """Repair everything, and return the files with the tags in their names blanked."""
    assert all(finding.repaired for finding in findings(fs, repair=True))
    assert findings(fs) == []
    return {re.sub("[0-9a-f]{8}", "#", path): data for path, data in contents(fs).items()}


def test_a_sound_vault_has_no_findings_and_every_file_is_read(org, fs):
    fs.symlink("d/b", "eng/link")
    org.change().rotate().commit()
    with ThreadPoolExecutor(2) as executor:
        assert fs.check(executor=executor, callback=(counter := Callback())) == []
    assert counter.value == counter.size == len(FILES) + 2  # with the symlink and the marker


def test_damage_is_listed_by_plain_path_and_left_alone(org, fs, storage):
    for path in ("eng/d/a.txt", "finance/f"):
        storage[storage.key(path)] = flipped(storage[storage.key(path)], -1)
    before = storage.everything()
    found = findings(fs, repair=True)
    assert [(each.problem, each.path, each.stored, each.repaired) for each in found] == [
        ("damaged", path, storage.key(path), False) for path in ("eng/d/a.txt", "finance/f")
    ]
    assert pickle.loads(pickle.dumps(found)) == found
    assert storage.everything() == before
    assert problems(org.fs("bob")) == problems(fs, class_name="eng") == [("damaged", "eng/d/a.txt")]
    with pytest.raises(AccessDenied):
        findings(org.fs("bob"), "finance")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_conflict_copy_is_reported_kept_and_named(fs, storage, suffix, caplog):
    key = storage.key("eng/d/a.txt")
    storage[key + suffix] = storage[key]
    fs.pipe("eng/d/a.txt", b"newer")
    assert fs.ls("eng/d") == ["eng/d/a.txt", "eng/d/b"]
    assert "hackey check" in caplog.text
    for job in (lambda: fs.rm("eng/d", recursive=True), lambda: fs.mv("eng/d", "eng/e")):
        with pytest.raises(OSError, match=r"conflict copy.*eng/d/a\.txt"):
            job()
    before = storage.everything()
    assert problems(fs) == [("conflict", "eng/d/a.txt")]
    assert storage.everything() == before
    both = {"eng/d/a.txt": b"newer", "eng/d/a (conflict #).txt": FILES["eng/d/a.txt"]}
    assert repair(fs) == FILES | both


def test_a_conflict_copy_of_the_longest_name(fs, storage):
    key = storage.key(f"eng/{LONG}")
    stem, _, rest = key.rpartition("/")
    for copy in (f"{key} 2", f"{stem} 2/{rest}"):
        storage[copy] = storage[key]
        assert problems(fs) == [("conflict", f"eng/{LONG}")]
        assert repair(fs) == FILES | {f"eng/{LONG[:78]} (conflict #)": b"long"}


@pytest.mark.parametrize("folder", ["eng/d", "eng"])
def test_a_conflict_copy_of_a_whole_directory(fs, storage, folder):
    fs.rm(f"eng/{LONG}")
    fs.mkdir("eng/d/empty")
    key = storage.key(folder)
    for inner in storage.keys(key):
        storage[inner.replace(key, key + SUFFIXES[0])] = storage.pop(inner)
    fs.pipe("eng/d/b", b"newer")
    conflicts = [("conflict", "eng/d/a.txt"), ("conflict", "eng/d/b")]
    assert problems(fs) == [*conflicts, ("leftover", "eng/d/empty")]
    assert repair(fs) == {
        "eng/d/a (conflict #).txt": FILES["eng/d/a.txt"],
        "eng/d/b (conflict #)": b"b",
        "eng/d/b": b"newer",
        "finance/f": b"f",
    }
    assert fs.isdir("eng/d/empty")
    assert not any(SUFFIXES[0] in key for key in [*storage.keys(), *storage.directories()])


def test_a_conflict_directory_whose_name_is_now_a_files(fs, storage):
    copy = " 2/".join(storage.key("eng/d/b").rsplit("/", 1))
    stored = storage[storage.key("eng/d/b")]
    fs.rm("eng/d", recursive=True)
    fs.pipe("eng/d", b"a file")
    storage[copy] = stored
    assert repair(fs)["eng/lost+found/b (conflict #)"] == b"b"


def test_a_repair_never_replaces_a_file_that_has_its_chosen_name(fs, storage):
    key = storage.key("eng/d/b")
    storage[f"{key} 2"] = storage[key]
    repair(fs)
    [named] = fs.glob("eng/d/b (*")
    fs.pipe(named, b"edited since")
    storage[f"{key} 2"] = storage[key]
    added = {"eng/d/b (conflict #)": b"edited since", "eng/d/b (conflict #-2)": b"b"}
    assert repair(fs) == FILES | added


def test_swapped_files_are_never_passed_off_as_each_other(fs, storage):
    first, second = storage.key("eng/d/a.txt"), storage.key("eng/d/b")
    storage[first], storage[second] = storage[second], storage[first]
    storage[f"{second} 2"] = storage[storage.key(f"eng/{LONG}")]
    found = findings(fs)
    assert [each.problem for each in found] == ["misplaced"] * 3
    assert found[0].path == "eng/d/a.txt" and "(eng/d/b)" in found[0].detail
    assert repair(fs) == {
        "eng/lost+found/a (found #).txt": FILES["eng/d/a.txt"],
        "eng/lost+found/b (found #)": b"b",
        f"eng/lost+found/{LONG[:79]} (found #)": b"long",
        f"eng/{LONG}": b"long",
        "finance/f": b"f",
    }


@pytest.mark.parametrize("name", ["#1234", "New folder/x", "_folder"])
def test_a_file_that_lost_its_name_is_found(fs, storage, name):
    storage[f"{storage.key('eng/d')}/{name}"] = storage.pop(storage.key("eng/d/b"))
    assert problems(fs) == [("misplaced", "eng/d")]
    assert repair(fs)["eng/lost+found/file (found #)"] == b"b"


@pytest.mark.parametrize("name", ["notes.txt", "_folder list.txt", "_move.log", "sub/notes.txt"])
def test_a_stray_is_reported_and_never_deleted(fs, storage, name):
    storage[key := f"{storage.key('eng/d')}/{name}"] = b"somebody's only copy"
    assert problems(fs, repair=True) == [("stray", "eng/d")]
    with pytest.raises(OSError, match="stray"):
        fs.rm("eng/d", recursive=True)
    assert contents(fs) == FILES and storage[key] == b"somebody's only copy"


def test_a_conflict_copy_that_does_not_open_is_kept(fs, storage):
    key = storage.key("eng/d/b")
    storage[f"{key} 2"] = damaged = flipped(storage[key], 50)
    assert problems(fs, repair=True) == [("damaged", "eng/d/b")]
    assert storage[f"{key} 2"] == damaged


JUNK = {".DS_Store": b"x", "._a": b"x", "Thumbs.db": b"x", "empty": b"", "@eaDir/a/b": b"x"}


def test_junk_breaks_nothing_and_goes_with_its_folder(org, fs, storage, caplog):
    fs.mkdir("eng/hollow")
    folders = [storage.key(path) for path in ("eng", "eng/d", "eng/hollow")]
    stem = storage.key(f"eng/{LONG}").rpartition("/")[0]
    for directory in ("", "classes/", "manifests/", "tmp/", *(f"{k}/" for k in [*folders, stem])):
        for name, data in JUNK.items():
            storage[directory + name] = data
    storage[f"{folders[1]}/_folder 2"] = storage[f"{folders[1]}/_folder"]
    assert contents(fs) == FILES and fs.ls("eng/hollow") == []
    assert findings(fs) == [] and not caplog.text
    org.change().rotate().commit()
    assert fs.reencrypt().errors == []

    fs.rmdir("eng/hollow")
    fs.mv("eng/d", "eng/e")
    fs.mv("eng/e", "audit/e")
    fs.rm(["audit/e", f"eng/{LONG}"], recursive=True)
    assert fs.ls("eng") == fs.ls("audit") == []
    org.change().remove_class("eng").commit()
    assert storage.keys(folders[0]) == []


def test_a_damaged_marker_hides_no_file_and_is_written_anew(fs, storage):
    key = f"{storage.key('eng/d')}/_folder"
    storage[key] = flipped(storage[key], 60)
    assert contents(fs) == FILES
    assert problems(fs) == [("damaged", "eng/d")]
    with pytest.raises(IntegrityError, match="hackey check"):
        fs.mv("eng/d", "eng/e")
    assert len(repair(fs)) == len(FILES)


@on_disk
def test_an_empty_stem_is_cleared(org, fs):
    (stored := org.stored(f"eng/{LONG}")).unlink()
    assert problems(fs) == [("leftover", "eng")]
    repair(fs)
    assert not stored.parent.exists()


def leave_note(fs, folder_path, target):
    folder, path = paths.for_writing(fs._vault, folder_path)
    with folder.create((*path, MOVE_MARKER), Attributes(Kind.MOVE)) as note:
        note.write(target.encode())
        note.commit()


@pytest.mark.parametrize("target", ["audit/d", "eng/../audit/d", "eng", "eng/d", "eng/d/in"])
def test_repair_follows_no_note_out_of_the_class_or_into_itself(fs, target):
    leave_note(fs, "eng/d", target)
    [finding] = findings(fs, repair=True)
    assert finding[:2] == ("interrupted-move", "eng/d") and not finding.repaired
    assert contents(fs) == FILES


def test_repair_does_not_finish_a_move_over_a_newer_file(fs):
    leave_note(fs, "eng/d", "eng/e")
    fs.pipe("eng/e/b", b"written since")
    [finding] = findings(fs, repair=True)
    assert not finding.repaired and "eng/e/b" in finding.detail
    assert contents(fs) == FILES | {"eng/e/b": b"written since"}
    fs.rm("eng/e/b")
    assert repair(fs) == {path.replace("eng/d", "eng/e"): data for path, data in FILES.items()}


def test_what_lies_around_the_classes(fs, storage):
    newest, orphan = storage.keys("manifests")[-1], f"classes/{'0' * 32}"
    expected = {
        "README.txt": "stray",
        "classes/notes": "stray",
        "manifests/notes": "stray",
        newest + SUFFIXES[0]: "conflict",
        "manifests/000000000001": "damaged",
        orphan: "orphan",
    }
    for key in [*expected.keys() - {orphan}, f"{orphan}/file", ".stfolder/state"]:
        storage[key] = b"something"
    before = storage.everything()
    assert {each.stored: each.problem for each in findings(fs, repair=True)} == expected
    assert storage.everything() == before


@on_disk
def test_only_the_writes_of_dead_writers_are_cleared(org, fs, storage):
    with fs.open("eng/new", "wb") as file:
        [live] = storage.keys("tmp")
        os.utime(f"{org.vault}/{live}", (0, 0))  # as when a file's own time is put on it
        storage[dead := live.replace(f"-{os.getpid()}-", f"-{DEAD_PID}-")] = b"half"
        assert [(each.stored, each.repaired) for each in findings(fs, repair=True)] == [
            (dead, True)
        ]
        file.write(b"new")
    assert fs.cat_file("eng/new") == b"new"


@on_disk
def test_a_bad_sector_is_reported_and_the_rest_is_checked(fs, storage, monkeypatch):
    storage[storage.key("finance/f")] = b"overwritten"

    def bad_sector(name, call, arguments):
        if name == "open" and arguments[0].endswith(key):
            raise OSError(errno.EIO, "Input/output error")
        return call()

    key = storage.key("eng/d/b")
    with Faults(monkeypatch).hooked(bad_sector):
        assert problems(fs) == [("unreadable", "eng/d/b"), ("damaged", "finance/f")]


def test_on_s3(s3_org, s3):
    fs = s3_org.fs("alice")
    fs.pipe(FILES)
    stored = f"{s3_org.vault}/{Storage(s3_org).key('eng/d/b')}"
    s3.pipe_file(f"{stored} 2", s3.cat_file(stored))
    s3.pipe_file(f"{s3_org.vault}/notes", b"notes")
    assert problems(fs) == [("conflict", "eng/d/b"), ("stray", "")]
    s3.rm_file(f"{s3_org.vault}/notes")
    assert repair(fs) == FILES | {"eng/d/b (conflict #)": b"b"}


@on_disk
def test_the_command(org, fs, storage):
    fs.pipe(path := "eng/\x1b[31mred", b"x")
    storage[f"{storage.key(path)} 2"] = storage[storage.key(path)]
    assert org.run("bob", "check", code=1).out.startswith("conflict: eng/\\x1b[31mred: ")
    assert "1 problem, 1 repaired" in org.run("bob", "check", "eng", "--repair").err
    storage[storage.key(path)] = b""
    [finding] = json.loads(org.run("bob", "check", "--json", code=4).out)
    assert finding.pop("detail")
    stored = storage.key(path)
    assert finding == {"problem": "damaged", "path": path, "stored": stored, "repaired": False}
