"""A signed class, where a new name, mode or time makes a new version, and its read-only member."""

import errno
import os
import random

import pytest

from ...support import snapshot
from ...support.mount import MIB, Folder, Mount, refused, shared_mount, shell

BIG = random.Random(5).randbytes(MIB + 5)
CHANGES = {
    "chmod": lambda path: path.chmod(0o600) or path,
    "utime": lambda path: os.utime(path, (1000, 1000)) or path,
    "rename": lambda path: path.rename(path.with_name("b")),
    "rename of its folder": lambda path: path.parent.rename(f"{path.parent}2") / path.name,
}


@pytest.fixture(scope="module")
def mount(request, tmp_path_factory):
    with shared_mount("signed", request, tmp_path_factory) as mount:
        yield mount


@pytest.fixture
def here(mount):
    return Folder(mount)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("content", [b"old", BIG], ids=["small", "streamed"])
def test_this_mounts_own_change_to_an_open_file_is_no_conflict(here, change, content):
    (here / "d").mkdir()
    path = here / "d/a"
    with open(path, "w+b", buffering=0) as file:
        file.write(content)
        os.utime(file.fileno(), (500, 500))
        os.fsync(file.fileno())
        path = CHANGES[change](path)
        assert os.stat(path).st_ino == os.fstat(file.fileno()).st_ino
        os.pwrite(file.fileno(), b"new", 0)
    plain = str(path.relative_to(here.mount.path))
    assert here.fs.cat(here.name, recursive=True) == {plain: b"new" + content[3:]}
    assert here.fs.signer(plain) == "alice"


def test_a_colleagues_touch_is_no_conflict(here):
    here.fs.pipe_file(here.plain("a"), b"old text")
    with open(here / "a", "r+b", buffering=0) as file:
        file.write(b"new")
        here.fs.utime(here.plain("a"), 10**9)
    assert here.fs.cat(here.name, recursive=True) == {here.plain("a"): b"new text"}


def test_saving_by_renaming_leaves_no_conflict(here):
    script = """echo 1 >f; cat f; chmod 600 f; sed -i s/1/2/ f
        echo 3 >three; echo 4 >four; cat f; touch f; mv three f; mv four f; cat f"""
    assert shell(script, here.path) == "1\n2\n4\n" and os.listdir(here.path) == ["f"]


def test_a_read_only_member_is_refused_at_once_from_the_moment_of_demotion(here):
    org = here.mount.org
    org.change().add_member("kim", "eng").commit()
    with Mount(org, "kim") as mount:
        folder = mount.path / here.name
        file = folder / "a"
        file.write_bytes(b"content")
        (folder / "empty").mkdir()
        org.change().add_member("kim", "eng", read_only=True).commit()
        before = snapshot(org.vault)
        for call, *arguments in [
            (os.open, folder / "new", os.O_WRONLY | os.O_CREAT),
            (os.open, file, os.O_WRONLY | os.O_APPEND),
            (os.open, file, os.O_RDWR),
            (os.open, file, os.O_RDONLY | os.O_TRUNC),
            (os.truncate, file, 1),
            (os.mknod, folder / "new"),
            (os.mkdir, folder / "new"),
            (os.symlink, "a", folder / "new"),
            (os.chmod, file, 0o600),
            (os.chmod, folder, 0o700),
            (os.utime, file),
            (os.rename, file, folder / "new"),
            (os.rename, folder / "empty", folder / "new"),
            (os.unlink, file),
            (os.rmdir, folder / "empty"),
        ]:
            with refused(errno.EROFS):
                call(*arguments)
        assert file.read_bytes() == b"content" and sorted(os.listdir(folder)) == ["a", "empty"]
        assert snapshot(org.vault) == before
