"""Reading a patched file: its body, with the runs of its patches laid over it."""

import io
import os
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import IO

from .. import system
from ..errors import IntegrityError
from ..format.header import Patched
from ..format.offsets import PLAIN_CHUNK, STORED_CHUNK, plain_size_of
from ..format.patches import Extents, Map, MapEntry, MapLink, PatchCipher, run_size_of
from ..identity.keys import Secret
from ..stores.backend import Buffer, Source, write_all
from .body import BLOCK_SIZE, BodyReader

_MOST_REQUESTS_FOR_RUNS = 16


class PatchedReader(Secret):
    """As `BodyReader`. It reads no map until it must, so an append costs the same at any size."""

    def __init__(
        self, source: Source, file_key: bytes, patched: Patched, remote: bool, salvage: bool = False
    ) -> None:
        self._source, self._file_key, self._patched = source, file_key, patched
        self._remote, self._salvage = remote, salvage
        self.plain_size = patched.size
        self._last_map: Map | None = None
        self._extents: Extents | None = None
        self._requests = 0
        self._fetched: IO[bytes] | None = None
        """All the patches of a remote file, still encrypted, once they are worth fetching."""
        self._fetching = threading.Lock()

    @cached_property
    def cipher(self) -> PatchCipher:
        return PatchCipher(self._file_key)

    def open_map(self, link: MapLink) -> Map:
        return self.cipher.open_map(link, self._source.read)

    @property
    def last_map(self) -> Map:
        if self._last_map is None:
            patched = self._patched
            if patched.map_size:
                last = self.open_map(MapLink.last_of(patched))
            else:  # the first patch has only begun
                last = Map(patched.length, plain_size_of(patched.length), None, b"")
            if last.content_size != patched.size:
                raise IntegrityError("its header and its patches differ on its size")
            self._last_map = last
        return self._last_map

    @property
    def extents(self) -> Extents:
        if self._extents is None:
            last_offset = MapLink.last_of(self._patched).offset
            self._extents = Extents.of(self.last_map, last_offset, self.open_map)
        return self._extents

    @cached_property
    def _body(self) -> BodyReader:
        body_end = self.last_map.body_end
        return BodyReader(self._source, self._file_key, self._remote, body_end, self._salvage)

    def follow(self, earlier: "PatchedReader", added: Iterable[MapEntry] = ()) -> None:
        """Take over the extents of this version, or of the one that these entries were added to."""
        self.cipher = earlier.cipher
        extents, earlier._extents = earlier._extents, None
        if extents:
            for entry in added:
                extents.lay(entry)
            self._extents = extents

    def verify_end(self) -> None:
        _ = self.last_map

    def read(self, start: int, end: int) -> bytes:
        """Return a range, cut short at the end of the file."""
        end = min(end, self.plain_size)
        if not (extents := self.extents.within(start, end)):
            return self._body.read(start, end) if start < end else b""
        is_all_new = extents[0][0] == start and self.extents.cover(start, end)
        result = io.BytesIO(b"" if is_all_new else self._body.read(start, end))
        for offset, new in self._new_bytes(extents):
            result.seek(offset - start)
            result.write(new)
        return result.getvalue()

    def blocks(self) -> Iterator[Buffer]:
        """Yield the whole content in pieces, each valid for as long as a `Relay` needs it."""
        start = 0
        for old in self._body.blocks():
            block = memoryview(bytearray(old) if isinstance(old, bytes) else old)
            block = block[: self.plain_size - start]
            for offset, new in self._new_bytes(self.extents.within(start, start + len(block))):
                block[offset - start : offset - start + len(new)] = new
            yield block
            start += len(block)
            if start == self.plain_size:
                return
        for offset in range(start, self.plain_size, BLOCK_SIZE):
            yield self.read(offset, offset + BLOCK_SIZE)

    def _new_bytes(self, extents: list[tuple[int, int, MapEntry]]) -> Iterator[tuple[int, bytes]]:
        """Yield what these extents hold, in pieces, each with its offset."""
        for offset, stop, entry in extents:
            while offset < stop:
                piece = self._read_run(entry, offset - entry.start, min(stop - offset, BLOCK_SIZE))
                yield offset, piece
                offset += len(piece)

    def _read_run(self, entry: MapEntry, start: int, size: int) -> bytes:
        if not entry.run_offset:
            return bytes(size)
        first, skipped = divmod(start, PLAIN_CHUNK)
        end = start + size
        stored_end = run_size_of(min(end + -end % PLAIN_CHUNK, entry.length))
        stored = self._fetch(entry.run_offset + first * STORED_CHUNK, entry.run_offset + stored_end)
        return self.cipher.open_run(entry, first, stored)[skipped : skipped + size]

    def _fetch(self, start: int, end: int) -> bytes:
        """On a remote store, a request for each of thousands of runs would take minutes."""
        self._requests += self._remote
        if self._requests <= _MOST_REQUESTS_FOR_RUNS:
            return self._source.read(start, end)
        body_end = self.last_map.body_end
        with self._fetching:
            self._fetched = self._fetched or self._fetch_all(body_end)
        return system.read_at(self._fetched.fileno(), end - start, start - body_end)

    def _fetch_all(self, body_end: int) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0, dir=spool_folder())  # noqa: SIM115
        try:
            for stored in self._source.stream(body_end, self._patched.length, BLOCK_SIZE):
                write_all(file.fileno(), stored)
        except BaseException:
            file.close()
            raise
        return file

    def close(self) -> None:
        if self._fetched:
            self._fetched.close()


def spool_folder() -> str:
    """For temporary ciphertext. Not /tmp by default, which is often memory."""
    usable = sys.platform != "win32" and os.access("/var/tmp", os.W_OK)
    return os.environ.get("TMPDIR") or ("/var/tmp" if usable else tempfile.gettempdir())
