"""The stored form of the history: one JSON line for each manifest, kept by all later ones.

This module only encodes and decodes. What the lines mean is for `trust/ledger.py` to say.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple, Self

from ..identity.keys import Identity
from ..kdf import Statement, is_signed, sha256, sign
from .events import Event, Unknown

AUTHORITY = "(the authority)"
FORMER_AUTHORITY = "(former authority)"
_OLD_KEY = " (old key)"
_ID_SIZE = 16


class Holder(NamedTuple):
    """Someone who lost classes: a person, or a key that is no longer their present one."""

    person: str
    is_old_key: bool = False

    def __str__(self) -> str:
        """The spelling that is stored, and that reports have shown since the first release."""
        return self.person + _OLD_KEY * self.is_old_key

    @classmethod
    def decode(cls, stored: str) -> Self:
        return cls(stored.removesuffix(_OLD_KEY), stored.endswith(_OLD_KEY))


class Access(NamedTuple):
    """Each of these people gained, or lost, each of these classes."""

    people: list[str]
    classes: list[str]


class Loss(NamedTuple):
    """Each of these holders could open each of these classes before a line, and cannot after it."""

    holders: list[Holder]
    classes: list[str]

    def spelled(self) -> Access:
        return Access(list(map(str, self.holders)), self.classes)


class Line(NamedTuple):
    number: int
    time: int
    """Seconds since 1970, by its signer's clock."""
    by: str
    """The login and host that its signer gave."""
    via: str
    """How the change was made: "command", "apply" or "watch"."""
    events: Sequence[Event]
    lost: Sequence[Loss] = ()
    restated: Sequence[Loss] = ()
    """Earlier losses of a class that this line renames, under its new name.

    They are stored at the end of `lost`, for releases that know nothing of renaming.
    """
    charter: int = 0
    signer: str = ""
    signature: str = ""
    """Under a charter each line is signed separately, since any admin could rewrite the others."""

    @property
    def id(self) -> str:
        """The digest of the line without its signature, so signing again makes no new line."""
        return sha256(self._replace(signature="").encode())[:_ID_SIZE].hex()

    def signed_by(self, signer: Identity, vault_id: bytes, charter: int) -> Self:
        line = self._replace(charter=charter, signer=signer.verifying_key.hex(), signature="")
        signature = sign(signer.signing_key, Statement.HISTORY, vault_id + line.encode())
        return line._replace(signature=signature.hex())

    def proven_signer(self, vault_id: bytes) -> bytes | None:
        try:
            key, signature = bytes.fromhex(self.signer), bytes.fromhex(self.signature)
        except ValueError:
            return None
        signed = vault_id + self._replace(signature="").encode()
        is_spelled_right = (key.hex(), signature.hex()) == (self.signer, self.signature)
        is_proven = is_spelled_right and is_signed(key, signature, Statement.HISTORY, signed)
        return key if is_proven else None

    def encode(self) -> bytes:
        fields: dict[str, object] = {
            "number": self.number,
            "time": self.time,
            "by": self.by,
            "via": self.via,
            "events": [event.encode() for event in self.events],
            "lost": [loss.spelled() for loss in (*self.lost, *self.restated)],
        }
        if self.restated:
            fields["restated"] = len(self.restated)
        if self.charter:
            fields.update(charter=self.charter, signer=self.signer, signature=self.signature)
        return json.dumps(fields, separators=(",", ":")).encode() + b"\n"

    @classmethod
    def decode(cls, stored: bytes) -> "Line":
        """Decode a line.

        Nonsense, which an admin can sign, gives `UNREADABLE` and hides no other line.
        """
        try:
            fields = json.loads(stored)
            lost = [
                Loss(list(map(Holder.decode, people)), list(map(str, classes)))
                for people, classes in fields["lost"]
            ]
            own = len(lost) - fields.get("restated", 0)
            return cls(
                int(fields["number"]),
                int(fields["time"]),
                str(fields["by"]),
                str(fields["via"]),
                list(map(Event.decode, fields["events"])),
                lost[:own],
                lost[own:],
                int(fields.get("charter", 0)),
                str(fields.get("signer", "")),
                str(fields.get("signature", "")),
            )
        except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError):
            return UNREADABLE


UNREADABLE = Line(0, 0, "unknown", "command", [Unknown("a line that cannot be read", "", "")])
