"""The signed, numbered document that holds all of a vault's public data.

    magic 8 | signer's Ed25519 key 32 | signature 64 | body

That envelope is the same in every format version, so even the version is read only after the
signature holds. The body is a version (2 bytes), then six sections, each after its size
(4 bytes): head, roster, record ends, records, ancestors, history. Records and history are
decoded on demand, so that opening one class of a large vault costs little more than the hash.
"""

import json
import struct
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from itertools import accumulate, chain

from ..errors import IntegrityError, UpgradeNeeded
from ..identity.keys import Identity, fingerprint, halves
from ..identity.public_key import LongKey
from ..identity.trust import CHARTER_DIGITS, Trust
from ..kdf import Statement, is_signed, sha256, sign
from .charter import Charter
from .encapsulations import Encapsulations
from .end_dates import LAST_END
from .hierarchy import Hierarchy
from .lines import Line
from .record import ID_SIZE, ClassRecord

FORMAT_VERSION = 1
FEATURES = (
    "admins",
    "checkpoints",
    "devices",
    "floors",
    "moved",
    "patches",
    "post-quantum",
    "signed",
    "versions",
)
POST_QUANTUM = "post-quantum"
FEATURES_OF_NEW_VAULTS = ("patches",)
"""`hackey upgrade` gives these to an older vault. Any other comes with its first use."""
_NO_CHARTER = Charter()
_MAGIC = b"HACKEYMF"
_ENVELOPE = struct.Struct(">8s32s64s")
_DIGEST_SIZE = 32
MALFORMED = (
    AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError, struct.error,
)  # fmt: skip

Buffer = bytes | memoryview


class TooNew(UpgradeNeeded):
    """A manifest needs a newer release. Anyone can sign one, so this also says who signed it."""

    fingerprint: str
    signer: bytes
    charter: int


