"""File system calls on a real mount, over a local store and over S3."""

import errno
import mmap
import os
import random
import stat
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ...support.mount import MIB, Folder, eventually, refused, shared_mount, shell

BIG = random.Random(0).randbytes(2 * MIB + 12_345)


@pytest.fixture(scope="module", params=["local", "s3"])
def mount(request, tmp_path_factory):
    with shared_mount(request.param, request, tmp_path_factory) as mount:
        yield mount


@pytest.fixture
def here(mount):
    return Folder(mount)


def test_a_file_appears_in_the_store_at_fsync_and_close(here):
    with open(here / "a", "wb", buffering=0) as file:
        file.write(b"one")
        assert (os.listdir(here.path), (here / "a").read_bytes()) == (["a"], b"one")
        assert here.committed("a") is None
        os.fsync(file.fileno())
        file.write(b" two")
        assert here.committed("a") == b"one"
    assert here.committed("a") == b"one two"
    with open(here / "a", "ab") as file:
        file.write(b" three")
    assert here.committed("a") == (here / "a").read_bytes() == b"one two three"


def test_a_streamed_file_can_be_read_and_patched_without_being_committed(here):
    (here / "a").write_bytes(b"old")
    with open(here / "a", "wb", buffering=0) as file, open(here / "a", "rb", 0) as other:
        file.write(BIG)
        assert other.read() == BIG
        os.pwrite(file.fileno(), b"head", 0)
        assert os.pread(other.fileno(), 8, 0) == b"head" + BIG[4:8]
        assert here.committed("a") == b"old"
    assert here.committed("a") == b"head" + BIG[4:]


@pytest.mark.parametrize("content", [b"small", BIG], ids=["small", "streamed"])
def test_mode_and_time_set_before_or_after_close(here, content):
    with open(here / "a", "wb", buffering=0) as file:
        file.write(content)
        os.fchmod(file.fileno(), 0o751)
        os.utime(file.fileno(), ns=(1, 1_234_567_890_123_456_789))
    assert here.fs.lstat(here.plain("a")) == ("file", len(content), 0o751, 1234567890123456789)
    with open(here / "a", "rb") as file:
        os.chmod(here / "a", 0o600)
        os.utime(here / "a", ns=(1, 5_000_000_007))
        assert file.read() == content
    shell("touch -a a", here.path)
    assert here.fs.lstat(here.plain("a"))[2:] == (0o600, 5_000_000_007)
    os.utime(here / "a")
    assert abs(os.stat(here / "a").st_mtime - time.time()) < 600


def test_truncate(here):
    (here / "a").write_bytes(b"0123456789")
    os.truncate(here / "a", 4)
    assert here.committed("a") == b"0123"
    os.truncate(here / "a", 6)
    assert here.committed("a") == b"0123\0\0"
    shell(": > a; : > new", here.path)
    eventually(lambda: here.committed("a") == here.committed("new") == b"")
    with refused(errno.EFBIG):
        os.truncate(here / "a", 1 << 60)


def test_a_shell_redirection_does_not_commit_an_empty_file_first(here):
    (here / "a").write_bytes(b"old")
    first = os.open(here / "a", os.O_WRONLY | os.O_TRUNC)
    second = os.dup(first)
    os.close(first)
    assert here.committed("a") == b"old"
    os.write(second, b"new")
    os.close(second)
    assert here.committed("a") == b"new"


def test_a_child_that_drops_an_inherited_descriptor_commits_nothing(here):
    (here / "a").write_bytes(b"old")
    with open(here / "a", "wb", buffering=0) as file:
        file.write(b"half")
        shell("true", "/")
        assert here.committed("a") == b"old"
    assert here.committed("a") == b"half"


def test_a_close_by_another_thread_commits(here):
    with open(here / "a", "wb", buffering=0) as file, ThreadPoolExecutor(1) as pool:
        pool.submit(file.write, b"new").result()
        os.close(os.dup(file.fileno()))
        assert here.committed("a") == b"new"


