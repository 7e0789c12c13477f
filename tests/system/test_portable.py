"""What must hold on every system. It needs only the core and pytest, so it runs anywhere:

python -m pytest --noconftest tests/system/test_portable.py
"""

import errno
import os
import pkgutil
import random
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import pytest
from fsspec.callbacks import Callback

import hackey_vault
from hackey_vault import FileChanged, cli, system
from hackey_vault.cli.windows import standard_stream
from hackey_vault.errors import explain
from hackey_vault.folders.patched import spool_folder
from hackey_vault.transfer.sync import Sync
from hackey_vault.vault import state

from ..support import Org, snapshot

WINDOWS = system.sys.platform == "win32"
LARGE = random.Random(1).randbytes(3 << 20)
PAST = 1_500_000_000 * 10**9
LONG = "n" * 200


@pytest.fixture
def org(tmp_path, monkeypatch):
    for name in ("HACKEY_STATE_DIR", "HACKEY_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    return Org(tmp_path).with_story()


@pytest.fixture
def run(org, monkeypatch, capsys):
    """A command, in this process. Returns its exit code and what it said of errors."""
    for name, value in org.env().items():
        monkeypatch.setenv(name, value)

    def run(*words):
        code = 0
        try:
            cli._run(list(map(str, words)))
        except SystemExit as ended:
            code = ended.code
        return code, capsys.readouterr().err

    return run


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def ignores_case(folder):
    return system.os.path.exists(str(folder.with_name(folder.name.upper())))


def files_in(folder):
    return {name.replace(os.sep, "/"): data for name, data in snapshot(folder).items() if data}


def test_every_module_imports():
    for module in pkgutil.walk_packages(hackey_vault.__path__, "hackey_vault."):
        parts = module.name.split(".")
        needs_an_extra = parts[1] in ("stores", "paper") and "local" not in parts
        if not (needs_an_extra or parts[-1] in ("__main__", "top_folder")):
            import_module(module.name)
    assert cli.build_app().registered_commands


def test_a_vault_from_start_to_removal(org):
    fs = org.fs("bob")
    files = {"eng/d/a": b"a\r\n\x1a\n", "eng/d/large": LARGE, f"eng/d/{LONG}/{LONG}": b"long"}
    fs.pipe(files)
    fs.pipe("eng/d/a", files["eng/d/a"])
    fs.utime("eng/d/a", PAST)
    before = org.stored("eng/d/a").stat().st_mtime
    fs.mv("eng/d", "eng/e")
    assert org.stored("eng/e/a").stat().st_mtime >= before + 2
    assert fs.lstat("eng/e/a").mtime_ns == PAST == fs.info("eng/e/a")["mtime"] * 10**9
    fs.mv("eng/e/large", "audit/large")
    fs.mv("audit/large", "eng/e/large")
    with fs.open("eng/e/large", "ab") as file:
        file.write(b"more")
    with fs.open("eng/e/large", "r+b") as file:
        file.write(LARGE)
        file.truncate()
    with fs.transaction:
        fs.pipe("eng/held", b"held")
    fs.rm("eng/held")
    org.change().remove_member("bob").commit()
    with pytest.raises(PermissionError):
        fs.cat("eng/e/a")
    fs = org.fs("alice")
    result = fs.reencrypt()
    assert (result.rewritten, result.errors, fs.check()) == (3, [], [])
    assert fs.cat("eng", recursive=True) == {
        name.replace("eng/d", "eng/e"): data for name, data in files.items()
    }
    fs.rm("eng/e", recursive=True)
    assert fs.ls("eng") == [] == os.listdir(f"{org.vault}/tmp")


def test_an_edit_on_windows_waits_in_the_users_temporary_folder(monkeypatch):
    """There /var/tmp would be a folder on whichever drive is current, which anyone can make."""
    monkeypatch.delenv("TMPDIR", raising=False)
    assert spool_folder() == tempfile.gettempdir()


test_an_edit_on_windows_waits_in_the_users_temporary_folder.__test__ = WINDOWS


def test_errors_are_those_of_linux(org):
    fs = org.fs()
    fs.pipe({"eng/file": b"a", "eng/folder/b": b"b"})
    for code, call, *arguments in (
        (errno.ENOTDIR, fs.pipe_file, "eng/file/below", b""),
        (errno.ENOTDIR, fs.mkdir, "eng/file/below/further"),
        (errno.EISDIR, fs.pipe_file, "eng/folder", b""),
        (errno.EISDIR, fs.cat_file, "eng/folder"),
        (errno.EISDIR, fs.rm_file, "eng/folder"),
        (errno.EEXIST, fs.pipe_file, "eng/file", b"", "create"),
        (errno.ENOTEMPTY, fs.rmdir, "eng/folder"),
        (errno.ENOENT, fs.cat_file, "eng/missing"),
    ):
        with pytest.raises(OSError) as refusal:
            call(*arguments)
        assert refusal.value.errno == code, arguments
    assert fs.ls("eng/file", detail=False) == ["eng/file"] and fs.check() == []


def test_a_reader_stops_no_writer_and_never_mixes_versions(org):
    fs = org.fs()
    fs.pipe("eng/d/a", LARGE)
    with fs.open("eng/d/a") as file:
        assert file.read(5) == LARGE[:5]
        fs.pipe("eng/d/a", LARGE[::-1])
        if WINDOWS:
            with pytest.raises(FileChanged):
                file.read()
        else:
            assert file.read() == LARGE[5:]
    with fs.open("eng/d/a"):
        fs.mv("eng/d", "eng/e")
        fs.rm("eng/e/a")


def test_another_program_is_waited_for_and_then_named(org, monkeypatch):
    fs = org.fs()
    fs.pipe("eng/a", b"1")
    threading.Timer(0.05, org.stored("eng/a").open("rb").close).start()
    fs.pipe("eng/a", b"2")
    monkeypatch.setattr(system, "_WAIT_TO_CHANGE", 0.01)
    with org.stored("eng/a").open("rb"), pytest.raises(PermissionError, match="has it open"):
        fs.pipe("eng/a", b"3")
    assert fs.cat("eng/a") == b"2" and os.listdir(f"{org.vault}/tmp") == []


# Only there is an open file in the way.
test_another_program_is_waited_for_and_then_named.__test__ = WINDOWS


@pytest.mark.parametrize("what", ["store", "state"])
def test_a_lock_keeps_others_out(org, what):
    def lock():
        if what == "store":
            return org.fs()._vault.store.lock
        return state.changing(str(org.home / "pin"))

    def enter():
        with lock():
            pass

    with ThreadPoolExecutor(1) as pool:
        with lock():
            other = pool.submit(enter)
            with pytest.raises(TimeoutError):
                other.result(0.1)
        other.result(30)


def test_put_and_get_keep_bytes_and_times_and_replace_files(org, run, out):
    files = {"a": b"a\r\n\x1a\n", "d/large": LARGE, "read-only": b"r"}
    for name, data in files.items():
        (path := org.home / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        os.utime(path, ns=(PAST, PAST))
    (org.home / "in" / "read-only").chmod(0o444)
    assert run("put", "-rp", org.home / "in", "eng/t")[0] == 0
    assert not org.fs().lstat("eng/t/a").mode & 0o002
    for _ in range(2):
        assert run("get", "-rp", "eng/t/.", out)[0] == 0
        assert files_in(out) == files
        assert {(out / name).stat().st_mtime_ns for name in files} == {PAST}
        assert not (out / "read-only").stat().st_mode & 0o200


def test_put_takes_a_pattern(org, out):
    for name in ("a.txt", "b.csv"):
        (out / name).write_bytes(b"x")
    (fs := org.fs()).put(f"{out}/*.txt", "eng/t/")
    assert fs.find("eng") == ["eng/t/a.txt"]


def test_a_command_expands_a_pattern_only_where_no_shell_does(org, run, out):
    for name in ("[1]a.txt", "[1]b.txt", "1c.txt", "[1]d.csv"):
        (out / name).write_bytes(b"x")
    assert run("put", out / "[1]*.txt", "eng/t/")[0] == (0 if WINDOWS else 1)
    assert org.fs().find("eng") == (["eng/t/[1]a.txt", "eng/t/[1]b.txt"] if WINDOWS else [])


@pytest.mark.parametrize("asked_for", ["", "cp1252"])
def test_redirected_output_on_windows_is_in_utf_8(out, monkeypatch, asked_for):
    monkeypatch.setenv("PYTHONIOENCODING", asked_for)
    with open(out / "listing", "w", encoding="cp1252") as given:
        print("Zoë", end="", file=standard_stream(given), flush=True)
    encoding = "utf-8" if WINDOWS and not asked_for else "cp1252"
    assert (out / "listing").read_bytes() == "Zoë".encode(encoding)


def test_long_paths_go_out_and_in(org, run, out):
    org.fs().pipe(f"eng/t/{LONG}/{LONG}", b"long")
    for _ in range(2):
        assert run("get", "-r", "eng/t/.", out)[0] == 0
    assert run("put", "-r", out, "eng/back")[0] == 0
    assert org.fs().cat(f"eng/back/{LONG}/{LONG}") == b"long"


def sync(org, out, delete=False):
    errors = []
    job = Sync(org.fs()._vault, "hackey://eng/t", str(out), errors.append)
    job.compare((), delete=delete, checksum=False)
    job.run(Callback())
    return bool(errors), "\n".join(map(explain, errors))


@pytest.fixture(params=["get", "sync"])
def copy(request, org, run, out):
    return lambda: run("get", "-r", "eng/t/.", out) if request.param == "get" else sync(org, out)


def test_a_name_that_the_system_cannot_hold_is_reported(org, copy, out):
    odd = ["CON", "nul.txt", "Com1 .tar.gz", "a:b", "C:x", "a.", "a ", "q?", "line\n", "d\\e"]
    odd += ["..\\escaped", "..\\..\\up/file", "aux/file"]
    plain = {name: name.encode() for name in ("a", "d/e", "console", "com10", "z")}
    everything = plain | {name: name.encode() for name in odd}
    org.fs().pipe({f"eng/t/{name}": data for name, data in everything.items()})
    around = set(os.listdir(org.home)), set(os.listdir(org.home.parent))
    code, said = copy()
    assert files_in(out) == (plain if WINDOWS else everything) and code == WINDOWS
    for name in odd if WINDOWS else ():
        assert f"cannot hold the name {name.split('/')[0]!r}" in said.replace("\\\\n", "\\n")
    assert (set(os.listdir(org.home)), set(os.listdir(org.home.parent))) == around


def test_no_file_is_overwritten_by_one_that_differs_in_case(org, copy, out):
    names = ("README", "readme", "Docs/a", "docs/a", "MINE")
    org.fs().pipe({f"eng/t/{name}": name.encode() for name in names})
    (out / "mine").write_bytes(b"mine")
    (code, said), kept = copy(), files_in(out)
    assert all(data == name.encode() for name, data in kept.items())
    if ignores_case(out):
        assert code == 1 and sorted(map(str.lower, kept)) == ["docs/a", "mine", "readme"]
        assert "mine" in kept
        for twin in kept:
            assert f"same name as {out.as_posix()}/{twin.split('/')[0]};" in said
    else:
        assert code == 0 and kept.keys() == {*names, "mine"}
    assert (copy()[0], files_in(out)) == (code, kept)


def test_nor_when_the_caller_names_both_targets(org, out):
    (fs := org.fs()).pipe({"eng/a": b"1", "eng/b": b"2"})
    both = ["eng/a", "eng/b"], [str(out / "x"), str(out / "X")]
    if ignores_case(out):
        with pytest.raises(FileExistsError, match="same name as"):
            fs.get(*both)
        assert files_in(out) == {"x": b"1"}
    else:
        fs.get(*both)
        assert files_in(out) == {"x": b"1", "X": b"2"}


def test_a_rename_of_case_loses_no_file_to_sync(org, out):
    org.fs().pipe("eng/t/README", b"text")
    (out / "readme").write_bytes(b"text")
    assert sync(org, out, delete=True) == (False, "")
    assert files_in(out) == {"README": b"text"}


@pytest.mark.parametrize("old", ["Plan", "Plan/Notes"])
def test_a_rename_of_case_is_followed(org, copy, out, old):
    (fs := org.fs()).pipe(f"eng/t/{old}", b"text")
    copy()
    fs.mv(f"eng/t/{old}", "eng/between")
    fs.rm("eng/t", recursive=True)
    fs.mv("eng/between", f"eng/t/{old.lower()}")
    assert not copy()[0] and not copy()[0]
    stays = {} if ignores_case(out) else {old: b"text"}
    assert files_in(out) == {old.lower(): b"text", **stays}

    fs.rm("eng/t/plan", recursive=True)
    fs.pipe(f"eng/t/{old.upper()}", b"and edited")
    assert sync(org, out, delete=True) == (False, "")
    assert files_in(out) == {old.upper(): b"and edited"}


@pytest.mark.parametrize("renamer", ["vault", "disk"])
def test_two_way_sync_carries_a_rename_of_case(org, out, renamer):
    (fs := org.fs()).pipe({"eng/t/Plan/Notes": b"notes", "eng/t/Plan/Old": b"old", "eng/t/a": b"a"})
    fs.mirror(out, "hackey://eng/t", two_way=True)
    for old, new in (("Plan/Notes", "Plan/notes"), ("Plan", "plan")):
        if renamer == "vault":
            fs.replace(f"eng/t/{old}", f"eng/t/{new}")
        else:
            os.rename(out / old, out / "between")  # Wine 8 ignores a rename of case alone
            os.rename(out / "between", out / new)
    if renamer == "vault":
        fs.pipe("eng/t/plan/notes", b"edited")
    else:
        (out / "plan/notes").write_bytes(b"edited")
    assert not fs.mirror(out, "hackey://eng/t", two_way=True).conflicts
    files = {"plan/notes": b"edited", "plan/Old": b"old", "a": b"a"}
    assert files_in(out) == files and fs.ls("eng/t") == ["eng/t/a", "eng/t/plan"]
    assert fs.cat(fs.find("eng/t")) == {f"eng/t/{name}": data for name, data in files.items()}
    assert fs.mirror(out, "hackey://eng/t", two_way=True)[:3] == ([], [], 3)


def test_a_junction_is_taken_for_a_link():
    class Junction:
        st_mode, st_reparse_tag = 0o40777, 0xA0000003

    assert system.is_link(Junction) and not system.is_link(os.stat("."))
