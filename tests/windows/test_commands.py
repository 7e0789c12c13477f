"""The main job of the commands, from a new vault to a removal."""

import ctypes
import json
import os
import subprocess
import time
from pathlib import Path

import pytest

from hackey_vault.transfer import helpers

from .machine import (
    NOT_TEXT,
    UNICODE,
    files_in,
    hackey,
    press_ctrl_c,
    random_bytes,
    running,
    wait_until,
    write_files,
)


def test_from_a_new_vault_to_a_removal(home, monkeypatch):
    for name in ("admin", "alice", "bob"):
        public_key = hackey("keygen", name, "--file", f"{name}.key").stdout
        Path(f"{name}.pub").write_bytes(public_key)
    # As the redirection of Windows PowerShell writes it.
    Path("bob.pub").write_text(Path("bob.pub").read_text(), "utf-16")
    monkeypatch.setenv("HACKEY_VAULT", ".\\vault")
    monkeypatch.setenv("HACKEY_KEY_FILE", "admin.key")
    alice, bob = ("--key-file", "alice.key"), ("--key-file", "bob.key")
    hackey("init")
    hackey("class", "add", "board")
    hackey("class", "add", "eng", "--under", "board")
    hackey("member", "add", "alice", "board", "--key", "alice.pub")
    hackey("member", "add", "bob", "eng", "--key", "bob.pub")

    hackey("put", "-", "eng/plan", *bob, input=NOT_TEXT)
    assert hackey("cat", "eng/plan", *alice).stdout == NOT_TEXT
    hackey("ls", "board", *bob, code=3)

    hackey("member", "remove", "bob", "--yes")
    hackey("cat", "eng/plan", *bob, code=3)
    stored = Path("vault", hackey("locate", "eng/plan").out.strip())
    before = stored.read_bytes()
    hackey("retire", "--yes")
    assert hackey("get", "eng/plan", "-", *alice).stdout == NOT_TEXT
    hackey("check")
    stored.write_bytes(before)
    assert "retired" in hackey("check", code=4).out


def test_a_large_file_goes_in_and_out_whole(org):
    large = random_bytes(70) + bytes(3 << 20)  # `get` leaves a hole for the zeros
    Path("large").write_bytes(large)
    for _ in ("new", "replacing"):
        hackey("put", "large", "eng/large")
        hackey("get", "eng/large", "copy")
        assert Path("copy").read_bytes() == large
    hackey("put", "-", "eng/piped", input=large)
    hackey("cp", "eng/piped", "audit/copied")
    assert hackey("cat", "audit/copied").stdout == large

    with org.stored("eng/large").open("r+b") as stored:
        stored.seek(50 << 20)
        stored.write(b"damage")
    os.mkdir("out")
    hackey("get", "eng/large", "out", code=4)
    assert os.listdir("out") == []


def test_a_tree_goes_in_and_out_whole(org):
    files = {f"d{number % 9}/{number}": b"%d" % number for number in range(200)}
    files |= {f"{UNICODE}/{UNICODE}.txt": NOT_TEXT, "empty": b"", "large": random_bytes(9)}
    write_files("tree", files)
    hackey("put", "-r", ".\\tree\\", "eng")
    hackey("get", "-r", "eng/tree", "out\\copy")
    assert files_in("out/copy") == files


def test_a_helper_process_can_put_and_get_a_tree(org, monkeypatch):
    """The caller redoes whatever a helper fails at, so only the answers show that it worked."""
    answers, feed = [], helpers._Helper.feed

    def leave_it_all_to_the_helper(helper, batches, finished):
        feed(helper, batches, finished)
        helper._thread.join()
        answers.extend(answer for _, answer in finished)

    monkeypatch.setattr(helpers._Helper, "feed", leave_it_all_to_the_helper)
    monkeypatch.setattr(helpers, "_helpers_for", lambda *_: 1)
    files = {"a": NOT_TEXT, UNICODE: b"b", "large": random_bytes(9)}
    write_files("tree", files)
    fs = org.fs("bob")
    for copy, source, target in ((fs.put, "tree", "eng/tree"), (fs.get, "eng/tree", "copy")):
        answers.clear()
        copy(source, target, recursive=True)
        assert len(answers) >= len(files) and None not in answers
    assert files_in("copy") == files


def test_put_expands_a_pattern_since_no_shell_does(org):
    write_files("in [1]", dict.fromkeys(("a.txt", "B.TXT", ".c.txt", "d.csv"), b"x"))
    hackey("put", "in [1]\\*.txt", "eng/texts/")
    assert hackey("ls", "eng/texts").out.split() == [".c.txt", "B.TXT", "a.txt"]
    assert "*.pdf" in hackey("put", "*.pdf", "eng/", code=1).err


def test_reserved_names_stay_in_the_vault_and_can_be_fetched_under_others(org):
    for name in ("CON", "nul.txt", "a:b", "dot.", "fine"):
        org.fs().pipe(f"eng/t/{name}", name.encode())
    said = hackey("get", "-r", "eng/t", "out", code=1).err
    assert said.count("Windows cannot hold") == 4 and files_in("out") == {"fine": b"fine"}
    hackey("get", "eng/t/CON", "con-notes")
    assert Path("con-notes").read_bytes() == b"CON"
    hackey("get", "eng/t/fine", "NUL")


