"""What each file system call means for the vault. Nothing here knows of FUSE."""

import errno
import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress

from hackey_vault import FileChanged, FileStatus, HackeyFileSystem, IntegrityError

from .file import NO_LONGER_A_FILE, OpenFile
from .nodes import ROOT, Link, Node, Nodes, refusal

# Together with the kernel's own caching, these keep what is shown under 2 seconds old.
_STATUS_KEPT = 0.5
_CLASSES_KEPT = 0.5
_DAMAGED_MODE = 0o600

log = logging.getLogger("hackey_mount")


class Tree:
    def __init__(
        self,
        fs: HackeyFileSystem,
        is_local: bool,
        alone: Callable[[], AbstractContextManager[None]],
    ) -> None:
        """`alone` gives a context in which no other call is being served."""
        self.fs = fs
        self.nodes = Nodes()
        self.files: dict[Node, OpenFile] = {}
        self._is_local = is_local
        self._alone = alone
        self._classes: frozenset[str] = frozenset()
        self._classes_until = 0.0

    # Looking.

    def classes(self, *, fresh: bool = False) -> frozenset[str]:
        """Asking also makes the filesystem look for a newer manifest."""
        if fresh or time.monotonic() > self._classes_until:
            self._classes_until = 0.0
            classes = frozenset(self.fs.ls(""))
            if classes != self._classes:
                self._classes = classes
                self.nodes.by_number[ROOT].touched_ns = time.time_ns()
            self._classes_until = time.monotonic() + _CLASSES_KEPT
        return self._classes

    def _status(self, path: str) -> FileStatus:
        name = path.partition("/")[0]
        if name not in self.classes() and name not in self.classes(fresh=True):
            raise refusal(errno.ENOENT)
        try:
            return self.fs.lstat(path)
        except IntegrityError as error:
            # It cannot be opened, but it must be possible to list, replace and remove it.
            info = self.fs.info(path)
            if info["type"] != "file":
                raise
            log.error("%s", error)
            return FileStatus("file", info["size"], _DAMAGED_MODE, int(info["mtime"] * 1e9))

    def _path(self, folder: Node, name: str) -> str:
        if folder.link is not Link.NAMED:
            raise refusal(errno.ENOENT if folder.link is Link.REMOVED else errno.ESTALE)
        return f"{folder.path}/{name}" if folder.path else name

    def lookup(self, folder: Node, name: str) -> Node:
        path = self._path(folder, name)
        while True:  # again only if another call changed the name meanwhile
            if node := self.nodes.by_path.get(path):
                with node.lock:
                    if node.path == path and self._is_valid(node) and self.nodes.remember(node):
                        return node
            elif node := self.nodes.add_if_absent(path, self._status(path)):
                return node

    def _is_valid(self, node: Node) -> bool:
        is_recent = time.monotonic() - node.checked_at < _STATUS_KEPT
        return (is_recent and node.link is Link.NAMED) or self._refresh(node)

    def _refresh(self, node: Node) -> bool:
        """Bring a node up to date. Return False if its path now leads to something else."""
        if node.link is not Link.NAMED:
            return False
        try:
            if file := self.files.get(node):
                is_current = file.is_current()
            else:
                status = self._status(node.path)
                if is_current := status.kind == node.kind:
                    node.update(status)
        except (FileNotFoundError, NotADirectoryError):
            is_current = False
        except IntegrityError:
            if node not in self.files:
                raise
            is_current = False
        if not is_current:
            self.nodes.detach(node, Link.STALE)
        return is_current

    def stat(self, node: Node) -> None:
        """Update the node's attributes. On ESTALE, the kernel looks the path up again."""
        if file := self.files.get(node):
            if file.error:
                raise refusal(errno.ESTALE)
        elif node.number != ROOT and node.link is not Link.REMOVED:
            with node.lock:
                if not self._is_valid(node):
                    raise refusal(errno.ESTALE)

    def entries(self, folder: Node) -> dict[str, bool]:
        """Each name in a folder, and whether it is a folder."""
        if folder.number == ROOT:
            return dict.fromkeys(sorted(self.classes(fresh=True)), True)
        prefix = self._path(folder, "")
        self.classes()
        # Before the listing, so that a file committed meanwhile is in one or the other.
        names = dict.fromkeys(self._uncommitted_in(folder.path), False)
        for info in self.fs.ls(folder.path, detail=True):
            if not info["name"].startswith(prefix):
                raise refusal(errno.ENOTDIR)
            names[info["name"][len(prefix) :]] = info["type"] == "directory"
        return names

    def _uncommitted_in(self, path: str) -> set[str]:
        return {
            node.path.rpartition("/")[2]
            for node, file in self.files.copy().items()
            if file.is_dirty and node.link is Link.NAMED and node.path.rpartition("/")[0] == path
        }

    def readlink(self, node: Node) -> str:
        return self.fs.readlink(node.path)

    # Open files.

    def create(self, folder: Node, name: str, mode: int, exclusive: bool) -> Node:
        """Make and open a file. The store sees nothing of it until it is committed."""
        path = self._path_to_change(folder, name)
        node = self.nodes.add(path, FileStatus("file", 0, mode, 0))
        file = OpenFile(self.fs, node, self._is_local)
        file.handles, file.is_stored, file.exclusive = 1, False, exclusive
        file.truncate(0)
        self.files[node] = file
        folder.touched_ns = node.mtime_ns
        return node

    def open(self, node: Node, truncate: bool) -> None:
        with node.lock:
            file = self.files.get(node)
            is_unlinked = file and node.link is Link.REMOVED  # reached through /proc/self/fd
            if not is_unlinked and (
                node.link is not Link.NAMED or (file and not self._refresh(node))
            ):
                raise refusal(errno.ESTALE)
            if file is None:
                self.classes()
                file = OpenFile(self.fs, node, self._is_local)
                if not truncate:
                    self._load(file)
            if truncate:
                file.truncate(0)
            file.handles += 1
            self.files[node] = file

    def _load(self, file: OpenFile) -> None:
        try:
            file.load()
        except OSError as error:
            if error.errno not in NO_LONGER_A_FILE:
                raise
            self.nodes.detach(file.node, Link.STALE)
            raise refusal(errno.ESTALE) from None

    def flush(self, node: Node) -> None:
        """A program closes a handle. If it is told that this failed, the changes are dropped."""
        with node.lock:
            file = self.files[node]
            try:
                file.commit()
            except BaseException as error:
                if file.handles == 1:
                    file.fail(error)
                raise

    def sync(self, node: Node) -> None:
        with node.lock:
            if file := self.files.get(node):
                file.commit()
            if node.link is Link.NAMED and node.path:
                with suppress(FileNotFoundError):  # a class has no directory until its first file
                    self.fs.sync(node.path)

    def release(self, node: Node, wrote: bool) -> None:
        """A handle is gone. Changes may have come since it was closed, through a mapping."""
        with node.lock:
            file = self.files[node]
            file.handles -= 1
            try:
                if file.is_dirty and (not file.handles or (wrote and file.is_written)):
                    file.commit()
            finally:
                if not file.handles:
                    del self.files[node]
                    file.close()
                    if file.is_dirty:
                        node.checked_at = 0.0

    def set_attributes(
        self, node: Node, size: int | None, mode: int | None, mtime_ns: int | None
    ) -> None:
        if node.number == ROOT:
            raise refusal(errno.EPERM)
        with node.lock:
            file = self.files.get(node)
            if node.link is Link.STALE or (file and file.error):
                raise refusal(errno.ESTALE)
            if size is not None:
                self.files[node].truncate(size)
            is_stored = node.link is Link.NAMED and not (file and file.is_dirty)
            if mode is not None:
                if is_stored:
                    self.fs.chmod(node.path, mode)
                node.mode = mode
            if mtime_ns is not None:
                if is_stored:
                    self.fs.utime(node.path, mtime_ns)
                node.mtime_ns, node.touched_ns = mtime_ns, 0
                if file:
                    file.set_time(mtime_ns)
            if file and is_stored and (mode, mtime_ns) != (None, None):
                file.after_rewrite()

    def truncate_by_name(self, node: Node, size: int) -> None:
        """With no handle to close later, the change is committed at once."""
        with node.lock:
            self.open(node, truncate=not size)
            try:
                self.files[node].truncate(size)
                self.flush(node)
            finally:
                self.release(node, wrote=False)

    # Changing a folder's entries.

    def _path_to_change(self, folder: Node, name: str) -> str:
        if folder.number == ROOT:  # only the authority adds and removes classes
            raise refusal(errno.EACCES)
        return self._path(folder, name)

    def mkdir(self, folder: Node, name: str, mode: int) -> Node:
        path = self._path_to_change(folder, name)
        self.fs.mkdir(path, permissions=mode)
        node = self._made(folder, path)
        node.is_marked = True
        return node

    def symlink(self, folder: Node, name: str, target: str) -> Node:
        path = self._path_to_change(folder, name)
        self.fs.symlink(target, path)
        return self._made(folder, path)

    def mknod(self, folder: Node, name: str, mode: int) -> Node:
        path = self._path_to_change(folder, name)
        self.fs.open(path, "xb", permissions=mode).close()
        return self._made(folder, path)

    def _made(self, folder: Node, path: str) -> Node:
        folder.touched_ns = time.time_ns()
        return self.nodes.add(path, self.fs.lstat(path))

    def _before_entry_leaves(self, folder: Node) -> None:
        """On S3, a folder that was never made, only written into, would go with its last file."""
        if not (self._is_local or folder.is_marked) and "/" in folder.path:
            with suppress(FileChanged):
                self.fs.utime(folder.path, folder.mtime_ns or time.time_ns())
            folder.is_marked = True
        folder.touched_ns = time.time_ns()

    def unlink(self, folder: Node, name: str) -> None:
        path = self._path_to_change(folder, name)
        self._before_entry_leaves(folder)
        if (node := self.nodes.by_path.get(path)) is None:
            self.fs.rm_file(path)
            return
        with node.lock:
            if file := self.files.get(node):
                file.before_removal()
            if file is None or file.is_stored:
                self.fs.rm_file(path)
            self.nodes.detach(node, Link.REMOVED)

    def rmdir(self, folder: Node, name: str) -> None:
        path = self._path_to_change(folder, name)
        if self._uncommitted_in(path):
            raise refusal(errno.ENOTEMPTY)
        self._before_entry_leaves(folder)
        self.fs.rmdir(path)
        if node := self.nodes.by_path.get(path):
            self.nodes.detach(node, Link.REMOVED)

    def rename(self, folder: Node, name: str, new_folder: Node, new_name: str) -> None:
        node = self.nodes.by_path.get(self._path_to_change(folder, name))
        if node is None:
            raise refusal(errno.ESTALE)
        with ExitStack() as held:
            if node.kind == "directory":  # every path below it changes at once
                held.enter_context(self._alone())
            source, target = self._path(folder, name), self._path_to_change(new_folder, new_name)
            if source == target:
                return
            replaced = self.nodes.by_path.get(target)
            for each in sorted(filter(None, (node, replaced)), key=lambda each: each.number):
                held.enter_context(each.lock)
            self._before_entry_leaves(folder)
            self._move(node, target, replaced)
        new_folder.touched_ns = time.time_ns()

    def _move(self, node: Node, target: str, replaced: Node | None) -> None:
        source, is_folder = node.path, node.kind == "directory"
        if is_folder:
            if self._uncommitted_in(target):
                raise refusal(errno.ENOTEMPTY)
            moving = [f for n, f in self.files.items() if n.path.startswith(f"{source}/")]
            moving = [file for file in moving if file.node.link is Link.NAMED]
            for file in moving:
                file.before_move()
        else:
            moving = [self.files[node]] if node in self.files else []
            for file in moving:  # what takes another file's place must be whole
                file.commit()
        if replaced and (open_target := self.files.get(replaced)):
            open_target.before_removal()
        self.fs.replace(source, target)
        if replaced:
            self.nodes.detach(replaced, Link.REMOVED)
        self.nodes.move(source, target, deep=is_folder)
        for file in moving:
            file.after_rewrite()

    # Ending.

    def commit_all(self, report: Callable[[str, Exception], object]) -> None:
        for node, file in self.files.items():
            try:
                if file.is_dirty:
                    file.commit()
                    self.sync(node)
            except Exception as error:
                report(node.path, error)
            file.close()
