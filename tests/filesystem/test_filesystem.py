"""The fsspec surface, beyond fsspec's own suite, on a store with directories and one without."""

import errno
import gc
import gzip
import io
import multiprocessing
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import fsspec
import pytest

from hackey_vault import AccessDenied, FileChanged, HackeyFileSystem, UsageError


def test_listing(fs):
    assert fs.ls("") == ["audit", "eng"] and fs.ls("eng") == [] and fs.isdir("audit")
    fs.pipe({"eng/a/b/c": b"123", "eng/a/d": b"", "audit/e": b"12"})
    fs.mkdir("eng/empty")
    assert fs.ls("hackey://eng/") == ["eng/a", "eng/empty"]
    assert fs.ls("eng/a/d") == fs.find("eng/a/d") == ["eng/a/d"]
    assert fs.find("") == ["audit/e", "eng/a/b/c", "eng/a/d"]
    assert fs.find("eng", maxdepth=2, withdirs=True) == [
        "eng", "eng/a", "eng/a/b", "eng/a/d", "eng/empty",
    ]  # fmt: skip
    assert fs.glob("*/**/c") == ["eng/a/b/c"] and fs.glob("eng/a/?") == ["eng/a/b", "eng/a/d"]
    assert list(fs.walk("eng/a")) == [("eng/a", ["b"], ["d"]), ("eng/a/b", [], ["c"])]
    assert (fs.du(""), fs.du("eng", total=False)) == (5, {"eng/a/b/c": 3, "eng/a/d": 0})
    assert fs.ls("eng/a", detail=True)[1] == fs.info("eng/a/d")
    assert fs.find("eng/none") == [] and not fs.exists("none/x") and not fs.exists("eng/a/d/x")


def test_a_refusal_is_never_mistaken_for_absence(fs):
    for call in (fs.exists, fs.isdir, fs.isfile, fs.ls, fs.find, fs.cat, fs.touch, fs.rm, fs.mkdir):
        with pytest.raises(AccessDenied):
            call("finance/a")
    with pytest.raises(PermissionError):
        list(fs.walk("board"))


def test_errors_name_the_plain_path(fs):
    fs.pipe_file("eng/d/f", b"")
    for code, path, call in (
        (errno.ENOENT, "eng/none", fs.cat),
        (errno.ENOENT, "eng/none", fs.ls),
        (errno.ENOENT, "eng/none", fs.rm),
        (errno.ENOENT, "eng/none", fs.rmdir),
        (errno.EISDIR, "eng/d", fs.cat_file),
        (errno.EISDIR, "eng/d", fs.rm),
        (errno.EISDIR, "eng/d", fs.touch),
        (errno.ENOTEMPTY, "eng/d", fs.rmdir),
        (errno.ENOTDIR, "eng/d/f", fs.rmdir),
        (errno.ENOTDIR, "eng/d/f/g", fs.touch),
        (errno.EEXIST, "eng/d", fs.mkdir),
        (errno.EEXIST, "eng/d/f", lambda path: fs.makedirs(path, exist_ok=True)),
        (errno.EBUSY, "eng", lambda path: fs.rm(path, recursive=True)),
    ):
        with pytest.raises(OSError) as caught:
            call(path)
        assert (caught.value.errno, caught.value.filename) == (code, path)
    with pytest.raises(FileNotFoundError, match="did you mean 'eng'"):
        fs.touch("Engg/a")
    assert fs.find("eng") == ["eng/d/f"]


def test_modes(fs):
    for part in (b"one", b"two"):
        with fs.open("eng/a", "ab") as file:
            file.write(part)
            assert file.tell() % 3 == 0
    with fs.open("eng/a", "a", encoding="utf-8") as file:
        file.write("\n\u00e9\n")
    with fs.open("eng/a", "r", encoding="utf-8") as file:
        assert list(file) == ["onetwo\n", "\u00e9\n"]
    with fs.open("eng/a.gz", "wt", compression="infer") as file:
        file.write("packed")
    assert gzip.decompress(fs.cat("eng/a.gz")) == b"packed"
    for mode in ("rw", "wbt", "wwb", "+", ""):
        with pytest.raises(io.UnsupportedOperation):
            fs.open("eng/a", mode)


def test_of_two_exclusive_writers_or_appenders_the_second_is_told(fs):
    for mode, error in (("xb", FileExistsError), ("ab", FileChanged)):
        first, second = fs.open("eng/a", mode), fs.open("eng/a", mode)
        first.write(b"1"), second.write(b"2")
        first.close()
        with pytest.raises(error):
            second.close()
    assert fs.cat("eng/a") == b"11"


def stacked(fs):
    stack = ExitStack()
    stack.write = stack.enter_context(fsspec.core.OpenFile(fs, "eng/a", "wb")).write
    return stack


OPENERS = {
    "binary": lambda fs: fs.open("eng/a", "wb"),
    "append": lambda fs: fs.open("eng/a", "ab"),
    "text": lambda fs: fs.open("eng/a", "w"),
    "OpenFile": lambda fs: fsspec.core.OpenFile(fs, "eng/a", "wb"),
    "OpenFile gzip text": lambda fs: fsspec.core.OpenFile(fs, "eng/a", "w", compression="gzip"),
    "gzip": lambda fs: fs.open("eng/a", "wb", compression="gzip"),
    "ExitStack": stacked,
}


