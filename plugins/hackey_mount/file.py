"""An open file. All its handles share one `Edit`, and so see each other's writes.

This keeps the kernel's node in step with the edit, and knows whose writes a failure has lost.
Callers hold the node's lock.
"""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from hackey_vault import Edit

from .nodes import Link, Node, Nodes, refusal

MAX_SIZE = 4 << 40
SMALL = (16 << 10) - 1
"""Opening such a file fetches and decrypts all of it."""


@dataclass(eq=False, slots=True)
class Handle:
    """What one `open` was for, and what has become of it."""

    reads: bool = False
    writes: bool = False
    appends: bool = False
    truncates: bool = False
    opener: int = 0
    user: int = 0
    """The thread that last wrote, or else the opener."""
    is_direct: bool = False
    has_committed: bool = False
    error: int | None = None
    """Set once its writes have been dropped. What it wrote next would leave a gap."""

    @property
    def views(self) -> bool:
        return self.reads or not self.appends

    def require_sound(self) -> None:
        if self.error:
            raise refusal(self.error)


class OpenFile:
    def __init__(self, nodes: Nodes, node: Node, edit: Edit) -> None:
        self.node, self.edit = node, edit
        self._nodes = nodes
        self.handles = 0
        self.viewers = 0
        """The handles that can do more than append. The content never changes under them."""
        self.writers: set[Handle] = set()
        self.authors: set[Handle] = set()
        """The handles whose changes are yet to be committed."""
        self.is_new = self.is_exclusive = False
        """Whether it was created here, or with O_EXCL, and has not been committed since."""
        self.is_written = False
        """Whether there is more to commit than an empty file."""
        self._keeps_time = False
        self._show()

    @property
    def is_dirty(self) -> bool:
        return self.edit.is_changed

    @property
    def is_void(self) -> bool:
        """Whether it was never stored, and its content has been dropped."""
        return not (self.is_dirty or self.edit.stored or self.edit.is_behind)

    @property
    def has_precedence(self) -> bool:
        """Until they are committed, edits and new files hide what others store at the path."""
        is_unstored = self.is_exclusive or (self.viewers and not self.edit.stored)
        return self.edit.is_edited or bool(is_unstored and self.is_dirty)

    def is_current(self) -> bool:
        """Whether the path still leads to this file."""
        if self.has_precedence:
            return True
        if is_current := self.edit.refresh(take_newer=not self.viewers):
            self._show()
        return is_current

    def _show(self) -> None:
        edit = self.edit
        if edit.stored and not (self.is_dirty or edit.is_behind):
            self.node.update(edit.stored)
        self.node.size = edit.size

    # Reading and writing.

    def read(self, offset: int, size: int) -> bytes:
        if not self.edit.is_streaming:
            return self.edit.read(offset, size)
        with self._noticing_loss():
            return self.edit.read(offset, size)

    def write(self, handle: Handle, offset: int | None, data: memoryview) -> None:
        """With no offset, append."""
        with self._change(handle, (self.node.size if offset is None else offset) + len(data)):
            if offset is None and not self.is_exclusive:
                self.edit.append(data)
            else:
                self.edit.write(self.edit.size if offset is None else offset, data)
        self.is_written = True

    def truncate(self, handle: Handle, size: int) -> None:
        if not size or size != self.node.size or self.is_dirty:
            with self._change(handle, size):
                self.edit.truncate(size)
            self.is_written = bool(size)

    @contextmanager
    def _change(self, handle: Handle, new_size: int) -> Iterator[None]:
        handle.require_sound()
        if new_size > MAX_SIZE:
            raise refusal(errno.EFBIG)
        self.authors.add(handle)
        with self._noticing_loss():
            yield
        self.node.size, self.node.mtime_ns, self._keeps_time = self.edit.size, time.time_ns(), False

    def set_attributes(self, mode: int | None, mtime_ns: int | None) -> None:
        if self.is_dirty:  # they wait for the commit
            self.edit.set_attributes(mode, mtime_ns)
        elif self.node.link is not Link.REMOVED:
            with self.node.committing():  # which may copy the file
                self.edit.set_attributes(mode, mtime_ns)
        self._keeps_time = self._keeps_time or mtime_ns is not None

    def before_removal(self) -> None:
        """Take hold of the content, for the handles that outlive the name."""
        self.edit.streams = False
        self.stop_streaming()
        # Content that is damaged or gone gives its handles an error, but may still be removed.
        with suppress(OSError):
            self.edit.keep_content()

    def stop_streaming(self) -> None:
        with self._noticing_loss():
            self.edit.stop_streaming()

    # Committing.

    def commit(self) -> None:
        """If another client got there first, appends follow their version, and edits go beside it.

        If it fails, the changes are kept where they can be.
        """
        node, edit = self.node, self.edit
        if not self.is_dirty or node.link is Link.REMOVED:
            return
        if not (self._keeps_time or edit.is_streaming):  # a stream's header has gone ahead
            edit.set_attributes(mtime_ns=node.mtime_ns)
        was_exclusive, name = self.is_exclusive, edit.path.partition("/")[2]
        is_lock_file = was_exclusive and not node.size  # with nothing in it to keep
        try:
            with self._noticing_loss(), node.committing():
                edit.commit(keep_both=not is_lock_file)
        except FileExistsError as error:
            self.drop_changes(error)
            raise
        finally:
            if is_aside := edit.path.partition("/")[2] != name:
                self._leave_path()
                node.path = f"{node.path.partition('/')[0]}/{edit.path.partition('/')[2]}"
        self.authors.clear()
        self.is_new = self.is_exclusive = self.is_written = self._keeps_time = False
        self._catch_up()
        if is_aside and was_exclusive:
            raise refusal(errno.EEXIST)

    def _catch_up(self) -> None:
        """Learn what the store made of a commit. An error here is no failure of the commit."""
        edit = self.edit
        if was_behind := edit.is_behind:
            self._nodes.drop_attributes(self.node)
        if (was_behind and not self.viewers) or (edit.stored and not edit.stored.mtime_ns):
            with suppress(OSError):
                edit.refresh(take_newer=not self.viewers)
        if edit.is_behind:  # its handles stay with what they saw, and the path gets a new node
            self._leave_path()
        self._show()

    def _leave_path(self) -> None:
        if self.node.link is Link.NAMED:
            self._nodes.detach(self.node, Link.STALE)
        self._nodes.drop_attributes(self.node)

    @contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if not self.is_dirty:
                self.drop_changes(error)
            raise

    def drop_changes(self, error: BaseException) -> None:
        """Go back to the stored version. Handles that had nothing to lose work on."""
        self.edit.revert()
        for handle in self.authors:
            handle.error = getattr(error, "errno", None) or errno.EIO
        self.authors.clear()
        self.is_written = False
        self._show()
        self.node.checked_at = 0.0
        if self.is_void:
            self._leave_path()
        self._nodes.drop_attributes(self.node)
