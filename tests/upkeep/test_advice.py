"""What a command advises about a backup from before a `retire` works when it is followed."""

import json
import re
import shutil
from pathlib import Path

import pytest

from ..support.inline import run


@pytest.fixture
def backup(org, tmp_path):
    """It holds a file, a version, notes and a checkpoint, all under keys that are now retired."""
    run(org, "root", "versions", "keep", "30d", "eng", "--yes")
    fs = org.fs("bob")
    fs.pipe_file("eng/draft", b"first")
    fs.pipe_file("eng/draft", b"second")
    fs.mv("eng/draft", "eng/plan")
    run(org, "root", "check", "eng", "--record", "--yes")
    copy = shutil.copytree(org.vault, tmp_path / "backup")
    run(org, "root", "member", "remove", "bob", "--retire", "--yes")
    return copy


@pytest.mark.parametrize("command", ["reencrypt", "retire --yes", "check"])
def test_the_advice_after_a_restore_leaves_nothing_open_to_removed_keys(org, backup, command):
    def advice():
        result = run(org, "root", *command.split(), "eng", code=None)
        return result.out + result.err

    shutil.rmtree(org.vault)
    shutil.copytree(backup, org.vault)
    assert "hackey adopt" not in run(org, "root", "recover", "--yes").err
    assert "hackey adopt" in advice()
    run(org, "root", "adopt", "eng", "--yes")
    assert "hackey check" in run(org, "root", "adopt", "eng").err
    assert "hackey check" in run(org, "root", "status").err
    assert run(org, "root", "versions", "list", "eng").err.count("does not open") == 1

    told = advice()
    purges = re.findall("`hackey (versions purge .*?)`", told)
    assert "hackey adopt" not in told and len(purges) >= 3
    for purge in purges:
        run(org, "root", *purge.split(), "--yes")
    assert not list(Path(org.vault).glob("checkpoints/*/*"))
    assert "versions purge" not in advice()
    assert re.search("--repair`? removes it", advice())  # a version whose note is gone
    run(org, "root", "check", "eng", "--repair", code=None)
    assert "--repair" not in advice()
    for stored in filter(Path.is_file, backup.glob("versions/**/*")):
        assert not Path(org.vault, stored.relative_to(backup)).exists()
    (status,) = json.loads(run(org, "root", "status", "eng", "--json").out)["classes"]
    assert (status["retired"], status["unverified"], status["exposed"]) == (0, 0, 0)
    assert org.fs("alice").cat_file("eng/plan") == b"second"


@pytest.mark.parametrize("command", ["cat", "get", "salvage", "check", "adopt"])
def test_the_advice_in_a_read_only_copy_saves_the_file(org, backup, tmp_path, command):
    saved = tmp_path / "saved"
    arguments = {"cat": ["eng/plan"], "check": ["eng"], "adopt": ["eng/plan"]}.get(
        command, ["eng/plan", saved]
    )
    result = run(org, "root", command, *arguments, "--vault", backup, code=None)
    told = result.out + result.err
    assert result.code and "hackey adopt" not in told
    advised = re.search("`hackey (salvage .*?)`", told)[1].split()
    run(org, "root", *advised, "eng/plan", saved, "--vault", backup)
    assert saved.read_bytes() == b"second"
