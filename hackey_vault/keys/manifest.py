"""The signed, numbered document that holds all of a vault's public data.

    magic 8 | authority's Ed25519 key 32 | signature 64 | body

That envelope is the same in every format version, so even the version is read only after the
signature holds. The body is a version (2 bytes), then six sections, each after its size
(4 bytes): head, roster, record ends, records, ancestors, history. Records and history are
decoded on demand, so that opening one class of a large vault costs little more than the hash.
"""

import json
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from itertools import accumulate, chain, takewhile

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from ..errors import IntegrityError, UpgradeNeeded
from ..identity.keys import Identity, fingerprint
from ..kdf import sha256
from .hierarchy import Hierarchy
from .history import Entry
from .record import ClassRecord

FORMAT_VERSION = 1
_MAGIC = b"HACKEYMF"
_ENVELOPE = struct.Struct(">8s32s64s")
_SIGNED_PREFIX = b"hackey-vault/1 manifest\0"
_DIGEST_SIZE = 32
_MALFORMED = (
    AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError, struct.error,
)  # fmt: skip

Buffer = bytes | memoryview


class Manifest:
    """A manifest whose signature holds. Whether its signer is trusted is for the pin to say."""

    def __init__(self, unverified: bytes) -> None:
        self.authority_key, self.digest, body = _verify(unverified)
        self.data = unverified
        with _well_formed():
            if (version := int.from_bytes(body[:2])) != FORMAT_VERSION:
                raise UpgradeNeeded(f"the vault is in format version {version}")
            head, *sections = _split(body[2:])
            self._roster, self._ends, self._records, self._ancestors, self._history = sections
            fields = json.loads(bytes(head))
            if fields["features"]:
                raise UpgradeNeeded(f"the vault uses the feature {fields['features'][0]!r}")
            self.vault_id = bytes.fromhex(fields["vault"])
            self.number = int(fields["number"])
            if len(self._ancestors) != (self.number - 1) * _DIGEST_SIZE:
                raise ValueError("one ancestor for each earlier manifest")

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.authority_key)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        with _well_formed():
            roster = json.loads(bytes(self._roster))
            under, members, people = roster["under"], roster["members"], roster["people"]
            if not (
                under.keys() == members.keys()
                and under.keys() >= set(chain.from_iterable(under.values()))
                and people.keys() >= set(chain.from_iterable(members.values()))
                and under.keys().isdisjoint(("", ".", ".."))
                and "/" not in "".join(under)
            ):
                raise ValueError("inconsistent roster")
            return Hierarchy(under, members, people)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.hierarchy.under)}

    def renamed(self, hierarchy: Hierarchy) -> "Manifest":
        """To build a successor on: `hierarchy` is this one's, with other names for classes."""
        view = copy(self)
        view.hierarchy = hierarchy
        vars(view).pop("_positions", None)
        return view

    def record(self, class_name: str) -> ClassRecord:
        with _well_formed():
            return ClassRecord.decode(bytes(self._encoded_record(class_name)))

    def _encoded_record(self, class_name: str) -> memoryview:
        at = 4 * self._positions[class_name]
        start = int.from_bytes(self._ends[at - 4 : at]) if at else 0
        return self._records[start : int.from_bytes(self._ends[at : at + 4])]

    def history(self, after: int = 0) -> list[Entry]:
        """Oldest first, and decoded only as far back as is asked for."""
        with _well_formed():
            entries = map(Entry.decode, reversed(bytes(self._history).splitlines()))
            return list(takewhile(lambda entry: entry.number > after, entries))[::-1]

    def last_removal(self) -> int:
        """The number of the last manifest that ended someone's access, or 0."""
        text, start = bytes(self._history), None
        while (at := text.rfind(b'"lost":[[', 0, start)) >= 0:
            start = text.rfind(b"\n", 0, at) + 1
            with _well_formed():
                if (entry := Entry.decode(text[start : text.index(b"\n", at)])).lost:
                    return max(0, min(entry.number, self.number))
        return 0

    def digest_of(self, number: int) -> bytes:
        """The digest of this manifest or an earlier one. Zeros for one that recovery skipped."""
        if number == self.number:
            return self.digest
        return bytes(self._ancestors[(number - 1) * _DIGEST_SIZE : number * _DIGEST_SIZE])

    def descends_from(self, number: int, digest: bytes) -> bool:
        """Whether that manifest is this one, led to it, or was given up in a recovery."""
        return number <= self.number and self.digest_of(number) in (digest, bytes(_DIGEST_SIZE))

    def led_to(self, other: "Manifest") -> bool:
        """Whether `other` is this very manifest, or was built on it."""
        return self.number <= other.number and other.digest_of(self.number) == self.digest

    def successor(
        self,
        authority: Identity,
        hierarchy: Hierarchy,
        changed: Mapping[str, ClassRecord],
        entry: Entry,
        agreed: int | None = None,
    ) -> "Manifest":
        """Ancestors past the first `agreed` are zeroed, so that every branch can follow."""
        records = [
            changed[name].encode() if name in changed else self._encoded_record(name)
            for name in hierarchy.under
        ]
        known = (bytes(self._ancestors) + self.digest)[: _DIGEST_SIZE * (agreed or self.number)]
        ancestors: list[Buffer] = [known.ljust(_DIGEST_SIZE * (entry.number - 1), b"\0")]
        history: list[Buffer] = [self._history, entry.encode()]
        return _sign(authority, self.vault_id, entry.number, hierarchy, records, ancestors, history)


