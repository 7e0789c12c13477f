"""The layer inside a signed file's encryption: its content, a hash tree, and a signature.

    group | group | ... | rest of the content | index | signer's key 32 | signature 64
    group:  8 MiB of content | its node
    index:  SHA-256 of each group's node | node of the rest

A node is the SHA-256 of each 16 KiB leaf of its content. So three hashes lead from a leaf to the
signature, which also covers the size, and with it the shape of the tree.
"""

from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256

from ..identity.keys import Identity
from ..kdf import Statement, is_signed, sign
from .header import Unsigned
from .offsets import EMPTY_FILE_SIZE, PLAIN_CHUNK

_HASH, _KEY, _SIGNATURE = 32, 32, 64
_SEAL = _KEY + _SIGNATURE
LEAF = PLAIN_CHUNK
NODE = PLAIN_CHUNK  # so that every leaf is one chunk of the body
GROUP = NODE // _HASH * LEAF
MARKER_SIZES = (EMPTY_FILE_SIZE, EMPTY_FILE_SIZE + _SEAL)
"""What a folder's marker takes in the store: unsigned, and signed."""

Buffer = bytes | bytearray | memoryview
_is_signed = lru_cache(4096)(is_signed)  # a file is often opened just after it was looked at


def body_offset_of(content_offset: int) -> int:
    return content_offset + content_offset // GROUP * NODE


def body_size_of(content_size: int) -> int:
    return content_size + _HASH * (-(-content_size // LEAF) + content_size // GROUP) + _SEAL


def content_size_of(body_size: int) -> int:
    """The inverse of `body_size_of`, exact for any size that it can return."""
    groups, rest = divmod(max(body_size - _SEAL, 0), GROUP + NODE + _HASH)
    leaves, rest = divmod(rest, LEAF + _HASH)
    return groups * GROUP + leaves * LEAF + max(rest - _HASH, 0)


def node_of(content: Buffer) -> bytes:
    """The hashes of the leaves of some content, which must start at a leaf."""
    if len(content) <= LEAF:
        return sha256(content).digest() if content else b""
    view = memoryview(content)
    return b"".join([sha256(view[at : at + LEAF]).digest() for at in range(0, len(view), LEAF)])


def entry_of(node: Buffer) -> bytes:
    return sha256(node).digest()


def ending(signer: Identity, described: bytes, size: int, index: bytes) -> bytes:
    """What follows the content. `described` is what the header says of the file."""
    message = described + size.to_bytes(8) + sha256(index).digest()
    return index + signer.verifying_key + sign(signer.signing_key, Statement.FILE, message)


class Index:
    """The top of a file's hash tree, whose signature by a writer has been verified."""

    def __init__(
        self, unverified: bytes, described: bytes, size: int, writers: Mapping[str, str]
    ) -> None:
        """`writers` are the names, by key, of those who could write in the file's epoch."""
        index, key = unverified[:-_SEAL], unverified[-_SEAL:-_SIGNATURE]
        message = described + size.to_bytes(8) + sha256(index).digest()
        if not _is_signed(key, unverified[-_SIGNATURE:], Statement.FILE, message):
            raise Unsigned("its signature does not hold")
        if key.hex() not in writers:
            raise Unsigned("its signer could not write this class at the time")
        self.signer, self.signers_key, self.message = writers[key.hex()], key.hex(), message
        self.groups = size // GROUP
        self._entries, self.last_node = index[: self.groups * _HASH], index[self.groups * _HASH :]

    def require_node(self, group: int, node: Buffer) -> None:
        if entry_of(node) != self._entries[group * _HASH : (group + 1) * _HASH]:
            raise _altered(group * GROUP)


def require_content(node: bytes, content_offset: int, content: Buffer) -> None:
    """Check whole leaves of one group against that group's node, which is already verified."""
    if not node.startswith(node_of(content), content_offset % GROUP // LEAF * _HASH):
        raise _altered(content_offset)


def _altered(content_offset: int) -> Unsigned:
    return Unsigned(f"it is not as it was signed, at or after byte {content_offset:,}")
