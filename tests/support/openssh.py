"""OpenSSH on loopback: one `sshd -i` for each connection, with a config and passwd of its own.

It never runs as root, which would need the machine's own account and folder for sshd.
"""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from ctypes.util import find_library
from pathlib import Path

import pytest

from . import require
from .servers import program

USER = "me"
NOBODY = 61900
_CONFIG = """\
HostKey {home}/ed25519
HostKey {home}/ecdsa
HostCertificate {home}/ed25519-cert.pub
AuthorizedKeysFile {home}/user.pub {home}/authorized
TrustedUserCAKeys {home}/signer.pub
PasswordAuthentication no
KbdInteractiveAuthentication no
UsePAM no
StrictModes no
PermitOpen 127.0.0.1:*
Subsystem sftp internal-sftp -u {umask:o}
"""


def make_key(path, kind="ed25519", passphrase=""):
    command = [program("ssh-keygen"), "-q", "-t", kind, "-a", "1", "-N", passphrase, "-f", path]
    subprocess.run(command, check=True)
    return Path(path)


def public(path):
    return " ".join(Path(f"{path}.pub").read_text().split()[:2])


class OpenSsh:
    """`uid` and `groups` count only for root. Anyone else serves as themselves."""

    def __init__(self, home, uid=NOBODY, groups=(), umask=0o022):
        self._sshd, self.home = program("sshd", "asyncssh"), home
        self._library = find_library("nss_wrapper")
        require(self._library, "needs libnss-wrapper")
        is_root = os.geteuid() == 0
        self.uid, gid = (uid, uid) if is_root else (os.geteuid(), os.getegid())
        self._as = {"user": uid, "group": gid, "extra_groups": groups} if is_root else {}
        for name in ("ed25519", "user", "signer"):
            make_key(home / name)
        make_key(home / "ecdsa", "ecdsa")
        self.sign(home / "ed25519", "-h", "-n", "127.0.0.1")
        (home / "passwd").write_text(f"{USER}:*:{self.uid}:{gid}::{home}:/bin/sh\n")
        (home / "group").write_text(f"{USER}:*:{gid}:\n")
        (home / "config").write_text(_CONFIG.format(home=home, umask=umask))
        (home / "authorized").touch()
        self._processes = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.name = f"[127.0.0.1]:{self.port}"
        (home / "known_hosts").write_text(f"{self.name} {public(home / 'ed25519')}\n")
        for path in (home, *home.iterdir()):
            os.chown(path, self.uid, gid)
        self.options = {"key_filename": f"{home}/user", "known_hosts": f"{home}/known_hosts"}
        self._accepting = threading.Thread(target=self._accept, daemon=True)
        self._accepting.start()

    def sign(self, key, *flags):
        command = ["ssh-keygen", "-q", "-s", self.home / "signer", "-I", "test", *flags]
        subprocess.run([*command, f"{key}.pub"], check=True)

    def authorize(self, key):
        with (self.home / "authorized").open("a") as file:
            file.write(public(key) + "\n")
        return key

    def folder(self):
        """A new one that the server may write in, as it may not in pytest's."""
        path = Path(tempfile.mkdtemp(dir=self.home))
        os.chown(path, self.uid, self.home.stat().st_gid)
        return path

    def url(self, path):
        return f"sftp://{USER}@127.0.0.1:{self.port}{path}"

    def _accept(self):
        env = {
            "LD_PRELOAD": self._library,
            "NSS_WRAPPER_PASSWD": str(self.home / "passwd"),
            "NSS_WRAPPER_GROUP": str(self.home / "group"),
        }
        command = [self._sshd, "-i", "-f", self.home / "config", "-E", self.home / "log"]
        with suppress(OSError):
            while True:
                with self._listener.accept()[0] as peer:
                    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    ends = {"stdin": peer, "stdout": peer, "stderr": subprocess.DEVNULL}
                    self._processes.append(
                        subprocess.Popen(command, env=env, process_group=0, **ends, **self._as)
                    )

    def hang_up(self):
        while self._processes:
            process = self._processes.pop()
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def stop(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._accepting.join(10)
        self.hang_up()


@contextmanager
def openssh(**settings):
    home = Path(tempfile.mkdtemp(prefix="hackey-sshd-"))
    try:
        server = OpenSsh(home, **settings)
        try:
            yield server
        finally:
            server.stop()
    finally:
        shutil.rmtree(home)


@pytest.fixture(scope="module")
def sshd():
    with openssh(umask=0o077) as server:
        yield server


@pytest.fixture(scope="module", autouse=True)
def _no_own_ssh(tmp_path_factory):
    """No test may use the user's own SSH configuration, keys or agent."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        patch.delenv("SSH_AUTH_SOCK", raising=False)
        yield
