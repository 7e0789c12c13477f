"""Saving what is intact of a damaged file. Every byte saved is authentic, and at its own offset."""

import errno
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from ..errors import IntegrityError, Retired
from ..folders.blame import Blame, failure
from ..folders.content import StoredFile
from ..folders.moves import Place
from ..format.body import Chunks
from ..format.header import Header, UnknownEpoch, Unsigned, mended
from ..format.offsets import PLAIN_CHUNK, STORED_CHUNK, TAG_SIZE, stored_offset_of
from ..stores.backend import Source

_FETCH_CHUNKS = 256
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)


class Salvage(NamedTuple):
    saved: int
    """The number of authentic bytes."""
    missing: list[tuple[int, int | None]]
    """Ranges, without their end. The last ends in None if the file's true size is lost too."""


def salvage(place: Place, local: str, vouched: bool = False) -> Salvage:
    """Write a new local file, with zeros where chunks are missing from the middle.

    For a file that is `vouched` for, its class's floor and its signature are not checked.
    """
    folder, path = place
    if folder.stat(path).is_directory:
        raise failure(errno.EISDIR, str(place), "Is a folder; salvage takes one file")
    with Blame(str(place)):
        source = folder.backend.open(folder.key(path))
    with source:
        with Blame(str(place)):
            header = _header(place, source, vouched)
            slot = header.slot_of(path)
        if header.is_signed:
            chunks = _intact_leaves(_signed_file(place, source, header, slot))
        else:
            chunks = _intact_chunks(place, source, Chunks(header.file_key, source.head))
        try:
            descriptor = os.open(local, _CREATE, 0o600)
        except FileExistsError:
            reason = "Exists, and may be a better copy; choose a new name"
            raise FileExistsError(errno.EEXIST, reason, local) from None
        try:
            with open(descriptor, "wb") as file:
                result = _save(chunks, file)
            if result.missing and not result.saved:
                raise IntegrityError(f"{place}: none of it is intact; restore it from a backup")
        except BaseException:
            os.unlink(local)
            raise
    return result


def _header(place: Place, source: Source, vouched: bool) -> Header:
    try:
        return place.folder.header_of(source, vouched)
    except (UnknownEpoch, Retired, Unsigned):
        raise
    except IntegrityError:
        for guess in mended(place.folder.keys, source.head):
            with suppress(IntegrityError):
                return Header.open(place.folder.keys, guess, vouched)
    raise IntegrityError("its header, which holds its only key, is beyond repair")


def _save(chunks: Iterator[tuple[int, bytes]], file: BinaryIO) -> Salvage:
    missing: list[tuple[int, int | None]] = []
    saved = position = 0
    for index, plain in chunks:
        start = index * PLAIN_CHUNK
        if start > position:
            missing.append((position, start))
            file.seek(start)
        file.write(plain)
        saved, position = saved + len(plain), start + len(plain)
        if len(plain) < PLAIN_CHUNK:  # only the last chunk is short
            file.truncate(position)
            return Salvage(saved, missing)
    return Salvage(saved, [*missing, (position, None)])


def _signed_file(place: Place, source: Source, header: Header, slot: int) -> StoredFile:
    try:
        return StoredFile(str(place), source, header, slot, place.folder.backend.traits.remote)
    except IntegrityError as error:
        raise IntegrityError(
            f"{place}: {error}, so nothing in it is proved to be a writer's; "
            "restore it from a backup, or take it on trust with --vouch"
        ) from None


def _intact_leaves(file: StoredFile) -> Iterator[tuple[int, bytes]]:
    def read(start: int, size: int) -> bytes | None:
        with suppress(IntegrityError):
            return file.read(start, start + size)
        return None

    step = _FETCH_CHUNKS * PLAIN_CHUNK
    for start in range(0, file.size + 1, step):
        whole = read(start, step)
        for at in range(0, min(step, file.size + 1 - start), PLAIN_CHUNK):
            leaf = read(start + at, PLAIN_CHUNK) if whole is None else whole[at : at + PLAIN_CHUNK]
            if leaf is not None:
                yield (start + at) // PLAIN_CHUNK, leaf


def _intact_chunks(place: Place, source: Source, chunks: Chunks) -> Iterator[tuple[int, bytes]]:
    after_intact = 0, b""
    with Blame(str(place)):
        for index, stored in _stored_chunks(source):
            if (plain := _opened(chunks, index, stored)) is not None:
                yield index, plain
                after_intact = index + 1, b""
            elif index == after_intact[0]:
                after_intact = index, stored
    # If the file was extended, its last chunk is a prefix of the one after the last intact one.
    index, stored = after_intact
    for size in range(TAG_SIZE, len(stored)):
        if (plain := _opened(chunks, index, memoryview(stored)[:size])) is not None:
            yield index, plain
            return


def _stored_chunks(source: Source) -> Iterator[tuple[int, bytes]]:
    count = -((stored_offset_of(0) - source.size) // STORED_CHUNK)
    for first in range(0, count, _FETCH_CHUNKS):
        stop = min(first + _FETCH_CHUNKS, count)
        stored = _read(source, first, stop)
        for index in range(first, stop):
            at = (index - first) * STORED_CHUNK
            yield index, stored[at : at + STORED_CHUNK] or _read(source, index, index + 1)


def _read(source: Source, first: int, stop: int) -> bytes:
    """Return these chunks, or nothing if the disk has a bad sector among them."""
    try:
        return source.read(stored_offset_of(first), min(stored_offset_of(stop), source.size))
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return b""


def _opened(chunks: Chunks, index: int, stored: bytes | memoryview) -> bytes | None:
    with suppress(IntegrityError):
        return chunks.open(index, stored)
    return None
