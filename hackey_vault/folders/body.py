"""Streaming a file's content to a store, and fetching the chunks that a read needs."""

import io
from collections.abc import Iterator

from cryptography.exceptions import InvalidTag

from ..errors import IntegrityError
from ..format import offsets
from ..format.body import Chunks, altered, decryptor, encryptor
from ..format.offsets import PLAIN_CHUNK, STORED_CHUNK
from ..identity.keys import Secret
from ..stores.backend import Buffer, Sink, Source
from ..threads import Relay

_BLOCK_CHUNKS = 64
BLOCK_SIZE = _BLOCK_CHUNKS * PLAIN_CHUNK
_BUFFER_SIZE = BLOCK_SIZE + 2 * STORED_CHUNK


class BodyWriter(Secret):
    def __init__(self, sink: Sink, header: bytes, file_key: bytes) -> None:
        self._encryptor = encryptor(file_key)
        self._relay = Relay(sink.write)
        start = self._encryptor.update(b"")
        self.salt = start[: offsets.SALT_END - len(header)]
        self._pending = [header, start]
        self._pending_size = 0
        self._buffers = Relay.buffers(_BUFFER_SIZE)

    def write(self, plain: Buffer) -> None:
        view = memoryview(plain)
        for start in range(0, len(view), BLOCK_SIZE):
            piece = view[start : start + BLOCK_SIZE]
            if len(piece) == BLOCK_SIZE:
                if self._pending:
                    self._send()
                buffer = next(self._buffers)
                self._relay.send(buffer[: self._encryptor.update_into(piece, buffer)])
            elif stored := self._encryptor.update(piece):
                self._pending.append(stored)
                self._pending_size += len(stored)
                if self._pending_size >= BLOCK_SIZE:
                    self._send()

    def finish(self) -> None:
        self._pending.append(self._encryptor.finalize())
        self._send()
        self._relay.finish()

    def abandon(self) -> None:
        self._relay.abandon()

    def _send(self) -> None:
        self._relay.send(b"".join(self._pending))
        self._pending, self._pending_size = [], 0


