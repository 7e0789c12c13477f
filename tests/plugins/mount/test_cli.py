"""hackey mount and hackey unmount, as commands."""

import errno
import mmap
import os
import pty
import re
import signal
import stat
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from hackey_mount import needs
from hackey_vault import VaultError, generate_identity
from hackey_vault.cli import build_app

from ...support import HACKEY, hackey, require, snapshot
from ...support.mount import Mount, eventually, is_mounted, refused, require_fuse


@pytest.fixture
def point(tmp_path):
    require_fuse()
    path = tmp_path / "a, folder"
    yield path
    if is_mounted(path):
        subprocess.run(["fusermount3", "-uz", path], check=True)


def test_a_background_mount_from_start_to_end(org, point):
    org.fs().pipe({"eng/a": b"content", "eng/bad\x1b[2J": b"secret words"})
    org.stored("eng/bad\x1b[2J").write_bytes(b"damage")
    started = org.run("bob", "mount", point.name, cwd=point.parent)
    assert (point / "eng/a").read_bytes() == b"content"
    assert "already mounted" in org.run("bob", "mount", point, code=1).err

    with refused(errno.EIO):
        (point / "eng/bad\x1b[2J").read_bytes()
    log = Path(started.err.strip().partition("Log: ")[2])
    assert "eng/bad\\x1b[2J" in log.read_text() and stat.S_IMODE(log.stat().st_mode) == 0o600
    process = re.search(r"process (\d+)", log.read_text())[1]

    with open(point / "eng/a", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        assert f"kill {process}" in hackey("unmount", point, code=1).err
        mapping[:] = b"changed"
    hackey("unmount", point)
    assert log.read_text().splitlines()[-1].endswith(f"unmounted {point}")
    assert not is_mounted(point) and org.fs().cat_file("eng/a") == b"changed"
    assert "no vault is mounted" in hackey("unmount", point, code=1).err


def test_the_passphrase_is_asked_for_before_going_into_the_background(org, point, tmp_path):
    key = generate_identity(file=tmp_path / "locked.key", passphrase="open sesame")
    org.change().add_member("erin", "audit", key=key).commit()
    terminal, other_end = pty.openpty()
    command = [*HACKEY, "mount", point, "--vault", org.vault, "--key-file", tmp_path / "locked.key"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), other_end)
    with subprocess.Popen(command, start_new_session=True, **streams) as process:
        os.close(other_end)
        shown = b""
        while b"Passphrase" not in shown:
            shown += os.read(terminal, 1000)
        os.write(terminal, b"open sesame\n")
    os.close(terminal)
    assert process.returncode == 0 and os.listdir(point) == ["audit"]
    hackey("unmount", point)


def test_read_only(org):
    org.fs().pipe_file("eng/a", b"content")
    before = snapshot(org.vault)
    with Mount(org, "bob", "--read-only") as mount:
        file = mount.path / "eng/a"
        assert file.read_bytes() == b"content"
        for call in (file.unlink, file.touch, file.with_name("b").mkdir, lambda: file.chmod(0)):
            with refused(errno.EROFS):
                call()
        assert mount.stop(signal.SIGINT) == 0
        eventually(lambda: not is_mounted(mount.path))
    assert snapshot(org.vault) == before


def test_only_the_mounting_user_can_enter_and_mode_bits_hold(org):
    require(os.geteuid() == 0, "needs to act as another user")
    with Mount(org) as mount:
        (mount.path / "eng/a").write_bytes(b"content")
        os.chmod(mount.path / "eng", 0o777)
        folder = os.open(mount.path / "eng", os.O_RDONLY)  # past every folder above it
        command = ["/bin/cat", f"/proc/self/fd/{folder}/a"]
        owner, other = (
            subprocess.run(command, pass_fds=[folder], user=user, capture_output=True, cwd="/")
            for user in (0, 65534)
        )
        os.close(folder)
        assert owner.stdout == b"content"
        assert other.returncode and not other.stdout

        # Root is held to the mode bits too, once it gives up the right to ignore them.
        os.chmod(mount.path / "eng/a", 0o400)
        ordinary = ["setpriv", "--bounding-set=-dac_override", "sh", "-c", "cat a; echo >> a"]
        result = subprocess.run(ordinary, cwd=mount.path / "eng", capture_output=True)
        assert result.returncode and result.stdout == mount.fs.cat_file("eng/a") == b"content"


def test_bad_mount_points_and_vaults(org, point, tmp_path):
    for path, words in [
        (org.key_file("bob"), "not an empty folder"),
        (org.vault + "/manifests/..", "inside the vault's store"),
        (tmp_path, "not an empty folder"),
    ]:
        assert words in org.run("bob", "mount", path, code=2).err
    assert "TMPDIR" in org.run("bob", "mount", point, env={"TMPDIR": str(point)}, code=2).err
    assert "no vault" in org.run("bob", "mount", point, "--vault", tmp_path / "none", code=1).err
    org.manifests()[-1].unlink()
    assert "rolled back" in org.run("bob", "mount", point, code=4).err
    assert not point.exists()


def test_a_missing_or_refusing_fusermount_is_named(org, point, tmp_path):
    missing = org.run("bob", "mount", point, env={"PATH": ""}, code=1).err
    (tmp_path / "fusermount3").write_text("#!/bin/sh\necho not today >&2; exit 1\n")
    (tmp_path / "fusermount3").chmod(0o755)
    refusing = org.run("bob", "mount", point, env={"PATH": str(tmp_path)}, code=1).err
    assert "apt install fuse3" in missing and "not today" in refusing
    assert "`hackey serve`" in missing and "`hackey serve`" in refusing


@pytest.mark.parametrize("command", ["mount", "unmount"])
def test_other_systems_are_told_of_serve(org, monkeypatch, command):
    app = build_app()
    for name, value in org.env("bob").items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(needs, "sys", SimpleNamespace(platform="darwin"))
    with pytest.raises(VaultError, match=r"needs Linux.*`hackey serve`"):
        app([command, "folder"], standalone_mode=False)
