"""The one way to change part of a file. The mount, and the modes with `a` or `+`, are built on it.

Every commit is conditional on the version that the changes were made to.
"""

import errno
import logging
import os
import random
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import NoReturn, Self

from ..errors import FileChanged, OutcomeUnknown, explain
from ..folders import moves, posix
from ..folders.blame import Blame, failure, named
from ..folders.commit import EDITING, FOR_WRITING, WRITING, KeysChanged, commit
from ..folders.conflicts import LOST_AND_FOUND, conflict_name
from ..folders.moves import WHOLE_FILE_PREFETCH, Place
from ..folders.patched import spool_folder
from ..folders.patching import Patch, Range, can_be_patched
from ..folders.posix import FileStatus
from ..folders.writing import NewFile, WholeFile
from ..format.offsets import PLAIN_CHUNK
from ..stores.backend import Buffer, Terms
from ..vault import paths
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .base import Base
from .changes import Changes
from .doubts import Doubt
from .session import NOT_A_FILE, PREFETCH, BaseGone, Occupied, Session
from .spool import IN_MEMORY, STEP

_ATTEMPTS = 200
_LONGEST_PAUSE = 0.2
_DOUBTS_AT_ONCE = 3
_log = logging.getLogger("hackey_vault")


class Edit(Session):
    """A file that can be changed and committed many times. It stays with its class, by id."""

    spool_folder = staticmethod(spool_folder)

    def __init__(
        self,
        vault: Vault,
        place: Place,
        base: Base | None,
        permissions: int | None,
        terms: Terms,
        streams: bool = False,
    ) -> None:
        super().__init__(place, base, permissions, terms, streams)
        self._vault = vault
        self._is_read_after_commit = True
        """False for a file object, which closes then, and so need not hold on to the content."""

    def commit(self, *, keep_both: bool = False) -> None:
        """Store all the changes, or none. If that fails, `is_changed` says if they are kept.

        If someone else got there first, it raises `FileChanged` or FileExistsError. With
        `keep_both`, appends follow their version instead, and an edit takes a conflict name.
        """
        self._require_open()
        if not self.is_changed or self._commit_stream():
            return None
        must_look, most_doubts = self._is_stored, len(self._doubts) + _DOUBTS_AT_ONCE
        for attempt in range(_ATTEMPTS):
            if attempt > 1:
                time.sleep(random.uniform(0, min(attempt / _ATTEMPTS, _LONGEST_PAUSE)))
            present = None
            try:
                # A patch finds out at its first step if the file has changed, so it needs no look.
                if not (attempt or self._doubts or self.is_behind) and self._expects_a_patch:
                    self._place = self._place.renewed()
                    if self._base and self._patch(self._base):
                        return None
                if must_look or self._doubts:
                    present = self._find_target(keep_both)
                return self._write(present)
            except _Refused as refused:
                raise refused.error from None
            except OSError as error:
                if not _is_worth_another_try(error) or len(self._doubts) >= most_doubts:
                    raise
                if error.errno in NOT_A_FILE and not keep_both:
                    raise
                if error.errno in NOT_A_FILE:
                    self._step_aside()
                must_look = must_look or not isinstance(error, KeysChanged)
            finally:
                if present and present is not self._base:
                    present.close()
        raise self._base_gone()

    def _require_room(self) -> None:
        """Rather than fill the disk to find out."""
        room = self.size > IN_MEMORY and self._place.folder.backend.disk_usage()
        if room and self.size > room[1]:
            raise failure(errno.ENOSPC, self.path)

    # Choosing what to replace.

    def _find_target(self, keep_both: bool) -> Base | None:
        """Return the stored version that the commit is to replace, or None for a new file."""
        try:
            reads_all = not (self.is_edited or self._expects_a_patch)
            present = self._look(FOR_WRITING, WHOLE_FILE_PREFETCH if reads_all else PREFETCH)
        except Occupied:
            if self._doubts:
                self._unknown(None)
            self._give_way(keep_both)
            return None
        except OSError as error:
            if self._doubts:
                self._unknown(error)
            raise
        try:
            return present if self._may_replace(present, keep_both) else None
        except BaseException:
            if present and present is not self._base:
                present.close()
            raise

    def _may_replace(self, present: Base | None, keep_both: bool) -> bool:
        changes = self._changes
        for doubt in self._doubts:
            if present and present.version == doubt.version:  # it landed, and is still there
                changes.tail_stored = 0 if self.is_edited else doubt.appended.stop
                return True
        is_as_seen = self._recognise(present, not keep_both) if present else not self._is_stored
        if is_as_seen or (self._overwrites and not self._doubts):
            return True
        for doubt in self._doubts:
            if self.is_edited and present and doubt.is_built_on(present, self.size, self._pieces()):
                self.is_edited, self.is_behind = False, True
                return True
            has_appended = None if self.is_edited else doubt.has_appended(present, changes.tail)
            if has_appended:
                changes.tail_stored = max(changes.tail_stored, doubt.appended.stop)
                keep_both = keep_both or changes.tail_stored == changes.tail.size
            elif has_appended is None and not (self.is_edited and keep_both):
                self.revert()  # or the next commit might apply them a second time
                self._unknown(None)
        if keep_both and not self.is_edited:
            self.is_behind = True
            return True
        if present:
            present.close()
        self._give_way(keep_both, is_removed=present is None)
        return False

    def _give_way(self, keep_both: bool, is_removed: bool = False) -> None:
        """The path does not hold the version that was changed, so the commit makes a new file."""
        if not keep_both:
            taken = failure(errno.EEXIST, self.path)
            raise _Refused(self._base_gone() if self._is_stored else taken)
        if self.is_edited and self._changes.uses_base and not (self._base and self._base.is_held):
            raise _Refused(self._base_gone())
        if is_removed:
            _log.warning("%s: removed by another client; saved again", self.path)
            self._is_stored = False
        else:
            self._step_aside()

    def _step_aside(self) -> None:
        """Take a name beside the file's, as `check --repair` would."""
        old, (folder, path) = self.path, self._place
        name = conflict_name(path[-1], os.urandom(4))
        self._place = Place(folder, (LOST_AND_FOUND, name))
        with suppress(OSError):  # as when the path would be too long
            folder.stored_path((*path[:-1], name))
            if not moves.file_above(beside := Place(folder, (*path[:-1], name))):
                self._place = beside
        self.is_behind = not self.is_edited and self._base is not None
        self._is_stored = self._overwrites = False
        self._doubts = []
        _log.warning("%s: another client saved it first; this version is %s", old, self.path)

    def _unknown(self, cause: OSError | None) -> NoReturn:
        why = explain(cause) if cause else "someone else has changed the file since"
        reason = f"The store's answer was lost, and {why}; look whether it was saved"
        raise _Refused(named(OutcomeUnknown(errno.EIO, reason, self.path)))

    # Storing.

    def _write(self, replaced: Base | None) -> None:
        self._place = self._place.renewed()
        (folder, path), changes = self._place, self._changes
        appended = self._appended
        if replaced and self.is_behind and not (self.is_edited or appended):
            return self._settle()
        if replaced and self._patch(replaced):
            return None
        self._require_room()
        attributes, terms = self._terms_over(replaced)
        if changes.is_in_memory and (self.is_edited or not replaced):
            with WholeFile(folder, path, attributes, terms, self.read(0, self.size)) as whole:
                return self._land(whole, replaced, appended, attributes.mode, terms.mtime_ns)
        pieces: Iterable[Buffer] = self._pieces()
        if not self.is_edited:
            old = replaced.file.blocks() if replaced and replaced.file else ()
            pieces = chain(old, changes.unstored_tail())
        cause = EDITING if changes.uses_base or not self.is_edited else WRITING
        with NewFile(folder, path, attributes, terms, cause) as new:
            for piece in pieces:
                new.write(piece)
            return self._land(new, replaced, appended, attributes.mode, terms.mtime_ns)

    @property
    def _appended(self) -> range:
        """The part of the tail that the next commit adds to whichever version is stored."""
        return range(self._changes.tail_stored, 0 if self.is_edited else self._changes.tail.size)

    @property
    def _expects_a_patch(self) -> bool:
        file = self._base.file if self._base and self._is_stored else None
        is_based = self._changes.uses_base and not self.is_streaming
        return bool(file and is_based and can_be_patched(self._place.folder, file))

    def _planned_patch(self, replaced: Base) -> Patch | None:
        changes, appended, old_size = self._changes, self._appended, replaced.status.size
        if not replaced.file:
            return None
        ranges: Iterable[Range]
        if not self.is_edited:
            ranges = [Range(old_size, len(appended))] if appended else []
            size, shift = old_size + len(appended), appended.start - old_size

            def read(offset: int, size: int) -> bytes:
                return changes.tail.read(offset + shift, size)

        elif replaced is self._base and changes.uses_base:
            ranges, size, read = changes.changed_ranges(), self.size, self.read
        else:
            return None
        attributes, terms = self._terms_over(replaced)
        return Patch.planned(*self._place, replaced.file, ranges, size, read, attributes, terms)

    def _patch(self, replaced: Base) -> bool:
        """Add only the changes to the stored file. Return False if it has to be rewritten."""
        if not (patch := self._planned_patch(replaced)):
            return False
        appended = self._appended
        try:
            commit(*self._place, patch, EDITING)
        except OutcomeUnknown:
            self._doubts.append(Doubt.before(patch.version, replaced, appended))
            raise
        with self._lock:
            if self.is_behind and not self.is_edited:
                self._changes.tail_stored = appended.stop
                patch.close()
            else:
                self._go_on_from(Base.of(patch.result(), True), patch.version)
            self._settle()
        return True

    def _pieces(self) -> Iterator[bytes]:
        return (self.read(offset, STEP) for offset in range(0, self.size, STEP))

    def _commit_stream(self) -> bool:
        """Return False if there is none, or if its content is to be tried again from the spool."""
        changes, mode, mtime_ns = self._changes, self._mode, self._mtime_ns
        try:
            if self._left_old_epoch() or not changes.stream:
                return False
            with self._lock:
                changes.end_stream()
            replaced = self._base if self._is_stored else None
            self._land(changes.stream, replaced, range(0), self._streamed_mode, None)
        except BaseException as error:
            if not changes.is_readable:
                self.revert()
            changes.drop_stream()
            if self.is_changed and isinstance(error, OSError) and _is_worth_another_try(error):
                return False
            raise
        if mtime_ns is not None or mode not in (None, self._streamed_mode):
            self.set_attributes(mode, mtime_ns)
        return True

    def _land(
        self,
        new: NewFile | WholeFile,
        replaced: Base | None,
        appended: range,
        mode: int,
        mtime_ns: int | None,
    ) -> None:
        """Commit a staged file, and go on from it."""
        changes, traits = self._changes, self._place.folder.backend.traits
        is_shown = self.is_edited or not self.is_behind
        doubt = Doubt.before(new.version, replaced, appended)
        base, start = changes.streamed if changes.stream else None, b""
        needs_content = is_shown and not base and self._is_read_after_commit
        if needs_content and isinstance(new, NewFile) and traits.read_back:
            base = Base.of(new.read_back(), True)
        elif needs_content and changes.is_readable:
            with suppress(BaseGone):
                start = self.read(0, PLAIN_CHUNK)
        try:
            new.commit()
        except OSError as error:
            # A request that met no refusal may still arrive, though the store does not show it yet.
            if isinstance(error, OutcomeUnknown) or (traits.remote and error.errno == errno.EIO):
                self._doubts.append(doubt._replace(version=new.version))
            raise
        if is_shown:
            status = FileStatus("file", self.size, mode, mtime_ns or 0)
            base = base or Base(b"", status, new.staged.header.epoch_salt, start)
            self._go_on_from(base, new.version)
        else:
            changes.tail_stored = appended.stop
        self._settle()

    def _go_on_from(self, base: Base, version: bytes) -> None:
        base.version = version
        with self._lock:
            old, changes = self._base, self._changes
            if base is changes.streamed:
                changes.streamed = None
            elif not base.file and self._is_read_after_commit:
                with suppress(OSError):  # without a copy, it is read from the store
                    base.copy = changes.whole(old.copy if old else None)
                if old and base.copy is old.copy:
                    old.copy = None
            self._replace(base, Changes(self._read_base, base.status.size))
            self._is_stored, self.is_behind = True, False

    # Other changes to the file.

    def set_attributes(self, permissions: int | None = None, mtime_ns: int | None = None) -> None:
        """With the next commit if there are changes, and otherwise now. A write undoes a time."""
        self._require_open()
        mode = None if permissions is None else permissions & 0o7777
        if self.is_changed:
            self._mode = self._mode if mode is None else mode
            self._mtime_ns = self._mtime_ns if mtime_ns is None else mtime_ns
            return
        if not (self.refresh() and self._base):
            raise self._base_gone()
        posix.set_attributes(self._place.renewed(), mode, mtime_ns)
        status = self._base.status
        self._base.status = status._replace(
            mode=status.mode if mode is None else mode,
            mtime_ns=status.mtime_ns if mtime_ns is None else mtime_ns,
        )

    def sync(self) -> None:
        """Make what has been committed survive a power cut."""
        posix.sync(self._place)

    def moved_to(self, path: AnyPath) -> None:
        """Say that the caller has renamed the file, or a folder above it."""
        self.stop_streaming()
        self._place = paths.for_writing(self._vault, path)

    def _staged(self) -> NewFile:
        """For a file object: start the commit now, and send later appends straight after it."""
        with self._changing(), Blame(self.path):
            stream = self._changes.stream or self._start_stream()
            if not stream:
                raise self._base_gone()
            self.is_edited = True
            return stream

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Refused(Exception):
    """Carries an error past the loop that would take it for a race, and try again."""

    def __init__(self, error: OSError) -> None:
        self.error = error


def _is_worth_another_try(error: OSError) -> bool:
    is_race = isinstance(error, FileChanged | OutcomeUnknown) and not isinstance(error, BaseGone)
    return is_race or error.errno in (errno.EEXIST, *NOT_A_FILE)
