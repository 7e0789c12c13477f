"""Ordinary programs in a real mount. Each result is checked again after remounting."""

import os
import random
import shutil
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from ...support import require, snapshot
from ...support.mount import MIB, Folder, shared_mount, shell

GIT = "git -c user.name=Test -c user.email=test@example.org -c safe.directory='*'"


@pytest.fixture(scope="module")
def mount(request, tmp_path_factory):
    with shared_mount("local", request, tmp_path_factory) as mount:
        yield mount


@pytest.fixture
def here(mount):
    return Folder(mount)


@pytest.fixture
def source(tmp_path):
    """A real source tree, with symlinks, an executable, a large file and an empty folder."""
    root = tmp_path / "source"
    library = Path(os.__file__).parent
    shutil.copytree(library / "email", root, ignore=shutil.ignore_patterns("__pycache__"))
    (root / "run").write_text("#!/bin/sh\necho ran\n")
    (root / "run").chmod(0o755)
    (root / "large").write_bytes(random.Random(1).randbytes(3 * MIB))
    (root / "empty").mkdir()
    (root / "link").symlink_to("mime/text.py")
    (root / "mime/up").symlink_to("../run")
    return root


def before_and_after_remounting(here):
    yield
    here.mount.remount()
    yield


def test_git(here, source):
    require(shutil.which("git"), "needs git")
    shell(
        f"""cp -a '{source}' repo; cd repo; {GIT} init -q; {GIT} add .; {GIT} commit -qm one
        echo more >> utils.py; {GIT} mv parser.py renamed.py; {GIT} commit -qam two
        {GIT} gc -q; cd ..; {GIT} clone -q repo clone""",
        here.path,
    )
    for _ in before_and_after_remounting(here):
        for name in ("repo", "clone"):
            script = f"{GIT} fsck --full --strict; {GIT} status --porcelain; {GIT} log --format=%s"
            assert shell(script, here / name) == "two\none\n"
        assert (here / "clone/large").read_bytes() == (source / "large").read_bytes()


def test_rsync_copies_nothing_the_second_time(here, source):
    require(shutil.which("rsync"), "needs rsync")
    command = f"rsync -a --itemize-changes '{source}/' copy/"
    assert "mime/text.py" in shell(command, here.path)
    for _ in before_and_after_remounting(here):
        assert shell(command, here.path) == ""
        assert snapshot(here / "copy") == snapshot(source)


def test_tar_and_sed(here, source):
    archive = source.parent / "source.tar"
    shell(f"tar cf '{archive}' source", source.parent)
    shell(f"tar xf '{archive}'; cp source/run edited; sed -i s/ran/edited/ edited", here.path)
    for _ in before_and_after_remounting(here):
        compare = f"diff -r --no-dereference source '{source}'; tar df '{archive}'"
        assert shell(f"{compare}; source/mime/up; ./edited", here.path) == "ran\nedited\n"
    shell("rm -r source", here.path)
    assert os.listdir(here.path) == ["edited"]


def test_a_compiled_program_runs(here):
    shutil.copy(shutil.which("sh"), here / "sh")
    assert shell("./sh -c 'echo ran'", here.path) == "ran\n"


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite(here, journal):
    with closing(sqlite3.connect(here / "db")) as db:
        assert db.execute(f"PRAGMA journal_mode={journal}").fetchone() == (journal,)
        db.execute("CREATE TABLE t (n INTEGER PRIMARY KEY, body BLOB)")
        for _ in range(10):
            with db:
                db.executemany("INSERT INTO t VALUES (NULL, randomblob(?))", [(2_000,)] * 100)
        with db:
            db.execute("DELETE FROM t WHERE n % 4 = 0")
        db.execute("VACUUM")
    for _ in before_and_after_remounting(here):
        with closing(sqlite3.connect(here / "db")) as db:
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            assert db.execute("SELECT count(*) FROM t").fetchone() == (750,)


def random_run(seed, ours, plain, steps):
    rng = random.Random(seed)
    plain.touch()
    ours.touch()

    def position():
        edge = rng.choice([4096, 16 << 10, 64 << 10, MIB])
        near_edge = max(rng.randrange(4 * MIB // edge) * edge + rng.randint(-1, 1), 0)
        return rng.choice([near_edge, rng.randrange(4 * MIB), *[plain.stat().st_size] * 2])

    for _ in range(steps // 25):
        with ExitStack() as stack:
            modes = [rng.choice(["r+b", "w+b"]), "r+b"]
            handles = [stack.enter_context(open(ours, mode, 0)).fileno() for mode in modes]
            model = stack.enter_context(open(plain, modes[0], 0)).fileno()
            if rng.random() < 0.5:  # from an empty file, this streams
                data = rng.randbytes(MIB + 5)
                assert os.write(handles[0], data) == os.write(model, data)
            for _ in range(25):
                handle, offset, action = rng.choice(handles), position(), rng.random()
                size = rng.choice([1, 100, 4096, 70_000, 600_000])
                if action < 0.45:
                    data = rng.randbytes(size)
                    assert os.pwrite(handle, data, offset) == os.pwrite(model, data, offset)
                elif action < 0.6:
                    os.ftruncate(handle, offset)
                    os.ftruncate(model, offset)
                elif action < 0.65:
                    os.fsync(handle)
                else:
                    os.posix_fadvise(handle, 0, 0, os.POSIX_FADV_DONTNEED)  # ask the mount itself
                    assert os.pread(handle, size, offset) == os.pread(model, size, offset)
                assert os.fstat(handle).st_size == os.fstat(model).st_size
        assert ours.read_bytes() == plain.read_bytes()


def test_random_writes_truncates_and_reads_match_a_plain_file(here, tmp_path):
    random_run(7, here / "a", tmp_path / "a", 1_000)
    for _ in before_and_after_remounting(here):
        assert (here / "a").read_bytes() == (tmp_path / "a").read_bytes()


def test_programs_and_random_writes_on_s3(request, tmp_path_factory, tmp_path):
    with shared_mount("s3", request, tmp_path_factory) as mount:
        here = Folder(mount)
        random_run(8, here / "a", tmp_path / "a", 75)
        shell("echo one > text; sed -i s/one/two/ text", here.path)
        with closing(sqlite3.connect(here / "db")) as db, db:
            db.execute("CREATE TABLE t AS SELECT randomblob(100000)")
        mount.remount()
        assert (here / "a").read_bytes() == (tmp_path / "a").read_bytes()
        assert (here / "text").read_text() == "two\n"
        with closing(sqlite3.connect(here / "db")) as db:
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_memory_does_not_grow_with_the_file_and_the_spool_is_encrypted(here):
    mount, block = here.mount, b"plain text here." * (MIB // 16)
    with open(here / "a", "wb", buffering=0) as file:
        for _ in range(128):
            file.write(block)
        assert mount.open_spools() == []
    with open(here / "a", "r+b", buffering=0) as file:
        for number in reversed(range(128)):
            os.pwrite(file.fileno(), block[16:], number * MIB)
        (spool,) = mount.open_spools()
        with spool.open("rb") as sealed:
            sealed.seek(64 * MIB)
            sample = sealed.read(4 * MIB)
        assert len(set(sample)) == 256 and b"plain text" not in sample
        assert os.listdir(mount.spools) == []
    with open(here / "a", "rb") as file:
        assert [piece == block for piece in iter(lambda: file.read(MIB), b"")] == [True] * 128
    assert mount.peak_memory() < 100 * MIB
    os.unlink(here / "a")
