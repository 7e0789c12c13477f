"""What each file system call means for the vault. Nothing here knows of FUSE."""

import errno
import time
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from typing import Any

from hackey_vault import FileChanged, FileStatus, HackeyFileSystem, IntegrityError

from .ahead import Ahead
from .classes import Classes
from .conflicts import NO_LONGER_A_FILE, Saves, stored_version
from .file import Handle, OpenFile
from .folders import FolderTimes
from .later import Later
from .nodes import ROOT, Link, Node, Nodes, log, refusal

_DAMAGED_MODE = 0o600
_LEAVE_KEPT = 2.0
_COPIED_ON_OPENING = 8 << 20

Lstat = Callable[[], FileStatus]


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
        self.classes = Classes(fs, self.nodes, self._classes_changed)

    def _classes_changed(self) -> None:
        if not (root := self.nodes.by_number[ROOT]).path:
            self.times.touch(root)

    # Looking.

    def _status(self, path: str, lstat: Lstat | None) -> FileStatus:
        name = path.partition("/")[0]
        if not (lstat or name in self.classes.names() or name in self.classes.names(fresh=True)):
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
        if not folder.path:  # only the authority adds and removes classes
            raise refusal(errno.EACCES)
        self.classes.check(folder.path)
        return self.path(folder, name)

    def lookup(self, folder: Node, name: str, lstat: Lstat | None = None) -> Node:
        """`lstat` is that of a listing's entry, in a class that was open just now."""
        path = self.path(folder, name)
        while True:  # again only if another call changed the name meanwhile
            if node := self.nodes.by_path.get(path):
                # The kernel asks when it must know, as for O_EXCL; but about these, at every step.
                may_be_recent = lstat or (node.kind == "directory" and not name.isascii())
                with node.looking() as is_visit:
                    is_known = is_visit or (may_be_recent and node.is_recent())
                    if (
                        node.path == path
                        and (is_known or self._refresh(node, lstat))
                        and self.nodes.remember(node)
                    ):
                        return node
                continue
            status = self._status(path, lstat)
            if not folder.path:
                self.classes.check(path)
            if node := self.nodes.add_if_absent(self.path(folder, name), status):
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
                if is_current := status.kind == node.kind and node.link is Link.NAMED:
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
            if file.is_void:
                raise refusal(errno.ESTALE)
        elif node.path and node.link is not Link.REMOVED:
            with node.lock:
                if not (node.is_recent() or self._refresh(node)):
                    raise refusal(errno.ESTALE)

    def entries(self, folder: Node) -> dict[str, Any]:
        """Each name in a folder, with the store's entry if it has one."""
        if not folder.path:
            return dict.fromkeys(sorted(self.classes.names(fresh=True)))
        path = self.path(folder, "")[:-1]
        self.classes.names()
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

    def create(self, folder: Node, name: str, mode: int, handle: Handle, exclusive: bool) -> Node:
        """Make and open a file. The store sees nothing of it until it is committed."""
        path, now = self.path_to_change(folder, name), time.time_ns()
        self._require_leave_to_write(path)
        edit = self.fs.edit(path, "x+", permissions=mode, streams=True)
        node = self.nodes.add(path, FileStatus("file", 0, mode, now))
        node.made_ns = now
        file = OpenFile(self.nodes, node, edit)
        file.is_new, file.is_exclusive = True, exclusive
        file.authors.add(handle)
        self._add_handle(file, handle)
        self.times.touch(folder, name)
        folder.is_told = False
        return node

    def open(self, node: Node, handle: Handle, is_retry: bool = False) -> bool:
        """Open the store's present version. Return whether its attributes are news to the kernel.

        While handles hold an older one, ESTALE makes the kernel look the path up and try again,
        just once. What that lookup found is new enough, whatever has happened since.
        """
        if handle.writes:
            self.classes.check(node.path)
        if handle.writes and node.link is Link.NAMED:
            self._require_leave_to_write(node.path)
        with node.looking() as is_visit:
            if not is_visit:
                return self._open(node, handle, is_retry)
            file = self.files.get(node)
            if file and not handle.truncates and node.link is Link.NAMED and self._is_newest(file):
                self._add_handle(file, handle)
                return False
        with node.lock:
            return self._open(node, handle, is_retry)

    def _is_newest(self, file: OpenFile) -> bool:
        """As `is_current`, but it changes nothing, so a commit may be under way."""
        return file.has_precedence or file.edit.version == stored_version(self.fs, file.node.path)

    def _open(self, node: Node, handle: Handle, is_retry: bool) -> bool:
        file, known = self.files.get(node), node.status
        if node.link is Link.REMOVED:
            is_usable = file is not None  # reached through /proc/self/fd
        elif is_retry:
            is_usable = not (file and file.is_void)
        else:
            is_usable = self._refresh(node) if file else node.link is Link.NAMED
        if not is_usable:
            raise refusal(errno.ESTALE)
        file = file or self._load(node, handle)
        if is_news := node.status != known:  # or reads would stop at the old size
            self.nodes.drop_attributes(node)
        if handle.truncates:
            file.truncate(handle, 0)
        elif handle.reads and handle.writes and node.size <= _COPIED_ON_OPENING:
            with suppress(OSError):  # the read or write that needs the content will say why
                file.edit.keep_content()
        self._add_handle(file, handle)
        return is_news

    def _load(self, node: Node, handle: Handle) -> OpenFile:
        self.classes.names()
        try:
            edit = self.fs.edit(node.path, streams=True)
        except OSError as error:
            if error.errno in NO_LONGER_A_FILE:
                self.nodes.detach(node, Link.STALE)
                raise refusal(errno.ESTALE) from None
            if not (handle.truncates and isinstance(error, IntegrityError)):
                raise
            edit = self.fs.edit(node.path, "w+", permissions=node.mode, streams=True)
        return OpenFile(self.nodes, node, edit)

    def _add_handle(self, file: OpenFile, handle: Handle) -> None:
        file.handles += 1
        file.viewers += handle.views
        if handle.writes:
            file.writers.add(handle)
        self.files[file.node], file.node.was_opened = file, True
        if handle.reads and (stored := file.edit.stored):
            self.saves.note(file.node.path, stored, is_read=True)

    def read(self, node: Node, offset: int, size: int) -> bytes:
        file = self.files[node]
        with node.looking() as is_visit:
            if not is_visit:
                return file.read(offset, size)
            if not file.edit.is_streaming:
                with suppress(FileChanged):  # by the very commit
                    return file.read(offset, size)
        with node.lock:
            return file.read(offset, size)

    def write(self, node: Node, handle: Handle, offset: int | None, data: memoryview) -> None:
        """With no offset, append. The kernel's idea of the end may be another version's."""
        with node.lock:
            self.files[node].write(handle, offset, data)
            if offset is None:
                self.later.add(node)

    def commit(self, file: OpenFile) -> None:
        node, was_dirty = file.node, file.is_dirty
        file.commit()
        self.later.discard(node)
        if was_dirty and node.link is not Link.REMOVED:
            node.changed_ns = time.time_ns()
            node.saved = node.status
            self.saves.note(node.path, node.saved)
            if self.is_local and (folder := self.nodes.by_path.get(node.path.rpartition("/")[0])):
                self.times.touch(folder)
                if folder.is_told:  # or it would ask about the folder again for each file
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

    def flush(self, node: Node, handle: Handle) -> None:
        """A program closes a handle. If it is told that this failed, its changes are dropped.

        It may well write them again. Whoever else had changes waiting is told at their next call.
        """
        with node.lock:
            file = self.files[node]
            handle.require_sound()
            try:
                self.commit(file)
            except BaseException as error:
                if handle in file.authors:
                    file.drop_changes(error)
                raise

    def sync(self, node: Node, handle: Handle | None = None) -> None:
        with node.lock:
            if handle:
                handle.require_sound()
            if file := self.files.get(node):
                self.commit(file)
            if node.link is not Link.REMOVED and node.path:
                # A class has no directory until its first file.
                with node.committing(), suppress(FileNotFoundError):
                    if file:
                        file.edit.sync()
                    else:
                        self.fs.sync(node.path)

    def release(self, node: Node, handle: Handle) -> None:
        """A handle is gone. Changes may have come since it was closed, through a mapping."""
        file = self.files[node]
        with node.looking() as is_visit:
            if is_visit and not handle.writes and file.handles > 1:
                file.handles, file.viewers = file.handles - 1, file.viewers - 1
                return
        with node.lock:
            file.viewers -= handle.views
            # A file that was only emptied waits for any other handle that is about to fill it.
            is_due = handle in file.authors and (file.is_written or len(file.authors) == 1)
            try:
                if file.is_dirty and (file.handles == 1 or is_due):
                    self.commit(file)
            finally:
                file.handles -= 1
                file.writers.discard(handle)
                file.authors.discard(handle)
                if not file.handles:
                    del self.files[node]
                    self.later.discard(node)
                    if file.is_dirty:
                        node.checked_at = 0.0
                    file.edit.close()

    def truncate(self, node: Node, handle: Handle | None, size: int) -> None:
        """With no handle to close later, the change is committed at once."""
        with node.lock:
            if handle:
                self.files[node].truncate(handle, size)
                return
            self.open(node, own := Handle(writes=True, truncates=not size))
            try:
                self.files[node].truncate(own, size)
                self.flush(node, own)
            finally:
                self.release(node, own)

    def set_attributes(self, node: Node, mode: int | None, mtime_ns: int | None) -> None:
        if not node.path:
            raise refusal(errno.EPERM)
        if mode is None and mtime_ns is None:
            return
        with node.lock:
            if file := self.files.get(node):
                file.set_attributes(mode, mtime_ns)
            elif node.link is not Link.REMOVED:
                self._store_attributes(node, mode, mtime_ns)
            if mode is not None:
                node.mode = mode
            if mtime_ns is not None:
                if not (file and file.is_dirty):  # or its commit will take note of it
                    self.saves.retime(node, mtime_ns)
                node.mtime_ns, node.touched_ns = mtime_ns, 0

    def _store_attributes(self, node: Node, mode: int | None, mtime_ns: int | None) -> None:
        self.classes.check(node.path)
        if node.link is Link.STALE:
            raise refusal(errno.ESTALE)
        with node.committing():  # which may copy the file
            if mode is not None:
                self.fs.chmod(node.path, mode)
            if mtime_ns is not None:
                self.fs.utime(node.path, mtime_ns)
        if node.kind == "directory":
            self.times.settle(node)

    # Ending.

    def commit_all(self, report: Callable[[str, Exception], object]) -> None:
        for node, file in self.files.items():
            try:
                if file.is_dirty:
                    self.sync(node)
            except Exception as error:
                report(node.path, error)
            file.edit.close()
