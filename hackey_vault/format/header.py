"""The fixed-size header of a stored file. There are two kinds, of the same size.

    magic 4 | epoch 4 | epoch salt 16 | slot 103 | slot 103
    slot:  nonce 12 | AES-GCM( file key 32 | kind 1 | mode 2 | mtime 8 | SHA-256 of path 32 )

One slot is all zeros, except midway through a rename, when the file is bound to both its old
and its new path. A slot that is neither zeros nor authentic makes the header invalid.

The second kind is for files that have a stamp: patched ones, and all where versions are kept.

    magic 4 | epoch 4 | epoch salt 16 | key box 60 | description 146
    key box:      nonce 12 | AES-GCM( file key 32 )
    description:  nonce 12 | AES-GCM( kind 1 | mode 2 | mtime 8 | SHA-256 of path 32 |
                  second path 12 | stamp 36 | length 6 | size 6 | map size 3 | map nonce 12 )

The second path is zeros, except midway through a rename, when it starts the new path's digest.
"""

import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import IntEnum
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ..errors import IntegrityError, Retired, UpgradeNeeded
from ..identity.keys import Identity, Secret
from ..kdf import Label, derive, random_bytes, sha256
from ..keys.unlock import ClassKeys
from .names import Path, to_bytes
from .stamp import STAMP, Stamp

MAGIC, STAMPED_MAGIC = b"HKY\x01", b"HKY\x02"
_PREFIX = struct.Struct(">4sI16s")
_FILE_KEY_SIZE = 32
_NONCE_SIZE = 12
_MOST_EPOCHS_AHEAD = 1 << 16
_SIGNED = 0x80
_DESCRIPTION = struct.Struct(">BHq32s")
_LATEST = 2**63 - 1
_SLOT_SIZE = _NONCE_SIZE + _FILE_KEY_SIZE + _DESCRIPTION.size + 16
EMPTY_SLOT = bytes(_SLOT_SIZE)
SLOT_OFFSETS = (_PREFIX.size, _PREFIX.size + _SLOT_SIZE)
HEADER_SIZE = _PREFIX.size + 2 * _SLOT_SIZE
_KEY_BOX_END = _PREFIX.size + _NONCE_SIZE + _FILE_KEY_SIZE + 16
_STAMPED = struct.Struct(f">{_DESCRIPTION.size}s12s{STAMP.size}s6s6s3s12s")
_NO_SECOND_PATH = bytes(12)


class Kind(IntEnum):
    FILE = 1
    SYMLINK = 2
    FOLDER = 3
    MOVE = 4


_KINDS = {kind.value: kind for kind in Kind}


class Attributes(NamedTuple):
    kind: Kind = Kind.FILE
    mode: int = 0o644
    mtime_ns: int = 0
    """The file's own time, or 0 if that is the store's time."""

    def dated(self, mtime_ns: int | None) -> "Attributes":
        """These attributes with a time, clamped to fit. 0 means "no time", so 1 stands for it."""
        if mtime_ns is None:
            return Attributes(self.kind, self.mode, 0)
        return Attributes(self.kind, self.mode, max(-_LATEST, min(mtime_ns or 1, _LATEST)))

    def own_time(self, stored_ns: int) -> int:
        return 0 if self.mtime_ns == 1 else self.mtime_ns or stored_ns


class Patched(NamedTuple):
    """What the header of a patched file says about its patches."""

    length: int
    """How many stored bytes count. What follows them is ignored."""
    size: int
    """The size of the content."""
    map_size: int = 0
    """The size of the last map, which ends at `length`. It is 0 if the body ends there."""
    map_nonce: bytes = bytes(_NONCE_SIZE)


_NOT_PATCHED = Patched(0, 0)


class Overwrite(NamedTuple):
    """One write to a stored header."""

    offset: int
    data: bytes


class Rebinding(NamedTuple):
    """The writes that change a header in place, such that the file opens after each."""

    before: Overwrite | None
    """The write that adds the new path or attributes. It comes before any rename."""
    after: Overwrite
    """The write that drops the old path or attributes."""
    undo: Overwrite | None = None
    """Takes the place of `after` if the rename is refused."""


class UnknownEpoch(IntegrityError):
    """The header is from an epoch that the manifest in hand lacks; a newer one may have it."""


class Unsigned(IntegrityError):
    """A file was made with the class's keys, but no writer signed it as it now is."""


ON_ITS_WAY = "a newer manifest may still be on its way"


