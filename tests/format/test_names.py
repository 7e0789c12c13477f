"""Names and trees as people really have them."""

import errno
import os
import shutil
import subprocess
import unicodedata
from pathlib import Path

import pytest

from hackey_vault import UsageError
from hackey_vault.format.names import Names

from ..support import Org, require, snapshot

ODD = ["[a]", "a", "*", "?", "#%20", "Foo::Bar.3pm", "x::", "line\nbreak", "dot.", " space ", "-r"]
ODD += ["back\\slash", "_folder", ".DS_Store", "CON", "A", os.fsdecode(b"\xff\xfe latin \xe9")]
LONG = [
    letter * (size // len(letter.encode())) + "x" * (size % len(letter.encode()))
    for size in (112, 113, 143, 144, 176, 255)
    for letter in "a\u6f22\U0001f511"
]


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / "tree"
    for name in ODD + LONG:
        (root / "folders" / name / "empty").mkdir(parents=True)
        (root / "folders" / name / name).write_bytes(os.fsencode(name))
    (root / "link").symlink_to("folders/a")
    return root


@pytest.mark.parametrize("store", [None, "memory://names"])
def test_each_name_survives_put_rename_and_get(tmp_path, tree, store):
    fs = Org(tmp_path, store).with_story().fs("bob")
    fs.put(str(tree), "eng/tree", recursive=True)
    assert fs.ls("eng/tree/folders") == sorted(f"eng/tree/folders/{name}" for name in ODD + LONG)
    fs.mv("eng/tree", f"eng/{LONG[-1]}")
    fs.get(f"eng/{LONG[-1]}", str(tmp_path / "out"), recursive=True)
    assert snapshot(tmp_path / "out") == snapshot(tree)
    fs.rm(f"eng/{LONG[-1]}", recursive=True)
    assert not list(fs._vault.folder("eng").scan((), deep=True))


def test_a_name_with_wildcards_means_itself(org, tmp_path):
    fs = org.fs("bob")
    fs.pipe({"eng/[ab]": b"self", "eng/a": b"a", "eng/b": b"b"})
    assert fs.cat("eng/[ab]") == b"self"
    fs.cp("eng/[ab]", "eng/*")
    fs.get("eng/*", f"{tmp_path}/?")
    fs.put(f"{tmp_path}/?", "eng/back")
    fs.rm(["eng/[ab]", "eng/*"])
    assert fs.cat("eng/*") == {"eng/a": b"a", "eng/b": b"b", "eng/back": b"self"}
    org.run("bob", "rm", "eng/*", code=1)
    assert len(fs.ls("eng")) == 3


def test_stored_names_suit_any_store(org, tree):
    org.fs("bob").put(str(tree), "eng", recursive=True)
    for path in Path(org.vault).rglob("*"):
        assert len(path.name) <= 221 and set(path.name) <= set("_-0123456789abcdefghijklmnopqrstuv")
    # With one letter case in the store, a case-folding store cannot merge "a" and "A".
    assert org.stored("eng/a").name.lower() != org.stored("eng/A").name.lower()


def test_nfc_and_nfd_are_one_file(org, tmp_path):
    fs, nfc = org.fs("bob"), "caf\u00e9"
    nfd = unicodedata.normalize("NFD", nfc)
    fs.pipe_file(f"eng/{nfd}", b"one")
    assert fs.ls("eng") == [f"eng/{nfc}"] and fs.cat(f"eng/{nfc}") == fs.cat(f"eng/{nfd}")
    (tmp_path / "both").mkdir()
    for name in (nfc, nfd):
        (tmp_path / "both" / name).write_text(name)
    require(len(os.listdir(tmp_path / "both")) == 2, "this disk merges them itself")
    assert "would both become" in org.run("bob", "put", "-r", tmp_path / "both", "eng", code=2).err
    assert not fs.exists("eng/both")


def test_too_long_a_name_or_path(org):
    fs = org.fs("bob")
    with pytest.raises(OSError, match="256 bytes is past the limit of 255"):
        fs.touch("eng/" + "x" * 256)
    path = "eng/top"
    with pytest.raises(OSError, match="use fewer levels") as caught:
        for _ in range(100):
            fs.pipe_file(f"{path}/f", b"deep")
            deepest, path = f"{path}/f", f"{path}/d"
    assert caught.value.errno == errno.ENAMETOOLONG and deepest.count("/") > 70
    with pytest.raises(OSError, match="use fewer levels"):
        fs.mv("eng/top", "eng/" + "long" * 40)
    assert fs.cat(deepest) == b"deep"


def test_dot_dot_never_leaves_a_class(org):
    fs = org.fs("alice")
    fs.pipe_file("eng/a/../b//./c", b"")
    assert fs.find("") == ["eng/b/c"]
    for path in ("eng/../board/a", "../eng", "eng/b/../../..", "eng/a\0"):
        with pytest.raises(UsageError):
            fs.touch(path)


@pytest.mark.parametrize("name", ["..", ".", "../evil", "/evil", "a\0b", "e\u0301"])
def test_a_name_forged_by_a_member_is_never_listed_or_written(org, tmp_path, name):
    fs = org.fs("bob")
    fs.pipe_file("eng/d/good", b"")
    names = Names(fs._vault.folder("eng").keys.name_key)
    shutil.copy(org.stored("eng/d/good"), org.stored("eng/d") / names.encrypt(name))
    assert fs.ls("eng/d") == ["eng/d/good"]
    (tmp_path / "out").mkdir()
    assert "stray" in org.run("alice", "get", "-r", "eng/d", tmp_path / "out/d", code=1).err
    assert snapshot(tmp_path / "out") == {"d": None, "d/good": b""}


@pytest.mark.parametrize("copy", [["cp", "-r"], ["rsync", "-r", "--prune-empty-dirs"]])
def test_a_copied_vault_opens_whole(org, tree, tmp_path, copy):
    require(shutil.which(copy[0]), f"needs {copy[0]}")
    org.fs("bob").put(str(tree), "eng", recursive=True)
    subprocess.run([*copy, f"{org.vault}/.", tmp_path / "copy"], check=True)
    org.run("alice", "get", "-r", "eng/tree", tmp_path / "out", "--vault", tmp_path / "copy")
    assert snapshot(tmp_path / "out") == snapshot(tree)
    org.run("alice", "put", "-", "eng/more", "--vault", tmp_path / "copy")