def test_piped_output_keeps_every_name(org):
    org.fs().pipe(f"eng/{UNICODE}", b"x")
    assert hackey("ls", "eng").out == f"{UNICODE}\n"
    assert f"eng/{UNICODE}" in str(json.loads(hackey("ls", "eng", "--json").stdout))
    assert f"{UNICODE}!" in hackey("cat", f"eng/{UNICODE}!", code=1).err
    assert "audit" in hackey("tree").out


@pytest.mark.parametrize("command", ["cat eng/large", "get eng/large -", "ls eng"])
def test_a_reader_that_leaves_early_causes_no_complaint(org, command):
    org.fs().pipe("eng/large", random_bytes(2))
    with running(*command.split()) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 1)


def test_nul_is_not_taken_for_a_terminal(org):
    """A scheduled task's stdin may be NUL, of which `isatty` says yes."""
    removal = ("member", "remove", "bob", "--key-file", org.key_file("root"))
    assert "[y/N]" not in hackey(*removal, stdin=subprocess.DEVNULL).err
    keygen = ("keygen", "new", "--file", "new.key", "--passphrase")
    assert "HACKEY_PASSPHRASE" in hackey(*keygen, stdin=subprocess.DEVNULL, code=2, timeout=20).err


def test_ctrl_c_leaves_no_part_of_an_upload(org):
    with running("put", "-", "eng/cut") as process:
        process.stdin.write(random_bytes(20))
        wait_until(lambda: os.listdir("vault/tmp"))
        press_ctrl_c(process)
        time.sleep(1)  # Windows delivers it by a new thread
        process.stdin.close()  # as the program before it in a pipeline would, which stops too
        assert process.wait(30) == 130
    assert org.fs().ls("eng") == [] == os.listdir("vault/tmp")


def test_versions_and_the_trash_bring_files_back(org):
    hackey("versions", "keep", "30d", "--key-file", org.key_file("root"))
    for content in (b"first", b"second"):
        hackey("put", "-", "eng/d/notes", input=content)
    oldest = json.loads(hackey("versions", "list", "eng/d/notes", "--json").out)[-1]
    hackey("versions", "restore", "eng/d/notes", "--id", oldest["id"])
    hackey("mv", "eng/d", "eng/e")
    hackey("rm", "--trash", "eng/e/notes")
    hackey("trash", "restore", "eng/e/notes")
    assert org.fs().cat("eng/e/notes") == b"first"
    hackey("check", "--record", "--key-file", org.key_file("root"))
    org.stored("eng/e/notes").unlink()
    assert "missing" in hackey("check", code=4).out


def test_a_large_file_is_edited_and_appended_to(org):
    expected = bytearray(random_bytes(9))
    fs = org.fs("bob")
    fs.pipe("eng/db", bytes(expected))
    with fs.open("eng/db", "r+b") as file:
        for offset in (5 << 20, 100):
            file.seek(offset)
            file.write(NOT_TEXT)
            expected[offset : offset + len(NOT_TEXT)] = NOT_TEXT
            file.flush()
        file.seek(0)
        assert file.read() == expected
    with fs.open("eng/db", "ab") as file:
        file.write(b"end")
    assert hackey("cat", "eng/db").stdout == expected + b"end"
    assert fs.check() == []


def test_someone_joins_by_invitation_and_names_the_vault(org, monkeypatch):
    root = ("--key-file", org.key_file("root"), "--vault", org.vault)
    org.fs().pipe("eng/a", b"welcome")
    for name in org.env():
        monkeypatch.delenv(name)
    code = hackey("member", "invite", "erin", "eng", *root).stdout
    hackey("join", "--key-file", "erin.key", input=code)
    hackey("member", "admit", *root)
    assert hackey("cat", "eng/a").stdout == b"welcome"


def test_the_other_commands_run(org, monkeypatch):
    monkeypatch.setenv("HACKEY_KEY_FILE", org.key_file("root"))
    org.fs().pipe(f"eng/{UNICODE}", b"x")
    Path("policy.toml").write_bytes(hackey("export").stdout)
    for command in ("apply policy.toml", "status", "log", "du", "doctor", "report review.html"):
        hackey(*command.split())
    assert "alice" in Path("review.html").read_text("utf-8")


@pytest.mark.skipif(
    not hasattr(ctypes.windll.ntdll, "wine_get_version"), reason="it would use your own keyring"
)
def test_an_identity_lives_in_the_credential_manager(home, monkeypatch):
    monkeypatch.delenv("PYTHON_KEYRING_BACKEND")
    names = [f"{name}-{os.urandom(4).hex()}" for name in ("ann", "ben")]
    public_keys = [hackey("keygen", name).out for name in names]
    assert hackey("key", "show", "--as", names[0]).out == public_keys[0]
    hackey("key", "delete", names[0], "--yes")
    listed = hackey("key", "list").out
    assert names[0] not in listed and names[1] in listed
    hackey("init", "--vault", "vault", "--as", names[1])
    hackey("key", "delete", names[1], "--yes")
