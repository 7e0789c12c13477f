"""The systemd unit and the fstab lines in examples/, run as systemd and `mount` run them."""

import errno
import fcntl
import os
import pty
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from hackey_mount.fstab import read_options
from hackey_vault import UsageError, generate_identity

from ...support import ROOT, require
from ...support.mount import is_mounted, refused, require_fuse, shell
from .test_users import require_namespace

PROGRAMS = Path(sys.executable).parent
HELPER = PROGRAMS / "mount.fuse.hackey"
UNIT = (ROOT / "examples/hackey-mount.service").read_text()
LINES = [
    line.split()
    for line in (ROOT / "examples/fstab").read_text().splitlines()
    if line and not line.startswith("#")
]


@pytest.fixture
def point(tmp_path):
    require_fuse()
    (path := tmp_path / "home/vault").mkdir(parents=True)
    yield path
    if is_mounted(path):
        subprocess.run(["fusermount3", "-uz", path], check=True)
    for claim in tmp_path.glob("state/mounts/*.pid"):
        with claim.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH)  # until the mount's process has gone


def unit_for(home):
    (home / ".local").mkdir()
    (home / ".local/bin").symlink_to(PROGRAMS)
    return UNIT.replace("%h", str(home))


def test_the_unit_says_when_it_is_ready_stops_cleanly_and_survives_a_crash(org, point):
    lines = unit_for(point.parent).splitlines()
    unit = dict(line.split("=", 1) for line in lines if "=" in line and line[0] != "#")
    assert unit["Type"] == "notify"
    address, started = f"hackey-test-{os.urandom(8).hex()}", []

    def start():
        env = {**os.environ, **org.env("bob"), "NOTIFY_SOCKET": f"@{address}"}
        started.append(subprocess.Popen(shlex.split(unit["ExecStart"]), env=env))
        assert manager.recv(100) == b"READY=1" and is_mounted(point)
        return started[-1]

    def after_stopping():
        subprocess.run(shlex.split(unit["ExecStopPost"].removeprefix("-")))

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{address}")
        manager.settimeout(60)
        try:
            process = start()
            after_stopping()
            assert is_mounted(point)
            process.kill()
            process.wait()
            after_stopping()

            process = start()
            descriptor = os.open(point / "eng/unsaved", os.O_WRONLY | os.O_CREAT)
            os.write(descriptor, b"written")
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0 and not is_mounted(point)
            with refused(errno.ENOTCONN):
                os.close(descriptor)
        finally:
            for process in started:
                process.kill()
    assert org.fs().cat_file("eng/unsaved") == b"written"


def test_systemd_accepts_the_unit(tmp_path):
    require(shutil.which("systemd-analyze"), "needs systemd-analyze")
    (unit := tmp_path / "hackey-mount.service").write_text(unit_for(tmp_path))
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)}
    command = ["systemd-analyze", "--user", "--man=no", "--generators=no", "verify", unit]
    result = subprocess.run(command, env=env, capture_output=True, text=True)
    assert result.returncode == 0 and unit.name not in result.stderr, result.stderr


@pytest.fixture
def fstab(org, point, tmp_path):
    """Writes a table of one line, in which `{helper}` and `{vault}` are filled in."""
    require(os.geteuid() == 0, "needs root, to run mount")
    require(HELPER.exists(), "needs the package to be installed again")
    org.fs().pipe_file("eng/reports/q3", b"figures\n")

    def write(source, kind, options):
        source = source.format(helper=HELPER, vault=org.vault).replace(" ", "\\040")
        options = options.replace("/etc/hackey/server.key", org.key_file("bob"))
        line = f"{source} {point} {kind} {options},state_dir={tmp_path}/state 0 0\n"
        (tmp_path / "fstab").write_text(line)
        return tmp_path / "fstab"

    return write


def mount(table, *arguments, **options):
    """With no HOME, nor any other variable."""
    command = [shutil.which("mount"), "--fstab", table, *arguments]
    return subprocess.run(command, env={}, capture_output=True, text=True, timeout=60, **options)


def test_the_file_servers_line_works_with_the_helper_in_sbin(org, point, fstab, tmp_path):
    require_namespace()
    _, _, kind, options, _, _ = LINES[0]
    table = fstab("{vault}", kind, options)
    (tmp_path / "sbin").mkdir()
    (tmp_path / "sbin" / HELPER.name).symlink_to(HELPER)
    # Only this script sees that folder as /sbin, and it mounts the vault for itself alone.
    script = f"""
        mount --bind sbin /sbin
        env -i mount --fstab {table} --all
        trap 'umount {point}' EXIT
        env -i mount --fstab {table} --all
        findmnt --noheadings --raw --output SOURCE,FSTYPE {point}
        stat -c '%G %a' {point}/q3
        cp {point}/q3 {point}/q4
    """
    out = shell(f"unshare --mount sh -ec {shlex.quote(script)}", tmp_path)
    assert out.splitlines() == [f"{org.vault} fuse.hackey", "staff 660"]
    assert org.fs().cat_file("eng/reports/q4") == b"figures\n"


def test_a_line_that_names_the_helper_needs_nothing_in_sbin(org, point, fstab):
    org.vault = shutil.move(org.vault, org.home / "a vault, moved")
    table = fstab("{helper}#{vault}", "fuse", f"{LINES[1][3]},noauto,user,x-systemd.automount")
    for _ in range(2):
        result = mount(table, point)
        assert result.returncode == 0, result.stderr
    assert (point / "eng/reports/q3").read_bytes() == b"figures\n"
    flags = os.ST_RDONLY | os.ST_NOEXEC | os.ST_NOSUID | os.ST_NODEV
    assert os.statvfs(point).f_flag & flags == flags
    subprocess.run(["umount", point], check=True)
    assert not is_mounted(point)


def test_mount_fails_and_never_prompts_or_takes_a_secret(point, fstab, tmp_path):
    generate_identity(file=tmp_path / "locked.key", passphrase="open sesame")
    terminal, other_end = pty.openpty()
    for source, options, words in (
        ("{vault}", f"key_file={tmp_path}/locked.key", "no terminal to ask on"),
        ("{vault}", "passphrase=sesame", "unknown mount option passphrase"),
        ("sftp://bob:sesame@127.0.0.1:1/vault", "defaults", "must hold no password"),
    ):
        result = mount(fstab("{helper}#" + source, "fuse", options), point, stdin=other_end)
        assert result.returncode and words in result.stderr and "sesame" not in result.stderr
        assert not is_mounted(point)
    os.close(terminal)
    os.close(other_end)


def test_a_secret_key_among_the_options_is_not_echoed(org):
    secret = Path(org.key_file("bob")).read_text().split()[-1]
    for name in ("", "key_file=", "folder=", "uid=", "unknown="):
        with pytest.raises(UsageError, match="secret key") as caught:
            read_options(name + secret, sloppy=True)
        assert secret not in str(caught.value)


def test_reading_the_options():
    for line in LINES:
        assert "key_file" in read_options(line[3], sloppy=False)
    given = read_options('ro,noexec,rw,exec,user=bob,,folder="eng/a,b=c",odd', sloppy=True)
    assert given == {"rw": "", "exec": "", "folder": "eng/a,b=c"}
    for wrong in ("folder=", "folder", "allow_other=no", "ro=0", "remount", "r0", 'folder="eng'):
        with pytest.raises(UsageError):
            read_options(wrong, sloppy=False)
