"""All that is made in a store takes its permissions from the store's top folder. No I/O."""

import errno
import stat
from typing import NamedTuple

_GROUP, _OTHERS = 0o070, 0o007


class NotPermitted(PermissionError):
    """A refusal by the store, whose text already says what is in the way and what to do."""


class Permissions(NamedTuple):
    """Those of one stored file or directory. `mode` is a whole `st_mode`, with the type."""

    mode: int
    uid: int
    gid: int

    def mode_below(self, is_dir: bool) -> int:
        """For what is made below this top folder. Never sticky: all replace each other's files."""
        return self.mode & 0o2777 | 0o700 if is_dir else self.mode & 0o666 | 0o600

    def fault_in(self, found: "Permissions") -> str | None:
        """Say how something below this top folder shuts out its users, or lets others write.

        Bits that are of no use to anyone, as the top folder stops them, are no fault.
        """
        is_dir = stat.S_ISDIR(found.mode)
        wanted = self.mode & (0o777 if is_dir else 0o666)
        is_shared = self.mode & 0o022
        may_enter = _GROUP * bool(self.mode & 0o010) | _OTHERS * bool(self.mode & 0o001)
        if found.uid == 0 != self.uid and not is_shared:
            return f"it belongs to root, and the store to user {self.uid}"
        if found.gid != self.gid and (wanted & _GROUP) >> 3 & ~wanted:
            return f"its group is {found.gid}, and the store's is {self.gid}"
        if (
            wanted & ~found.mode
            or found.mode & ~wanted & may_enter & 0o022
            or (is_dir and is_shared and found.mode & stat.S_ISVTX)
        ):
            return f"its mode is {stat.S_IMODE(found.mode):o}, not {self.mode_below(is_dir):o}"
        return None


def refusal(
    path: str,
    found: Permissions,
    *,
    can_be_mended: bool,
    owner: str = "",
    group: str = "",
    is_own: bool = False,
) -> NotPermitted:
    """`path` is what is in the way. It `can_be_mended` if it differs from the top folder."""
    owner, group = owner or f"user {found.uid}", group or str(found.gid)
    if can_be_mended:
        cure = f"have {owner} or root run `hackey check --repair`"
    elif is_own:
        cure = "it is yours, so if it is meant to change, run `chmod -R u+rwX` on the store"
    else:
        cure = (
            "join that group, or have the store's top folder opened to you (such as by "
            "`chmod 2770`) and `hackey check --repair` run"
        )
    return NotPermitted(
        errno.EACCES,
        f"The store refused access to {path} (owner {owner}, group {group}, "
        f"mode {stat.S_IMODE(found.mode):o}); {cure}",
    )
