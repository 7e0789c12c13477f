"""Tools that compare size and time see every change, while users see a file's own time."""

import json
import os
import shutil
import subprocess
import time

import pytest

from hackey_vault.folders.folder import ClassFolder
from hackey_vault.stores import times

from ..support import require, snapshot
from ..support.faults import flipped

PAST = 1_500_000_000_123_456_789
RCLONE = ["rclone", "--config", os.devnull, "sync"]
TOOLS = {
    "rsync": ["rsync", "-a", "--delete"],
    "rsync-update": ["rsync", "-au", "--delete", "--modify-window=1"],
    "rclone": [*RCLONE, "--track-renames", "--track-renames-strategy", "modtime"],
}


def write(fs, path, data, mtime_ns=None):
    with fs.open(path, "wb", mtime_ns=mtime_ns) as file:
        file.write(data)


def changes(org, fs):
    """Each yields after one way in which stored bytes change but no size does."""
    fs.pipe({"eng/a": b"1", "eng/d/b": b"2", "eng/d/c": b"3", "eng/e/b": b"4"})
    write(fs, "eng/old", b"5", PAST)
    yield
    for number in range(3):
        fs.pipe("eng/a", b"%d" % number)
        write(fs, "eng/old", b"%d" % number, PAST)
        yield
    org.change().remove_member("bob").commit()
    assert fs.reencrypt().rewritten == 5
    yield
    fs.mv("eng/old", "eng/older")
    fs.chmod("eng/a", 0o600)
    fs.chmod("eng/d", 0o700)
    fs.utime("eng/d/c", PAST)
    yield
    fs.mv("eng/d", "eng/spare")
    fs.mv("eng/e", "eng/d")
    yield
    fs.mv("eng/spare/c", "eng/a")
    yield
    for _ in range(2):
        fs.rm("eng/older")
        fs.pipe("eng/older", b"6")
        yield
    os.link(org.stored("eng/a"), org.home / "backup")
    fs.chmod("eng/a", 0o640)
    yield
    marker = org.stored("eng/d") / "_folder"
    was = marker.stat().st_mtime_ns
    marker.write_bytes(flipped(marker.read_bytes(), -1))
    os.utime(marker, ns=(was, was))
    assert [finding.repaired for finding in fs.check(repair=True)] == [True]
    yield


@pytest.mark.parametrize("tool", TOOLS)
def test_a_mirror_follows_every_change(org, tool):
    require(shutil.which(TOOLS[tool][0]), f"needs {TOOLS[tool][0]}")
    mirror = org.home / "mirror"

    def files(root):
        return {name: data for name, data in snapshot(root).items() if data is not None}

    for step, _ in enumerate(changes(org, org.fs())):
        subprocess.run([*TOOLS[tool], f"{org.vault}/", mirror], check=True, capture_output=True)
        assert files(mirror) == files(org.vault), step


def shown(fs, path):
    folder = path.rpartition("/")[0]
    seen = {
        fs.info(path)["mtime"],
        fs.find("eng", detail=True)[path]["mtime"],
        next(info["mtime"] for info in fs.ls(folder, detail=True) if info["name"] == path),
    }
    own = fs.lstat(path).mtime_ns
    assert seen == {own / 1e9} and abs(fs.modified(path).timestamp() - own / 1e9) < 1e-5
    return own


@pytest.mark.parametrize("asked", [None, PAST, 0, -(10**9), 4 * 10**18])
def test_a_file_keeps_its_own_time(org, asked):
    fs = org.fs()
    write(fs, "eng/d/a", b"a", asked)
    own = shown(fs, "eng/d/a")
    assert asked in (None, own)
    fs.mv("eng/d/a", "eng/d/b")
    fs.chmod("eng/d/b", 0o600)
    fs.mv("eng/d", "eng/e")
    assert shown(fs, "eng/e/b") == own
    org.change().rotate("eng").commit()
    fs.reencrypt()
    assert shown(fs, "eng/e/b") == own != org.stored("eng/e/b").stat().st_mtime_ns
    os.utime(org.stored("eng/e/b"), (5, 5))  # as by a copy that keeps no times
    assert shown(fs, "eng/e/b") == own


def test_its_time_is_when_it_was_finished_however_far_the_stored_one_has_run(org):
    fs = org.fs()
    for _ in range(20):
        with fs.open("eng/a", "wb") as file:
            time.sleep(0.001)
            start = times.own_time_now()
            file.write(b"a")
    assert start <= shown(fs, "eng/a") <= time.time_ns()


def test_a_time_past_what_a_header_holds_is_the_nearest(org):
    write(org.fs(), "eng/a", b"a", 2**70)
    assert org.fs().lstat("eng/a").mtime_ns == 2**63 - 1


def test_a_listing_reads_only_the_headers_that_it_must(org, monkeypatch):
    fs, read, own_time = org.fs(), [], ClassFolder.own_time
    fs.pipe({f"eng/{name}": b"x" for name in "abc"})
    write(fs, "eng/streamed", b"x")
    fs.mv("eng/c", "eng/moved")
    monkeypatch.setattr(ClassFolder, "own_time", lambda f, n: read.append(n.path) or own_time(f, n))
    assert len(fs.ls("eng", detail=True)) == 4 and fs.exists("eng/moved")
    assert read == [("moved",)]
    org.stored("eng/moved").write_bytes(b"damaged")
    assert len(fs.ls("eng", detail=True)) == 4


def test_times_pass_between_this_and_the_release(org, release):
    (source := org.home / "source").write_text("a")
    os.utime(source, ns=(PAST, PAST))
    release.run(org, "bob", "put", "-p", source, "eng/a")
    assert shown(org.fs(), "eng/a") == PAST
    org.fs().mv("eng/a", "eng/b")
    org.run("bob", "put", "-p", source, "eng/c")
    release.run(org, "bob", "mv", "eng/c", "eng/d")
    listed = json.loads(org.run("bob", "ls", "--json", "eng").out)
    assert [info["mtime"] for info in listed] == [PAST / 1e9] * 2
    release.run(org, "bob", "get", "-p", "eng/b", back := org.home / "back")
    assert back.read_text() == "a" and back.stat().st_mtime_ns == PAST


def test_a_stored_time_that_cannot_go_further_starts_again():
    assert abs(times.stored_time(2**63 - 1) - time.time_ns()) < 3600 * 10**9