@pytest.mark.filterwarnings("ignore:eng/a was not saved")
@pytest.mark.parametrize("opener", OPENERS)
def test_an_exception_in_a_with_block_leaves_the_old_content(fs, opener):
    fs.pipe_file("eng/a", b"old")
    with pytest.raises(KeyboardInterrupt), OPENERS[opener](fs) as file:
        file.write("new" if "text" in opener else bytes(4 << 20))
        raise KeyboardInterrupt
    del file
    gc.collect()
    assert fs.cat("eng/a") == b"old"
    assert not fs._vault.backend.traits.has_directories or not fs._vault.backend.list("tmp")


def test_writing_while_handling_another_exception_is_saved(fs):
    class Logs:
        def __enter__(self):
            pass

        def __exit__(self, *_):
            with fs.open("eng/a", "w") as file:
                file.write("a")
            file = fs.open("eng/b", "wb")
            file.write(b"b")
            file.close()

    early = fs.open("eng/c", "wb")
    try:
        with Logs():
            raise KeyError
    except KeyError:
        early.write(b"c")
        early.close()
    assert fs.cat("eng/*") == {"eng/a": b"a", "eng/b": b"b", "eng/c": b"c"}


@pytest.mark.parametrize(("mode", "data"), [("wb", b"half"), ("w", "half")])
def test_a_file_that_is_never_closed_is_not_saved(fs, mode, data):
    with pytest.warns(RuntimeWarning, match="never closed"):
        fs.open("eng/a", mode).write(data)
    assert not fs.exists("eng/a")


def test_transactions(fs, tmp_path):
    (tmp_path / "c").write_bytes(b"c")

    def write_all():
        fs.pipe_file("eng/t/a", b"a")
        with fs.open("eng/t/b", "w") as file:
            file.write("b")
        fs.put(str(tmp_path / "c"), "eng/t/c")
        assert not fs.exists("eng/t")

    with pytest.raises(KeyError), fs.transaction:
        write_all()
        raise KeyError
    assert not fs.exists("eng/t")
    with fs.transaction:
        write_all()
    assert list(fs.cat("eng/t", recursive=True).values()) == [b"a", b"b", b"c"]


def test_ranges(fs):
    data = bytes(range(256)) * 200
    fs.pipe_file("eng/a", data)
    points = [None, 0, 5, 20_000, -3, -60_000, 60_000]
    for start in points:
        assert fs.cat_ranges(["eng/a"] * 7, start, points) == [data[start:end] for end in points]
    assert isinstance(fs.cat_ranges(["eng/none"], [0], [1])[0], FileNotFoundError)
    assert fs.cat(["eng/a", "eng/none"], on_error="omit") == {"eng/a": data}
    assert (fs.head("eng/a", 3), fs.tail("eng/a", 3)) == (data[:3], data[-3:])


def test_moving(fs):
    fs.pipe({"eng/d/a": b"a", "eng/d/s/b": b"b", "eng/c": b"c", "eng/x1": b"1", "eng/x2": b"2"})
    fs.mkdir("eng/d/empty")
    fs.mv("eng/c", "eng/d")
    fs.mv("eng/d", "eng/e", recursive=True)
    fs.mv("eng/x?", "eng/e/s")
    fs.mv("eng/e/a", "eng/e/c")
    fs.mv("eng/e", "audit", recursive=True)
    assert fs.ls("eng") == [] and fs.isdir("audit/e/empty")
    assert fs.cat("audit", recursive=True) == {
        "audit/e/c": b"a", "audit/e/s/b": b"b", "audit/e/s/x1": b"1", "audit/e/s/x2": b"2",
    }  # fmt: skip
    with pytest.raises(OSError, match="into itself"):
        fs.mv("audit/e", "audit/e/s")
    with pytest.raises(AccessDenied):
        fs.mv("audit/e/c", "finance/c")
    fs.mv("audit/e/c", "audit/e/c")
    assert fs.cat("audit/e/c") == b"a"


def test_a_file_key_changes_with_content_or_class_and_not_with_name(fs):
    def file_key(path):
        class_name, name = path.split("/")
        with fs._vault.folder(class_name).open((name,)) as file:
            return file.header.file_key

    fs.pipe_file("eng/a", b"a")
    first = file_key("eng/a")
    fs.mv("eng/a", "eng/b")
    assert file_key("eng/b") == first
    fs.open("eng/b", "ab").close()
    appended = file_key("eng/b")
    fs.mv("eng/b", "audit/b")
    assert len({first, appended, file_key("audit/b")}) == 3


def test_a_local_rename_copies_nothing_and_spares_a_hard_linked_backup(org, tmp_path):
    fs = org.fs("bob")
    fs.pipe_file("eng/d/a", b"a")
    inode = org.stored("eng/d/a").stat().st_ino
    fs.mv("eng/d", "eng/e")
    assert org.stored("eng/e/a").stat().st_ino == inode
    os.link(org.stored("eng/e/a"), tmp_path / "backup")
    before = (tmp_path / "backup").read_bytes()
    fs.mv("eng/e", "eng/f")
    assert (tmp_path / "backup").read_bytes() == before and fs.cat("eng/f/a") == b"a"