def test_mmap(here):
    (here / "a").write_bytes(bytes(100_000))
    with open(here / "a", "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    with mapping:
        mapping[70_000:70_005] = b"first"
        mapping.flush()
        assert here.committed("a")[70_000:70_005] == b"first"
        mapping[:4] = b"last"
    eventually(lambda: here.committed("a")[:4] == b"last")


@pytest.mark.parametrize("how", ["unlink", "replace"])
def test_an_open_file_outlives_its_name(here, how):
    here.fs.pipe_file(here.plain("sub/a"), BIG)
    with open(here / "sub/a", "r+b", buffering=0) as file:
        if how == "replace":
            (here / "new").write_bytes(b"new")
            os.replace(here / "new", here / "sub/a")
        else:
            os.unlink(here / "sub/a")
            assert os.listdir(here / "sub") == []
            os.rmdir(here / "sub")
        status = os.fstat(file.fileno())
        assert (status.st_nlink, status.st_size) == (0, len(BIG))
        file.write(b"lost")
        os.fsync(file.fileno())
        assert file.read() == BIG[4:]
    assert here.committed("sub/a") == (b"new" if how == "replace" else None)


def test_a_file_unlinked_before_its_first_commit_never_reaches_the_store(here):
    with open(here / "a", "w+b", buffering=0) as file:
        file.write(BIG)
        os.unlink(here / "a")
        file.write(b"more")
        file.seek(0)
        assert file.read() == BIG + b"more"
    assert here.fs.ls(here.name) == []


def test_rename_of_an_open_file(here):
    (here / "b").write_bytes(b"old")
    with open(here / "a", "w+b", buffering=0) as file:
        file.write(BIG)
        number = os.fstat(file.fileno()).st_ino
        os.rename(here / "a", here / "b")
        assert os.stat(here / "b").st_ino == number
        file.write(b"more")
    assert (here.committed("a"), here.committed("b")) == (None, BIG + b"more")


def test_rename_of_a_folder_with_open_files(here):
    os.makedirs(here / "a/deep")
    (here / "a/deep/read").write_bytes(BIG)
    with open(here / "a/deep/read", "rb") as reading, open(here / "a/new", "wb", 0) as writing:
        writing.write(BIG)
        assert reading.read(1) == BIG[:1]
        os.rename(here / "a", here / "b")
        writing.write(b"more")
        assert reading.read() == BIG[1:]
    assert os.listdir(here.path) == ["b"]
    assert here.committed("b/new") == BIG + b"more"


def test_rename_into_another_class(here):
    (here / "a").write_bytes(BIG)
    target = here.name.replace("eng", "audit")
    with open(here / "a", "rb") as file:
        os.rename(here.path, here.mount.path / target)
        assert file.read() == BIG
    assert here.mount.org.fs("dave").cat_file(f"{target}/a") == BIG


def test_symlinks_and_folder_modes(here):
    os.mkdir(here / "sub", 0o710)
    (here / "sub/a").write_bytes(b"content")
    os.symlink("sub/a", here / "link")
    os.symlink(b"/no/such\xff", os.fsencode(here / "broken"))
    assert (here / "link").read_bytes() == b"content"
    assert os.readlink(os.fsencode(here / "broken")) == b"/no/such\xff"
    assert {e.name for e in os.scandir(here.path) if e.is_symlink()} == {"link", "broken"}
    assert here.fs.readlink(here.plain("link")) == "sub/a"
    assert here.fs.lstat(here.plain("sub")).mode == stat.S_IMODE(os.stat(here / "sub").st_mode)


def test_a_folder_outlasts_its_last_file_and_notes_changes(here):
    here.fs.pipe_file(here.plain("implied/a"), b"")
    os.unlink(here / "implied/a")
    assert here.fs.isdir(here.plain("implied"))
    os.utime(here / "implied", (1, 1))
    (here / "implied/b").touch()
    assert os.stat(here / "implied").st_mtime > 1


def test_each_refusal_has_its_errno(here):
    root = here.mount.path
    for name in ("full", "pending", "empty"):
        os.mkdir(here / name)
    (here / "full/a").touch()
    with open(here / "pending/a", "wb"):
        for code, call, *arguments in [
            (errno.ENOENT, os.stat, here / "missing"),
            (errno.ENOENT, os.stat, root / "no-such-class"),
            (errno.EEXIST, os.mkdir, here / "full"),
            (errno.EEXIST, open, here / "pending/a", "x"),
            (errno.ENOTEMPTY, os.rmdir, here / "full"),
            (errno.ENOTEMPTY, os.rmdir, here / "pending"),
            (errno.ENOTEMPTY, os.rename, here / "empty", here / "full"),
            (errno.ENOTEMPTY, os.rename, here / "empty", here / "pending"),
            (errno.EISDIR, os.rename, here / "full/a", here / "empty"),
            (errno.ENOTDIR, os.rename, here / "empty", here / "full/a"),
            (errno.EPERM, os.link, here / "full/a", here / "hard"),
            (errno.EPERM, os.mkfifo, here / "fifo"),
            (errno.ENOTSUP, os.setxattr, here / "full/a", "user.a", b""),
            (errno.ENAMETOOLONG, os.mkdir, here / ("x" * 256)),
            (errno.EACCES, os.mkdir, root / "new-class"),
            (errno.EACCES, open, root / "file", "w"),
            (errno.EACCES, os.rmdir, root / "finance"),
            (errno.EACCES, os.rename, root / "finance", root / "money"),
            (errno.EACCES, os.rename, here / "full", root / "full"),
        ]:
            with refused(code):
                call(*arguments)


def test_statfs(here):
    disk, capacity = os.statvfs(here.path), here.fs.capacity()
    assert disk.f_namemax == 255 and disk.f_bavail
    if capacity:
        real = os.statvfs(here.mount.org.vault)
        assert disk.f_blocks == capacity[0] // disk.f_frsize
        assert disk.f_bfree - disk.f_bavail == real.f_bfree - real.f_bavail  # reserved, not used


def test_a_listing_gives_the_inode_numbers_that_stat_does(here):
    here.fs.pipe({here.plain(name): b"" for name in ("a", "b", "sub/c")})
    (here / "own").touch()
    listed = {entry.name: entry.inode() for entry in os.scandir(here.path)}
    assert listed == {name: os.stat(here / name).st_ino for name in ("a", "b", "sub", "own")}
    assert len(set(listed.values())) == 4


@pytest.mark.parametrize("flag", [os.O_SYNC, os.O_DSYNC], ids=["O_SYNC", "O_DSYNC"])
@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_WRONLY | os.O_APPEND, os.O_RDWR])
def test_each_synchronous_write_is_committed(here, flag, access):
    with open(os.open(here / "a", os.O_CREAT | access | flag), "wb", buffering=0) as file:
        for expected in (b"x", b"xx"):
            file.write(b"x")
            assert here.committed("a") == expected


