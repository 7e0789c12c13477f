"""Patches: changes that are added to the end of a stored file, and leave all before them as it is.

    header | body | patch | patch | ... | ignored
    patch:  run | run | ... | map
    run:    new bytes, in chunks of 16 KiB and a tag
    map:    "HKYPATCH" | map size 3 | nonce 12 | AES-GCM( body end 8 | size 8 |
            earlier map's offset 8 | its size 3 | its nonce 12 | entry | entry | ... )
    entry:  start 8 | count 8 | run's offset 8 | run's nonce 12

The header names the nonce of the last map, each map that of the one before, and each entry that of
its run. All nonces are random, so nothing else that was sealed under the key can take their place.
"""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import NamedTuple, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ..errors import IntegrityError
from ..identity.keys import Secret
from ..kdf import Label, derive
from .header import Patched
from .offsets import FIRST_CHUNK, PLAIN_CHUNK, STORED_CHUNK, TAG_SIZE, is_possible, plain_size_of

MAP_MAGIC = b"HKYPATCH"
NONCE_SIZE = 12
MAP_START = struct.Struct(">8s3s12s")
ENTRY = struct.Struct(">QQQ12s")
MOST_ENTRIES = 1 << 16
_MOST_MAPS = 16
_RANGE_SIZE = 16
_MAP_FIELDS = struct.Struct(">QQQ3s12s")
_EMPTY_MAP_SIZE = MAP_START.size + _MAP_FIELDS.size + TAG_SIZE


class MapEntry(NamedTuple):
    """Puts `length` bytes at `start` in the content: those of a run, or zeros."""

    start: int
    length: int
    run_offset: int = 0
    """Where the run lies in the stored object, or 0 if the entry stands for zeros."""
    run_nonce: bytes = bytes(NONCE_SIZE)


class MapLink(NamedTuple):
    """Where a map lies in the stored object, and the nonce that it must have."""

    offset: int
    size: int
    nonce: bytes

    @classmethod
    def last_of(cls, patched: Patched) -> Self:
        return cls(patched.length - patched.map_size, patched.map_size, patched.map_nonce)

    @property
    def entry_count(self) -> int:
        return (self.size - _EMPTY_MAP_SIZE) // ENTRY.size


class Map(NamedTuple):
    body_end: int
    content_size: int
    earlier: MapLink | None
    entries: bytes
    """The packed entries, in the order in which they apply."""

    @property
    def stored_size(self) -> int:
        return _EMPTY_MAP_SIZE + len(self.entries)

    def encode(self) -> bytes:
        offset, size, nonce = self.earlier or (0, 0, b"")
        fields = self.body_end, self.content_size, offset, size.to_bytes(3), nonce
        return _MAP_FIELDS.pack(*fields) + self.entries

    @classmethod
    def decode(cls, plain: bytes, own_offset: int) -> Self:
        """Decode a map and check it.

        Any member can make one, so even an authentic one may be wrong.
        """
        entries = plain[_MAP_FIELDS.size :]
        if len(plain) < _MAP_FIELDS.size or len(entries) % ENTRY.size:
            raise _malformed("a map has an impossible size")
        body_end, content_size, offset, size, nonce = _MAP_FIELDS.unpack_from(plain)
        earlier = MapLink(offset, int.from_bytes(size), nonce) if offset else None
        if not is_possible(body_end) or body_end > own_offset:
            raise _malformed("the body has an impossible end")
        if earlier and not body_end <= offset <= own_offset - earlier.size:
            raise _malformed("an earlier map is out of place")
        return cls(body_end, content_size, earlier, entries)


def without_repeats(entries: bytes) -> bytes:
    """Of packed entries for the very same range, keep the last. Programs rewrite a few often."""
    last_by_range: dict[bytes, bytes] = {}
    for at in reversed(range(0, len(entries), ENTRY.size)):
        last_by_range.setdefault(entries[at : at + _RANGE_SIZE], entries[at : at + ENTRY.size])
    return b"".join(reversed(last_by_range.values()))


