import json
import os
import pty
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
import typer

from hackey_vault import cli
from hackey_vault.cli.shortcut import parse

from ..support import HACKEY, hackey, require, snapshot

# Root may read anything, so it gives up that power for the tests of unreadable files.
UNPRIVILEGED = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)


def start(org, *arguments, prefix=(), **options):
    env = {**os.environ, **org.env("bob"), "TERM": "xterm"}
    return subprocess.Popen([*prefix, *HACKEY, *map(str, arguments)], env=env, **options)


def run_unprivileged(org, *arguments):
    require(not UNPRIVILEGED or shutil.which("setpriv"), "needs setpriv when run as root")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = start(org, *arguments, prefix=UNPRIVILEGED, text=True, **pipes)
    out, err = process.communicate()
    return process.returncode, out, err


def test_put_and_get_as_cp_does(org, tmp_path):
    (tmp_path / "src/sub").mkdir(parents=True)
    (tmp_path / "src/run").write_text("run")
    (tmp_path / "src/run").chmod(0o4750)
    os.utime(tmp_path / "src/run", (10**9, 10**9))

    def run(command, code=0):
        return org.run("bob", *command.split(), cwd=tmp_path, code=code)

    assert "add -r" in run("put src eng", code=2).err
    assert "Stored 1 file, 2 folders" in run("put -rp src/ eng").err
    run("put -r src/. eng/flat")
    run("put src/run src/run eng/new/")
    assert org.fs().find("eng") == ["eng/flat/run", "eng/new/run", "eng/src/run"]
    run("get -rp eng/src back")
    run("get -r eng/src eng/new back")
    assert sorted(snapshot(tmp_path / "back")) == [
        "new", "new/run", "run", "src", "src/run", "src/sub", "sub",
    ]  # fmt: skip
    status = (tmp_path / "back/run").stat()
    assert (status.st_mode & 0o7777, status.st_mtime) == (0o750, 10**9)


def test_pipes_listing_moving_and_removing(org):
    org.run("bob", "put", "-", "eng/d/a", input=b"\xff" * 1234)
    assert org.run("bob", "get", "eng/d/a", "-").stdout == b"\xff" * 1234
    org.run("bob", "mkdir", "audit/x/y")
    org.run("bob", "mv", "eng/d", "audit/x")
    assert org.run("dave", "ls", "-r", "audit").out == "x/\nx/d/\nx/d/a\nx/y/\n"
    assert org.run("dave", "ls", "-l", "audit/x/d").out.startswith("1,234  20")
    assert json.loads(org.run("dave", "ls", "audit/x/d", "--json").out)[0]["size"] == 1234
    assert "with -r" in org.run("dave", "rm", "audit/x", code=1).err
    assert "--yes" in org.run("dave", "rm", "-r", "audit/x", code=2).err
    org.run("dave", "rm", "-r", "audit/x", "--yes")
    assert org.fs().ls("audit") == []


def test_exit_codes(org, tmp_path):
    org.fs().pipe_file("eng/a", bytes(3 << 20))
    with open(org.stored("eng/a"), "r+b") as stored:
        stored.seek(-5, os.SEEK_END)
        stored.write(b"12345")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/a").write_text("old")
    assert (
        org.run("bob", "cat", "eng/b", code=1).err == "hackey: eng/b: No such file or directory\n"
    )
    org.run("bob", "cat", "--bogus", code=2)
    org.run("carol", "cat", "eng/a", code=3)
    assert "eng/a: it was altered" in org.run("bob", "get", "eng/a", tmp_path / "out", code=4).err
    assert snapshot(tmp_path / "out") == {"a": b"old"}


def test_get_never_writes_through_a_symlink(org, tmp_path):
    fs, outside, out = org.fs("bob"), tmp_path / "outside", tmp_path / "out"
    outside.mkdir(), out.mkdir()
    (outside / "file").write_text("mine")
    fs.symlink(str(outside), "eng/d/folder")
    fs.symlink(str(outside / "file"), "eng/d/file")
    org.run("alice", "get", "-r", "eng/d", out)
    fs.rm("eng/d", recursive=True)
    fs.pipe({"eng/d/folder/sub/evil": b"evil", "eng/d/file": b"evil"})
    assert "in the way" in org.run("alice", "get", "-r", "eng/d", out, code=1).err
    assert snapshot(outside) == {"file": b"mine"} and (out / "d/file").read_bytes() == b"evil"


def test_put_says_what_it_left_out(org, tmp_path, monkeypatch):
    (tmp_path / "src/closed").mkdir(parents=True, mode=0)
    monkeypatch.chdir(tmp_path / "src")
    Path("good").write_text("good")
    Path("unreadable").touch(mode=0)
    Path("link").symlink_to("nowhere")
    os.mkfifo("fifo")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    code, _, err = run_unprivileged(org, "put", "-r", tmp_path / "src", "eng")
    assert code == 1 and "Stored 1 file, 2 folders and 1 symlink; left out 4" in err
    for name in ("closed: Permission", "unreadable: Permission", "fifo: Is a", "socket: Is a"):
        assert name in err
    assert org.fs().find("eng") == ["eng/src/good", "eng/src/link"]
    Path("closed").chmod(0o700)


