import json
import os
import shutil

import pytest

from ..support import Org, snapshot
from ..support.inline import run
from ..support.mount import Mount, shell
from ..support.versions import keep, now, tree


def test_from_init_to_a_restore(tmp_path, release):
    org = Org(tmp_path, made_by=release).with_story()
    assert "hackey versions keep" in run(org, "root", "init", "--vault", tmp_path / "other").err
    run(org, "bob", "put", "-", "eng/a")
    assert "Deleted eng/a for good." in run(org, "bob", "rm", "eng/a").err
    assert "versions keep" in run(org, "bob", "ls", "eng", "--at", "1h", code=2).err
    run(org, "bob", "versions", "keep", "30d", code=3)
    kept = run(org, "root", "versions", "keep", "30d")
    assert "older releases" in kept.err and "eng keeps versions for 30d" in kept.out

    run(org, "bob", "put", "-", "eng/d/a", input=b"first")
    then = now()
    run(org, "bob", "put", "-", "eng/d/a", input=b"second")
    assert "for 30d" in run(org, "bob", "rm", "-r", "eng/d").err
    old = run(org, "bob", "cat", "eng/d/a", "--at", then)
    assert old.out == "first" and old.err.startswith("As it was at 20")
    assert run(org, "bob", "ls", "-r", "eng", "--at", then).out == "d/\nd/a\n"
    run(org, "bob", "get", "-r", "eng/d", tmp_path / "got", "--at", then)
    assert snapshot(tmp_path / "got") == {"a": b"first"}
    listed = json.loads(run(org, "bob", "versions", "list", "eng/d/a", "--json").out)
    assert [(each["size"], each["by"]) for each in listed] == [(6, "bob"), (5, "bob")]
    assert listed[0]["time"] > listed[1]["time"]
    assert "deleted" in run(org, "bob", "versions", "list", "eng").out
    assert "30d        2" in run(org, "bob", "status").out
    run(org, "bob", "versions", "restore", "eng/d/a", code=2)
    run(org, "bob", "versions", "restore", "eng/d/a", "--id", "0" * 12, code=1)
    run(org, "bob", "versions", "restore", "eng/d/a", "--id", listed[1]["id"], "--to", "eng/b")
    assert "Restored eng/d." in run(org, "bob", "trash", "restore", "eng/d").err
    assert org.fs().cat(["eng/b", "eng/d/a"]) == {"eng/b": b"first", "eng/d/a": b"second"}


def test_trash_restore_undeletes_whichever_way_a_file_went(fs):
    fs.mkdir("eng/d/empty", permissions=0o700)
    fs.pipe({f"eng/d/{name}": name.encode() for name in ("removed", "trashed", "emptied", "stays")})
    before = tree(fs, "eng/d")
    fs.trash("eng/d/emptied")
    fs.empty_trash("eng")
    fs.trash("eng/d/trashed")
    fs.rm(["eng/d/removed", "eng/d/empty"], recursive=True)
    assert len(fs.restore("eng/d")) == 4 and tree(fs, "eng/d") == before
    fs.trash("eng/d/stays")
    fs.pipe_file("eng/d/stays", b"later")
    fs.rm("eng/d/stays")
    fs.restore("eng/d/stays")
    assert fs.cat_file("eng/d/stays") == b"later"


SCRIPT = """
    for n in $(seq 500); do echo ruined $n > sheet; done
    for n in $(seq 500); do echo $n >> log; done
    for n in $(seq 100); do echo $n > new; mv new deep/saved; done
    printf XXXX | dd of=deep/large bs=1 seek=70000 conv=notrunc 2>&1
    printf YYYY | dd of=deep/large bs=1 seek=9 conv=notrunc 2>&1
    sed -i s/a/b/ deep/er/notes
    truncate -s 2 tool; chmod 600 tool; touch tool
    ln -sf nowhere link
    mv deep hidden
    find . -type f | while read name; do mv "$name" "$name.locked"; done
    rm -r hidden/er empty
    echo pay > README
"""


def on_disk(top):
    """A folder's time is left out, as a mount shows one of its own while the entries change."""
    found = {}
    for name, content in snapshot(top).items():
        status = os.lstat(top / name)
        found[name] = content, status.st_mode, content is not None and status.st_mtime_ns
    return found


def test_one_restore_undoes_a_script_that_ran_on_the_mount(tmp_path_factory):
    org = keep(Org(tmp_path_factory.mktemp("m")).with_story())
    with Mount(org, "bob", first="import os; os.fsync = os.fstat") as mount:
        (work := mount.path / "eng/work").mkdir()
        shell(
            """mkdir -p deep/er empty; chmod 700 deep/er; ln -s sheet link
            echo figures > sheet; echo start >> log; echo saved > deep/saved; echo a > deep/er/notes
            head -c 5000000 /dev/urandom > deep/large; echo '#!/bin/sh' > tool; chmod 755 tool
            touch -d 2020-01-01 sheet deep/er""",
            work,
        )
        before, shown, then = tree(org.fs(), "eng/work"), on_disk(work), now()
        shell(SCRIPT, work)
    with Mount(org, "bob", "--at", then) as past:
        assert on_disk(past.path / "eng/work") == shown
        with pytest.raises(OSError, match="Read-only"):
            (past.path / "eng/work/sheet").write_text("no")
    run(org, "root", "member", "remove", "bob", "--retire", "--yes")
    for vault in (shutil.copytree(org.vault, org.home / "copy"), org.vault):
        org.vault = str(vault)
        done = run(org, "alice", "versions", "restore", "eng/work", "--at", then, "--delete")
        assert tree(org.fs(), "eng/work") == before and "exact" not in done.err