def run_size_of(length: int) -> int:
    return length + -(-length // PLAIN_CHUNK) * TAG_SIZE


def padded_size_of(length: int) -> int:
    """The size at which a patched object is kept. No whole file has it, so a listing can tell."""
    return length + (FIRST_CHUNK - length) % STORED_CHUNK


def may_be_patched(stored_size: int) -> bool:
    return stored_size % STORED_CHUNK == FIRST_CHUNK


class PatchCipher(Secret):
    """Seals and opens the runs and maps of one file."""

    def __init__(self, file_key: bytes) -> None:
        self._cipher = AESGCM(derive(file_key, Label.PATCH_KEY))

    def seal_run(self, entry: MapEntry, first_chunk: int, plain: bytes) -> bytes:
        """Encrypt part of an entry's run. `plain` is whole chunks, or all the rest of the run."""
        nonce, view = int.from_bytes(entry.run_nonce), memoryview(plain)
        return b"".join(
            self._cipher.encrypt((nonce ^ index).to_bytes(12), view[at : at + PLAIN_CHUNK], None)
            for index, at in enumerate(range(0, len(view), PLAIN_CHUNK), first_chunk)
        )

    def open_run(self, entry: MapEntry, first_chunk: int, stored: bytes) -> bytes:
        decrypt = self._cipher.decrypt
        try:
            if not first_chunk and len(stored) <= STORED_CHUNK:
                return decrypt(entry.run_nonce, stored, None)
            nonce, view = int.from_bytes(entry.run_nonce), memoryview(stored)
            return b"".join(
                decrypt((nonce ^ index).to_bytes(12), view[at : at + STORED_CHUNK], None)
                for index, at in enumerate(range(0, len(view), STORED_CHUNK), first_chunk)
            )
        except InvalidTag:
            start = entry.start + first_chunk * PLAIN_CHUNK
            raise IntegrityError(f"a patch to it was altered at or after byte {start:,}") from None

    def seal_map(self, link: MapLink, plain: bytes) -> bytes:
        sealed = self._cipher.encrypt(link.nonce, plain, link.offset.to_bytes(8))
        return MAP_START.pack(MAP_MAGIC, link.size.to_bytes(3), link.nonce) + sealed

    def open_map(self, link: MapLink, read: Callable[[int, int], bytes]) -> Map:
        """Read and authenticate a map. `read` gives a range of the stored object."""
        if link.offset < FIRST_CHUNK or not 0 <= link.entry_count <= MOST_ENTRIES:
            raise _malformed("a map has an impossible place or size")
        stored = read(link.offset, link.offset + link.size)
        try:
            if not stored.startswith(MAP_START.pack(MAP_MAGIC, link.size.to_bytes(3), link.nonce)):
                raise InvalidTag
            sealed = memoryview(stored)[MAP_START.size :]
            plain = self._cipher.decrypt(link.nonce, sealed, link.offset.to_bytes(8))
        except InvalidTag:
            raise IntegrityError("the map of its patches was altered or replaced") from None
        return Map.decode(plain, link.offset)


class Extents:
    """The ranges of a file's content that patches have replaced, each with its newest entry."""

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._extents: list[tuple[int, int, MapEntry]] = []

    @classmethod
    def of(cls, last: Map, last_offset: int, open_map: Callable[[MapLink], Map]) -> Self:
        """Follow the maps back from the last one, and check all that they say."""
        maps, entry_count = [(last_offset, last)], len(last.entries) // ENTRY.size
        while link := maps[-1][1].earlier:
            entry_count += link.entry_count
            if len(maps) == _MOST_MAPS or entry_count > MOST_ENTRIES:
                raise _malformed("there are too many")
            maps.append((link.offset, open_map(link)))
        extents, body_end = cls(), last.body_end
        for own_offset, each in reversed(maps):
            if each.body_end != body_end:
                raise _malformed("two maps differ on the body's end")
            for entry in map(MapEntry._make, ENTRY.iter_unpack(each.entries)):
                _, length, offset, _ = entry
                is_in_place = not offset or body_end <= offset <= own_offset - run_size_of(length)
                if not (length and is_in_place):
                    raise _malformed("a run is empty or out of place")
                extents.lay(entry)
        if not extents.cover(plain_size_of(body_end), last.content_size):
            raise _malformed("they leave a gap")
        return extents

    def lay(self, entry: MapEntry) -> None:
        """Put an entry over all that came before it."""
        start, end = entry.start, entry.start + entry.length
        first, stop = self._span(start, end)
        if first == stop:
            self._starts.insert(first, start)
            self._extents.insert(first, (start, end, entry))
            return
        left_start, _, left = self._extents[first]
        _, right_end, right = self._extents[stop - 1]
        pieces = (left_start, start, left), (start, end, entry), (end, right_end, right)
        kept = [piece for piece in pieces if piece[0] < piece[1]]
        self._starts[first:stop] = [piece[0] for piece in kept]
        self._extents[first:stop] = kept

    def within(self, start: int, end: int) -> list[tuple[int, int, MapEntry]]:
        """The extents in a range, in order, and cut to it."""
        first, stop = self._span(start, end)
        found = self._extents[first:stop] if start < end else []
        if found and found[0][0] < start:
            found[0] = start, *found[0][1:]
        if found and found[-1][1] > end:
            found[-1] = found[-1][0], end, found[-1][2]
        return found

    def cover(self, start: int, end: int) -> bool:
        return sum(stop - first for first, stop, _ in self.within(start, end)) >= end - start

    def _span(self, start: int, end: int) -> tuple[int, int]:
        first = bisect_right(self._starts, start)
        if first and self._extents[first - 1][1] > start:
            first -= 1
        return first, bisect_left(self._starts, end, first)


def _malformed(why: str) -> IntegrityError:
    return IntegrityError(f"its patches are malformed: {why}")
