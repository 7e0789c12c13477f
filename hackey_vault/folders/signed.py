"""Streaming a signed file, hashing beside the encryption, and checking all that is read."""

import errno
import io
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

from .. import limits
from ..format import signed
from ..format.header import Header, Unsigned
from ..format.signed import GROUP, LEAF, NODE, body_offset_of
from ..identity.keys import Secret
from ..stores.backend import Buffer, Sink
from ..threads import Relay, in_order
from .body import BLOCK_SIZE, BodyReader, BodyWriter

_NODES_KEPT = 1536
_AHEAD = 3
_REMOTE_READ = 8 * GROUP


def signed_whole(header: Header, content: Buffer) -> bytes:
    """Return a signed file's body before encryption: the content, its hashes and the signature."""
    view, index = memoryview(content).cast("B"), b""
    body: list[Buffer] = []
    for start in range(0, len(view) + 1, GROUP):
        group = view[start : start + GROUP]
        node, is_whole = signed.node_of(group), len(group) == GROUP
        body += [group, node] if is_whole else [group]
        index += signed.entry_of(node) if is_whole else node
    return b"".join([*body, _ending(header, len(view), index)])


def _ending(header: Header, size: int, index: bytes) -> bytes:
    assert header.signer is not None  # or the class's store would have refused the file
    return signed.ending(header.signer, header.described(), size, index)


class SignedWriter(BodyWriter):
    def __init__(self, sink: Sink, sealed: bytes, header: Header) -> None:
        """The signature covers `header` as it was last sealed before `finish`."""
        super().__init__(sink, sealed, header.file_key)
        self._header = header
        self._index = bytearray()
        self._node = node = bytearray()
        self._hashing = Relay(lambda block: node.extend(signed.node_of(block)))
        self._blocks = Relay.buffers(BLOCK_SIZE)
        self._block: bytearray | memoryview = bytearray()  # it grows, so a small file needs little
        self._filled = self._size = 0

    def write(self, plain: Buffer) -> None:
        view = memoryview(plain)
        while view:
            piece, view = view[: BLOCK_SIZE - self._filled], view[BLOCK_SIZE - self._filled :]
            self._block[self._filled : self._filled + len(piece)] = piece
            self._filled += len(piece)
            if self._filled == BLOCK_SIZE:
                self._pass_on()
                self._block, self._filled = next(self._blocks), 0

    def _pass_on(self) -> None:
        block = memoryview(self._block)[: self._filled]
        self._size += len(block)
        if self._size > limits.SIGNED_FILE_SIZE:
            raise OSError(
                errno.EFBIG, f"A signed file is {limits.SIGNED_FILE_SIZE >> 40} TiB at most"
            )
        self._hashing.send(block)
        super().write(block)
        if block and not self._size % GROUP:
            self._hashing.drain()
            self._index += signed.entry_of(self._node)
            super().write(self._node)
            self._node.clear()

    def finish(self) -> None:
        self._pass_on()
        self._hashing.finish()
        super().write(_ending(self._header, self._size, bytes(self._index + self._node)))
        super().finish()

    def abandon(self) -> None:
        self._hashing.abandon()
        super().abandon()


class SignedReader(Secret):
    """Reads a signed file's content, with the interface of `BodyReader`.

    Any reader of the class has the keys to encrypt, so each range is also checked against the
    writer's signature. That check is skipped only for a file that the user vouches for.
    """

    def __init__(self, body: BodyReader, header: Header, remote: bool) -> None:
        self._body, self._remote = body, remote
        self.plain_size = size = signed.content_size_of(body.plain_size)
        self._nodes: dict[int, bytes] = {}
        self.index: signed.Index | None = None
        if not header.is_vouched:
            if signed.body_size_of(size) != body.plain_size or size > limits.SIGNED_FILE_SIZE:
                body.verify_end()
                raise Unsigned("no signed file has its size")
            ending = body.read(body_offset_of(size), body.plain_size)
            self.index = signed.Index(ending, header.described(), size, header.writers)

    def verify_end(self) -> None:
        self._body.verify_end()

    def read(self, start: int, end: int) -> bytes:
        end = min(end, self.plain_size)
        if end == self.plain_size:
            self.verify_end()
        if end - start <= (_REMOTE_READ if self._remote else 2 * BLOCK_SIZE):
            return bytes(self._checked(start, end)) if start < end else b""
        result = io.BytesIO()
        result.writelines(self._pieces(start, end, _REMOTE_READ, 1))
        return result.getvalue()

    def blocks(self) -> Iterator[Buffer]:
        self.verify_end()
        return self._pieces(0, self.plain_size, GROUP, 2)

    def _pieces(
        self, start: int, end: int, remote_step: int, remote_ahead: int
    ) -> Iterator[Buffer]:
        """Yield a range in checked pieces, which two threads read, decrypt and hash ahead.

        Their buffers are reused, so a piece stays valid only while a `Relay` could still hold it.
        """
        step, ahead = (remote_step, remote_ahead) if self._remote else (BLOCK_SIZE, _AHEAD)
        starts = range(start - start % step, end, step)
        spans = ((max(at, start), min(at + step, end)) for at in starts)
        if len(starts) <= 2:
            yield from (self._checked(*span) for span in spans)
            return
        buffers = cycle(
            None if self._remote else memoryview(bytearray(2 * BLOCK_SIZE + 4 * NODE))
            for _ in range(ahead + Relay.DEPTH + 1)
        )
        with ThreadPoolExecutor(2) as pool:
            jobs = ((*span, next(buffers)) for span in spans)
            for piece in in_order(pool, lambda job: self._checked(*job), jobs, ahead):
                if len(self._nodes) > _AHEAD:  # none of these is needed again
                    self._nodes = {}
                yield piece

    def _checked(self, start: int, end: int, buffer: memoryview | None = None) -> Buffer:
        """Return a range of the content, after checking it against the signed hashes.

        One read of the body also brings the hash nodes within the range. The last group's node may
        lie beyond it, which costs one more read.
        """
        at, stop = start - start % LEAF, min(end + -end % LEAF, self.plain_size)
        span = body_offset_of(at), body_offset_of(stop)
        body = self._body.read(*span) if buffer is None else self._body.read_into(*span, buffer)
        if at // GROUP == (stop - 1) // GROUP:
            size = stop - at
            self._check(at, body[:size], body[size:])
            return body[start - at : end - at]
        parts, rest = [], memoryview(body)
        while at < stop:
            size = min(stop - at, GROUP - at % GROUP)
            self._check(at, rest[:size], rest[size : size + NODE])
            parts.append(rest[max(start - at, 0) : min(end - at, size)])
            at, rest = at + size, rest[size + NODE :]
        return b"".join(parts)

    def _check(self, at: int, content: Buffer, fetched: Buffer = b"") -> None:
        if (index := self.index) is None:
            return
        group, nodes = at // GROUP, self._nodes
        node = index.last_node if group == index.groups else nodes.get(group)
        if node is None:
            end = body_offset_of((group + 1) * GROUP)
            node = bytes(fetched) or self._body.read(end - NODE, end)
            index.require_node(group, node)
            if len(nodes) >= _NODES_KEPT:
                nodes = self._nodes = {}
            nodes[group] = node
        signed.require_content(node, at, content)
