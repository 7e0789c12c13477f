"""Two Unix users, neither of them root, each with a mount of one vault on a shared disk."""

import ctypes
import errno
import os
import stat
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hackey_vault.cli import main

from ...support import require
from ...support.mount import eventually, is_mounted, refused, require_fuse, shell
from ...support.patches import is_patched
from ...support.users import TEAM, machine  # noqa: F401

_NEW_MOUNT_NAMESPACE = 0x20000


def require_namespace():
    allowed = subprocess.run(["unshare", "--mount", "true"], capture_output=True)
    require(allowed.returncode == 0, "needs a mount namespace")


def furnish(folder, users):
    """For this process and its children alone: a desktop's /dev/fuse, and names for the users."""
    assert ctypes.CDLL(None).unshare(_NEW_MOUNT_NAMESPACE) == 0
    folder.mkdir()
    shell(f"mount --make-rprivate /; mount -t tmpfs tmpfs '{folder}'", "/")
    os.mknod(folder / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
    lines = [f"u{user.uid}:x:{user.uid}:{user.uid}::{user.home}:/bin/sh\n" for user in users]
    (folder / "passwd").write_text("".join(lines))
    shell("chmod 666 fuse; mount --bind fuse /dev/fuse; mount --bind passwd /etc/passwd", folder)


@contextmanager
def mounted(user, org, person):
    point, env = user.home / "vault", org.env(person)

    def serve():
        os.environ.update(env)
        sys.argv = ["hackey", "mount", str(point), "--foreground"]
        with suppress(SystemExit):
            main()

    wait = user.start(serve)
    try:
        eventually(lambda: is_mounted(point))
        yield lambda script: user.call(shell, f"cd vault/eng; {script}", user.home)
        user.run(org, person, "unmount", point)
    finally:
        if is_mounted(point):
            subprocess.run(["umount", "-l", point], check=True)
        wait()


def test_colleagues_change_each_others_files(machine):  # noqa: F811
    require_fuse()
    require_namespace()
    users = {"alice": machine.user(61001, umask=0o077), "bob": machine.user(61002)}
    org = machine.org(**users)

    def work():
        furnish(machine.path / "own", users.values())
        with ExitStack() as stack:
            alice, bob = (stack.enter_context(mounted(users[name], org, name)) for name in users)
            alice("mkdir d; echo 1 >d/f; echo x >d/gone; touch -d @1000 d/f; seq 300000 >d/big")
            assert bob("mv d/f d/g; mv d e; rm e/gone; stat -c '%Y %u' e/g") == "1000 61002\n"
            bob("echo 2 >>e/g; chmod 640 e/big; touch -d @2000 e/big; mkdir e/sub; ln -s g e/link")
            assert alice("echo 3 >>e/link; echo new >e/sub/new; cat e/g") == "1\n2\n3\n"
            assert alice("stat -c '%Y %a' e/big; tail -n1 e/big") == "2000 640\n300000\n"
            alice("seq 900000 >log; echo first >>log")
            appends = "for n in $(seq 20); do echo {} $n >>log; done"
            alice(f"({appends.format('a')}; touch ../../done) >/dev/null 2>&1 &")
            bob(appends.format("b"))
            eventually((users["alice"].home / "done").exists)
            with refused(errno.EACCES):
                users["bob"].call(os.listdir, users["alice"].home / "vault")

    machine.user(0).call(work)
    assert org.fs().cat(["eng/e/g", "eng/e/sub/new"]) == {
        "eng/e/g": b"1\n2\n3\n",
        "eng/e/sub/new": b"new\n",
    }
    lines = org.fs().cat_file("eng/log").decode().partition("900000\nfirst\n")[2].splitlines()
    for name in "ab":
        assert [int(line[2:]) for line in lines if line[0] == name] == list(range(1, 21))
    stored = [path.stat() for path in Path(org.vault, "classes").rglob("*")]
    assert {status.st_uid for status in stored} == {61001, 61002}
    assert {(status.st_gid, status.st_mode & 0o067) for status in stored} == {(TEAM, 0o060)}
    assert org.fs().check() == []


def test_a_colleague_patches_a_file_that_is_at_rest(machine):  # noqa: F811
    alice, bob = machine.user(61001, umask=0o077), machine.user(61002)
    org = machine.org(alice=alice, bob=bob)

    def append(person, data):
        with org.fs(person).open("eng/log", "ab") as file:
            file.write(data)

    alice.call(append, "alice", bytes(5 << 20))
    os.utime(stored := org.stored("eng/log"), (1000, 1000))
    bob.call(append, "bob", b"bob")
    alice.call(append, "alice", b"alice")
    assert org.fs().cat_file("eng/log", 5 << 20) == b"bobalice"
    assert stored.stat().st_uid == 61001 and is_patched(org.fs(), "eng/log")
