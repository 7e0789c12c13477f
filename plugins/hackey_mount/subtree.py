"""A mount whose top is one class or one folder.

Every path is made by adding names to the top's own, so nothing outside it can be reached. Unlike
any other folder, the top cannot be looked up again by the kernel, so it has to find itself: under
its class's new name, or when it comes back after it was removed.
"""

import errno
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from hackey_vault import AccessDenied, HackeyFileSystem, UsageError

from .nodes import ROOT, Link, Node, log, refusal
from .tree import Tree


def require_folder(fs: HackeyFileSystem, path: str) -> str:
    """Return the usual spelling of a class or folder that can be mounted."""
    info = fs.info(path)
    if info["type"] != "directory" or not info["name"]:
        raise UsageError(f"{path} is not a folder; give CLASS or CLASS/FOLDER")
    return str(info["name"])


class Subtree(Tree):
    def __init__(
        self,
        fs: HackeyFileSystem,
        is_local: bool,
        drop_attributes: Callable[[Node], None],
        top: str,
    ) -> None:
        super().__init__(fs, is_local, drop_attributes)
        self._root = self.nodes.by_number[ROOT]
        self._class_id = fs.class_id(top)
        self._class_name, slash, inside = top.partition("/")
        self._inside = slash + inside
        self._attach(self._class_name)

    def path(self, folder: Node, name: str) -> str:
        self.classes.check(folder.path)  # or a read might go to a new class with the old name
        if folder is self._root and folder.link is not Link.NAMED:
            self._find_top()
        return super().path(folder, name)

    def entries(self, folder: Node) -> dict[str, Any]:
        try:
            return super().entries(folder)
        except (FileNotFoundError, NotADirectoryError):
            if folder is not self._root:
                raise
            self.nodes.detach(folder, Link.STALE)
            raise self._gone() from None

    def stat(self, node: Node) -> None:
        """The top always answers, as it was last seen if need be, so that it can be unmounted."""
        if node is not self._root:
            return super().stat(node)
        with suppress(OSError), node.lock:
            if not (node.is_recent() or self._refresh(node)):
                self._find_top()
        return None

    def _find_top(self) -> None:
        with self._root.lock:
            for name in self.classes.names(fresh=True):
                with suppress(FileNotFoundError, NotADirectoryError, AccessDenied):
                    if self.fs.class_id(name) == self._class_id:
                        return self._attach(name)
        with suppress(FileNotFoundError):
            self.fs.class_id(self._class_name)  # it says so if this person has left the class
        raise self._gone()

    def _attach(self, class_name: str) -> None:
        path = class_name + self._inside
        status = self.fs.lstat(path)
        if status.kind != "directory":
            raise refusal(errno.ENOTDIR)
        self.classes.check(path)
        self.nodes.place_root(path, status)
        if class_name != self._class_name:
            log.warning("class %s is now called %s; showing %s", self._class_name, class_name, path)
            self._class_name = class_name

    def _gone(self) -> OSError:
        """Not ENOENT, which programs take for an empty listing: a mirror would delete its copy."""
        log.error("%s%s, the top of this mount, is gone", self._class_name, self._inside)
        return refusal(errno.ESTALE)
