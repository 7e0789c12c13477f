"""An open file's content: a stored version, and the changes made to it. `Edit` commits them."""

import errno
import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from ..errors import FileChanged, IntegrityError
from ..folders import posix
from ..folders.blame import failure, named
from ..folders.commit import EDITING, FOR_READING, NOW, WRITING
from ..folders.moves import Place
from ..folders.posix import FileStatus
from ..folders.writing import NewFile
from ..format.header import Attributes, Kind
from ..format.offsets import FIRST_CHUNK, STORED_CHUNK
from ..stores.backend import Terms
from .base import Base
from .changes import Changes
from .doubts import Doubt
from .spool import IN_MEMORY, STEP, Spool
from .writer import byte_view

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

NOT_A_FILE = (errno.ENOTDIR, errno.EISDIR, errno.ELOOP)
PREFETCH = FIRST_CHUNK + STORED_CHUNK


class Occupied(Exception):
    """A folder, a symlink or a damaged file is where the file was."""


class BaseGone(FileChanged):
    """The version that the changes were made to can no longer be read."""


def open_base(place: Place, prefetch: int = PREFETCH) -> Base:
    return Base.of(posix.open_regular(place, prefetch), place.folder.backend.traits.read_back)


class Session:
    """One thread at a time may change or commit it. Others may `read` meanwhile."""

    def __init__(
        self, place: Place, base: Base | None, permissions: int | None, terms: Terms, streams: bool
    ) -> None:
        """Without a base, the file is new, and `terms` say whether its path must be free."""
        self._place, self._base, self._terms = place, base, terms
        self._is_stored = base is not None
        self._overwrites = not (base or terms.exclusive)
        self._new_mode = Attributes().mode if permissions is None else permissions & 0o7777
        self._mode = self._new_mode if base and permissions is not None else None
        self._mtime_ns: int | None = None
        self._streamed_mode = 0
        self.streams = streams
        """Whether a large file that is written in order goes straight to the store."""
        self._changes = Changes(self._read_base, base.status.size if base else 0)
        self._doubts: list[Doubt] = []
        self._lock = threading.RLock()
        self._pid = os.getpid()
        self._is_closed = False
        self.is_changed = base is None or permissions is not None or terms.mtime_ns is not None
        """Whether there is anything to commit."""
        self.is_edited = self._overwrites
        """Whether there are changes other than appends."""
        self.is_behind = False
        """Whether its appends went after someone else's version, which `read` does not show."""

    @property
    def path(self) -> str:
        return str(self._place)

    @property
    def size(self) -> int:
        return self._changes.size

    @property
    def version(self) -> bytes | None:
        """Of the stored file that the changes are made to, if there is one."""
        return self._base.version if self._base and self._is_stored else None

    @property
    def stored(self) -> FileStatus | None:
        """The status of that version."""
        return self._base.status if self._base and self._is_stored else None

    @property
    def is_streaming(self) -> bool:
        return self._changes.stream is not None

    # The stored version.

    def refresh(self, *, take_newer: bool = False) -> bool:
        """Whether the path still leads to this file, whatever its keys, mode and time are now.

        With `take_newer`, another version becomes this file, unless there are edits to the old one.
        """
        try:
            present = self._look(FOR_READING)
        except Occupied:
            return False
        if present is None:
            return not (self._is_stored or self.is_behind)
        try:
            if self._recognise(present):
                return True
            if take_newer and not (self.is_edited or self._doubts):
                self._start_from(present)
                return True
            return bool(self._doubts)  # it may be this file's own
        finally:
            if present is not self._base:
                present.close()

    def _look(self, max_age: float, prefetch: int = PREFETCH) -> Base | None:
        """Open what is stored at the path now, in the class that the file was opened in."""
        folder, path = self._place
        self._place = Place(folder.renewed(path, max_age), path)
        try:
            return open_base(self._place, prefetch)
        except FileNotFoundError:
            return None
        except IntegrityError as error:
            folder.renewed(path, NOW)  # this fails too if the fault is the vault's
            raise Occupied from error
        except OSError as error:
            if error.errno in NOT_A_FILE:
                raise Occupied from error
            raise

    def _recognise(self, present: Base, needs_a_reason: bool = True) -> bool:
        """If it is the base, perhaps written anew, read from it from now on."""
        with self._lock:
            base = self._base
            if not (base and self._is_stored and base.is_same_file(present, needs_a_reason)):
                return False
            present.copy, base.copy = base.copy, None
            if present.file and base.file:
                present.file.take_over_from(base.file)
            base.close()
            self._base = present
            return True

    def _start_from(self, present: Base) -> None:
        """Keep the appends that are not stored yet, and put another version before them."""
        assert present.file is not None
        present.file.verify_end()
        changes = Changes(self._read_base, present.status.size)
        changes.tail.extend(self._changes.unstored_tail())
        self._replace(present, changes)
        self._is_stored, self.is_behind = True, False
        self.is_changed = bool(changes.tail.size) or self._mode is not None

    def _replace(self, base: Base | None, changes: Changes) -> None:
        with self._lock:
            self._changes.close()
            if self._base and self._base is not base:
                self._base.close()
            self._base, self._changes = base, changes

    def _read_base(self, offset: int, size: int) -> bytes:
        for is_retry in (False, True):  # a remote store makes a new object even for `chmod`
            with suppress(FileChanged):
                if self._base and (not is_retry or self.refresh()):
                    return self._base.read(offset, size)
        raise self._base_gone()

    def _base_gone(self) -> OSError:
        reason = "Changed by another client while it was open; open it again"
        return named(BaseGone(errno.ESTALE, reason, self.path))

    def keep_content(self) -> None:
        """Make the content outlast the stored file. A remote one is copied, if there is room."""
        with self._lock:
            base = self._base
            if not (base and self._changes.uses_base) or base.copy:
                return
            if self._place.folder.backend.traits.read_back or not base.has_room_for_a_copy():
                return
            copy = Spool()
            copy.extend(self._read_base(at, STEP) for at in range(0, base.status.size, STEP))
            assert self._base is not None  # which may have been opened again meanwhile
            self._base.copy = copy

    # Reading and writing.

    def read(self, offset: int, size: int) -> bytes:
        with self._lock:
            self._require_open()
            if offset >= self.size:
                return b""
            if not self._changes.is_readable:
                self.stop_streaming()
            return self._changes.read(offset, size)

    def append(self, data: "ReadableBuffer") -> None:
        """Add to the end. While nothing else is changed, these bytes can follow any version."""
        if self.is_edited:
            self.write(self.size, data)
            return
        with self._changing():
            self._changes.tail.write(self._changes.tail.size, byte_view(data))

    def write(self, offset: int, data: "ReadableBuffer") -> None:
        view, changes = byte_view(data), self._changes
        self._require_position(offset)
        if offset != changes.size:
            self.stop_streaming()
        with self._changing():
            self._start_editing()
            outgrows = offset == changes.size <= IN_MEMORY < offset + len(view)
            if self._left_old_epoch() or (outgrows and self.streams and changes.is_in_memory):
                self._start_stream()
            changes.write(offset, view)

    def truncate(self, size: int) -> None:
        self._require_position(size)
        if size and size != self.size:
            self.stop_streaming()
        with self._changing():
            if not size:
                self.is_edited = self.is_edited or self._is_stored or bool(self.size)
                self._replace(self._base, Changes(self._read_base, 0))
            elif size != self.size:
                self._changes.truncate(size)
                self._start_editing()

    def _require_position(self, offset: int) -> None:
        if offset < 0:
            raise failure(errno.EINVAL, self.path, "A size or an offset cannot be negative")

    def _start_editing(self) -> None:
        if not self.is_edited:
            self.keep_content()
            self.is_edited = True

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Once a write is lost, the stored version is the better one."""
        self._require_open()
        if self._pid != os.getpid():  # both would seal blocks under one key and one nonce
            raise io.UnsupportedOperation(f"{self.path} was opened before a fork; open it again")
        with self._lock, self._or_revert():
            yield
        self.is_changed, self._mtime_ns = True, None

    @contextmanager
    def _or_revert(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.revert()
            raise

    def revert(self) -> None:
        """Drop all that is not committed."""
        base = self._base
        self._replace(base, Changes(self._read_base, base.status.size if base else 0))
        self._settle()

    def _settle(self) -> None:
        self.is_changed = self.is_edited = self._overwrites = False
        self._mode = self._mtime_ns = None
        self._doubts = []

    def close(self) -> None:
        """Let go of everything, committed or not."""
        self._replace(None, Changes(self._read_base, 0))
        self._settle()
        self._is_closed = True

    def _require_open(self) -> None:
        if self._is_closed:
            raise ValueError("I/O operation on closed file")

    # Streaming.

    def _start_stream(self) -> NewFile | None:
        """Not if someone else has replaced the file: the commit will find out what to do."""
        if self._is_stored and not self.refresh():
            return None
        replaced = self._base if self._is_stored else None
        attributes, terms = self._terms_over(replaced)
        cause = EDITING if self._changes.uses_base else WRITING
        stream = self._place.folder.create(self._place.path, attributes, terms, cause)
        self._streamed_mode = attributes.mode
        self._changes.start_stream(stream)
        return stream

    def _terms_over(self, replaced: Base | None) -> tuple[Attributes, Terms]:
        """For the commit. Unless a mode was set, the file keeps the one that it has by now."""
        known = replaced or self._base
        mode = known.status.mode if known else self._new_mode
        terms = self._terms._replace(
            exclusive=not (replaced or self._overwrites),
            unchanged=replaced.file.source if replaced and replaced.file else None,
            mtime_ns=self._terms.mtime_ns if self._mtime_ns is None else self._mtime_ns,
        )
        return Attributes(Kind.FILE, mode if self._mode is None else self._mode), terms

    def stop_streaming(self) -> None:
        """Take back what was streamed, still without committing it."""
        with self._lock:
            if self._changes.stream:
                self._changes.require_copy()
                with self._or_revert():
                    self._changes.end_stream()
                    self._changes.drop_stream()

    def _left_old_epoch(self) -> bool:
        """Stop a stream whose key someone who has since been removed could open."""
        stream = self._changes.stream
        has_copy = stream and (self._changes.is_readable or stream.can_be_read_back)
        if is_left := bool(stream and has_copy and stream.is_outdated()):
            self.stop_streaming()
        return is_left

    def __repr__(self) -> str:
        return f"<hackey edit of {self.path!r}>"
