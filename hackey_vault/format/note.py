"""A note, which says what lay at one path before a change.

    line size 4 | line of JSON | author's signature 64 | in a .both, the old content

It is the content of an ordinary stored file, bound to a path that no user's file can have.
"""

import json
from typing import Any, Literal, NamedTuple, Self, get_args

from .. import base32
from ..errors import IntegrityError
from ..identity.keys import Identity
from ..kdf import Label, Statement, derive, is_signed, sign
from ..keys.manifest import MALFORMED
from .header import Kind
from .names import FOLDER_MARKER, Path, normal_name
from .stamp import Stamp

What = Literal["replace", "edit", "delete", "rename", "attributes"]
LONGEST_LINE = 1 << 16
_NO_SIGNATURE = bytes(64)
_TIMES = ("written", "edited", "placed")


def tag_of(name_secret: bytes, path_digest: bytes) -> str:
    """The name of a path's directory of notes. A header's short second path is enough for it."""
    return base32.encode(derive(name_secret, Label.VERSION_TAG, path_digest[:12], 10))


class State(NamedTuple):
    """A file or a folder's marker, as it lay at a path."""

    stamp: Stamp
    kind: Kind
    mode: int
    mtime_ns: int
    size: int


class Note(NamedTuple):
    """A record of one change. It is written first, so `after` may never have happened."""

    path: Path
    what: What
    time: int
    by: str
    key: bytes
    """The author's Ed25519 key. Nothing proves it unless `is_signed_for` holds."""
    before: State | None
    """What was there before the change, or None if that did not open."""
    after: Stamp | None
    """The stamp after the change, or None for a deletion."""
    to: Path | None = None
    """For a rename: the new path, where `after` then is."""
    signed: bytes = b""
    """Once it has been read: all that precedes any old content, exactly as it was stored."""

    def encode(self, context: bytes, signer: Identity | None) -> bytes:
        before = fields_of(self.before) if self.before else {}
        fields = {
            "path": "/".join(self.path), "what": self.what, "time": self.time,
            "by": self.by, "key": self.key.hex(),
            "before": before, "after": self.after and _fields(self.after),
            **({"to": "/".join(self.to)} if self.to else {}),
        }  # fmt: skip
        line = json.dumps(fields, separators=(",", ":")).encode()
        signature = signer and sign(signer.signing_key, Statement.NOTE, context + line)
        return len(line).to_bytes(4) + line + (signature or _NO_SIGNATURE)

    @classmethod
    def decode(cls, content: bytes) -> Self:
        """Decode a note, checking every field, since a former member could have written it."""
        end = 4 + int.from_bytes(content[:4])
        signed = content[: end + len(_NO_SIGNATURE)]
        try:
            if end - 4 > LONGEST_LINE or len(signed) != end + len(_NO_SIGNATURE):
                raise ValueError
            fields = json.loads(content[4:end].decode("ascii"))
            what, before, after = fields["what"], fields["before"], fields["after"]
            if what not in get_args(What):
                raise ValueError
            return cls(
                _path(fields["path"]), what, _number(fields["time"]),
                str(fields["by"]), bytes.fromhex(fields["key"]),
                state_from(before) if before else None, _stamp(after) if after else None,
                _path(fields["to"]) if what == "rename" else None, signed,
            )  # fmt: skip
        except (*MALFORMED, OSError):
            raise IntegrityError("it is not a well-formed note") from None

    def is_signed_for(self, context: bytes) -> bool:
        line, signature = self.signed[4 : -len(_NO_SIGNATURE)], self.signed[-len(_NO_SIGNATURE) :]
        return is_signed(self.key, signature, Statement.NOTE, context + line)


def _fields(stamp: Stamp) -> dict[str, object]:
    return {"id": stamp.id.hex(), **dict(zip(_TIMES, stamp[1:], strict=True))}


def fields_of(state: State) -> dict[str, object]:
    stamp, kind, mode, mtime_ns, size = state
    return {**_fields(stamp), "kind": kind, "mode": mode, "mtime": mtime_ns, "size": size}


def _number(value: object, least: int = 0) -> int:
    if type(value) is not int or not least <= value < 2**64:
        raise ValueError
    return value


def _stamp(fields: Any) -> Stamp:
    return Stamp(bytes.fromhex(fields["id"]), *(_number(fields[name]) for name in _TIMES))


def state_from(fields: Any) -> State:
    mode, mtime_ns = _number(fields["mode"]) & 0o7777, _number(fields["mtime"], -(2**63))
    return State(_stamp(fields), Kind(fields["kind"]), mode, mtime_ns, _number(fields["size"]))


def _path(text: str) -> Path:
    path = tuple(text.split("/"))
    if any(normal_name(name) != name for name in path[: -1 if path[-1] == FOLDER_MARKER else None]):
        raise ValueError
    return path
