"""Shell completion: what is offered, and what real shells make of it."""

import json
import os
import select
import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
import typer

from hackey_vault import cli, generate_identity
from hackey_vault.cli import completion
from hackey_vault.identity import identity_keyring

from ..support import hackey, require, snapshot
from ..support.inline import run

AWKWARD = ["a b.txt", 'it\'s "so"', "$(touch ran) `x` !! *", "café 日本", "k=v:w@x", "z\\y'"]
# Stands in for `hackey` on the path. Enter shows how the shell has read the completed line.
PROGRAM = """#!{python}
import json, os, sys
if "_HACKEY_COMPLETE" not in os.environ:
    sys.exit(print("RAN", json.dumps(sys.argv[1:]), "END"))
from hackey_vault.cli import completion, main
completion.PATIENCE = float(os.environ.get("PATIENCE", 60))
main()
"""


@pytest.fixture
def org(org, monkeypatch, tmp_path):
    org.fs().pipe({f"eng/{name}": b"" for name in ["plans/q3", "plans/q4", "odd\x1b[2J", *AWKWARD]})
    for name, value in {**org.env("bob"), "HACKEY_CONFIG_DIR": tmp_path / "config"}.items():
        monkeypatch.setenv(name, str(value))
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/hackey").write_text(PROGRAM.format(python=sys.executable))
    (tmp_path / "bin/hackey").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    monkeypatch.setattr(completion, "PATIENCE", 60)
    monkeypatch.setattr(identity_keyring, "may_prompt", True)  # so that it is put back
    monkeypatch.chdir(tmp_path)
    return org


@cache
def commands():
    return typer.main.get_command(cli.build_app())


def offered(line):
    source, request = completion.understand(commands(), line.split(" "))
    return completion.offers(source, request) if source else None


def test_each_kind_of_value(org):
    org.change().add_device("bob", "phone", key=org.key("phone")).commit()
    run(org, "bob", "vault", "add", "work", org.vault)
    run(org, "bob", "rm", "--trash", "eng/plans/q4")
    Path("export").touch()
    expected = {
        "ls ": ["audit/", "eng/"],
        "ls EN": ["eng/"],
        "ls -l eng/pl": ["eng/plans/"],
        "ls eng/cafe\u0301": ["eng/café 日本"],
        "ls eng/odd": [],
        "ls eng/.": [],
        "ls board/": [],
        "ls eng ": None,
        f"ls --key-file {org.key_file('alice')} b": ["board/"],
        f"ls --key-file={org.key_file('alice')} b": ["board/"],
        "ls --vault /nowhere ": [],
        "rm -- eng/x eng/plans/": ["eng/plans/q3"],
        "put ": None,
        "put export e": ["eng/"],
        "get e": ["eng/"],
        "get eng/x ": None,
        "get eng/x e": None,
        "get eng/x eng/p": ["eng/plans/"],
        "sync e": None,
        "sync . hackey://eng/p": ["hackey://eng/plans/"],
        "sync . hackey://eng::": ["hackey://eng::work"],
        "trash restore eng/p": ["eng/plans/q4"],
        "versions restore eng/x --to a": ["audit/"],
        "class remove eng --move-to a": ["audit/"],
        "class add new --under=f": ["finance"],
        "class add e": None,
        "class rename b": ["board"],
        "class link board f": ["finance"],
        "member invite kim eng a": ["audit"],
        "member remove ": ["alice", "bob", "carol", "dave"],
        "log b": ["board", "bob"],
        "log --files e": ["eng/"],
        "device remove bob p": ["phone"],
        "device remove bob x --keep p": ["phone"],
        "vault use ": ["work"],
        "serve --vault w": ["work"],
        "mount here --vault ": ["work"],
    }
    assert {line: offered(line) for line in expected} == expected
    assert completion.understand(commands(), ["ls", "--j"]) is None
    assert completion.understand(commands(), ["member", "re"]) is None


@cache
def script_for(shell):
    env = {"_TYPER_COMPLETE_TEST_DISABLE_SHELL_DETECTION": "1"}
    return hackey("--show-completion", shell, env=env).out


@contextmanager
def terminal(shell, **env):
    """Gives a function that types a line and Enter, and returns the words that the program got."""
    require(shutil.which(shell) and shutil.which("setsid"), f"needs {shell} and setsid")
    Path("script").write_text(script_for(shell))
    ours, theirs = os.openpty()
    process = subprocess.Popen(
        ["setsid", "--ctty", shell, "--norc" if shell == "bash" else "-f", "-i"],
        env={**os.environ, "TERM": "dumb", "LC_ALL": "C.UTF-8", "INPUTRC": os.devnull}
        | {"HISTFILE": os.devnull, **env},
        **dict.fromkeys(("stdin", "stdout", "stderr"), theirs),
    )

    def enter(keys):
        os.write(ours, f"{keys}\n".encode())
        shown = b""
        while b" END" not in shown:
            assert select.select([ours], [], [], 30)[0], shown
            shown += os.read(ours, 4096)
        assert not any(each in shown for each in (b"hackey: ", b"Traceback", b"assphrase")), shown
        return json.loads(shown.partition(b"RAN")[2].partition(b" END")[0])

    try:
        start = "autoload -Uz compinit; compinit -uD; " * (shell == "zsh")
        enter(f"{start}source ./script; hackey")
        yield enter
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)


