"""`--copy-hard-links`: a link is a copy that appears whole, and only under a free name."""

import errno
import mmap
import os
import stat
import tarfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from ...support import Org
from ...support.mount import MIB, Folder, Mount, refused, shared_mount, shell
from ...support.signing import make_signed

FLAG = "--copy-hard-links"
# Another client stores the target after the mount has looked for it, and before the copy commits.
RIVAL = """
from hackey_vault import HackeyFileSystem
from hackey_mount.file import OpenFile
read = OpenFile.read
def read_with_a_rival(file, *arguments):
    if file.node.path.endswith("/raced"):
        HackeyFileSystem().pipe_file(file.node.path + "-for", b"theirs")
    if file.node.path.endswith("/failing") and arguments[0]:
        raise OSError(5, "the store is unreachable")
    return read(file, *arguments)
OpenFile.read = read_with_a_rival
"""


@pytest.fixture(scope="module", params=["signed", "s3"])
def mount(request, tmp_path_factory):
    with shared_mount(request.param, request, tmp_path_factory, FLAG, first=RIVAL) as mount:
        yield mount


@pytest.fixture
def here(mount):
    return Folder(mount)


def test_a_link_is_a_file_of_its_own_with_the_same_mode_and_time(here):
    shell(
        "echo one >a; chmod 750 a; touch -d @1000 a; ln a b; echo two >>a; : >e; ln e f", here.path
    )
    assert (here.committed("b"), here.committed("f")) == (b"one\n", b"")
    assert here.fs.lstat(here.plain("b")) == ("file", 4, 0o750, 1000 * 10**9)
    first, second = os.stat(here / "a"), os.stat(here / "b")
    assert (first.st_nlink, second.st_nlink, stat.S_IMODE(second.st_mode)) == (1, 1, 0o750)
    assert first.st_ino != second.st_ino
    shell("ln -s a s; ln -P s t", here.path)
    assert here.fs.readlink(here.plain("t")) == "a"


@pytest.mark.parametrize("size", [10, 2 * MIB + 1])
def test_the_copy_has_the_unsaved_writes_of_its_source(here, size):
    content = os.urandom(size)
    with open(here / "a", "wb", buffering=0) as file:
        file.write(content)
        os.link(here / "a", here / "b")
        assert here.committed("b") == content
        file.write(b"more")
    assert (here.committed("a"), here.committed("b")) == (content + b"more", content)


def test_the_copy_has_what_was_changed_through_a_mapping(here):
    (here / "a").write_bytes(b"old")
    with open(here / "a", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:] = b"new"
        os.link(here / "a", here / "b")
        assert (here.committed("a"), here.committed("b")) == (b"old", b"new")


def test_a_name_that_is_taken_is_left_alone(here):
    (here / "raced").write_bytes(b"ours")
    with open(here / "unsaved", "wb"), refused(errno.EEXIST):
        os.link(here / "raced", here / "unsaved")
    with refused(errno.EEXIST):
        os.link(here / "raced", here / "raced-for")
    assert (here / "raced-for").read_bytes() == b"theirs"
    assert sorted(os.listdir(here.path)) == ["raced", "raced-for", "unsaved"]


def test_a_copy_that_fails_part_way_leaves_nothing(here):
    (here / "failing").write_bytes(bytes(MIB + 1))
    with refused(errno.EIO):
        os.link(here / "failing", here / "b")
    assert os.listdir(here.path) == ["failing"]


def test_tar_extracts_hard_links(here, tmp_path):
    shell("mkdir d; echo text >d/a; touch -d @1000 d/a; ln d/a d/b; tar cf t.tar d", tmp_path)
    with tarfile.open(tmp_path / "t.tar") as archive:
        assert any(member.islnk() for member in archive)
    shell(f"tar xf '{tmp_path}/t.tar'; tar xf '{tmp_path}/t.tar'", here.path)
    assert here.committed("d/a") == here.committed("d/b") == b"text\n"
    assert os.stat(here / "d/a").st_mtime == os.stat(here / "d/b").st_mtime == 1000


def test_across_classes_it_is_signed_and_its_versions_are_kept(org):
    make_signed(org).change().keep_versions("30d").commit()
    fs = org.fs()
    fs.pipe({"board/a": b"from the board", "audit/b": b"before"})
    with Mount(org, "alice", FLAG) as mount:
        shell("ln -f board/a audit/b", mount.path)
        with refused(errno.EACCES):
            os.link(mount.path / "board/a", mount.path / "top")
    assert org.fs("dave").cat_file("audit/b") == b"from the board"
    assert fs.signer("audit/b") == "alice" and fs.check() == []
    kept = [fs.open_version("audit/b", version.id).read() for version in fs.versions("audit/b")]
    assert b"before" in kept
    with Mount(org, "kim", FLAG, "--folder", "audit") as mount, refused(errno.EROFS):
        os.link(mount.path / "b", mount.path / "c")


def test_delta_lake_works_from_two_mounts_and_the_log_says_what_it_needs(tmp_path):
    import pyarrow
    from deltalake import DeltaTable, write_deltalake

    def append(table, number):
        write_deltalake(table, pyarrow.table({"n": [number]}), mode="append")

    org = Org(tmp_path).with_story()
    with ExitStack() as stack:
        plain = stack.enter_context(Mount(org, "root"))
        with pytest.raises(Exception, match="Operation not permitted"):
            append(plain.path / "eng/refused", 0)
        assert plain.log.count(FLAG) == 1
        ours, theirs = (
            Path(stack.enter_context(Mount(org, person, FLAG)).path, "eng/table")
            for person in ("alice", "bob")
        )
        append(ours, 1)
        outdated = DeltaTable(ours)
        append(theirs, 2)
        append(outdated, 3)
        DeltaTable(theirs).optimize.compact()
        rows = DeltaTable(ours).to_pyarrow_dataset().to_table()["n"].to_pylist()
        assert (sorted(rows), DeltaTable(ours).version()) == ([1, 2, 3], 3)