def test_odd_names(here):
    names = [b"x" * size for size in (143, 144, 176, 255)]
    names += [text.encode() for text in ("漢" * 85, "🙂" * 63, "[a]*?#%", "a::b", "line\nbreak")]
    names += [b"not\xffutf8", b"dot.", b"space ", b"Case", b"case", b"-", b".DS_Store", b"a.gz"]
    folder = os.fsencode(here.path)
    for name in names:
        with open(folder + b"/" + name, "wb") as file:
            file.write(name)
    assert sorted(os.listdir(folder)) == sorted(names)
    for name in names:
        assert here.committed(name.decode("utf-8", "surrogateescape")) == name
        os.unlink(folder + b"/" + name)
    assert os.listdir(folder) == []


def test_nfc_and_nfd_are_one_file(here):
    composed, decomposed = here / "caf\u00e9", here / "cafe\u0301"
    decomposed.write_bytes(b"one")
    assert composed.read_bytes() == b"one" and os.listdir(here.path) == [composed.name]
    composed.unlink()
    assert not decomposed.exists()


def test_a_path_past_the_stores_limit(here):
    path = here.path
    with refused(errno.ENAMETOOLONG):
        while len(str(path)) < 3_800:
            path /= "d" * 250
            path.mkdir()
    assert os.listdir(path.parent) == []


