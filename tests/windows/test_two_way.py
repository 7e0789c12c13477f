"""`hackey sync --two-way`, with another writer in the vault."""

import json
import os
from pathlib import Path

from .machine import (
    NOT_TEXT,
    UNICODE,
    files_in,
    hackey,
    press_ctrl_c,
    random_bytes,
    running,
    wait_until,
    write_files,
)

SYNC = ("sync", ".\\work", "hackey://eng/work", "--two-way")


def sync(code=0):
    return json.loads(hackey(*SYNC, "--json", "--yes", code=code).out)


def in_vault(org):
    fs = org.fs()
    return {path.removeprefix("eng/work/"): fs.cat_file(path) for path in fs.find("eng/work")}


def test_changes_go_both_ways_and_a_conflict_keeps_both(org):
    fs = org.fs("alice")
    ours = {f"{UNICODE}/a": NOT_TEXT, "large": random_bytes(9), "both": b"0", "old/a": b"a"}
    theirs = {"from/alice": b"alice", "edited": b"0", "gone/a": b"gone"}
    write_files("work", ours)
    fs.pipe({f"eng/work/{name}": data for name, data in theirs.items()})
    sync()
    assert files_in("work") == in_vault(org) == ours | theirs

    write_files("work", {"both": b"ours", "edited": b"1"})
    os.remove("work/large")
    os.rename("work/old", "work/new")
    fs.pipe({"eng/work/both": b"theirs", f"eng/work/{UNICODE}/a": b"2"})
    fs.rm("eng/work/gone", recursive=True)
    fs.mv("eng/work/from/alice", "eng/work/moved")
    (conflict,) = sync()["conflicts"]
    expected = {"both": b"theirs", Path(conflict).name: b"ours", "edited": b"1"}
    expected |= {f"{UNICODE}/a": b"2", "new/a": b"a", "moved": b"alice"}
    assert files_in("work") == in_vault(org) == expected
    assert not os.path.exists("work/gone") and "large" in hackey("trash", "list").out
    again = sync()
    assert (again["sent"], again["unchanged"]) == ([], len(expected))


def test_what_windows_cannot_take_is_reported_and_never_deleted(org):
    fs = org.fs("alice")
    files = {"CON": b"1", "a:b": b"2", "open": b"3", "README": b"4", "readme": b"5"}
    fs.pipe({f"eng/work/{name}": data for name, data in files.items()})
    sync(code=1)
    files["open"] = b"newer"
    fs.pipe("eng/work/open", files["open"])
    with open("work/open", "rb"):
        assert "Another program has it open" in hackey(*SYNC, "--yes", code=1).err
    sync(code=1)
    assert in_vault(org) == files
    assert sorted(map(str.lower, os.listdir("work"))) == ["open", "readme"]
    assert Path("work/open").read_bytes() == b"newer"


def test_watching_carries_changes_until_ctrl_c(org):
    fs = org.fs("alice")
    write_files("work", {"first": b"1", "stays": b"1"})
    with running(*SYNC, "--watch") as process:
        for line in process.stderr:
            assert b"only by polling" not in line
            if b"In step" in line:
                break
        write_files("work", {f"d/{UNICODE}": b"2"})
        wait_until(lambda: fs.exists(f"eng/work/d/{UNICODE}"))
        fs.pipe("eng/work/pulled", b"3")
        wait_until(Path("work/pulled").exists)
        os.remove("work/first")
        wait_until(lambda: not fs.exists("eng/work/first"))
        press_ctrl_c(process)
        assert process.wait(30) == 130
        assert b"Traceback" not in process.stderr.read()
    assert (
        files_in("work") == in_vault(org) == {"stays": b"1", f"d/{UNICODE}": b"2", "pulled": b"3"}
    )