def test_a_read_only_store_can_be_read(org):
    org.fs().pipe_file("eng/a", b"a")
    subprocess.run(["chmod", "-R", "a-w", org.vault], check=True)
    assert run_unprivileged(org, "cat", "eng/a") == (0, "a", "")
    code, out, error = run_unprivileged(org, "rm", "eng/a")
    assert (code, out, error.count("\n")) == (1, "", 1)
    assert error.startswith(f"hackey: eng/a: The store refused access to {org.stored('eng')} (")
    assert error.endswith("if it is meant to change, run `chmod -R u+rwX` on the store\n")
    subprocess.run(["chmod", "-R", "u+w", org.vault], check=True)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_put_leaves_the_old_content(org, stop):
    org.fs().pipe_file("eng/a", b"old")
    process = start(org, "put", "-", "eng/a", stdin=subprocess.PIPE, stderr=subprocess.PIPE)
    process.stdin.write(bytes(5 << 20))
    process.send_signal(stop)
    assert process.communicate()[1] == b"" and process.returncode == 128 + stop
    assert org.fs().cat("eng/a") == b"old" and not os.listdir(f"{org.vault}/tmp")


def test_a_closed_pipe_is_quiet(org):
    org.fs().pipe_file("eng/a", bytes(5 << 20))
    for command in (["cat", "eng/a"], ["tree"]):
        process = start(org, *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 1


def test_names_are_printed_as_text(org):
    name = "\x1b[2J[red]x\u202e\n\udcff"
    org.fs().pipe_file(f"eng/{name}", b"")
    assert org.run("bob", "ls", "eng").out == "\\x1b[2J[red]x\\u202e\\n\\xff\n"
    assert "\x1b" not in org.run("bob", "cat", f"eng/{name}/x", code=1).err
    assert json.loads(org.run("bob", "ls", "eng", "--json").out)[0]["name"] == f"eng/{name}"


def test_tree_and_who(org):
    assert org.run("bob", "tree").out.splitlines()[:5] == [
        "board  [alice]",
        "├── eng *  [bob]",
        "│   └── audit *  [dave]",
        "└── finance  [carol]",
        "    └── audit *  (see above)",
    ]
    tree = json.loads(org.run("carol", "tree", "--json").out)
    assert [row["class"] for row in tree if row["can_open"]] == ["audit", "finance"]
    assert hackey("who", "eng", "--vault", org.vault).out == "alice  board\nbob    eng\n"


def test_a_progress_bar_appears_on_a_terminal(org):
    terminal, device = pty.openpty()
    process = start(org, "put", "-", "eng/a", stdin=subprocess.PIPE, stderr=device)
    os.close(device)
    for _ in range(2):
        process.stdin.write(bytes(2 << 20))
        time.sleep(0.6)
    process.stdin.close()
    shown = b""
    with suppress(OSError):
        while data := os.read(terminal, 4096):
            shown += data
    os.close(terminal)
    assert process.wait() == 0 and b"put" in shown and b"MB" in shown


def commands(command):
    children = getattr(command, "commands", {}).values()
    return [leaf for child in children for leaf in commands(child)] or [command]


def test_every_command_shows_an_example_and_can_start_alone():
    root = typer.main.get_command(cli.build_app())
    assert [command.name for command in commands(root) if "Example" not in command.help] == []
    for names in cli._COMMANDS.values():
        assert set(typer.main.get_command(cli.build_app(names[0])).commands) == set(names)


def test_shell_completion():
    env = {"_HACKEY_COMPLETE": "complete_bash", "COMP_WORDS": "hackey member re", "COMP_CWORD": "2"}
    assert hackey(env=env).out.split() == ["remove", "rekey"]


def parsed_both_ways(line):
    name, *words = line.split()
    app = cli.build_app(name)
    (function,) = (c.callback for c in app.registered_commands if c.callback.__name__ == name)
    command = typer.main.get_command(app).commands[name]
    return parse(function, words), lambda: command.make_context(name, words).params


@pytest.mark.parametrize(
    "line",
    [
        "cat a",
        "cat a b --as x",
        "cat --vault v a --key-file k --trust t",
        "cat a --as x --as -y",
        "put -r a b --sync c -p",
        "get a -",
        "cp --recursive a b",
        "sync a --delete b -y --json",
    ],
)
def test_the_shortcut_parses_as_typer_does(line):
    ours, theirs = parsed_both_ways(line)
    assert ours == {k: list(v) or None if type(v) is tuple else v for k, v in theirs().items()}


def test_the_shortcut_leaves_the_rest_to_typer():
    for line in (
        "cat", "cat -h", "cat a --as", "cat a --as=x", "cat -- -a", "put a", "put -rp a b",
        "sync a b c", "sync a b --exclude c",
    ):  # fmt: skip
        assert parsed_both_ways(line)[0] is None


@pytest.mark.parametrize("line", ["cat eng/a", "get eng/a -", "sync hackey://eng/a a"])
def test_a_plain_command_imports_nothing_that_it_does_not_need(org, line):
    org.fs().touch("eng/a")
    words = [str(org.home / word) if word == "a" else word for word in line.split()]
    command = [sys.executable, "-X", "importtime", *HACKEY[1:], *words]
    err = subprocess.run(command, env={**os.environ, **org.env()}, capture_output=True).stderr
    loaded = {line.split()[-1].decode() for line in err.splitlines()}
    assert "hackey_vault.vault" in loaded
    assert not loaded & {
        "fsspec",
        "keyring",
        "pydantic",
        "watchdog",
        "rich.console",
        "hackey_vault.paper",
        "hackey_mount",
    }