@pytest.mark.parametrize("shell", ["bash", "zsh"])
def test_a_shell_reads_back_the_name_that_was_completed(org, shell):
    starts = ["eng/a\\ ", '"eng/i', "eng/\\$", "eng/caf", "eng/k=v:w@", "'eng/z"]
    with terminal(shell) as enter:
        for start, name in zip(starts, AWKWARD, strict=True):
            assert enter(f"hackey cat {start}\tnext") == ["cat", f"eng/{name}", "next"]
        assert enter("hackey cat e\tp\t\t3") == ["cat", "eng/plans/q3"]
        assert enter("hackey put bi\t")[1].rstrip("/") == "bin"
        assert enter("hackey who --js\t") == ["who", "--json"]
    assert not Path("ran").exists()


def test_bash_honours_earlier_options_and_remembers_nothing(org, tmp_path):
    shutil.copytree(org.vault, copy := tmp_path / "my: copy")
    before = snapshot(copy)
    with terminal("bash", HACKEY_STATE_DIR=str(tmp_path / "new"), HACKEY_VAULT="/none") as enter:
        options = f"--vault={shlex.quote(str(copy))} --key-file $PWD/alice.key"
        assert enter(f"hackey cat {options} boa\t")[-1] == "board/"
        assert enter(f"hackey sync {options} . hackey://eng/pl\t")[-1] == "hackey://eng/plans/"
        assert enter(f"hackey class add x {options} --under=fi\t")[-1] == "--under=finance"
        assert enter("hackey cat en\t") == ["cat", "en"]
    assert not (tmp_path / "new").exists() and snapshot(copy) == before


def test_bash_is_not_asked_for_a_passphrase(org, tmp_path):
    key = generate_identity(file=tmp_path / "locked.key", passphrase="secret")
    org.change().add_member("kim", "eng", key=key).commit()
    with terminal("bash", HACKEY_KEY_FILE=str(tmp_path / "locked.key")) as enter:
        assert enter("hackey cat en\tpl\t") == ["cat", "eng/pl"]


def test_fish(org):
    require(shutil.which("fish"), "needs fish")
    Path("script").write_text(script_for("fish"))
    program = "source script; complete -C 'hackey cat \"eng/a '; complete -C 'hackey put bi'"
    shown = subprocess.run(["fish", "--no-config", "-c", program], capture_output=True, text=True)
    assert (shown.stdout.splitlines(), shown.stderr) == (["eng/a b.txt", "bin/"], "")


def tab(*words, **env):
    asked = {"COMP_WORDS": "\n".join(["hackey", *words]), "COMP_CWORD": str(len(words))}
    env = {**os.environ, **asked, "_HACKEY_COMPLETE": "complete_bash", **env}
    result = subprocess.run(["hackey"], env=env, capture_output=True, text=True, timeout=30)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout.split()


def test_it_gives_up_on_a_store_that_never_answers(org):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        endpoint = f"http://127.0.0.1:{silent.getsockname()[1]}"
        assert tab("ls", "--vault", "s3://b/v", "", AWS_ENDPOINT_URL=endpoint, PATIENCE="1") == []


def test_a_keyring_is_read_only_while_it_is_unlocked(org, keyring_env):
    env = {**keyring_env, "HACKEY_KEY_FILE": ""}
    hackey("key", "import", "bob", org.key_file("bob"), env=env)
    assert tab("cat", "eng/plans/q", **env) == ["eng/plans/q3", "eng/plans/q4"]
    assert tab("ls", "--as", "", **env) == ["bob"]
    lock = "import secretstorage as s; s.Collection(s.dbus_init()).lock()"
    subprocess.run([sys.executable, "-c", lock], env={**os.environ, **env}, check=True)
    with open("calls", "w") as calls:
        monitor = subprocess.Popen(["dbus-monitor"], env={**os.environ, **env}, stdout=calls)
    try:
        while not Path("calls").read_text():
            assert monitor.poll() is None
            time.sleep(0.02)
        assert tab("cat", "eng/plans/q", **env) == []
    finally:
        monitor.terminate()
        monitor.wait()
    seen = Path("calls").read_text()
    assert '"Locked"' in seen and "member=Unlock" not in seen
