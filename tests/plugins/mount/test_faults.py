"""Altered storage, full disks, a killed mount, and changes of membership."""

import errno
import mmap
import os
import random
import signal
import time
from contextlib import suppress

import pytest

from hackey_vault.format.offsets import FIRST_CHUNK, STORED_CHUNK

from ...support import Org
from ...support.mount import (
    MIB,
    Folder,
    Mount,
    eventually,
    is_mounted,
    refused,
    shared_mount,
    small_disk,
)

CONTENT = random.Random(2).randbytes(20 * 16_384 + 100)


def flip(at):
    return lambda data: data[:at] + bytes([data[at] ^ 1]) + data[at:][1:]


def chunk(number):
    return FIRST_CHUNK + number * STORED_CHUNK


ALTERATIONS = {
    "magic": flip(0),
    "wrapped key": flip(40),
    "salt": flip(FIRST_CHUNK - 40),
    "first chunk": flip(chunk(0) + 5),
    "middle chunk": flip(chunk(12) + 5),
    "last tag": flip(-1),
    "emptied": lambda data: b"",
    "cut to its header": lambda data: data[: chunk(0)],
    "cut to an empty chunk": lambda data: data[: chunk(0) + 16],
    "cut at an edge": lambda data: data[: chunk(10)],
    "cut before an edge": lambda data: data[: chunk(10) - 1],
    "cut after an edge": lambda data: data[: chunk(10) + 16],
    "extended": lambda data: data + bytes(50),
    "zeroed": lambda data: data[: chunk(9)] + bytes(STORED_CHUNK) + data[chunk(10) :],
    "reordered": lambda data: (
        data[: chunk(1)] + data[chunk(2) : chunk(3)] + data[chunk(1) : chunk(2)] + data[chunk(3) :]
    ),
}


@pytest.fixture(scope="module")
def mount(request, tmp_path_factory):
    with shared_mount("local", request, tmp_path_factory) as mount:
        yield mount


@pytest.fixture
def here(mount):
    return Folder(mount)


def assert_damaged(here, name):
    received = b""
    with refused(errno.EIO), open(here / name, "rb", buffering=0) as file:
        while piece := file.read(8192):
            received += piece
    assert CONTENT.startswith(received)
    assert here.plain(name) in here.mount.log


@pytest.mark.parametrize("alteration", ALTERATIONS)
def test_an_altered_file_gives_eio_and_its_folder_still_works(here, alteration):
    here.fs.pipe({here.plain(name): CONTENT for name in ("bad", "good")})
    stored = here.mount.org.stored(here.plain("bad"))
    stored.write_bytes(ALTERATIONS[alteration](stored.read_bytes()))
    assert_damaged(here, "bad")
    assert {path.name for path in here.path.iterdir() if path.is_file()} == {"bad", "good"}
    assert (here / "good").read_bytes() == CONTENT
    (here / "bad").unlink()
    assert os.listdir(here.path) == ["good"]


@pytest.mark.parametrize("origin", ["folder", "other folder", "class", "vault"])
def test_a_swapped_file_gives_eio_and_can_be_replaced(here, origin, request):
    org = request.getfixturevalue("org") if origin == "vault" else here.mount.org
    other = {"folder": here.plain("b"), "other folder": here.plain("sub/a")}.get(origin)
    other = other or here.plain("a").replace("eng", "audit" if origin == "class" else "eng")
    here.fs.pipe_file(here.plain("a"), CONTENT)
    org.fs().pipe_file(other, CONTENT[::-1])
    here.mount.org.stored(here.plain("a")).write_bytes(org.stored(other).read_bytes())
    assert_damaged(here, "a")
    (here / "a").write_bytes(b"restored")
    assert here.committed("a") == b"restored"


