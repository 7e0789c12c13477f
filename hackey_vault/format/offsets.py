"""Arithmetic between plain and stored positions.

    header | salt 24 | commitment 32 | chunk 0 | chunk 1 | ... | last chunk

A chunk is 16 KiB and a tag. The last is always shorter, so it may hold nothing but its tag.
"""

from .header import HEADER_SIZE

PLAIN_CHUNK = 16 * 1024
TAG_SIZE = 16
STORED_CHUNK = PLAIN_CHUNK + TAG_SIZE
SALT_END = HEADER_SIZE + 24
FIRST_CHUNK = SALT_END + 32
EMPTY_FILE_SIZE = FIRST_CHUNK + TAG_SIZE


def chunk_at(plain_offset: int) -> int:
    return plain_offset // PLAIN_CHUNK


def stored_offset_of(chunk: int) -> int:
    return FIRST_CHUNK + chunk * STORED_CHUNK


def is_possible(stored_size: int) -> bool:
    """Whether some plain size gives this stored size."""
    return stored_size > FIRST_CHUNK and (stored_size - FIRST_CHUNK) % STORED_CHUNK >= TAG_SIZE


def plain_size_of(stored_size: int) -> int:
    """The plain size for a stored size. For an impossible one, what its chunks hold."""
    full_chunks, rest = divmod(max(stored_size - FIRST_CHUNK, 0), STORED_CHUNK)
    return full_chunks * PLAIN_CHUNK + max(rest - TAG_SIZE, 0)
