"""What each file system call means for the vault. Nothing here knows of FUSE."""

import errno
import time
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from typing import Any, NamedTuple

from hackey_vault import FileChanged, FileStatus, HackeyFileSystem, IntegrityError

from .ahead import Ahead
from .conflicts import Saves
from .file import NO_LONGER_A_FILE, OpenFile
from .folders import FolderTimes
from .later import Later
from .nodes import ROOT, Link, Node, Nodes, log, refusal

# Together with the kernel's own caching, these keep what is shown under 2 seconds old.
_STATUS_KEPT = 0.5
_CLASSES_KEPT = 0.5
_DAMAGED_MODE = 0o600
_LEAVE_KEPT = 2.0
_COPIED_ON_OPENING = 8 << 20

Lstat = Callable[[], FileStatus]


class Access(NamedTuple):
    """What a handle is opened for."""

    reads: bool = False
    writes: bool = False
    appends: bool = False
    truncates: bool = False

    @property
    def views(self) -> bool:
        return self.reads or not self.appends


class Tree:
    def __init__(
        self, fs: HackeyFileSystem, is_local: bool, drop_attributes: Callable[[Node], None]
    ) -> None:
        self.fs = fs
        self.is_local = is_local
        self.nodes = Nodes(drop_attributes)
        self.files: dict[Node, OpenFile] = {}
        self.times = FolderTimes(fs, is_local, self.entries)
        self.saves = Saves(fs)
        self.later = Later()
        self.ahead = None if is_local else Ahead(self.nodes)
        self._writable_until: dict[str, float] = {}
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
                self.times.touch(self.nodes.by_number[ROOT])
            self._classes_until = time.monotonic() + _CLASSES_KEPT
        return self._classes

    def _status(self, path: str, lstat: Lstat | None) -> FileStatus:
        name = path.partition("/")[0]
        if not (lstat or name in self.classes() or name in self.classes(fresh=True)):
            raise refusal(errno.ENOENT)
        try:
            if lstat:
                return lstat()
            return (self.ahead and self.ahead.take(path)) or self.fs.lstat(path)
        except IntegrityError as error:
            # It cannot be opened, but it must be possible to list, replace and remove it.
            info = self.fs.info(path)
            if info["type"] != "file":
                raise
            log.error("%s", error)
            return FileStatus("file", info["size"], _DAMAGED_MODE, int(info["mtime"] * 1e9))

    def path(self, folder: Node, name: str) -> str:
        if folder.link is not Link.NAMED:
            raise refusal(errno.ENOENT if folder.link is Link.REMOVED else errno.ESTALE)
        return f"{folder.path}/{name}" if folder.path else name

    def path_to_change(self, folder: Node, name: str) -> str:
        if folder.number == ROOT:  # only the authority adds and removes classes
            raise refusal(errno.EACCES)
        return self.path(folder, name)

    def lookup(self, folder: Node, name: str, lstat: Lstat | None = None) -> Node:
        """`lstat` is that of a listing's entry, in a class that was open just now."""
        path = self.path(folder, name)
        while True:  # again only if another call changed the name meanwhile
            if node := self.nodes.by_path.get(path):
                # The kernel asks when it must know, as for O_EXCL; but about these, at every step.
                may_be_recent = lstat or (node.kind == "directory" and not name.isascii())
                with node.looking() as is_visit:
                    is_known = is_visit or (may_be_recent and _is_recent(node))
                    if (
                        node.path == path
                        and (is_known or self._refresh(node, lstat))
                        and self.nodes.remember(node)
                    ):
                        return node
            elif node := self.nodes.add_if_absent(path, self._status(path, lstat)):
                if node.kind == "directory":
                    with suppress(OSError):  # the node is counted, so the kernel must get it
                        self.times.refresh(node)
                return node

    def _refresh(self, node: Node, lstat: Lstat | None = None) -> bool:
        """Bring a node up to date. Return False if its path now leads to something else."""
        if node.link is not Link.NAMED:
            return False
        try:
            if file := self.files.get(node):
                is_current = file.is_current()
            else:
                status = self._status(node.path, lstat)
                if is_current := status.kind == node.kind:
                    if node.kind == "directory":
                        self.times.refresh(node)
                        if status.mtime_ns != node.mtime_ns:  # another client set it
                            node.touched_ns = 0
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
                if not (_is_recent(node) or self._refresh(node)):
                    raise refusal(errno.ESTALE)

    def entries(self, folder: Node) -> dict[str, Any]:
        """Each name in a folder, with the store's entry if it has one."""
        if folder.number == ROOT:
            return dict.fromkeys(sorted(self.classes(fresh=True)))
        path = self.path(folder, "")[:-1]
        self.classes()
        # Before the listing, so that a file committed meanwhile is in one or the other.
        names: dict[str, Any] = dict.fromkeys(self.uncommitted_in(path))
        stored = sorted(self.fs.scandir(path), key=attrgetter("name"))
        names.update({entry.name: entry for entry in stored})
        if self.ahead:
            self.ahead.listed(path, stored)
        self.times.listed(folder, names)
        return names

    def uncommitted_in(self, path: str) -> set[str]:
        return {
            node.path.rpartition("/")[2]
            for node, file in self.files.copy().items()
            if file.is_dirty and node.link is Link.NAMED and node.path.rpartition("/")[0] == path
        }

    def readlink(self, node: Node) -> str:
        try:
            return self.fs.readlink(node.path)
        except OSError as error:
            if error.errno != errno.EINVAL and error.errno not in NO_LONGER_A_FILE:
                raise
        self.nodes.detach(node, Link.STALE)
        raise refusal(errno.ESTALE)

    # Open files.

    def _require_leave_to_write(self, path: str) -> None:
        """Refuse at `open` what would fail at `close`, whose error few programs read."""
        name = path.partition("/")[0]
        if time.monotonic() > self._writable_until.get(name, 0.0) or not self.fs.writable(name):
            self.fs.open(path, "xb", look_first=False).discard()
            self._writable_until[name] = time.monotonic() + _LEAVE_KEPT

    def create(self, folder: Node, name: str, mode: int, access: Access, exclusive: bool) -> Node:
        """Make and open a file. The store sees nothing of it until it is committed."""
        path, now = self.path_to_change(folder, name), time.time_ns()
        self._require_leave_to_write(path)
        node = self.nodes.add(path, FileStatus("file", 0, mode, now))
        node.made_ns = now
        file = OpenFile(self.fs, self.nodes, node, self.is_local)
        file.start_new(exclusive)
        self._add_handle(file, access)
        self.times.touch(folder, name)
        return node

    def open(self, node: Node, access: Access, is_retry: bool = False) -> bool:
        """Open the store's present version. Return whether its attributes are news to the kernel.

        While handles hold an older one, ESTALE makes the kernel look the path up and try again,
        just once. What that lookup found is new enough, whatever has happened since.
        """
        if access.writes and node.link is Link.NAMED:
            self._require_leave_to_write(node.path)
        with node.looking() as is_visit:
            if not is_visit:
                return self._open(node, access, is_retry)
            file = self.files.get(node)
            if file and not access.truncates and node.link is Link.NAMED and file.is_newest():
                self._add_handle(file, access)
                return False
        with node.lock:
            return self._open(node, access, is_retry)

    def _open(self, node: Node, access: Access, is_retry: bool) -> bool:
        file, known = self.files.get(node), node.status
        if node.link is Link.REMOVED:
            is_usable = file is not None  # reached through /proc/self/fd
        elif is_retry:
            is_usable = not (file and file.error)
        else:
            is_usable = self._refresh(node) if file else node.link is Link.NAMED
        if not is_usable:
            raise refusal(errno.ESTALE)
        file = file or self._load(node, access)
        if is_news := node.status != known:  # or reads would stop at the old size
            self.nodes.drop_attributes(node)
        if access.truncates:
            file.truncate(0)
        elif access.reads and access.writes and node.size <= _COPIED_ON_OPENING:
            with suppress(OSError):  # the read or write that needs the content will say why
                file.content.secure()
        self._add_handle(file, access)
        return is_news

    def _load(self, node: Node, access: Access) -> OpenFile:
        self.classes()
        file = OpenFile(self.fs, self.nodes, node, self.is_local)
        try:
            file.load()
        except OSError as error:
            if error.errno in NO_LONGER_A_FILE:
                self.nodes.detach(node, Link.STALE)
                raise refusal(errno.ESTALE) from None
            if not (access.truncates and isinstance(error, IntegrityError)):
                raise
        return file

    def _add_handle(self, file: OpenFile, access: Access) -> None:
        file.handles += 1
        file.viewers += access.views
        self.files[file.node], file.node.was_opened = file, True
        if access.reads:
            self.saves.note(file.node.path, file.stored, is_read=True)

    def read(self, node: Node, offset: int, size: int) -> bytes:
        file = self.files[node]
        with node.looking() as is_visit:
            if not is_visit:
                return file.read(offset, size)
            if file.content.is_readable:
                with suppress(FileChanged):  # by the very commit
                    return file.read(offset, size)
        with node.lock:
            return file.read(offset, size)

    def write(self, node: Node, offset: int | None, data: memoryview) -> None:
        """With no offset, append. The kernel's idea of the end may be another version's."""
        with node.lock:
            if offset is None:
                self.files[node].append(data)
                self.later.add(node)
            else:
                self.files[node].write(offset, data)

    def commit(self, file: OpenFile) -> None:
        node, was_dirty = file.node, file.is_dirty
        file.commit()
        self.later.discard(node)
        if was_dirty and node.link is not Link.REMOVED:
            node.changed_ns = time.time_ns()
            self.saves.note(node.path, file.stored)
            if self.is_local and (folder := self.nodes.by_path.get(node.path.rpartition("/")[0])):
                self.times.touch(folder)
                self.nodes.drop_attributes(folder)

    def commit_due(self, node: Node) -> None:
        """If it fails, the changes are kept for the next time."""
        with node.lock:
            if (file := self.files.get(node)) and file.is_dirty:
                try:
                    self.commit(file)
                except BaseException:
                    self.later.add(node)
                    raise

    def flush(self, node: Node) -> None:
        """A program closes a handle. If it is told that this failed, the changes are dropped."""
        with node.lock:
            file = self.files[node]
            try:
                self.commit(file)
            except BaseException as error:
                if file.handles == 1:
                    file.fail(error)
                raise

    def sync(self, node: Node) -> None:
        with node.lock:
            if file := self.files.get(node):
                self.commit(file)
            if node.link is not Link.REMOVED and node.path:
                # A class has no directory until its first file.
                with node.committing(), suppress(FileNotFoundError):
                    self.fs.sync(node.path)

    def release(self, node: Node, access: Access) -> None:
        """A handle is gone. Changes may have come since it was closed, through a mapping."""
        file = self.files[node]
        with node.looking() as is_visit:
            if is_visit and not access.writes and file.handles > 1:
                file.handles, file.viewers = file.handles - 1, file.viewers - 1
                return
        with node.lock:
            file.viewers -= access.views
            try:
                if file.is_dirty and (file.handles == 1 or (access.writes and file.is_written)):
                    self.commit(file)
            finally:
                file.handles -= 1
                if not file.handles:
                    del self.files[node]
                    self.later.discard(node)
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
            if file and file.error:
                raise refusal(errno.ESTALE)
            if size is not None:
                self.files[node].truncate(size)
            if mode is None and mtime_ns is None:
                return
            if node.link is not Link.REMOVED and not (file and file.is_dirty):
                self._store_attributes(node, file, mode, mtime_ns)
            if mode is not None:
                node.mode = mode
                if file:
                    file.set_mode(mode)
            if mtime_ns is not None:
                node.mtime_ns, node.touched_ns = mtime_ns, 0
                if file:
                    file.set_time(mtime_ns)

    def _store_attributes(
        self, node: Node, file: OpenFile | None, mode: int | None, mtime_ns: int | None
    ) -> None:
        is_held = file and file.holds_stored_version()
        if node.link is Link.STALE and not is_held:
            raise refusal(errno.ESTALE)
        with node.committing():  # which may copy the file
            if mode is not None:
                self.fs.chmod(node.path, mode)
            if mtime_ns is not None:
                self.fs.utime(node.path, mtime_ns)
        if mtime_ns is not None:
            self.saves.retime(node, mtime_ns)
        if file and is_held:
            file.follow_rewrite(mtime_ns)
        elif node.kind == "directory":
            self.times.settle(node)

    def truncate_by_name(self, node: Node, size: int) -> None:
        """With no handle to close later, the change is committed at once."""
        access = Access(writes=True, truncates=not size)
        with node.lock:
            self.open(node, access)
            try:
                self.files[node].truncate(size)
                self.flush(node)
            finally:
                self.release(node, access._replace(writes=False))

    # Ending.

    def commit_all(self, report: Callable[[str, Exception], object]) -> None:
        for node, file in self.files.items():
            try:
                if file.is_dirty:
                    self.sync(node)
            except Exception as error:
                report(node.path, error)
            file.close()
            file.is_dirty = False


def _is_recent(node: Node) -> bool:
    return node.link is Link.NAMED and time.monotonic() - node.checked_at < _STATUS_KEPT
