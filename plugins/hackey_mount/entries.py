"""Making, removing and renaming a folder's entries."""

import errno
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress

from hackey_vault import FileChanged, FileStatus

from .file import Handle, OpenFile
from .nodes import Link, Node, refusal
from .tree import Tree

_COPIED_AT_ONCE = 1 << 20


class Entries:
    def __init__(self, tree: Tree, alone: Callable[[], AbstractContextManager[None]]) -> None:
        """`alone` gives a context in which no other call is being served."""
        self._tree = tree
        self._fs, self._nodes, self._files = tree.fs, tree.nodes, tree.files
        self._alone = alone

    def mkdir(self, folder: Node, name: str, mode: int) -> Node:
        path = self._tree.path_to_change(folder, name)
        self._fs.mkdir(path, permissions=mode)
        node = self._made(folder, path, FileStatus("directory", 0, mode, time.time_ns()))
        node.is_marked = True
        self._tree.times.listed(node, ())
        with suppress(OSError):  # the node is counted, so the kernel must get it
            self._tree.times.settle(node)
        return node

    def symlink(self, folder: Node, name: str, target: str) -> Node:
        path = self._tree.path_to_change(folder, name)
        self._fs.symlink(target, path)
        size = len(target.encode("utf-8", "surrogateescape"))
        return self._made(folder, path, FileStatus("symlink", size, 0o777, time.time_ns()))

    def mknod(self, folder: Node, name: str, mode: int) -> Node:
        path = self._tree.path_to_change(folder, name)
        self._fs.open(path, "xb", permissions=mode).close()
        return self._made(folder, path, FileStatus("file", 0, mode, time.time_ns()))

    def copy(self, source: Node, folder: Node, name: str) -> Node:
        """Stand in for a hard link: a new file with all that the source shows in this mount.

        It appears whole, and only if the name is free in the store, since programs link to take a
        name that others may want. It is durable, as they go on to remove a source that they synced.
        """
        tree = self._tree
        if source.kind == "symlink":
            return self.symlink(folder, name, tree.readlink(source))
        path = tree.path_to_change(folder, name)
        with source.lock, ExitStack() as held:
            if (file := self._files.get(source)) and file.edit.is_streaming:
                tree.commit(file)  # a stream cannot always be read back
            tree.open(source, handle := Handle(reads=True))
            held.callback(tree.release, source, handle)
            file = self._files[source]
            with (
                source.committing(),
                self._fs.open(
                    path, "xb", durable=True, permissions=source.mode, mtime_ns=source.mtime_ns
                ) as copy,
            ):
                for offset in range(0, source.size, _COPIED_AT_ONCE):
                    copy.write(file.read(offset, _COPIED_AT_ONCE))
            return self._made(folder, path, source.status)

    def _made(self, folder: Node, path: str, expected: FileStatus) -> Node:
        """It is stored, so the call must not fail now, whatever the store says about it."""
        status = expected
        with suppress(OSError):
            if (stored := self._fs.lstat(path)).kind == expected.kind:
                status = stored
        node = self._nodes.add(path, status)
        if folder.link is not Link.NAMED:  # its class was renamed meanwhile
            self._nodes.detach(node, Link.STALE)
        self._tree.times.touch(folder, path.rpartition("/")[2])
        return node

    def _before_entry_leaves(self, folder: Node) -> None:
        """On S3, a folder that was never made, only written into, would go with its last file."""
        if not (self._tree.is_local or folder.is_marked) and "/" in folder.path:
            folder.mtime_ns = folder.mtime_ns or time.time_ns()
            with suppress(FileChanged):
                self._fs.utime(folder.path, folder.mtime_ns)
            folder.is_marked = True

    def unlink(self, folder: Node, name: str) -> None:
        path = self._tree.path_to_change(folder, name)
        self._before_entry_leaves(folder)
        node = self._nodes.by_path.get(path)
        with ExitStack() as held:
            self._hold(held, [path], node)
            leaving = self._open_at(path)
            for file in leaving:
                file.before_removal()
            own = self._files.get(node) if node else None
            if not (own and own.is_new and not own.edit.stored):
                self._fs.rm_file(path)
            self._removed(path, leaving, node)
        self._tree.times.touch(folder, name)

    def rmdir(self, folder: Node, name: str) -> None:
        path = self._tree.path_to_change(folder, name)
        if self._tree.uncommitted_in(path):
            raise refusal(errno.ENOTEMPTY)
        self._before_entry_leaves(folder)
        self._fs.rmdir(path)
        if node := self._nodes.by_path.get(path):
            self._nodes.detach(node, Link.REMOVED)
        self._tree.times.touch(folder, name)

    def rename(
        self, folder: Node, name: str, new_folder: Node, new_name: str, *, may_replace: bool
    ) -> None:
        tree = self._tree
        node = self._nodes.by_path.get(tree.path_to_change(folder, name))
        if node is None:
            raise refusal(errno.ESTALE)
        with ExitStack() as held:
            if node.kind == "directory":  # every path below it changes at once
                for busy in self._files.copy():  # hold nobody back while a commit ends
                    with busy.lock:
                        pass
                held.enter_context(self._alone())
            source, target = tree.path(folder, name), tree.path_to_change(new_folder, new_name)
            if source == target:
                return
            replaced = self._nodes.by_path.get(target)
            self._hold(held, [source, target], node, replaced)
            self._before_entry_leaves(folder)
            self._move(node, source, target, replaced, may_replace)
        tree.times.touch(folder, name)
        tree.times.touch(new_folder, None if replaced else new_name)

    def _move(
        self, node: Node, source: str, target: str, replaced: Node | None, may_replace: bool
    ) -> None:
        is_folder = node.kind == "directory"
        if is_folder and self._tree.uncommitted_in(target):
            raise refusal(errno.ENOTEMPTY)
        if file := self._files.get(node):  # what takes another file's place must be whole
            self._tree.commit(file)
        if node.path != source:  # it lost a race, and took a conflict name
            raise refusal(errno.EEXIST)
        moving = self._open_at(source)
        for file in moving:
            file.stop_streaming()
        leaving = [] if is_folder else self._open_at(target)
        for file in leaving:
            file.before_removal()
        in_the_way = replaced if _is_at(replaced, target) else None
        self._tree.saves.replace(node, target, in_the_way, may_replace)
        self._removed(target, leaving, replaced)
        self._nodes.move(source, target, deep=is_folder)
        if is_folder and self._tree.ahead:
            self._tree.ahead.forget()
        for file in moving:
            if file.node.link is Link.STALE:  # what it still commits must follow too
                file.node.path = target + file.node.path[len(source) :]
            file.edit.moved_to(file.node.path)

    def _hold(self, held: ExitStack, paths: list[str], *named: Node | None) -> None:
        """Lock these nodes, and any older ones that are still open at the paths."""
        outdated = (each for each in self._files.copy() if each.path in paths)
        for each in sorted({*filter(None, named), *outdated}, key=lambda each: each.number):
            held.enter_context(each.lock)

    def _removed(self, path: str, files: list[OpenFile], named: Node | None) -> None:
        """No handle brings the file back, not even one that is open on an older version."""
        for node in (named, *(file.node for file in files)):
            if node and _is_at(node, path):
                self._nodes.detach(node, Link.REMOVED)

    def _open_at(self, path: str) -> list[OpenFile]:
        return [
            file
            for node, file in self._files.copy().items()
            if node.link is not Link.REMOVED and f"{node.path}/".startswith(f"{path}/")
        ]


def _is_at(node: Node | None, path: str) -> bool:
    """Not if it has just lost a race, and taken a conflict name."""
    return node is not None and node.path == path
