"""Real mounts, each served by a real process."""

import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from . import HACKEY, Org, require
from .signing import make_signed

MIB = 1 << 20


def require_fuse():
    has_device = os.access("/dev/fuse", os.R_OK | os.W_OK)
    require(has_device and shutil.which("fusermount3"), "needs FUSE 3")


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.02)


def is_mounted(path):
    return f" {str(path).replace(' ', chr(92) + '040')} " in Path("/proc/self/mounts").read_text()


@contextmanager
def refused(code):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == code, caught.value


def shell(script, cwd):
    env = {**os.environ, "GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_SYSTEM": os.devnull}
    result = subprocess.run(["sh", "-ec", script], cwd=cwd, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


class Mount:
    """`hackey mount --foreground`. `fs` is another client, which sees only what is committed."""

    def __init__(self, org, person="alice", *flags, env=None, first=None):
        """`first` is Python that the mount's process runs before the command."""
        require_fuse()
        self.org, self.fs = org, org.fs()
        self.path = org.home / f"mount of {person}"
        self.spools = org.home / "spools"
        self.spools.mkdir(exist_ok=True)
        self._log = org.home / f"{person}.log"
        hackey = [HACKEY[0], "-c", f"{first}\nimport hackey_vault.__main__"] if first else HACKEY
        self._command = [*hackey, "mount", str(self.path), "--foreground", *flags]
        self.env = {"TMPDIR": str(self.spools), **(env or {})}
        self._env = {**org.env(person), **self.env}

    def start(self):
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                self._command, env={**os.environ, **self._env}, stdout=log, stderr=log
            )
        eventually(lambda: " mounted " in self.log or self.process.poll() is not None, 120)
        assert self.process.poll() is None, self.log
        return self

    def stop(self, how=signal.SIGTERM):
        """End the process, and return its exit code."""
        self.process.send_signal(how)
        try:
            return self.process.wait(120)
        finally:
            self.process.kill()

    def clear(self):
        if is_mounted(self.path):
            subprocess.run(["fusermount3", "-uz", self.path], check=True)

    def remount(self):
        assert self.stop() == 0, self.log
        self.start()

    @property
    def log(self):
        return self._log.read_text()

    def peak_memory(self):
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) << 10 for line in lines if line.startswith("VmHWM"))

    def open_spools(self):
        found = []
        for descriptor in Path(f"/proc/{self.process.pid}/fd").iterdir():
            with suppress(FileNotFoundError):
                if os.readlink(descriptor).startswith(str(self.spools)):
                    found.append(descriptor)
        return found

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        self.clear()
        assert "Traceback" not in self.log and ".py:" not in self.log, self.log


class Folder:
    """One test's folder, inside a mount that many tests share."""

    def __init__(self, mount):
        self.mount, self.fs = mount, mount.fs
        self.name = f"eng/{os.urandom(4).hex()}"
        self.path = mount.path / self.name
        self.path.mkdir()

    def __truediv__(self, name):
        return self.path / name

    def plain(self, name):
        return f"{self.name}/{name}"

    def committed(self, name):
        """A file's content as the store has it, or None."""
        with suppress(FileNotFoundError):
            return self.fs.cat_file(self.plain(name))
        return None


@contextmanager
def shared_mount(kind, request, tmp_path_factory, *flags, **options):
    home = tmp_path_factory.mktemp(kind)
    if kind in ("local", "signed"):
        org = Org(home).with_story()
        with Mount(
            make_signed(org) if kind == "signed" else org, "alice", *flags, **options
        ) as mount:
            yield mount
        return
    endpoint = request.getfixturevalue("s3_endpoint")
    import s3fs

    bucket = os.urandom(8).hex()
    s3fs.S3FileSystem(endpoint_url=endpoint, skip_instance_cache=True).mkdir(bucket)
    org = Org(home, f"s3://{bucket}/vault", {"endpoint_url": endpoint}).with_story()
    with Mount(org, "alice", *flags, env={"AWS_ENDPOINT_URL": endpoint}, **options) as mount:
        yield mount


@contextmanager
def small_disk(path, size):
    path.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", path]
    require(subprocess.run(command, capture_output=True).returncode == 0, "needs to mount a tmpfs")
    try:
        yield path
    finally:
        subprocess.run(["umount", "-l", path], check=True)