class Header(Secret):
    """A header that was just made, or that is authentic in all its parts."""

    is_lost = False
    """Whether the manifest lacks this epoch, so that only admins open the file."""
    is_early = False
    """Whether that epoch is past the manifest's, whose successor may yet arrive."""
    is_vouched = False
    """Whether it was opened for `adopt`, whatever its class's rules say."""
    is_key_box_alone = False
    """Whether it was opened for salvage, without its description."""
    is_signed = False
    signer: Identity | None = None
    """For a new signed file."""
    writers: Mapping[str, str] = MappingProxyType({})
    """For a signed file that was opened: who could write in its epoch."""
    file_key = b""
    stamp: Stamp | None = None
    patched: Patched | None = None
    _key_box = b""
    """With all that precedes it, once there is one. Changes in place leave it as it is."""

    def __init__(self, context: bytes, epoch: int, salt: bytes, cipher: AESGCM) -> None:
        self.epoch = epoch
        self.epoch_salt = salt
        self.slots: dict[int, tuple[bytes, Attributes]] = {}
        """For each slot in use, the digest of its path and its attributes.

        A stamped header shows its path as slot 0, and the start of a second digest as slot 1.
        """
        self._context = context
        self._prefix = _PREFIX.pack(MAGIC, epoch, salt)
        self._associated = self._prefix + context
        self._cipher = cipher

    @classmethod
    def new(cls, keys: ClassKeys) -> Self:
        """A header with a fresh file key, in the current epoch."""
        cipher = keys.cipher(keys.epoch)
        assert cipher is not None
        header = cls(keys.context, keys.epoch, keys.epoch_salt, cipher)
        header.file_key = random_bytes(_FILE_KEY_SIZE)
        header.is_signed, header.signer = bool(keys.record.signed), keys.signer
        return header

    @classmethod
    def open(cls, keys: ClassKeys, unverified: bytes, vouched: bool = False) -> Self:
        header, record = cls._authenticate(keys, unverified), keys.record
        header.is_vouched, epoch = vouched, header.epoch
        if vouched:
            return header
        # The epoch is only a label, and a former member can put any on a key of their time.
        if header.is_lost and (record.floor or record.signed or header.is_signed):
            hope = f" ({ON_ITS_WAY})" * header.is_early
            raise Retired(f"it claims an epoch {epoch} that the manifest does not have{hope}")
        if epoch < record.floor:
            raise Retired(f"it is of epoch {epoch}, and those before {record.floor} are retired")
        if header.is_signed:
            if len(header.slots) > 1:
                raise Unsigned("it is bound to a second path")
            if header.patched:
                raise Unsigned("it was patched")
            header.writers = keys.writers_in(epoch)
        elif 0 < record.signed <= epoch:
            raise Unsigned("it has no signature")
        return header

    @classmethod
    def _authenticate(cls, keys: ClassKeys, unverified: bytes) -> Self:
        if len(unverified) < HEADER_SIZE or not unverified.startswith((MAGIC, STAMPED_MAGIC)):
            raise IntegrityError("its header is cut short, or it is not a vault's file")
        _, epoch, salt = _PREFIX.unpack_from(unverified)
        if cipher := keys.cipher(epoch):
            header = cls(keys.context, epoch, salt, cipher)
            if header._opens(unverified):
                return header
        for rederived in keys.rederived_ciphers(epoch, salt):
            header = cls(keys.context, epoch, salt, rederived)
            header.is_lost, header.is_early = True, epoch > keys.epoch
            if header._opens(unverified):
                return header
        if not keys.is_admins and cls._may_be_early(keys, epoch, salt, unverified):
            raise UnknownEpoch(f"it claims epoch {epoch}, but its class is only at {keys.epoch}")
        raise IntegrityError("its header was altered, or belongs to another class or vault")

    @classmethod
    def _may_be_early(cls, keys: ClassKeys, epoch: int, salt: bytes, unverified: bytes) -> bool:
        """Whether a header that does not open may be of an epoch in a manifest yet to arrive.

        It is not if its number is absurdly far ahead, or if it opens under an epoch that we have,
        which shows that only its number was altered.
        """
        return keys.epoch < epoch <= keys.epoch + _MOST_EPOCHS_AHEAD and not any(
            cls(keys.context, known, salt, cipher)._opens(unverified)
            for known in range(keys.epoch, 0, -1)
            if (cipher := keys.cipher(known))
        )

    def _opens(self, unverified: bytes) -> bool:
        try:
            if unverified.startswith(MAGIC):
                return self._open_slots(unverified)
            self._open_key_box(unverified)
            self._open_description(unverified)
        except InvalidTag:
            return False
        return True

    def _open_slots(self, unverified: bytes) -> bool:
        """At least one must be in use, and if both are, they must hold the same file key."""
        for index, start in enumerate(SLOT_OFFSETS):
            slot = unverified[start : start + _SLOT_SIZE]
            if slot != EMPTY_SLOT:
                content = _decrypt(self._cipher, slot, self._associated + index.to_bytes())
                if self.slots and self.file_key != content[:_FILE_KEY_SIZE]:
                    return False
                self.file_key = content[:_FILE_KEY_SIZE]
                self._take_slot(index, content[_FILE_KEY_SIZE:])
        return bool(self.slots)

    def _take_slot(self, index: int, description: bytes) -> None:
        number, mode, mtime_ns, path_digest = _DESCRIPTION.unpack(description)
        if (kind := _KINDS.get(number & ~_SIGNED)) is None:
            raise UpgradeNeeded(f"a file is of kind {number}")
        self.is_signed |= number >= _SIGNED
        self.slots[index] = path_digest, Attributes(kind, mode & 0o7777, mtime_ns)

    def _open_key_box(self, unverified: bytes) -> None:
        prefix, box = self._stamped_prefix, unverified[_PREFIX.size : _KEY_BOX_END]
        self.file_key = _decrypt(self._cipher, box, prefix + self._context)
        self._key_box = prefix + box

    def _open_description(self, unverified: bytes) -> None:
        sealed = unverified[_KEY_BOX_END:HEADER_SIZE]
        plain = _decrypt(self._description_cipher, sealed, self._key_box + self._context)
        description, second_path, stamp, length, size, map_size, nonce = _STAMPED.unpack(plain)
        self._take_slot(0, description)
        if second_path != _NO_SECOND_PATH:
            self.slots[1] = second_path, self.slots[0][1]
        self.stamp = Stamp(*STAMP.unpack(stamp))
        if any(length):
            numbers = int.from_bytes(length), int.from_bytes(size), int.from_bytes(map_size)
            self.patched = Patched(*numbers, nonce)

    @property
    def _stamped_prefix(self) -> bytes:
        return STAMPED_MAGIC + self._prefix[len(MAGIC) :]

    @cached_property
    def _description_cipher(self) -> AESGCM:
        return AESGCM(derive(self.file_key, Label.DESCRIPTION_KEY))

    def reopened(self, stored: bytes) -> Self:
        """Open the bytes that `amended` made from this header, reusing its file key."""
        header = type(self)(self._context, self.epoch, self.epoch_salt, self._cipher)
        header.file_key, header._key_box = self.file_key, self._key_box
        header._description_cipher = self._description_cipher
        header._open_description(stored)
        return header

    @classmethod
    def of_key_box(cls, keys: ClassKeys, unverified: bytes, path: Path) -> Self | None:
        """For salvage, open only the key box of a header. Nothing then proves which file it is."""
        if len(unverified) < HEADER_SIZE:
            return None
        _, epoch, salt = _PREFIX.unpack_from(unverified)
        with suppress(InvalidTag):
            if cipher := keys.cipher(epoch):
                header = cls(keys.context, epoch, salt, cipher)
                header._open_key_box(unverified)
                header.slots[0] = digest_of(path), Attributes()
                header.is_vouched = header.is_key_box_alone = True
                header.is_signed = 0 < keys.record.signed <= epoch
                return header
        return None

    def binds(self, path: Path) -> bool:
        return digest_of(path).startswith(tuple(digest for digest, _ in self.slots.values()))

    def slot_of(self, path: Path) -> int:
        """Return the slot that binds the file to `path`."""
        wanted = digest_of(path)
        for index, (path_digest, _) in self.slots.items():
            if wanted.startswith(path_digest):
                return index
        raise IntegrityError("it was written for another path, and has been moved or swapped")

    def seal_slot(self, index: int, path: Path, attributes: Attributes) -> bytes:
        """Bind the file key to a path. The epoch is kept, as it says who may know that key."""
        content = self.file_key + self._description(digest_of(path), attributes)
        return _encrypt(self._cipher, content, self._associated + index.to_bytes())

    def _description(self, path_digest: bytes, attributes: Attributes) -> bytes:
        kind, mode, mtime_ns = attributes
        return _DESCRIPTION.pack(
            kind | _SIGNED * self.is_signed, mode & 0o7777, mtime_ns, path_digest
        )

    def described(self) -> bytes:
        """The header's signed part: vault, class, epoch, kind, mode, time, path and stamp."""
        (slot,) = self.slots.values()
        if self.stamp is None:
            return self._associated + self._description(*slot)
        associated = self._stamped_prefix + self._context
        return associated + self._description(*slot) + STAMP.pack(*self.stamp)

    def seal(self, path: Path, attributes: Attributes, stamp: Stamp | None = None) -> bytes:
        """A whole header for this file key, bound to one path. It pins the same patches."""
        stamp = stamp or self.stamp
        if stamp:
            attributes = attributes.dated(attributes.mtime_ns)
        if self.is_signed:
            self.slots, self.stamp = {0: (digest_of(path), attributes)}, stamp
        if stamp:
            return self._seal_stamped(digest_of(path), b"", attributes, stamp, self.patched)
        return self._prefix + self.seal_slot(0, path, attributes) + EMPTY_SLOT

    def _seal_stamped(
        self,
        path_digest: bytes,
        second_digest: bytes,
        attributes: Attributes,
        stamp: Stamp,
        patched: Patched | None,
    ) -> bytes:
        if not self._key_box:
            prefix = self._stamped_prefix
            self._key_box = prefix + _encrypt(self._cipher, self.file_key, prefix + self._context)
        key_box = self._key_box
        length, size, map_size, map_nonce = patched or _NOT_PATCHED
        plain = _STAMPED.pack(
            self._description(path_digest, attributes), second_digest, STAMP.pack(*stamp),
            length.to_bytes(6), size.to_bytes(6), map_size.to_bytes(3), map_nonce,
        )  # fmt: skip
        return key_box + _encrypt(self._description_cipher, plain, key_box + self._context)

    # What follows changes a stored header. This one must have been read under the same hold of the
    # vault's lock, or the change could undo a patch, or unbind a file that is being renamed.

    def amended(
        self, path: Path, attributes: Attributes, stamp: Stamp, patched: Patched | None
    ) -> bytes:
        """A whole stamped header for the file at `path`, still bound to any other path too."""
        first = 0 if self.stamp else self.slot_of(path)
        second_digest = self.slots[1 - first][0] if len(self.slots) > 1 else b""
        return self._seal_stamped(self.slots[first][0], second_digest, attributes, stamp, patched)

    def rebinding(
        self, path: Path, new_path: Path, attributes: Attributes, stamp: Stamp | None = None
    ) -> Rebinding:
        """The writes for a rename. Given the same path twice, they only change attributes."""
        if (stamp := stamp or self.stamp) is None:
            old = self.slot_of(path)
            slot = self.seal_slot(1 - old, new_path, attributes)
            spare = SLOT_OFFSETS[1 - old]
            cleared = Overwrite(SLOT_OFFSETS[old], EMPTY_SLOT), Overwrite(spare, EMPTY_SLOT)
            return Rebinding(Overwrite(spare, slot), *cleared)
        if new_path == path:
            amended = self.amended(path, attributes, stamp, self.patched)
            return Rebinding(None, Overwrite(0, amended))
        old_digest, new_digest = digest_of(path), digest_of(new_path)
        before, after, undo = (
            Overwrite(0, self._seal_stamped(first, second, attributes, stamp, self.patched))
            for first, second in ((old_digest, new_digest), (new_digest, b""), (old_digest, b""))
        )
        return Rebinding(before, after, undo)

    def unbinding(self, path: Path, stamp: Stamp | None = None) -> Rebinding:
        """The write that ends an interrupted rename, by binding the file to `path` alone."""
        slot = self.slot_of(path)
        if self.stamp is None:
            return Rebinding(None, Overwrite(SLOT_OFFSETS[1 - slot], EMPTY_SLOT))
        return Rebinding(None, Overwrite(0, self.seal(path, self.slots[slot][1], stamp)))