def first_manifest(authority: Identity, vault_id: bytes, entry: Entry) -> Manifest:
    return _sign(authority, vault_id, 1, Hierarchy(), [], [], [entry.encode()])


def seal(authority: Identity, body: bytes) -> bytes:
    """Put a body in its signed envelope."""
    signature = authority.signing_key.sign(_SIGNED_PREFIX + sha256(body))
    return _ENVELOPE.pack(_MAGIC, authority.verifying_key, signature) + body


def _sign(
    authority: Identity,
    vault_id: bytes,
    number: int,
    hierarchy: Hierarchy,
    records: Sequence[Buffer],
    ancestors: Sequence[Buffer],
    history: Sequence[Buffer],
) -> Manifest:
    head = {"vault": vault_id.hex(), "number": number, "features": []}
    roster = {
        "under": {name: list(parents) for name, parents in hierarchy.under.items()},
        "members": {name: list(members) for name, members in hierarchy.members.items()},
        "people": hierarchy.people,
    }
    ends = struct.pack(f">{len(records)}I", *accumulate(map(len, records)))
    pieces: list[Buffer] = [FORMAT_VERSION.to_bytes(2)]
    for section in ([_json(head)], [_json(roster)], [ends], records, ancestors, history):
        pieces += [sum(map(len, section)).to_bytes(4), *section]
    return Manifest(seal(authority, b"".join(pieces)))


def _json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def _verify(unverified: bytes) -> tuple[bytes, bytes, memoryview]:
    if len(unverified) < _ENVELOPE.size or not unverified.startswith(_MAGIC):
        raise IntegrityError("it is cut short, or is not a manifest")
    _, key, signature = _ENVELOPE.unpack_from(unverified)
    body = memoryview(unverified)[_ENVELOPE.size :]
    digest = sha256(body)
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, _SIGNED_PREFIX + digest)
    except InvalidSignature:
        raise IntegrityError("its signature does not hold") from None
    return key, digest, body


def _split(data: memoryview) -> list[memoryview]:
    sections = []
    for _ in range(6):
        end = 4 + int.from_bytes(data[:4])
        if end > len(data):
            raise ValueError("a section runs past the end")
        sections.append(data[4:end])
        data = data[end:]
    if data:
        raise ValueError("data after the last section")
    return sections


@contextmanager
def _well_formed() -> Iterator[None]:
    """Anyone can sign nonsense with a key of their own, so parsing must still fail cleanly."""
    try:
        yield
    except _MALFORMED:
        raise IntegrityError("the manifest is signed but malformed") from None
