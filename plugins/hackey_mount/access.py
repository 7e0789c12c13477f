"""The owner and mode that each file shows. The kernel decides by these what a user may do."""

import os
import time
from contextlib import suppress

from hackey_vault import HackeyFileSystem

from .nodes import Node
from .options import Options

_WRITABLE_KEPT = 0.5


class Access:
    def __init__(self, fs: HackeyFileSystem, options: Options) -> None:
        self.uid = os.getuid() if options.uid is None else options.uid
        self.gid = os.getgid() if options.gid is None else options.gid
        self.is_shared = options.allow_other
        self._fs, self._umask = fs, options.umask
        self._writable: dict[str, tuple[bool, float]] = {}
        """For each class, whether it may be changed, and until when that answer is kept."""

    def shared_mode(self, node: Node) -> int:
        """The mode to show in a mount that other users can enter.

        The vault stores no owners, so a file that another user makes is not theirs. A umask gives
        everyone the owner's bits, less its own, so that they can go on using that file.
        """
        if node.kind == "symlink":
            return node.mode
        mode = node.mode if node.path else 0o555
        if self._umask is not None:
            mode = (mode >> 6 & 0o7) * 0o111 & ~self._umask
        # A file server goes by the mode when it tells its clients what they may change.
        return mode if not node.path or self._is_writable(node.path) else mode & ~0o222

    def _is_writable(self, path: str) -> bool:
        name = path.partition("/")[0]
        is_writable, kept_until = self._writable.get(name, (True, 0.0))
        if time.monotonic() > kept_until:
            with suppress(OSError):  # a write would fail too, and say why
                is_writable = self._fs.writable(name)
            self._writable[name] = is_writable, time.monotonic() + _WRITABLE_KEPT
        return is_writable