def test_a_change_to_a_damaged_file_does_not_seal_the_damage(here):
    here.fs.pipe_file(here.plain("a"), CONTENT)
    stored = here.mount.org.stored(here.plain("a"))
    stored.write_bytes(damaged := flip(chunk(12))(stored.read_bytes()))
    with refused(errno.EIO), open(here / "a", "ab") as file:
        file.write(b"more")
    assert stored.read_bytes() == damaged


def test_an_altered_spool_gives_eio(here):
    (here / "a").write_bytes(b"old")
    with refused(errno.EIO), open(here / "a", "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), bytes(3 * MIB), 1)
        with here.mount.open_spools()[0].open("r+b") as spool:
            spool.write(bytes(100))
    assert here.committed("a") == b"old"


@pytest.mark.parametrize("alteration", ["edit", "rollback", "another authority"])
def test_an_altered_manifest_gives_eio_until_it_is_put_back(mount, alteration, request):
    here = Folder(mount)
    (here / "a").write_bytes(b"content")
    newest = mount.org.manifests()[-1]
    genuine = newest.read_bytes()
    if alteration == "rollback":
        newest.unlink()
    elif alteration == "edit":
        newest.write_bytes(flip(len(genuine) // 2)(genuine))
    else:
        newest.write_bytes(request.getfixturevalue("org").manifests()[-1].read_bytes())
    try:
        for call in (
            lambda: os.listdir(mount.path),
            (here / "a").read_bytes,
            lambda: (here / "b").write_bytes(b"new"),
        ):
            with refused(errno.EIO):
                call()
    finally:
        newest.write_bytes(genuine)
    assert (here / "a").read_bytes() == b"content" and os.listdir(here.path) == ["a"]


def test_a_full_store_gives_enospc_and_keeps_the_old_content(tmp_path):
    with small_disk(tmp_path / "disk", "3m") as disk:
        org = Org(tmp_path, disk / "vault").with_story()
        with Mount(org) as mount:
            here = Folder(mount)
            (here / "a").write_bytes(b"old")
            with refused(errno.ENOSPC):
                (here / "a").write_bytes(bytes(8 * MIB))
            assert (here / "a").read_bytes() == b"old"
            assert os.listdir(disk / "vault/tmp") == []

            with refused(errno.ENOSPC):
                (disk / "filler").write_bytes(bytes(4 * MIB))
            for name in ("a", "new"):
                with refused(errno.ENOSPC):
                    (here / name).write_bytes(b"small")
            assert os.listdir(here.path) == ["a"] and not (here / "new").exists()
            with open(here / "a", "ab", buffering=0) as file:
                file.write(b" and new")
                with refused(errno.ENOSPC):
                    os.fsync(file.fileno())
                assert here.committed("a") == b"old"
                (disk / "filler").unlink()
            assert here.committed("a") == b"old and new"
            assert "No space left" in mount.log


def test_a_full_spool_gives_enospc_and_keeps_the_old_content(org, tmp_path):
    with small_disk(tmp_path / "spools", "1m"), Mount(org) as mount:
        here = Folder(mount)
        (here / "a").write_bytes(CONTENT)
        descriptor = os.open(here / "a", os.O_WRONLY)
        with refused(errno.ENOSPC):
            for number in range(8):
                os.pwrite(descriptor, bytes(MIB), number * MIB)
        with refused(errno.ENOSPC):
            os.close(descriptor)
        assert (here / "a").read_bytes() == CONTENT
        (here / "streamed").write_bytes(bytes(8 * MIB))
        assert here.committed("streamed") == bytes(8 * MIB)


def write_without_closing(here):
    """Return open files, with changes in each state: in memory, spooled, streamed and mapped."""
    names = ("small", "spooled", "streamed", "mapped")
    for name in names:
        (here / name).write_bytes(b"old")
    modes = dict(zip((*names, "new"), ("ab", "ab", "wb", "r+b", "xb"), strict=True))
    files = {name: open(here / name, mode, 0) for name, mode in modes.items()}  # noqa: SIM115
    files["small"].write(b" synced")
    os.fsync(files["small"].fileno())
    for name in ("small", "new"):
        files[name].write(b" pending")
    for name in ("spooled", "streamed"):
        files[name].write(CONTENT * 10)
    mapping = mmap.mmap(files["mapped"].fileno(), 0)
    mapping[:] = b"new"
    return [mapping, *files.values()]


def close_all(files):
    for file in files:
        with suppress(OSError):
            file.close()


def test_killing_the_mount_leaves_each_file_as_last_committed(org):
    with Mount(org) as mount:
        here = Folder(mount)
        files = write_without_closing(here)
        mount.stop(signal.SIGKILL)
        close_all(files)
        assert "hackey unmount" in org.run("alice", "mount", mount.path, code=1).err
        org.run("alice", "unmount", mount.path)
        mount.start()
        found = {path.name: path.read_bytes() for path in here.path.iterdir()}
        old = dict.fromkeys(("spooled", "streamed", "mapped"), b"old")
        assert found == {"small": b"old synced", **old}


def test_sigterm_finishes_pending_writes_and_unmounts(org):
    with Mount(org) as mount:
        here = Folder(mount)
        files = write_without_closing(here)
        code = mount.stop()
        close_all(files)
        assert code == 0 and not is_mounted(mount.path)
    assert here.committed("small") == b"old synced pending"
    assert here.committed("spooled") == b"old" + CONTENT * 10
    assert here.committed("streamed") == CONTENT * 10
    assert (here.committed("mapped"), here.committed("new")) == (b"new", b" pending")


def test_sigterm_says_what_it_could_not_save(org):
    with Mount(org, "bob") as mount:
        file = open(mount.path / "eng/a", "wb")  # noqa: SIM115
        org.change().remove_member("bob").commit()
        code = mount.stop()
        close_all([file])
        assert code == 1 and "eng/a" in mount.log


def test_classes_come_and_go_and_new_files_use_the_new_epoch(org):
    with Mount(org, "bob") as mount:
        assert os.listdir(mount.path) == ["audit", "eng"] and not (mount.path / "finance").exists()
        (mount.path / "audit/before").write_bytes(b"before")
        org.change().add_member("bob", "finance").remove_member("dave").commit()
        (mount.path / "finance/a").write_bytes(b"joined")
        (mount.path / "audit/after").write_bytes(b"after")
        assert os.listdir(mount.path) == ["audit", "eng", "finance"]
        assert org.fs().reencrypt("audit").rewritten == 1

        with refused(errno.EACCES), open(mount.path / "eng/late", "wb"):
            org.change().remove_member("bob", "eng").commit()
        assert os.listdir(mount.path) == ["audit", "finance"]
        eventually(lambda: not os.path.exists(mount.path / "eng"))
        assert org.fs().ls("eng") == []


def test_a_removal_shows_on_s3(s3_org):
    with Mount(s3_org, "bob") as mount:
        (mount.path / "eng/a").write_bytes(b"content")
        folder = os.open(mount.path / "eng", os.O_RDONLY)
        s3_org.change().remove_member("bob").commit()
        time.sleep(2.6)
        with pytest.raises(OSError):
            os.open("a", os.O_RDONLY, dir_fd=folder)
        os.close(folder)
        assert os.listdir(mount.path) == []


FAILS_TO_SHOW = """
import errno
from hackey_vault import HackeyFileSystem
lstat = HackeyFileSystem.lstat
def failing(self, path):
    status = lstat(self, path)
    if path.endswith("/made"):
        raise OSError(errno.EIO, "The store failed")
    return status
HackeyFileSystem.lstat = failing
"""


def test_what_was_stored_is_not_reported_as_failed(org):
    makers = {
        "directory": os.mkdir,
        "symlink": lambda path: os.symlink("target", path),
        "file": os.mknod,
    }
    with Mount(org, first=FAILS_TO_SHOW) as mount:
        for kind, make in makers.items():
            here = Folder(mount)
            make(here / "made")
            assert mount.fs.lstat(here.plain("made")).kind == kind
