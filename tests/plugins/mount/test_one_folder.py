"""`--folder`: a class or a folder as the top of the mount."""

import errno
import os
import stat
from contextlib import suppress
from datetime import UTC, datetime

import pytest

from ...support.mount import (
    Mount,
    eventually,
    is_mounted,
    refused,
    require_fuse,
    shared_mount,
    shell,
)

FILES = {"eng/work/sub/a": b"inside", "eng/workshop/b": b"outside", "audit/c": b"outside"}


def listing(path):
    """The names in a folder, or the errno with which they are refused."""
    try:
        return sorted(os.listdir(path))
    except OSError as error:
        return error.errno


@pytest.fixture
def mount(org):
    org.fs().pipe(FILES)
    with Mount(org, "bob", "--folder", "hackey://ENG/work/") as mount:
        yield mount


def test_the_top_is_an_ordinary_folder_and_nothing_outside_it_is_reached(mount):
    top, fs = mount.path, mount.fs
    shell("echo 1 >.New; mkdir D; mv .New D/f; mv D e; mv sub/a A; rmdir sub; chmod 750 .", top)
    assert fs.cat("eng/work", recursive=True) == {"eng/work/A": b"inside", "eng/work/e/f": b"1\n"}
    assert stat.S_IMODE(top.stat().st_mode) == fs.lstat("eng/work").mode == 0o750
    assert {entry.name: entry.is_dir() for entry in os.scandir(top)} == {"A": False, "e": True}

    assert not (top / ".Theirs").exists()
    fs.pipe_file("eng/work/.Theirs", b"theirs")
    assert (top / ".Theirs").read_bytes() == b"theirs"

    fs.symlink("../workshop/b", "eng/work/up")
    for name in ("up", "../workshop/b", "e/../../workshop", "eng", "audit", "hackey:/audit/c"):
        assert not (top / name).exists()

    # The close within a shell's redirection must not put an empty file in place of the old one.
    with open(top / "A", "wb") as file:
        os.close(os.dup(file.fileno()))
        assert fs.cat_file("eng/work/A") == b"inside"


def test_the_mount_follows_its_class_and_not_the_name(mount):
    top, org = mount.path, mount.org
    with open(top / "open", "wb") as file:
        file.write(b"kept")
        org.change().rename_class("eng", "make").commit()
        org.change().add_class("eng", under=["board"]).add_member("bob", "eng").commit()
        org.fs().pipe_file("eng/work/stranger", b"outside")
        eventually(lambda: listing(top) and "now called make" in mount.log)
    (top / "sub/new").write_bytes(b"new")
    assert listing(top) == ["open", "sub"] and (top / "sub/a").read_bytes() == b"inside"
    assert org.fs().find("eng") == ["eng/work/stranger"]
    assert org.fs().cat(["make/work/open", "make/work/sub/new"]) == {
        "make/work/open": b"kept",
        "make/work/sub/new": b"new",
    }


def test_a_removed_folder_is_stale_until_it_comes_back(mount):
    top, fs = mount.path, mount.fs
    assert listing(top) == ["sub"]
    fs.rm("eng/work", recursive=True)
    assert listing(top) == errno.ESTALE  # never empty, which a mirror would copy
    with refused(errno.ESTALE):
        (top / "new").write_bytes(b"")
    assert top.is_dir() and not fs.exists("eng/work") and "eng/work, the top" in mount.log

    fs.symlink("workshop", "eng/work")
    assert listing(top) == errno.ESTALE
    fs.rm_file("eng/work")
    fs.pipe_file("eng/work/back", b"back")
    assert listing(top) == ["back"] and (top / "back").read_bytes() == b"back"


def test_a_removed_person_is_refused_until_they_are_added_again(mount):
    top, org = mount.path, mount.org
    assert (top / "sub/a").read_bytes() == b"inside"
    org.change().remove_member("bob", "eng").commit()
    eventually(lambda: listing(top) == errno.EACCES)
    for attempt in ((top / "sub/a").read_bytes, (top / "new").touch):
        with pytest.raises(OSError):
            attempt()
    org.change().add_member("bob", "eng", key=org.key("bob")).commit()
    eventually(lambda: listing(top) == ["sub"])


def test_a_class_that_has_no_file_yet_and_is_then_removed(org):
    with Mount(org, "bob", "--folder", "audit") as mount:
        assert listing(mount.path) == []
        shell("echo 1 >f; rm f", mount.path)
        org.change().remove_class("audit").commit()
        eventually(lambda: listing(mount.path) == errno.ESTALE)
        org.change().add_class("audit", under=["eng"]).commit()
        with suppress(OSError):
            (mount.path / "f").touch()
        assert listing(mount.path) == errno.ESTALE and org.fs().ls("audit") == []


def test_a_folder_that_is_gone_is_mounted_as_it_was(org):
    org.change().keep_versions("30d").commit()
    org.fs().pipe(FILES)
    then = datetime.now(UTC).isoformat()
    org.fs().rm("eng/work", recursive=True)
    org.change().rename_class("eng", "make").commit()
    with Mount(org, "bob", "--folder", "make/work", "--at", then) as mount:
        assert listing(mount.path) == ["sub"] and (mount.path / "sub/a").read_bytes() == b"inside"
        with refused(errno.EROFS):
            (mount.path / "new").touch()


def test_on_s3_the_top_outlasts_its_last_file(request, tmp_path_factory):
    with shared_mount("s3", request, tmp_path_factory) as whole:
        whole.fs.pipe_file("eng/work/only", b"")
        with Mount(whole.org, "bob", "--folder", "eng/work", env=whole.env) as mount:
            (mount.path / "only").unlink()
            assert listing(mount.path) == []
            whole.fs.rmdir("eng/work")
            assert listing(mount.path) == errno.ESTALE


def test_what_is_no_folder_of_yours_is_not_mounted(org, tmp_path):
    require_fuse()
    org.fs().pipe(FILES)
    for folder, code, words in (
        ("", 2, "names no class"),
        ("eng/../audit", 2, "leaves its class"),
        ("eng/workshop/b", 2, "not a folder"),
        ("eng/missing", 1, "eng/missing"),
        ("finance", 3, "finance"),
    ):
        assert words in org.run("bob", "mount", tmp_path / "m", "--folder", folder, code=code).err
    assert not is_mounted(tmp_path / "m") and not (tmp_path / "m").exists()
