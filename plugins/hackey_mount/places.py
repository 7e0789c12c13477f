"""Mount points: checking one, finding its log, and unmounting it."""

import errno
import fcntl
import hashlib
import os
import re
import socket
import subprocess
from typing import NamedTuple

from platformdirs import user_state_dir

from hackey_vault import UsageError, VaultError

from .needs import fusermount, lacking

SUBTYPE = "hackey"
UNSAVED = "unsaved\n"
"""What a mount adds to its claim if it has to drop changes as it ends."""


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), field))


class Listed(NamedTuple):
    """A mount, as the kernel lists it."""

    device: str
    source: str


def listed_at(path: str) -> Listed | None:
    """The topmost mount at a path, if that is a vault."""
    found = None
    with open("/proc/self/mountinfo", "rb") as mounts:
        for line in mounts:
            fields = list(map(_unescaped, line.split(b" ")))
            if fields[4] == path:
                kind, source = fields[fields.index("-", 6) + 1 :][:2]
                found = Listed(fields[2], source) if kind == f"fuse.{SUBTYPE}" else None
    return found


def is_mounted(path: str) -> bool:
    """Whether a vault is mounted there, alive or not. This does not touch the mount."""
    return listed_at(path) is not None


def _is_stale(path: str) -> bool:
    try:
        os.statvfs(path)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def is_serving(path: str, source: str) -> bool:
    listed = listed_at(path)
    return listed is not None and listed.source == source and not _is_stale(path)


def prepare(path: str, needed: dict[str, str]) -> None:
    """Make sure of an empty folder that overlaps none of the folders the mount itself needs."""
    try:
        os.statvfs(path)
    except FileNotFoundError:
        pass
    except OSError as error:
        if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
            command = "hackey unmount" if is_mounted(path) else "fusermount3 -u"
            raise VaultError(
                f"{path} is a stale mount, whose process is gone; run `{command} {path}` first"
            ) from None
        if not is_mounted(path):
            raise
    if is_mounted(path):
        raise VaultError(f"a vault is already mounted at {path}; run `hackey unmount {path}` first")
    for what, folder in needed.items():
        if is_within(os.path.realpath(folder), path):
            raise UsageError(f"mounting at {path} would hide {what}; choose another folder")
    if os.path.exists(path) and not (os.path.isdir(path) and not os.listdir(path)):
        raise UsageError(f"{path} is not an empty folder; choose one that is, or a new name")


def is_within(path: str, folder: str) -> bool:
    return os.path.commonpath([path, folder]) == folder


def state_folder() -> str:
    state = os.environ.get("HACKEY_STATE_DIR") or user_state_dir("hackey-vault")
    return os.path.join(os.path.abspath(os.path.expanduser(state)), "mounts")


def state_file(path: str, suffix: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_-]", "_", os.path.basename(path))[:40]
    tag = hashlib.sha256(os.fsencode(path)).hexdigest()[:12]
    return os.path.join(state_folder(), f"{name}-{tag}.{suffix}")


def claim(path: str) -> int:
    """Return a file that holds this process's id, and stays locked for as long as it lives."""
    os.makedirs(state_folder(), 0o700, exist_ok=True)
    descriptor = os.open(state_file(path, "pid"), os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise VaultError(
            f"process {_process(path)} is still serving {path}; wait for it, or end it"
        ) from None
    os.ftruncate(descriptor, 0)
    os.write(descriptor, b"%d\n" % os.getpid())
    return descriptor


def _process(path: str) -> str:
    try:
        with open(state_file(path, "pid")) as file:
            return file.read().strip() or "PID"
    except OSError:
        return "PID"


def attach(path: str, flags: str) -> int:
    """Have fusermount3 mount, and return the connection to the kernel that it hands over."""
    # Without allow_other, the kernel lets in nobody but the user who mounts. With it,
    # default_permissions is all that stands between other users and the files.
    options = f"subtype={SUBTYPE},default_permissions,nosuid,nodev,noatime,{flags}"
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            result = subprocess.run(
                [fusermount(), "-o", options, "--", path],
                capture_output=True,
                env={**os.environ, "LC_ALL": "C", "_FUSE_COMMFD": str(theirs.fileno())},
                pass_fds=[theirs.fileno()],
            )
        descriptors = [] if result.returncode else socket.recv_fds(ours, 1, 1)[1]
    if not descriptors:
        reason = result.stderr.decode(errors="replace").strip()
        if "user_allow_other" in reason:
            raise VaultError(
                "only root may let other users into a mount, unless /etc/fuse.conf has the line "
                "user_allow_other; have root add that line, or mount as root"
            )
        raise lacking(
            f"FUSE could not mount {path} ({reason}); "
            "check that you may write to it and to /dev/fuse"
        )
    os.set_inheritable(descriptors[0], False)
    return descriptors[0]


def detach(path: str, *, lazily: bool) -> None:
    command = [fusermount(), "-u", *["-z"] * lazily, "--", path]
    result = subprocess.run(command, capture_output=True, env={**os.environ, "LC_ALL": "C"})
    if not result.returncode:
        return
    reason = result.stderr.decode(errors="replace").strip().rpartition(": ")[2]
    if "busy" in reason:
        raise VaultError(
            f"{path} is busy; close the programs that use it (`fuser -vm {path}` lists them), "
            f"or save their files and unmount anyway with `kill {_process(path)}`"
        )
    raise VaultError(f"cannot unmount {path}: {reason}")


def unmount(path: str) -> None:
    """Unmount, and wait until the mount's process has saved everything and gone."""
    if not is_mounted(path):
        raise VaultError(f"no vault is mounted at {path}; `findmnt -t fuse.{SUBTYPE}` lists mounts")
    detach(path, lazily=_is_stale(path))  # a dead mount has nothing to lose, whoever holds it
    try:
        with open(state_file(path, "pid")) as file:
            fcntl.flock(file, fcntl.LOCK_SH)
            lost = file.read().endswith(UNSAVED)
    except FileNotFoundError:
        return
    if lost:
        log = state_file(path, "log")
        raise VaultError(f"{path} is unmounted, but some changes could not be saved; see {log}")