class Manifest:
    """A manifest that its own authority, or one of its admins, has signed.

    Whether that authority is trusted is for the judge to decide.
    """

    ledger: object = None
    """Kept here by `Ledger.of`, so that the history is replayed once."""

    def __init__(self, unverified: bytes) -> None:
        self.signer, self.digest, body = _verify(unverified)
        self.data = unverified
        self.authority_key, self.charter = self.signer, _NO_CHARTER
        with _well_formed():
            if (version := int.from_bytes(body[:2])) != FORMAT_VERSION:
                raise self._too_new(f"the vault is in format version {version}")
            head, *sections = _split(body[2:])
            self._roster, self._ends, self._records, self._ancestors, self._history = sections
            fields = json.loads(bytes(head))
            self.vault_id = bytes.fromhex(fields["vault"])
            self.number = int(fields["number"])
            self.features = frozenset(fields["features"])
            if "admins" in self.features:
                self._take_charter(Charter.verified(fields["charter"], fields["charter signature"]))
            for feature in sorted(self.features.difference(FEATURES)):
                raise self._too_new(f"the vault uses the feature {feature!r}")
            self.moved_to: str = fields["moved to"] if "moved" in self.features else ""
            """The location of the vault's new store, if this is the notice of a move."""
            if "moved" in self.features and not (self.moved_to and self.moved_to.isprintable()):
                raise ValueError("a notice names a store")
            self.keep = max(int(fields.get("keep", 0)), 0) if "versions" in self.features else 0
            """For how many seconds a class that is added keeps versions."""
            if len(self._ancestors) != (self.number - 1) * _DIGEST_SIZE:
                raise ValueError("one ancestor for each earlier manifest")

    def _take_charter(self, charter: Charter) -> None:
        if charter.vault != self.vault_id or self.number < charter.first:
            raise IntegrityError("it holds the charter of another vault, or of a later time")
        self.charter, self.authority_key = charter, halves(charter.authority)[1]
        for kind in charter.unknown_keys:
            raise self._too_new(f"an admin's key is of type {kind!r}", self.authority_key)
        if self.signer != self.authority_key and (self.is_first or self.signer not in self.signers):
            raise IntegrityError("its signer is not an admin of its charter")

    def _too_new(self, what: str, signer: bytes = b"") -> TooNew:
        error = TooNew(what)
        error.fingerprint, error.charter = self.fingerprint, self.charter.number
        error.signer = signer or self.signer
        return error

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.authority_key)

    @property
    def trust(self) -> Trust:
        """The long trust line."""
        charter = self.charter
        digest = charter.digest[:CHARTER_DIGITS]
        return Trust(self.fingerprint, self.vault_id.hex(), charter.number, digest)

    @property
    def signers(self) -> set[bytes]:
        return {self.authority_key, *(halves(key)[1] for key in self.charter.keys.values())}

    @property
    def is_first(self) -> bool:
        """Whether this is the first manifest of its charter."""
        return self.number == self.charter.first

    @cached_property
    def hierarchy(self) -> Hierarchy:
        with _well_formed():
            roster = json.loads(bytes(self._roster))
            under, members, people = roster["under"], roster["members"], roster["people"]
            signed, readers = frozenset(roster.get("signed", ())), roster.get("readers", {})
            devices, until = roster.get("devices", {}), roster.get("until", {})
            if not (
                under.keys() == members.keys()
                and under.keys() >= signed
                and all(set(members[name]) >= set(readers[name]) for name in readers)
                and under.keys() >= set(chain.from_iterable(under.values()))
                and people.keys() >= set(chain.from_iterable(members.values()))
                and ("devices" in self.features or not (devices or until))
                and people.keys() >= devices.keys()
                and {list} >= set(map(type, chain.from_iterable(devices.values())))
                and all(set(members[name]) >= ends.keys() for name, ends in until.items())
                and all(0 < end < LAST_END for ends in until.values() for end in ends.values())
                and under.keys().isdisjoint(("", ".", ".."))
                and "/" not in "".join(under)
            ):
                raise ValueError("inconsistent roster")
            return Hierarchy(under, members, people, signed, readers, devices, until)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.hierarchy.under)}

    def renamed(self, hierarchy: Hierarchy) -> "Manifest":
        """A view of this manifest with the class names of `hierarchy`, to build a successor on."""
        view = copy(self)
        view.hierarchy = hierarchy
        view.ledger = None
        for cached in ("_positions", "names_by_id"):
            vars(view).pop(cached, None)
        return view

    def record(self, class_name: str) -> ClassRecord:
        with _well_formed():
            encoded, rules = self._encoded(class_name)
            record = ClassRecord.decode(bytes(encoded))
            record = record.with_rules(bytes(rules)) if rules else record
            if bool(record.signed) != (class_name in self.hierarchy.signed):
                raise ValueError("the roster and the rules disagree")
            return record

    def period_of(self, class_name: str) -> int:
        """For how many seconds a class keeps what is replaced now. "" asks about a new class."""
        if class_name in self.hierarchy.under:
            return self.record(class_name).keep.period if "versions" in self.features else 0
        return 0 if class_name else self.keep

    @property
    def is_post_quantum(self) -> bool:
        return POST_QUANTUM in self.features

    @cached_property
    def encapsulations(self) -> Encapsulations | None:
        """The ML-KEM entries, which follow all the classes' records. None in a classical vault."""
        if not self.is_post_quantum:
            return None
        with _well_formed():
            return Encapsulations(self.vault_id, self._piece(2 * len(self.hierarchy.under)))

    def with_kem_key(self, key: str) -> str:
        """A listed key with its ML-KEM part, so that a recovery can add it to another branch."""
        kem_key = self.encapsulations and self.encapsulations.kem_key_of(key)
        return LongKey.of(key, kem_key) if kem_key else key

    @cached_property
    def names_by_id(self) -> dict[bytes, str]:
        step = 2 if self.features else 1
        names = enumerate(self.hierarchy.under)
        return {bytes(self._piece(step * at)[:ID_SIZE]): name for at, name in names}

    @cached_property
    def rules_by_id(self) -> dict[bytes, bytes]:
        """The stored rules of each class that has any, by the class's id."""
        names = self.names_by_id.items() if "floors" in self.features else ()
        return {key: bytes(rules) for key, name in names if (rules := self._encoded(name)[1])}

    def require_readable(self) -> None:
        """Raise IntegrityError unless its roster can be decoded."""
        _ = self.hierarchy

    def _encoded(self, class_name: str) -> tuple[Buffer, Buffer]:
        """A class's record and its rules."""
        position = self._positions[class_name]
        if not self.features:
            return self._piece(position), b""
        return self._piece(2 * position), self._piece(2 * position + 1)

    def _piece(self, index: int) -> memoryview:
        at = 4 * index
        start = int.from_bytes(self._ends[at - 4 : at]) if at else 0
        return self._records[start : int.from_bytes(self._ends[at : at + 4])]

    @cached_property
    def lines(self) -> list[Line]:
        """The history, oldest first. Ask the ledger what it means."""
        return list(map(Line.decode, bytes(self._history).splitlines()))

    def newest_lines(self) -> Iterator[Line]:
        """The history, newest first, decoded only as far back as it is read."""
        return map(Line.decode, reversed(bytes(self._history).splitlines()))

    def lines_via(self, via: str) -> list[Line]:
        """The lines that were made in one way, oldest first. Most others are not even decoded."""
        stored = (each for each in bytes(self._history).splitlines() if f'"{via}"'.encode() in each)
        return [line for line in map(Line.decode, stored) if line.via == via]

    def holds_history_of(self, other: "Manifest") -> bool:
        return bytes(self._history).startswith(other._history)

    def proven_signer(self, line: Line) -> bytes | None:
        return line.proven_signer(self.vault_id)

    def digest_of(self, number: int) -> bytes:
        """The digest of this manifest or an earlier one. Zeros for one that recovery skipped."""
        if number == self.number:
            return self.digest
        return bytes(self._ancestors[(number - 1) * _DIGEST_SIZE : number * _DIGEST_SIZE])

    def is_of_the_line_of(self, newer: "Manifest") -> bool:
        """Whether this manifest is of `newer`'s vault, under its authority or a former one."""
        return self.vault_id == newer.vault_id and (
            self.fingerprint == newer.fingerprint or newer.charter.took_over_from(self.fingerprint)
        )

    def led_to(self, other: "Manifest") -> bool:
        """Whether `other` is this very manifest, or was built on it."""
        return self.number <= other.number and other.digest_of(self.number) == self.digest

    def successor(
        self,
        signer: Identity,
        charter: Charter,
        features: Collection[str],
        hierarchy: Hierarchy,
        changed: Mapping[str, ClassRecord],
        line: Line,
        agreed: int | None = None,
        moved_to: str = "",
        keep: int | None = None,
        encapsulations: Encapsulations | None = None,
    ) -> "Manifest":
        """Sign the next manifest.

        It records zeros for the ancestors past the first `agreed`, so that a machine pinned on any
        branch accepts a recovery.
        """
        # Unlike the others, this feature is one manifest's alone: any successor can be written to.
        features = {*features, "moved"} if moved_to else set(features) - {"moved"}
        head = {"vault": self.vault_id.hex(), "number": line.number, "features": sorted(features)}
        if moved_to:
            head["moved to"] = moved_to
        if keep := self.keep if keep is None else keep:
            head["keep"] = keep
        if charter.number:
            head |= {"charter": charter.text, "charter signature": charter.signature}
            line = line.signed_by(signer, self.vault_id, charter.number)
        records: list[Buffer] = []
        for name in hierarchy.under:
            new = changed.get(name)
            record, rules = (new.encode(), new.encode_rules()) if new else self._encoded(name)
            records += (record, rules) if features else (record,)
        if encapsulations := encapsulations or self.encapsulations:
            records.append(encapsulations.stored)
        known = (bytes(self._ancestors) + self.digest)[: _DIGEST_SIZE * (agreed or self.number)]
        ancestors: list[Buffer] = [known.ljust(_DIGEST_SIZE * (line.number - 1), b"\0")]
        return _sign(signer, head, hierarchy, records, ancestors, [self._history, line.encode()])


