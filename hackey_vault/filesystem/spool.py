"""Changes to a file that are not yet committed, laid over its stored content."""

import heapq
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .. import system
from ..errors import IntegrityError
from ..folders.patched import spool_folder
from ..folders.patching import Range

ReadAt = Callable[[int, int], bytes]

BLOCK = 64 << 10
IN_MEMORY = 1 << 20
_NONCE, _TAG = 12, 16
_SLOT = _NONCE + BLOCK + _TAG
_BLOCKS_IN_MASK = 4096
_MOST_PARTS = 1 << 16
STEP = 1 << 20


class _SealedBlocks:
    """Blocks that do not fit in memory, encrypted in a temporary file that has no name.

    The key never leaves this object, so no plaintext reaches the disk.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0, dir=spool_folder())  # noqa: SIM115
        self._cipher = AESGCM(AESGCM.generate_key(256))
        self._sealed = 0
        self._masks: dict[int, int] = {}  # one bit for each block that is here

    def __contains__(self, index: int) -> bool:
        group, bit = divmod(index, _BLOCKS_IN_MASK)
        return bool(self._masks.get(group, 0) >> bit & 1)

    def __iter__(self) -> Iterator[int]:
        for group in sorted(self._masks):
            bits = reversed(f"{self._masks[group]:b}")
            yield from (at for at, bit in enumerate(bits, group * _BLOCKS_IN_MASK) if bit == "1")

    def put(self, index: int, block: bytearray) -> None:
        self._sealed += 1
        nonce = self._sealed.to_bytes(_NONCE)
        padded = block if len(block) == BLOCK else block.ljust(BLOCK, b"\0")
        rest = memoryview(nonce + self._cipher.encrypt(nonce, padded, index.to_bytes(8)))
        while rest:
            rest = rest[
                system.write_at(self._file.fileno(), rest, (index + 1) * _SLOT - len(rest)) :
            ]
        group, bit = divmod(index, _BLOCKS_IN_MASK)
        self._masks[group] = self._masks.get(group, 0) | 1 << bit

    def get(self, index: int) -> bytes:
        slot = memoryview(system.read_at(self._file.fileno(), _SLOT, index * _SLOT))
        try:
            return self._cipher.decrypt(slot[:_NONCE], slot[_NONCE:], index.to_bytes(8))
        except (InvalidTag, ValueError):
            raise IntegrityError(f"a spool in {spool_folder()} was altered") from None

    def keep_first(self, blocks: int) -> None:
        last, bit = divmod(blocks, _BLOCKS_IN_MASK)
        self._masks = {group: mask for group, mask in self._masks.items() if group <= last}
        self._masks[last] = self._masks.get(last, 0) & (1 << bit) - 1
        self._file.truncate(blocks * _SLOT)

    def close(self) -> None:
        self._file.close()


class Spool:
    """A file's content while it is edited: the written blocks, over the stored *base*.

    A read takes each block from memory, else from disk, else from the base, and else as zeros.
    Where a block lies over the base, only the part from its first written byte to its last is held.
    So a small write reads nothing, and makes a small patch.
    """

    def __init__(self, read_base: ReadAt = lambda *_: b"", size: int = 0) -> None:
        self.size = self.base_size = size
        self._read_base = read_base
        self._memory: dict[int, bytearray] = {}  # least recently written first
        self._memory_size = 0
        self._disk: _SealedBlocks | None = None
        self._parts: dict[int, tuple[int, int]] = {}
        """For each block that is held only in part, where in it that part starts and ends."""

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self.size)
        if offset >= end:
            return b""
        if not self.base_size and end <= len(first := self._memory.get(0, b"")) and not self._parts:
            return bytes(first[offset:end])  # all of a small new file
        indexes = range(offset // BLOCK, (end - 1) // BLOCK + 1)
        if end <= self.base_size and not any(map(self._holds, indexes)):
            return self._read_base(offset, end - offset)
        return b"".join(
            self._slice(index, max(offset - index * BLOCK, 0), min(end - index * BLOCK, BLOCK))
            for index in indexes
        )

    def pieces(self, start: int = 0, end: int | None = None) -> Iterator[bytes]:
        end = self.size if end is None else end
        return (self.read(at, min(STEP, end - at)) for at in range(start, end, STEP))

    def changed_ranges(self) -> Iterator[Range]:
        """Yield, in order, the ranges that were written or zero-filled, which a patch must hold."""
        start = end = 0
        for index, _ in groupby(heapq.merge(sorted(self._memory), self._disk or ())):
            first, stop = (index * BLOCK + at for at in self._parts.get(index, (0, BLOCK)))
            if first > end:
                yield from self._written_then_zeros(start, end, first)
                start = first
            end = min(stop, self.size)
        yield from self._written_then_zeros(start, end, self.size)

    def _written_then_zeros(self, start: int, end: int, next_start: int) -> Iterator[Range]:
        if start < end:
            yield Range(start, end - start)
        if (zeros_start := max(end, self.base_size)) < next_start:
            yield Range(zeros_start, next_start - zeros_start, is_zeros=True)

    def extend(self, pieces: Iterable[bytes]) -> None:
        for piece in pieces:
            self.write(self.size, memoryview(piece))

    def write(self, offset: int, data: memoryview) -> None:
        while data:
            index, first = divmod(offset, BLOCK)
            piece, data = data[: BLOCK - first], data[BLOCK - first :]
            offset += len(piece)
            if not first and (len(piece) == BLOCK or offset >= self.size):
                self._hold(index, bytearray(piece))
            else:
                self._write_within(index, first, piece)
            self.size = max(self.size, offset)

    def _write_within(self, index: int, first: int, piece: memoryview) -> None:
        stop, is_held = first + len(piece), self._holds(index)
        if not is_held and index * BLOCK < self.base_size and len(self._parts) < _MOST_PARTS:
            self._hold(index, bytearray(piece), first)
            return
        start, end = self._parts.get(index, (0, max(min(self.size - index * BLOCK, BLOCK), 0)))
        if index in self._memory and start <= first <= start + len(self._memory[index]):
            block = self._release(index)
        else:
            start = min(start, first)
            block = bytearray(self._slice(index, start, max(end, first)))
        block[first - start : stop - start] = piece
        self._hold(index, block, start if index in self._parts else None)

    def truncate(self, size: int) -> None:
        if size < self.size:
            whole, rest = divmod(size, BLOCK)
            last = bytearray(self._slice(whole, 0, rest)) if rest and self._holds(whole) else None
            self._memory = {index: block for index, block in self._memory.items() if index < whole}
            self._memory_size = sum(map(len, self._memory.values()))
            self._parts = {index: part for index, part in self._parts.items() if index < whole}
            if self._disk:
                self._disk.keep_first(whole)
            self.base_size = min(self.base_size, size)
            if last is not None:
                self._hold(whole, last)
        self.size = size

    def apply_to(self, base_copy: "Spool") -> None:
        """Make a copy of the base into a copy of this content, by writing only what has changed."""
        base_copy.truncate(self.base_size)
        base_copy.truncate(self.size)
        for index in filter(self._holds, range(-(-self.size // BLOCK))):
            base_copy.write(index * BLOCK, memoryview(self.read(index * BLOCK, BLOCK)))

    def close(self) -> None:
        self._memory, self._memory_size, self._parts = {}, 0, {}
        if self._disk:
            self._disk.close()
            self._disk = None

    def _holds(self, index: int) -> bool:
        return index in self._memory or (self._disk is not None and index in self._disk)

    def _slice(self, index: int, first: int, stop: int) -> bytes | bytearray:
        """Return a range of one block, filling what is not held from the base or with zeros."""
        start, end = self._parts.get(index, (0, BLOCK))
        start, end, part_start = max(start, first), min(end, stop), start
        if start >= end or not self._holds(index):
            return self._from_base(index * BLOCK + first, stop - first)
        held = self._disk.get(index) if self._disk and index not in self._memory else None
        data = (held or self._memory[index])[start - part_start : end - part_start]
        data = data.ljust(end - start, b"\0")
        if len(data) == stop - first:
            return data
        before = self._from_base(index * BLOCK + first, start - first)
        return before + data + self._from_base(index * BLOCK + end, stop - end)

    def _from_base(self, offset: int, size: int) -> bytes:
        available = min(size, self.base_size - offset)
        return (self._read_base(offset, available) if available > 0 else b"").ljust(size, b"\0")

    def _hold(self, index: int, block: bytearray, part_start: int | None = None) -> None:
        """Keep a block in memory, and move the oldest ones to disk if that takes too much.

        With `part_start`, `block` is only the part that starts there. Without it, `block` is the
        whole block, though zeros at its end may be left off.
        """
        if part_start is None or len(block) == BLOCK:
            self._parts.pop(index, None)
        else:
            self._parts[index] = part_start, part_start + len(block)
        self._release(index)
        self._memory[index] = block
        self._memory_size += len(block)
        while self._memory_size > IN_MEMORY:
            oldest = next(iter(self._memory))
            self._disk = self._disk or _SealedBlocks()
            self._disk.put(oldest, self._memory[oldest])
            self._release(oldest)

    def _release(self, index: int) -> bytearray:
        block = self._memory.pop(index, bytearray())
        self._memory_size -= len(block)
        return block