def _encrypt(cipher: AESGCM, plain: bytes, associated: bytes) -> bytes:
    nonce = random_bytes(_NONCE_SIZE)
    return nonce + cipher.encrypt(nonce, plain, associated)


def _decrypt(cipher: AESGCM, sealed: bytes, associated: bytes) -> bytes:
    return cipher.decrypt(sealed[:_NONCE_SIZE], sealed[_NONCE_SIZE:], associated)


def mended(keys: ClassKeys, unverified: bytes) -> Iterator[bytes]:
    """Yield what a damaged header may have been. Only `Header.open` can tell if one is right."""
    if len(unverified) < HEADER_SIZE:
        return
    _, epoch, salt = _PREFIX.unpack_from(unverified)
    first, second = (unverified[start : start + _SLOT_SIZE] for start in SLOT_OFFSETS)
    guesses = [(number, salt) for number in (epoch, *range(keys.epoch, 0, -1))]
    for guess in (*guesses, (keys.epoch, keys.epoch_salt)):
        for slots in (first + EMPTY_SLOT, EMPTY_SLOT + second):
            yield _PREFIX.pack(MAGIC, *guess) + slots
        yield _PREFIX.pack(STAMPED_MAGIC, *guess) + first + second


def digest_of(path: Path) -> bytes:
    return sha256(to_bytes("/".join(path)))
