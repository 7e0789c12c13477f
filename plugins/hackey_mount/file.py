"""An open file. All its handles share one of these, and so see each other's writes.

Every commit is conditional on the version that the changes were made to. If another client got
there first, appended bytes follow the newer version, and any other change is kept beside it.
Callers hold the node's lock.
"""

import errno
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from hackey_vault import FileChanged, HackeyFileSystem, IntegrityError
from hackey_vault.filesystem.spool import IN_MEMORY

from . import conflicts
from .conflicts import Occupied
from .content import Content
from .nodes import Link, Node, Nodes, log, refusal

MAX_SIZE = 4 << 40
SMALL = (16 << 10) - 1
"""Opening such a file fetches and decrypts all of it."""
NO_LONGER_A_FILE = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP)
_ATTEMPTS = 200
_LONGEST_PAUSE = 0.2


class OpenFile:
    def __init__(self, fs: HackeyFileSystem, nodes: Nodes, node: Node, is_local: bool) -> None:
        self.node = node
        self.content = Content(fs, is_local, self._reopen)
        self.handles = 0
        self.viewers = 0
        """The handles that can do more than append. The version never changes under them."""
        self.version: bytes | None = None
        """What a commit may replace. None if that is nothing, or a damaged file."""
        self.is_stored = True
        self.is_dirty = False
        self.is_edited = False
        """Whether there are changes other than appends."""
        self.is_written = False
        """Whether there is more to commit than an empty file."""
        self.error: int | None = None
        """Once a write is lost, nothing is committed: the stored version is the better one."""
        self._fs = fs
        self._nodes = nodes
        self._is_local = is_local
        self.stored = node.status
        """The status of that version."""
        self._pending = 0
        """How many bytes at the end are appends that are yet to be committed."""
        self._exclusive = self._was_taken = self._keeps_time = self._keeps_mode = False
        self._streamed_mode = 0

    # The stored version.

    def start_new(self, exclusive: bool) -> None:
        self.is_stored, self.is_dirty = False, True
        self._exclusive = self.is_edited = exclusive

    def load(self) -> None:
        """Take whichever version is stored now."""
        self._adopt(self._fs.open(self.node.path, "rb"))

    def is_current(self) -> bool:
        """Whether the path still leads to this file. Until they are committed, edits win."""
        if self.error or self.is_edited or (self.viewers and not self.is_stored):
            return not self.error
        try:
            present = conflicts.present(self._fs, self.node.path)
        except Occupied:
            return False
        if present is None:
            return not self.is_stored
        if present.version != self.version and self.viewers:
            present.close()
            return False
        self._adopt(present)
        return True

    def is_newest(self) -> bool:
        """As `is_current`, but it changes nothing, so a commit may be under way."""
        return self.is_edited or not self.is_stored or self.holds_stored_version()

    def _adopt(self, reader: Any) -> None:
        try:
            if self.node.size <= SMALL:  # so that its one chunk is not decrypted twice
                reader.read_at(0, 1)
            status = reader.status  # this authenticates the size, beyond which the kernel won't ask
        except BaseException:
            reader.close()
            raise
        if reader.version == self.version and self.content.base is None:
            self.content.base = reader
        elif reader.version == self.version:
            reader.close()
        else:
            self.content.rebase(reader, status.size)
        self.version, self.stored, self.is_stored = reader.version, status, True
        if not self.is_dirty:
            self.node.update(status)
        self.node.size = self.content.size

    def _reopen(self) -> Any:
        with suppress(Occupied):
            if reader := conflicts.present(self._fs, self.node.path):
                if reader.version == self.version:
                    return reader
                reader.close()
        raise self._changed()

    def _changed(self) -> OSError:
        reason = "Changed by another client while it was open; open it again"
        return FileChanged(errno.ESTALE, reason, self.node.path)

    # Reading and writing.

    def read(self, offset: int, size: int) -> bytes:
        if self.error:
            raise refusal(self.error)
        if offset < self.node.size and not self.content.is_readable:
            self.stop_streaming()
        return self.content.read(offset, size)

    def append(self, data: memoryview) -> None:
        if self.is_edited:
            self.write(self.node.size, data)
            return
        self._require_writable(self.node.size + len(data))
        with self._or_fail():
            self.content.append(data)
        self._pending += len(data)
        self._changed_now(is_written=True)

    def write(self, offset: int, data: memoryview) -> None:
        content = self.content
        self._require_writable(offset + len(data))
        if offset != content.size:
            self.stop_streaming()
        with self._or_fail():
            self._start_editing()
            if self._left_old_epoch() or (
                content.outgrows_memory(offset, len(data)) and self.node.link is not Link.REMOVED
            ):
                self._streamed_mode = self.node.mode
                content.start_stream(self._replacement(None))
            content.write(offset, data)
        self._changed_now(is_written=True)

    def truncate(self, size: int) -> None:
        self._require_writable(size)
        if not size:
            self.content.truncate(0)
            self.is_edited = self.is_edited or self.is_stored or self.is_written
        elif size != self.node.size:
            self.stop_streaming()
            with self._or_fail():
                self.content.truncate(size)
                self._start_editing()
        elif not self.is_dirty:
            return
        self._changed_now(is_written=bool(size))

    def set_time(self, mtime_ns: int) -> None:
        self.node.mtime_ns, self._keeps_time = mtime_ns, True

    def set_mode(self, mode: int) -> None:
        self.node.mode, self._keeps_mode = mode, self.is_dirty

    def _require_writable(self, size: int) -> None:
        if self.error:
            raise refusal(self.error)
        if size > MAX_SIZE:
            raise refusal(errno.EFBIG)

    def _start_editing(self) -> None:
        if not self.is_edited:
            self.content.secure()
            self.is_edited = True

    def _changed_now(self, is_written: bool) -> None:
        self.node.size, self.node.mtime_ns = self.content.size, time.time_ns()
        self.is_dirty, self.is_written, self._keeps_time = True, is_written, False

    def stop_streaming(self) -> None:
        """Turn what was streamed into the start of a spool, still without committing it."""
        if self.content.stream:
            self.content.require_copy(self.node.path)
            with self._or_fail():
                self.content.end_stream()
                self.content.drop_stream()

    def _left_old_epoch(self) -> bool:
        """Stop a stream whose key someone who has since been removed could open."""
        content = self.content
        if content.stream and content.has_copy and content.stream.is_outdated():
            self.stop_streaming()
            return True
        return False

    # Committing.

    def commit(self) -> None:
        """Replace the stored version, whole. If that fails, spooled changes are kept."""
        if self.error:
            raise refusal(self.error)
        if not self.is_dirty or self.node.link is Link.REMOVED:
            return
        if not self.is_edited:
            self._commit_appends()
        elif not (self._commit_stream() if self.content.stream else self._commit_new()):
            self._commit_edits()
        if self._was_taken:
            self._was_taken = False
            raise refusal(errno.EEXIST)

    def _commit_new(self) -> bool:
        """The short way, for a new file that is all in memory. Return whether it was taken."""
        node, content = self.node, self.content
        if self.is_stored or content.size > IN_MEMORY or content.needs_base or content.tail:
            return False
        data = content.read(0, content.size)
        try:
            with node.committing():
                version = self._fs.make_file(node.path, data, node.mode, node.mtime_ns)
        except OSError as error:
            if conflicts.is_lost_race(error):
                return False
            raise
        self._committed(version)
        return True

    def _commit_stream(self) -> bool:
        """Return False if it lost a race or its epoch ended, and is spooled now."""
        node, content, stream = self.node, self.content, self.content.stream
        with self._or_fail():
            if self._left_old_epoch():
                return False
            content.end_stream()
            base = content.read_back(stream)
            try:
                with node.committing():
                    stream.commit()
            except OSError as error:
                if not (conflicts.is_lost_race(error) and content.is_readable):
                    raise
                content.drop_stream()
                return False
        mode, mtime_ns = node.mode, node.mtime_ns
        content.committed(base)
        self._committed(stream.version)
        with node.committing():
            if mode != self._streamed_mode:
                self._fs.chmod(node.path, mode)
            if self._keeps_time:
                self._fs.utime(node.path, mtime_ns)
            else:
                mtime_ns = self._fs.lstat(node.path).mtime_ns
        node.mtime_ns = mtime_ns
        self.stored = node.status
        if self._keeps_time or mode != self._streamed_mode:
            self.follow_rewrite()
        return True

    def _commit_edits(self) -> None:
        self._require_room()
        for _ in self._attempts():
            with self._replacement(self.node.mtime_ns) as writer, self.node.committing():
                for piece in self.content.pieces(0):
                    writer.write(piece)
                base = self.content.read_back(writer)
                try:
                    writer.commit()
                except OSError as error:
                    if not conflicts.is_lost_race(error):
                        raise
                else:
                    break
            self._give_way()
        self.content.committed(base)
        self._committed(writer.version)

    def _commit_appends(self) -> None:
        node, content, version = self.node, self.content, self.version
        self._require_room()
        for _ in self._attempts():
            try:
                with node.committing(), self._writer("ab", version, node.mtime_ns) as writer:
                    for piece in content.pieces(content.size - self._pending):
                        writer.write(piece)
                    size, base = writer.tell(), content.read_back(writer)
                break
            except OSError as error:
                if not conflicts.is_lost_race(error):
                    raise
            version = None
            try:
                if present := conflicts.present(self._fs, node.path):
                    if not (self._pending or self.is_stored):  # both only made an empty file
                        self.is_dirty = False
                        self._adopt(present)
                        self._nodes.drop_attributes(node)
                        return
                    version = present.version
                    present.close()
            except Occupied:
                self._step_aside()
        if version == self.version and size == content.size:
            content.committed(base)
        elif self.viewers:  # they stay with what they have seen, and the path gets a new node
            self._nodes.detach(node, Link.STALE)
            self._committed(self.version, is_stored=self.is_stored)
            return
        else:
            content.reset(base, size)
            node.size = size
            self._nodes.drop_attributes(node)
        self._committed(writer.version)

    def _attempts(self) -> Iterator[None]:
        for attempt in range(_ATTEMPTS):
            if attempt > 1:
                time.sleep(random.uniform(0, min(attempt / 200, _LONGEST_PAUSE)))
            yield
        raise self._changed()

    def _require_room(self) -> None:
        size = self.content.size
        if size > IN_MEMORY and (room := self._fs.capacity()) and size > room[1]:
            raise refusal(errno.ENOSPC)  # rather than fill the disk to find out

    def _writer(self, mode: str, version: bytes | None, mtime_ns: int | None) -> Any:
        """Open a writer that replaces `version`, or with None, that makes a new file."""
        path = self.node.path
        options: dict[str, Any] = {"mtime_ns": mtime_ns, "permissions": self.node.mode}
        if version is None:
            return self._fs.open(path, "xb", look_first=False, **options)
        if not self._keeps_mode:
            del options["permissions"]
        return self._fs.open(path, mode, replaces=version, **options)

    def _replacement(self, mtime_ns: int | None) -> Any:
        node = self.node
        for _ in self._attempts():
            if self.is_stored and self.version is None:
                return self._fs.open(node.path, "wb", permissions=node.mode, mtime_ns=mtime_ns)
            try:
                return self._writer("wb", self.version, mtime_ns)
            except OSError as error:
                if not (conflicts.is_lost_race(error) or isinstance(error, IntegrityError)):
                    raise
            self._give_way()
        raise self._changed()

    def _give_way(self) -> None:
        """The path does not hold the version that was edited. Find where the edit can go."""
        with suppress(Occupied):
            present = conflicts.present(self._fs, self.node.path)
            if present is None:
                if self.is_stored:
                    log.warning("%s: removed by another client; saved again", self.node.path)
                self.version, self.is_stored = None, False
                return
            with present:
                base = self.content.base if self._is_local else None
                if present.version == self.version or (
                    self.is_stored and conflicts.is_reencrypted(present, self.stored, base)
                ):
                    self.version = present.version
                    return
        if self._exclusive and not self.node.size:  # a lock file, with nothing in it to keep
            self.fail(refusal(errno.EEXIST))
            raise refusal(errno.EEXIST)
        self._step_aside()
        self.version, self.is_stored = None, False
        self._was_taken = self._exclusive

    def _step_aside(self) -> None:
        self._nodes.detach(self.node, Link.STALE)
        self._nodes.drop_attributes(self.node)
        self.node.path = conflicts.place_for(self._fs, self.node.path)

    def _committed(self, version: bytes | None, *, is_stored: bool = True) -> None:
        self.version, self.is_stored, self.stored = version, is_stored, self.node.status
        self.is_dirty = self.is_edited = self.is_written = False
        self._exclusive = self._keeps_mode = False
        self._pending = 0
        self.node.checked_at = time.monotonic()

    @contextmanager
    def _or_fail(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.fail(error)
            raise

    def fail(self, error: BaseException) -> None:
        self.error = self.error or getattr(error, "errno", None) or errno.EIO
        self.is_dirty, self.node.checked_at = False, 0.0
        self.close()

    def close(self) -> None:
        """Let go of everything, committed or not."""
        self.content.reset(None, 0)

    # Changes to the stored file that this mount makes while it is open.

    def follow_rewrite(self, mtime_ns: int | None = None) -> None:
        """The version that it held has a new path, mode or time.

        In a signed class, or on the way to another class, that makes a new version.
        """
        if mtime_ns is not None:
            self.stored = self.stored._replace(mtime_ns=mtime_ns)
        with suppress(OSError), self._fs.open(self.node.path, "rb") as reader:
            if conflicts.stamp(reader.status) == conflicts.stamp(self.stored):
                self.version = reader.version

    def holds_stored_version(self) -> bool:
        with suppress(OSError), self._reopen():
            return True
        return False

    def before_removal(self) -> None:
        """Take hold of the content, for the handles that outlive the name."""
        self.stop_streaming()
        # Content that is damaged or gone gives its handles an error, but may still be removed.
        with suppress(OSError):
            if not self.error:
                self.content.secure()
