"""Saving what is intact of a damaged file. Every byte saved is authentic, and at its own offset."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import BinaryIO, NamedTuple

from ..errors import IntegrityError, Retired
from ..folders.blame import Blame, failure
from ..folders.content import StoredFile
from ..folders.moves import Place
from ..folders.patched import PatchedReader
from ..format.body import Chunks
from ..format.header import Header, Patched, UnknownEpoch, Unsigned, mended
from ..format.offsets import PLAIN_CHUNK, STORED_CHUNK, TAG_SIZE, stored_offset_of
from ..format.patches import MAP_MAGIC, MAP_START, MapLink, PatchCipher
from ..stores.backend import Source

_FETCH_CHUNKS = 256
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)


class Salvage(NamedTuple):
    saved: int
    """The number of authentic bytes."""
    missing: list[tuple[int, int | None]]
    """Ranges, without their end. The last ends in None if the file's true size is lost too."""
    is_earlier_state: bool = False
    """Whether the file was patched, and what was saved may lack its last changes."""


def salvage(place: Place, local: str, vouched: bool = False) -> Salvage:
    """Write a new local file, with zeros where chunks are missing from the middle.

    For a file that is `vouched` for, its class's floor and its signature are not checked.
    """
    folder, path = place
    if folder.stat(path).is_directory:
        raise failure(errno.EISDIR, str(place), "Is a folder; salvage takes one file")
    with Blame(str(place)):
        source = folder.backend.open(folder.stored_path(path))
    with source:
        with Blame(str(place), folder.is_in_copy):
            header = _header(place, source, vouched)
            slot = header.slot_of(path)
            patched = _last_whole_state(source, header)
        if header.is_signed:
            signed = _signed_file(place, source, header, slot)
            chunks = _intact_leaves(signed.read, signed.size)
        elif patched:
            reader = _patched_reader(source, header, patched)
            chunks = _intact_leaves(reader.read, patched.size)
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
    pinned = header.patched if header.patched and header.patched.map_size else None
    return result._replace(is_earlier_state=patched != pinned or header.is_key_box_alone)


def _patched_reader(source: Source, header: Header, patched: Patched) -> PatchedReader:
    return PatchedReader(source, header.file_key, patched, remote=False, salvage=True)


def _last_whole_state(source: Source, header: Header) -> Patched | None:
    """The newest state of a patched file whose maps all open. None leaves only the body."""
    pinned = header.patched
    if header.is_signed or not (header.is_key_box_alone or (pinned and pinned.map_size)):
        return None
    cipher = PatchCipher(header.file_key)
    found = _maps_before(source, min(pinned.length, source.size) if pinned else source.size)
    for link in chain([MapLink.last_of(pinned)] if pinned else [], found):
        if link.offset + link.size <= source.size:
            with _suppressing_damage():
                size = cipher.open_map(link, source.read).content_size
                state = Patched(link.offset + link.size, size, link.size, link.nonce)
                _ = _patched_reader(source, header, state).extents
                return state
    return None


def _maps_before(source: Source, end: int) -> Iterator[MapLink]:
    """Yield all that looks like the start of a map, last first."""
    step = _FETCH_CHUNKS * STORED_CHUNK
    for start in reversed(range(0, end, step)):
        with _suppressing_damage():
            stored = source.read(start, min(start + step + MAP_START.size - 1, end))
            at = len(stored) - MAP_START.size + 1
            while at > 0 and (at := stored.rfind(MAP_MAGIC, 0, at + len(MAP_MAGIC) - 1)) >= 0:
                _, size, nonce = MAP_START.unpack_from(stored, at)
                yield MapLink(start + at, int.from_bytes(size), nonce)


@contextmanager
def _suppressing_damage() -> Iterator[None]:
    """Bytes that were altered, or that lie in a bad sector."""
    try:
        yield
    except OSError as error:
        if not (isinstance(error, IntegrityError) or error.errno == errno.EIO):
            raise


def _header(place: Place, source: Source, vouched: bool) -> Header:
    try:
        return place.folder.header_of(source, vouched)
    except (UnknownEpoch, Retired, Unsigned):
        raise
    except IntegrityError:
        for guess in mended(place.folder.keys, source.head):
            with suppress(IntegrityError):
                return Header.open(place.folder.keys, guess, vouched)
    if header := Header.of_key_box(place.folder.keys, source.head, place.path):
        if vouched:
            return header
        raise IntegrityError(
            "the part of its header that says which file it is does not open; "
            "restore it from a backup, or take it on trust with --vouch"
        )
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


def _intact_leaves(
    read_range: Callable[[int, int], bytes], file_size: int
) -> Iterator[tuple[int, bytes]]:
    def read(start: int, size: int) -> bytes | None:
        with _suppressing_damage():
            return read_range(start, start + size)
        return None

    step = _FETCH_CHUNKS * PLAIN_CHUNK
    for start in range(0, file_size + 1, step):
        whole = read(start, step)
        for at in range(0, min(step, file_size + 1 - start), PLAIN_CHUNK):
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
