"""What a mount needs from the system. Unlike the rest, this can be imported on any."""

import os
import shutil
import sys

from hackey_vault import VaultError

INSTALL_FUSE = "install FUSE 3 (on Debian and Ubuntu, `sudo apt install fuse3`)"


def lacking(advice: str) -> VaultError:
    return VaultError(f"{advice}. Without FUSE, `hackey serve` opens the vault as a WebDAV folder")


def require_linux() -> None:
    if sys.platform != "linux":
        raise lacking("mounting needs Linux")


def require_fuse() -> None:
    require_linux()
    fusermount()
    if not os.path.exists("/dev/fuse"):
        raise lacking(
            "there is no /dev/fuse; run `sudo modprobe fuse`, "
            "or start the container with --device /dev/fuse --cap-add SYS_ADMIN"
        )


def fusermount() -> str:
    if program := shutil.which("fusermount3"):
        return program
    raise lacking(f"fusermount3 is missing; {INSTALL_FUSE}")