def test_removing(fs):
    fs.pipe({f"eng/{path}": b"" for path in ("a.txt", "b.txt", "d/c.txt", "d/e/f", "keep")})
    fs.rm("eng/*.txt")
    fs.rm("eng/d", recursive=True, maxdepth=1)
    assert fs.find("eng") == ["eng/d/e/f", "eng/keep"]
    fs.rm(["eng/d", "eng/d/e/f"], recursive=True)
    assert fs.ls("eng") == ["eng/keep"]


def test_kinds_modes_and_times(fs):
    with fs.open("eng/a", "wb", permissions=0o750, mtime_ns=10**18) as file:
        file.write(b"abc")
    fs.mkdir("eng/d", permissions=0o700)
    fs.symlink("../a", "eng/d/link")
    fs.chmod("eng/a", 0o600)
    fs.mv("eng/a", "eng/d/b")
    fs.utime("eng/d", 5 * 10**17)
    fs.mv("eng/d", "audit/d")
    assert fs.lstat("audit/d/b") == ("file", 3, 0o600, 10**18)
    assert fs.lstat("audit/d") == ("directory", 0, 0o700, 5 * 10**17)
    assert fs.modified("audit/d/b").isoformat() == "2001-09-09T01:46:40+00:00"
    assert (fs.lstat("audit/d/link").kind, fs.readlink("audit/d/link")) == ("symlink", "../a")
    with pytest.raises(OSError, match="does not follow"):
        fs.cat("audit/d/link")
    fs.touch("audit/d/b", truncate=False)
    assert fs.modified("audit/d/b").timestamp() > time.time() - 600 and fs.size("audit/d/b") == 3


def test_threads(fs):
    def work(index):
        data = bytes([index]) * 40_000
        fs.pipe_file(f"eng/new/folder/{index}", data)
        fs.pipe_file("eng/shared", data)
        fs.mv(f"eng/new/folder/{index}", f"eng/new/other/{index}")
        assert len(set(fs.cat("eng/shared"))) == 1
        return fs.cat(f"eng/new/other/{index}") == data

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(work, range(60)))


def test_after_a_fork(org):
    fs = org.fs("bob")
    unfinished = fs.open("eng/parent", "wb")

    def child():
        unfinished.discard()
        fs.pipe_file("eng/child", b"child")

    process = multiprocessing.get_context("fork").Process(target=child)
    with fs._vault._lock, fs._vault.backend.lock:  # as if another thread held them
        process.start()
    process.join()
    unfinished.write(b"parent")
    unfinished.close()
    assert fs.cat("eng/*") == {"eng/child": b"child", "eng/parent": b"parent"}


def test_the_instance_cache_follows_the_environment(org, monkeypatch):
    monkeypatch.setenv("HACKEY_VAULT", org.vault)
    seen = {}
    for person in ("bob", "carol"):
        monkeypatch.setenv("HACKEY_KEY_FILE", org.key_file(person))
        seen[person] = fsspec.filesystem("hackey")
    assert seen["carol"] is fsspec.core.url_to_fs(f"hackey://audit/a::{org.vault}")[0]
    monkeypatch.delenv("HACKEY_VAULT")
    assert pickle.loads(pickle.dumps(seen["bob"])).ls("") == ["audit", "eng"]
    assert fsspec.AbstractFileSystem.from_json(seen["carol"].to_json()).ls("") == [
        "audit",
        "finance",
    ]


def test_urls(org, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for store in (org.vault, f"file://{org.vault}", "./vault/"):
        with fsspec.open(f"hackey://eng/u/a::{store}", "w", key_file="bob.key") as file:
            file.write(store)
        assert org.fs().cat("eng/u/a").decode() == store
    with fsspec.open_files("hackey://eng/u/*", vault=Path(org.vault), key_file="bob.key") as files:
        assert [file.read() for file in files] == [b"./vault/"]


def test_an_unknown_option_is_refused(org):
    with pytest.raises(UsageError, match="did you mean 'key_file'"):
        HackeyFileSystem(org.vault, keyfile="x")
    with pytest.raises(UsageError, match="choose one"):
        HackeyFileSystem(org.vault, key_file="x", identity="y")


def test_who_may_write_and_who_did(org):
    org.authority.sign_class("audit")
    org.change().add_member("dave", "audit", read_only=True).commit()
    bob, dave = org.fs("bob"), org.fs("dave")
    bob.pipe({"audit/a": b"signed", "eng/a": b"not"})
    assert (dave.signer("audit/a"), bob.signer("eng/a")) == ("bob", None)
    assert bob.writable("audit/a") and bob.writable("eng/not/there")
    assert not any(map(dave.writable, ["audit/a", "audit", "eng/a", "nowhere/a", ""]))
    with pytest.raises(AccessDenied):
        dave.open("audit/a", "r+b")
    with pytest.raises(FileNotFoundError):
        dave.signer("audit/b")
