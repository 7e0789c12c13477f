"""A checkpoint, which lists a class's files, and the states that are known to have ended.

It is lines of JSON: a salted heading, and then one for each path, in the order of their tags.
"""

import json
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple, Self

from ..errors import IntegrityError
from ..kdf import random_bytes, sha256
from ..keys.manifest import MALFORMED
from .names import Path
from .note import State, fields_of, state_from
from .stamp import Stamp

Ended = Mapping[str, int]
"""For each state that has ended at a path, the highest `edited` that it ended with."""


def name_of_state(stamp: Stamp) -> str:
    return sha256(stamp.id + stamp.placed.to_bytes(8))[:8].hex()


def is_same_state(one: Stamp, other: Stamp) -> bool:
    return one.id == other.id and one.placed == other.placed


def has_ended(stamp: Stamp, ended: Ended) -> bool:
    return bool(ended) and ended.get(name_of_state(stamp), -1) >= stamp.edited


def heading(context: bytes, previous: str) -> bytes:
    """A checkpoint's first line. Its salt stops the public digest from confirming a guess."""
    return _line(
        {"salt": random_bytes(32).hex(), "class": context.hex(), "previous": previous or None}
    )


class Listed(NamedTuple):
    """What a checkpoint says of one path."""

    tag: str
    ended: Ended = MappingProxyType({})
    path: Path = ()
    state: State | None = None
    sha256: bytes = b""

    def encode(self) -> bytes:
        fields: dict[str, object] = {"tag": self.tag}
        if self.state:
            file = fields_of(self.state) | {"sha256": self.sha256.hex()}
            fields |= {"path": "/".join(self.path), "file": file}
        return _line(fields | {"ended": dict(self.ended)})

    @classmethod
    def decode(cls, line: bytes) -> Self:
        try:
            fields = json.loads(line.decode("ascii"))
            tag, ended = str(fields["tag"]), {s: int(e) for s, e in fields["ended"].items()}
            if not (file := fields.get("file")):
                return cls(tag, ended)
            path = tuple(fields["path"].split("/"))
            return cls(tag, ended, path, state_from(file), bytes.fromhex(file["sha256"]))
        except MALFORMED:
            raise IntegrityError("it is not a well-formed checkpoint") from None


def _line(fields: Mapping[str, object]) -> bytes:
    return json.dumps(fields, separators=(",", ":")).encode() + b"\n"