class BodyReader(Secret):
    """Decrypts a file's body, and returns only authenticated bytes. Threads can share one."""

    def __init__(
        self, source: Source, file_key: bytes, remote: bool, end: int = 0, salvage: bool = False
    ) -> None:
        """`end` is where the body ends, if patches follow it."""
        self._chunks = Chunks(file_key, source.head)
        if not (self._chunks.is_committed or salvage):
            raise IntegrityError("its content does not belong to its header")
        self._file_key = file_key
        self._source = source
        self._remote = remote
        self._stored_size = end or source.size
        self.plain_size = offsets.plain_size_of(self._stored_size)
        """Only a claim until `verify_end`, or a read that reaches the end."""
        self.last_chunk = offsets.chunk_at(self.plain_size)
        self._end_verified = False

    def verify_end(self) -> None:
        if not self._end_verified:
            self.chunk(self.last_chunk)

    def chunk(self, index: int) -> bytes:
        return self._open(index, self._fetch(index, index + 1))

    def read(self, plain_start: int, plain_end: int) -> bytes:
        """Return a range, cut short at the end of the file."""
        first, stop = self._span(plain_start, plain_end)
        if stop - first > _BLOCK_CHUNKS:
            return self._read_large(first, stop, plain_start, min(plain_end, self.plain_size))
        if first == stop:
            return b""
        stored, skipped = self._fetch(first, stop), first * PLAIN_CHUNK
        if stop - first == 1:
            plain = self._open(first, stored)
        else:
            starts = enumerate(range(0, len(stored), STORED_CHUNK), first)
            plain = b"".join([self._open(i, stored[at : at + STORED_CHUNK]) for i, at in starts])
        return plain[plain_start - skipped : plain_end - skipped]

    def read_into(self, plain_start: int, plain_end: int, buffer: memoryview) -> memoryview:
        """Decrypt a range that starts at a chunk boundary into `buffer`, to save allocations.

        The stored chunks are fetched into the same buffer, so it needs room for the range twice,
        and for two chunks more.
        """
        first, stop = self._span(plain_start, plain_end)
        room = (stop - first) * PLAIN_CHUNK
        self._chunks.open_into(first, self._fetch(first, stop, buffer[room:]), buffer, 0)
        return buffer[: plain_end - plain_start]

    def _read_large(self, first: int, stop: int, plain_start: int, plain_end: int) -> bytes:
        """Decrypt straight into the result, which BytesIO hands over without a copy."""
        try:
            result = io.BytesIO(bytes(plain_end - plain_start))
        except MemoryError:
            self.verify_end()  # storage may have made the size up
            raise
        with result.getbuffer() as plain:
            for index, stored in self._stored_blocks(first, stop):
                at = index * PLAIN_CHUNK - plain_start
                if at >= 0 and at + len(stored) <= len(plain):
                    self._chunks.open_into(index, stored, plain, at)
                else:  # it overhangs the range
                    block = memoryview(bytearray(len(stored)))
                    end = min(at + self._chunks.open_into(index, stored, block, 0), len(plain))
                    plain[max(at, 0) : end] = block[max(-at, 0) : end - at]
        self._end_verified |= stop > self.last_chunk
        return result.getvalue()

    def blocks(self) -> Iterator[Buffer]:
        """Yield the whole content in pieces.

        Their buffers are reused, so a piece stays valid only while a `Relay` could still hold it.
        """
        if self.last_chunk < _BLOCK_CHUNKS:
            yield self.read(0, self.plain_size)
            return
        stream = decryptor(self._file_key, self._source.head)
        buffers = Relay.buffers(_BUFFER_SIZE)
        for index, stored in self._stored_blocks(0, self.last_chunk + 1):
            try:
                plain = next(buffers)
                yield plain[: stream.update_into(stored, plain)]
                if index + _BLOCK_CHUNKS > self.last_chunk:
                    yield stream.finalize()
            except InvalidTag:
                raise altered(index) from None

    def _span(self, plain_start: int, plain_end: int) -> tuple[int, int]:
        """Return the first chunk that a range needs, and the one after its last.

        A range that reaches the end needs the final chunk even if that is empty, because only the
        final chunk proves that the file was not cut short.
        """
        if plain_start >= self.plain_size:
            self.verify_end()
            return 0, 0
        if plain_start >= plain_end:
            return 0, 0
        last = self.last_chunk if plain_end >= self.plain_size else offsets.chunk_at(plain_end - 1)
        return offsets.chunk_at(plain_start), last + 1

    def _stored_blocks(self, first: int, stop: int) -> Iterator[tuple[int, memoryview]]:
        step, starts = _BLOCK_CHUNKS * STORED_CHUNK, range(first, stop, _BLOCK_CHUNKS)
        if self._remote:
            pieces = self._source.stream(*self._stored_range(first, stop), step)
            for index, piece in zip(starts, pieces, strict=True):
                yield index, memoryview(piece)
            return
        buffer = memoryview(bytearray(step))
        for index in starts:
            yield index, self._fetch(index, min(index + _BLOCK_CHUNKS, stop), buffer)

    def _stored_range(self, first: int, stop: int) -> tuple[int, int]:
        stored_size = self._stored_size
        if stop > self.last_chunk and not offsets.is_possible(stored_size):
            raise IntegrityError("it was cut short or extended")
        return offsets.stored_offset_of(first), min(offsets.stored_offset_of(stop), stored_size)

    def _fetch(self, first: int, stop: int, buffer: memoryview | None = None) -> memoryview:
        source = self._source
        start, end = self._stored_range(first, stop)
        if end <= len(source.head):
            return memoryview(source.head)[start:end]
        if buffer is None:
            return memoryview(source.read(start, end))
        return source.read_into(start, buffer[: end - start])

    def _open(self, index: int, stored: memoryview) -> bytes:
        plain = self._chunks.open(index, stored)
        self._end_verified |= index == self.last_chunk
        return plain
