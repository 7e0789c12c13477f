"""How to mount, as the command's flags or a line of /etc/fstab say it."""

import re
from typing import NamedTuple

from hackey_vault import UsageError

_LARGEST_ID = (1 << 32) - 2


class Options(NamedTuple):
    foreground: bool = False
    read_only: bool = False
    at: str | None = None
    folder: str | None = None
    """The class or folder to show at the top, in place of all the classes."""
    allow_other: bool = False
    uid: int | None = None
    gid: int | None = None
    umask: int | None = None
    copy_hard_links: bool = False
    source: str = "hackey"
    """What `findmnt` shows. `mount` and `umount` compare it with the first field in fstab."""
    no_exec: bool = False

    def require_sensible(self) -> None:
        if not self.allow_other and {self.uid, self.gid, self.umask} != {None}:
            raise UsageError(
                "uid, gid and umask say what other users may do, and none is let in; "
                "add --allow-other (in fstab, allow_other)"
            )
        # An unset variable in a script must not open the whole vault to a file server.
        if self.folder is not None and not self.folder.removeprefix("hackey://").strip("/."):
            raise UsageError("the folder to mount names no class; give CLASS or CLASS/FOLDER")

    def for_kernel(self) -> str:
        """The options that fusermount3 takes, beyond those of every mount."""
        source = re.sub(r"[,\\]", r"\\\g<0>", self.source)
        flags = [f"fsname={source}", "ro" if self.read_only else "rw"]
        return ",".join(flags + ["allow_other"] * self.allow_other + ["noexec"] * self.no_exec)


def parse_id(text: str | None, kind: str) -> int | None:
    """The number of a "user" or a "group", from its name or its number."""
    if text is None:
        return None
    if re.fullmatch(r"[0-9]{1,10}", text) and int(text) <= _LARGEST_ID:
        return int(text)
    import grp
    import pwd

    try:
        return pwd.getpwnam(text).pw_uid if kind == "user" else grp.getgrnam(text).gr_gid
    except KeyError:
        raise UsageError(f"this machine has no {kind} {text!r}; give a name or a number") from None


def parse_umask(text: str | None) -> int | None:
    if text is None:
        return None
    if not re.fullmatch(r"0?[0-7]{1,3}", text):
        raise UsageError(f"{text!r} is no umask; give three octal digits, such as 007 or 027")
    return int(text, 8)
