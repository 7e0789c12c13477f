"""The stamp in a header: which content a file holds, and since when it has lain at its path.

    content id 12 | written 8 | edited 8 | placed 8

The id and `edited` name a content. The id and `placed` name a state of a path, and no state recurs.
Times are nanoseconds since 1970, by the writer's clock.
"""

import struct
from typing import NamedTuple, Self

from ..kdf import Label, derive, random_bytes

STAMP = struct.Struct(">12sQQQ")
AUTHOR_SIZE = 4
_ID_SIZE = 12
_HOUR = 3600 * 10**9
_LARGE_FILE = 256 << 20


class Stamp(NamedTuple):
    id: bytes
    """The start of the writer's Ed25519 key, which proves nothing, and then random bytes."""
    written: int = 0
    """When the content got this id, or 0 if its class kept no versions then."""
    edited: int = 0
    """When the content was last appended to or changed in place, or 0."""
    placed: int = 0
    """When the file got this id and path, or last had its mode or time set."""

    @property
    def content(self) -> tuple[bytes, int]:
        return self.id, self.edited

    @property
    def latest(self) -> int:
        return max(self.written, self.edited, self.placed)

    @classmethod
    def new(cls, author: bytes, now: int) -> Self:
        """The stamp for a new file, an overwrite, a copy, or a move from another class."""
        return cls(author[:AUTHOR_SIZE] + random_bytes(_ID_SIZE - AUTHOR_SIZE), now, 0, now)

    @classmethod
    def after_keeping(cls, author: bytes, now: int) -> Self:
        """The stamp after an edit before which a version was kept."""
        return cls.new(author, now)._replace(edited=now)

    @classmethod
    def implied(cls, file_key_or_signed_message: bytes) -> Self:
        """The stamp that a file has if its header is of the first kind, which stores none."""
        return cls(derive(file_key_or_signed_message, Label.CONTENT_ID, size=_ID_SIZE))

    def after_edit(self, now: int) -> Self:
        """The stamp after an edit that kept no version. It rises even if the clock went back."""
        return self._replace(edited=max(now, self.edited + 1))

    def after_placing(self, now: int) -> Self:
        """The stamp after a rename within the class, or a change of mode or time."""
        return self._replace(placed=max(now, self.placed + 1))


def is_keep_due(keeping_since: int, stamp: Stamp, size: int, now: int) -> bool:
    """Whether a version must be kept before an edit. `keeping_since` is 0 if none are kept.

    The first edit after a whole write keeps one. Later edits keep one an hour, or one a day if
    the file is large, because keeping one costs a rewrite.
    """
    if not keeping_since:
        return False
    pause = 24 * _HOUR if size > _LARGE_FILE else _HOUR
    is_recent = stamp.written >= keeping_since and 0 <= now - stamp.written < pause
    return not (stamp.edited and is_recent)
