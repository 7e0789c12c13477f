"""`--allow-other`: the kernel lets other Unix users do what the owners and modes shown allow."""

import errno
import io
import os
import stat
import sys
from contextlib import redirect_stderr, suppress
from pathlib import Path

import pytest

from hackey_vault.cli import main

from ...support import hackey
from ...support.mount import Mount, eventually, is_mounted, refused, require_fuse, shell
from ...support.signing import make_signed
from ...support.users import TEAM, machine  # noqa: F401
from .test_users import furnish, require_namespace


@pytest.fixture
def org(machine):  # noqa: F811
    org = machine.org()
    org.fs().pipe({"eng/open": b"open", "eng/private": b"private", "eng/d/inner": b""})
    org.fs().chmod("eng/private", 0o600)
    return org


def shown(path):
    status = os.lstat(path)
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


def test_the_stored_modes_decide_what_others_may_do(machine, org):  # noqa: F811
    other = machine.user(61001)
    with Mount(org, "bob", "--allow-other") as mount:
        eng = mount.path / "eng"
        assert "every user of this machine can read" in mount.log
        assert (eng / "private").read_bytes() == b"private"  # so the kernel has it cached
        assert sorted(other.call(os.listdir, mount.path)) == ["audit", "eng"]
        assert other.call(Path.read_bytes, eng / "open") == b"open"
        for code, *call in (
            (errno.EACCES, Path.read_bytes, eng / "private"),
            (errno.EACCES, Path.write_bytes, eng / "open", b""),
            (errno.EACCES, Path.write_bytes, eng / "new", b""),
            (errno.EACCES, os.truncate, eng / "open", 0),
            (errno.EACCES, os.unlink, eng / "open"),
            (errno.EACCES, os.rename, eng / "private", eng / "mine"),
            (errno.EPERM, os.chmod, eng / "private", 0o644),
            (errno.EPERM, os.chown, eng / "private", 61001, -1),
        ):
            with refused(code):
                other.call(*call)
        (eng / "d").chmod(0o700)
        with refused(errno.EACCES):
            other.call(os.stat, eng / "d/inner")
    assert org.fs().cat_file("eng/open") == b"open"


def test_one_group_shares_a_folder_and_strangers_stay_out(machine, org):  # noqa: F811
    first, second = machine.user(61001, umask=0o077), machine.user(61002)
    stranger = machine.user(61003, groups=())
    flags = "--allow-other", "--uid", "61009", "--gid", str(TEAM), "--umask", "007"
    with Mount(org, "bob", "--folder", "eng", *flags) as mount:
        first.call(shell, "mkdir ours; echo 1 >ours/f; echo 2 >>ours/f", mount.path)
        assert second.call(shell, "echo 3 >>ours/f; mv ours/f g; cat g", mount.path) == "1\n2\n3\n"
        assert shown(mount.path / "g") == (61009, TEAM, 0o660)
        assert shown(mount.path / "ours") == shown(mount.path) == (61009, TEAM, 0o770)
        for call in ((os.listdir, mount.path), (Path.read_bytes, mount.path / "open")):
            with refused(errno.EACCES):
                stranger.call(*call)
    assert org.fs().lstat("eng/g").mode == 0o600  # the umask changes only what is shown


def test_a_class_that_the_key_only_reads_is_shown_as_read_only(machine, org):  # noqa: F811
    make_signed(org).change().add_member("kim", "finance").commit()
    other = machine.user(61001)
    with Mount(org, "kim", "--allow-other", "--gid", str(TEAM), "--umask", "007") as mount:
        modes = [shown(mount.path / name)[2] for name in ("", "eng", "eng/open", "finance")]
        assert modes == [0o550, 0o550, 0o440, 0o770]
        assert not other.call(os.access, mount.path / "eng/open", os.W_OK)
        org.change().add_member("kim", "board").commit()
        eventually(lambda: shown(mount.path / "eng/open")[2] == 0o660)
        other.call(Path.write_bytes, mount.path / "eng/open", b"changed")
    assert org.fs().cat_file("eng/open") == b"changed"


def test_an_ordinary_user_needs_a_line_in_fuse_conf(machine):  # noqa: F811
    require_fuse()
    require_namespace()
    server, other = machine.user(61001), machine.user(61002)
    org, point = machine.org(bob=server), server.home / "share"
    command = ["mount", str(point), "--allow-other", "--gid", str(TEAM), "--umask", "007"]
    server.home.chmod(0o755)

    def serve():
        os.environ.update(org.env("bob"))
        sys.argv = ["hackey", *command, "--foreground"]
        with suppress(SystemExit), redirect_stderr(io.StringIO()) as said:
            main()
        return said.getvalue()

    def work():
        furnish(own := machine.path / "own", [server, other])
        shell(": >fuse.conf; chmod 644 fuse.conf; mount --bind fuse.conf /etc/fuse.conf", own)
        refusal = server.call(serve)
        assert "/etc/fuse.conf has the line user_allow_other; have root add" in refusal
        (own / "fuse.conf").write_text("user_allow_other\n")
        wait = server.start(serve)
        try:
            eventually(lambda: is_mounted(point))
            other.call(shell, "echo 1 >eng/f; echo 2 >>eng/f", point)
        finally:
            shell(f"umount -l '{point}'", "/")
            wait()

    machine.user(0).call(work)
    assert org.fs().cat_file("eng/f") == b"1\n2\n"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--umask 007", "add --allow-other"),
        ("--allow-other --umask 9", "no umask"),
        ("--allow-other --uid 4294967295", "no user"),
        ("--allow-other --gid no-such-group", "no group"),
    ],
)
def test_wrong_flags_are_refused(tmp_path, flags, words):
    require_fuse()
    assert words in hackey("mount", tmp_path / "m", "--vault", tmp_path, *flags.split(), code=2).err