def is_manifest(unverified: bytes) -> bool:
    return unverified.startswith(_MAGIC)


def first_manifest(
    authority: Identity, vault_id: bytes, line: Line, post_quantum: bool = False
) -> Manifest:
    features = sorted([*FEATURES_OF_NEW_VAULTS, *[POST_QUANTUM] * post_quantum])
    head = {"vault": vault_id.hex(), "number": 1, "features": features}
    return _sign(authority, head, Hierarchy(), [b""] * post_quantum, [], [line.encode()])


def seal(signer: Identity, body: bytes) -> bytes:
    """Put a body in its signed envelope."""
    signature = sign(signer.signing_key, Statement.MANIFEST, sha256(body))
    return _ENVELOPE.pack(_MAGIC, signer.verifying_key, signature) + body


def _sign(
    signer: Identity,
    head: Mapping[str, object],
    hierarchy: Hierarchy,
    records: Sequence[Buffer],
    ancestors: Sequence[Buffer],
    history: Sequence[Buffer],
) -> Manifest:
    roster: dict[str, object] = {
        "under": {name: list(parents) for name, parents in hierarchy.under.items()},
        "members": {name: list(members) for name, members in hierarchy.members.items()},
        "people": hierarchy.people,
    }
    if hierarchy.signed:
        readers = {name: sorted(people) for name, people in hierarchy.readers.items()}
        roster |= {"signed": sorted(hierarchy.signed), "readers": readers}
    if hierarchy.devices or hierarchy.until:
        roster |= {"devices": hierarchy.devices, "until": hierarchy.until}
    ends = struct.pack(f">{len(records)}I", *accumulate(map(len, records)))
    pieces: list[Buffer] = [FORMAT_VERSION.to_bytes(2)]
    for section in ([_json(head)], [_json(roster)], [ends], records, ancestors, history):
        pieces += [sum(map(len, section)).to_bytes(4), *section]
    return Manifest(seal(signer, b"".join(pieces)))


def _json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def _verify(unverified: bytes) -> tuple[bytes, bytes, memoryview]:
    if len(unverified) < _ENVELOPE.size or not is_manifest(unverified):
        raise IntegrityError("it is cut short, or is not a manifest")
    _, key, signature = _ENVELOPE.unpack_from(unverified)
    body = memoryview(unverified)[_ENVELOPE.size :]
    digest = sha256(body)
    if not is_signed(key, signature, Statement.MANIFEST, digest):
        raise IntegrityError("its signature does not hold")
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
    except MALFORMED:
        raise IntegrityError("the manifest is signed but malformed") from None
