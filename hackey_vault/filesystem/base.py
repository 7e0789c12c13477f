"""The stored version that an edit starts from, and how to know it again under new keys."""

import shutil
from collections.abc import Iterable

from ..errors import FileChanged, IntegrityError
from ..folders.content import StoredFile
from ..folders.patched import spool_folder
from ..folders.posix import FileStatus
from ..format.offsets import PLAIN_CHUNK
from .reader import Reader
from .spool import IN_MEMORY, STEP, Spool


class Base:
    def __init__(self, version: bytes, status: FileStatus, epoch_salt: bytes, start: bytes) -> None:
        self.version, self.status = version, status
        self.file: StoredFile | None = None
        self.copy: Spool | None = None
        self._epoch_salt = epoch_salt
        self._start = start
        """The first chunk of its content, where that is worth keeping."""
        self._reader: Reader | None = None
        self._outlasts_its_name = False

    @classmethod
    def of(cls, file: StoredFile, outlasts_its_name: bool) -> "Base":
        """Take over an open file. On a disk, it stays readable after it has been replaced."""
        try:
            is_fetched = file.remote or file.size < PLAIN_CHUNK
            start = file.read(0, PLAIN_CHUNK) if is_fetched else b""
        except BaseException:
            file.close()
            raise
        status = FileStatus("file", file.size, file.attributes.mode, file.mtime_ns)
        base = cls(file.version, status, file.header.epoch_salt, start)
        base.file = file
        base._outlasts_its_name = outlasts_its_name
        return base

    @property
    def is_held(self) -> bool:
        """Whether its content can be read whatever becomes of the stored file."""
        return bool(self.copy or self._outlasts_its_name or len(self._start) == self.status.size)

    @property
    def _is_patched(self) -> bool:
        return bool(self.file and self.file.header.patched)

    def read(self, offset: int, size: int) -> bytes:
        if self.copy:
            return self.copy.read(offset, size)
        if min(offset + size, self.status.size) <= len(self._start):
            return self._start[offset : offset + size]
        if not self.file:
            raise FileChanged
        self._reader = self._reader or Reader(None, self.file)
        return self._reader.read_at(offset, size)

    def holds_at(self, offset: int, pieces: Iterable[bytes]) -> bool:
        for piece in pieces:
            if self.read(offset, len(piece)) != piece:
                return False
            offset += len(piece)
        return True

    def is_same_file(self, present: "Base", needs_a_reason: bool) -> bool:
        """Whether a stored version has this content, as after `reencrypt` or a signed `chmod`.

        A file is written anew unchanged for new keys, for a signature, or to drop its patches.
        Content is compared where it is held. Otherwise size, time and first chunk must agree.
        """
        size = self.status.size
        if present.version == self.version or present.status.size != size:
            return present.version == self.version
        is_signed = bool(present.file and present.file.header.is_signed)
        lost_patches = self._is_patched and not present._is_patched
        has_reason = is_signed or lost_patches or present._epoch_salt != self._epoch_salt
        try:
            if self.is_held and (has_reason or not needs_a_reason):
                return present.holds_at(0, (self.read(at, STEP) for at in range(0, size, STEP)))
            is_alike = has_reason and present.status.mtime_ns == self.status.mtime_ns
            return is_alike and present.holds_at(0, [self._start])
        except IntegrityError:
            return False

    def has_room_for_a_copy(self) -> bool:
        size = self.status.size
        return size <= IN_MEMORY or 2 * size < shutil.disk_usage(spool_folder()).free

    def close(self) -> None:
        for held in (self._reader or self.file, self.copy):
            if held:
                held.close()