def test_other_clients_changes_show_within_two_seconds(here):
    for name in ("grown", "same", "gone", "kind", "held"):
        (here / name).write_bytes(b"old")
    with open(here / "held", "rb") as held:
        assert held.read() == b"old" and not (here / "new").exists()
        assert all(os.stat(here / name).st_size == 3 for name in os.listdir(here.path))
        changed = {"grown": b"longer", "same": b"new", "held": b"new", "new": b"new"}
        here.fs.rm([here.plain("gone"), here.plain("kind")])
        here.fs.pipe({here.plain(name): content for name, content in changed.items()})
        here.fs.mkdir(here.plain("kind"))
        time.sleep(2)
        assert os.stat(here / "grown").st_size == 6 and (here / "kind").is_dir()
        assert {name: (here / name).read_bytes() for name in changed} == changed
        assert not (here / "gone").exists()


def test_an_open_never_gives_part_of_a_newer_version(here):
    for size in (10, 50_000, 7):
        here.fs.pipe_file(here.plain("a"), BIG[size : 2 * size])
        descriptor = os.open(here / "a", os.O_RDONLY)
        content = os.read(descriptor, MIB)
        os.close(descriptor)
        assert content == BIG[size : 2 * size]


def test_an_open_handle_never_mixes_versions(here):
    here.fs.pipe_file(here.plain("a"), BIG)
    with open(here / "a", "rb", buffering=0) as old:
        start = old.read(10)
        here.fs.pipe_file(here.plain("a"), BIG[::-1])
        assert (here / "a").read_bytes() == BIG[::-1]
        try:
            assert start + old.read() == BIG
        except OSError as error:
            assert error.errno in (errno.ESTALE, errno.EIO) and "://" in here.mount.org.vault


def test_an_append_does_not_undo_another_clients_write(here):
    (here / "a").write_bytes(b"old")
    with open(here / "a", "ab", buffering=0) as file:
        file.write(b" and mine")
        here.fs.pipe_file(here.plain("a"), b"theirs")
    assert (here / "a").read_bytes() == here.committed("a") == b"theirs and mine"


def test_an_exclusive_create_holds_against_another_client(here):
    with refused(errno.EEXIST), open(here / "lock", "xb"):
        here.fs.pipe_file(here.plain("lock"), b"theirs")
    assert (here / "lock").read_bytes() == b"theirs"


def test_writers_race_with_renames_of_their_folder(here):
    os.mkdir(here / "0")
    folder = os.open(here / "0", os.O_RDONLY)

    def write(number):
        descriptor = os.open(str(number), os.O_WRONLY | os.O_CREAT, dir_fd=folder)
        os.write(descriptor, b"%d" % number)
        os.close(descriptor)

    with ThreadPoolExecutor(4) as pool:
        writes = pool.map(write, range(12))
        for step in range(2):
            os.rename(here / str(step), here / str(step + 1))
        list(writes)
    os.close(folder)
    expected = {here.plain(f"2/{number}"): b"%d" % number for number in range(12)}
    assert here.fs.cat(here.name, recursive=True) == expected


def test_readers_race_with_renames_over_their_file(here):
    target, versions = here / "caf\u00e9", [b"%d" % number * 100 for number in range(8)]
    target.write_bytes(versions[0])
    done = threading.Event()

    def read():
        while not done.is_set():
            try:
                assert target.read_bytes() in versions
            except OSError as error:  # the kernel looks a name up again just once
                assert error.errno == errno.ESTALE

    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        try:
            for version in versions:
                with open(here / "new", "wb", buffering=0) as file:
                    file.write(version)
                    os.rename(here / "new", target)
                    os.pwrite(file.fileno(), version, 0)
        finally:
            done.set()
        for reader in readers:
            reader.result()
    assert here.committed(target.name) == versions[-1]
