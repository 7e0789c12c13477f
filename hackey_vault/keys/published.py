"""A secure filter as it stands in a manifest, with its roots hashed under a salt of its own.

    salt 16 | check 16 | shift 1 | degree 1 | wrapped size 1 | degree x 66 | wrapped

A class's first filter hides its key K and wraps nothing. Every other filter is a carrier: it
hides a fresh value, which unwraps the secret. `context` is the vault's id and the class's id.
"""

import struct
from collections.abc import Iterable, Sequence
from hmac import compare_digest
from typing import NamedTuple, Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from ..errors import IntegrityError, UsageError
from ..filters.secure import ELEMENT_SIZE, MAX_DEGREE, VALUE_SIZE, P, SecureFilter
from ..identity.keys import Secret, exchange_key
from ..kdf import Label, derive, random_bytes, unwrap, wrap

SALT_SIZE = 16
READERS_PER_FILTER = MAX_DEGREE - 1
_HEAD = struct.Struct(">16s16sBBB")


class RootSource(NamedTuple):
    """What one reader hashes into a root: a shared secret, or the master."""

    label: Label
    secret: bytes

    @classmethod
    def shared(
        cls, label: Label, secret: X25519PrivateKey, public: bytes, more: bytes = b""
    ) -> Self:
        """`more` is the secret that a post-quantum vault adds to the exchange."""
        try:
            return cls(label, secret.exchange(X25519PublicKey.from_public_bytes(public)) + more)
        except ValueError:
            raise IntegrityError("the manifest is signed but holds a weak public key") from None

    @classmethod
    def person(cls, secret: X25519PrivateKey, name: str, key: str, more: bytes = b"") -> Self:
        public = exchange_key(key)
        try:
            return cls(Label.PERSON_ROOT, secret.exchange(public) + more)
        except ValueError:
            raise UsageError(
                f"the public key of {name} is a weak point that anyone could use; "
                "ask for one made by `hackey keygen`"
            ) from None

    def root(self, context: bytes, salt: bytes) -> int:
        # 768 bits reduced to 521 leave a bias of 2^-247.
        return int.from_bytes(derive(self.secret, self.label, context + salt, 96)) % P


class ClassSecret(Secret):
    """What a class's carriers hand out. In a classical vault that is n, its X25519 key.

    P is n's own public key, so a quantum computer finds n. In a post-quantum vault the carriers
    hand out a seed instead, from which both n and a symmetric secret are derived one way.
    """

    def __init__(self, carried: bytes, is_post_quantum: bool) -> None:
        self.carried, private, self.symmetric = carried, carried, b""
        if is_post_quantum:
            private = derive(carried, Label.CLASS_EXCHANGE_KEY)
            self.symmetric = derive(carried, Label.CLASS_SYMMETRIC_SECRET)
        self.exchange_key = X25519PrivateKey.from_private_bytes(private)

    def reader_of(self, public: bytes) -> RootSource:
        """This class's root in the key filters of the class whose P is `public`."""
        return RootSource.shared(Label.CLASS_ROOT, self.exchange_key, public, self.symmetric)


class PublishedFilter(NamedTuple):
    salt: bytes
    check: bytes
    shift: int
    packed_coefficients: bytes
    """Constant term first, without the leading 1."""
    wrapped: bytes

    @classmethod
    def hide(cls, value: bytes, readers: Sequence[RootSource], context: bytes, salt: bytes) -> Self:
        """Hide a value that was never hidden before. `readers` includes the authority."""
        shift = 1 + int.from_bytes(random_bytes(8)) % VALUE_SIZE
        roots = [reader.root(context, salt) for reader in readers]
        coefficients = SecureFilter.hide(value, roots, shift).coefficients
        packed = b"".join([number.to_bytes(ELEMENT_SIZE) for number in coefficients[:-1]])
        return cls(salt, derive(value, Label.CHECK, context + salt, 16), shift, packed, b"")

    @classmethod
    def carry(cls, secret: bytes, readers: Sequence[RootSource], context: bytes) -> Self:
        value, salt = random_bytes(VALUE_SIZE), random_bytes(SALT_SIZE)
        wrapped = wrap(derive(value, Label.CARRIER_WRAP, context + salt), secret)
        return cls.hide(value, readers, context, salt)._replace(wrapped=wrapped)

    def secure_filter(self) -> SecureFilter:
        packed = self.packed_coefficients
        starts = range(0, len(packed), ELEMENT_SIZE)
        coefficients = [int.from_bytes(packed[at : at + ELEMENT_SIZE]) for at in starts]
        return SecureFilter(self.shift, [*coefficients, 1])

    def accepts(self, value: bytes, context: bytes) -> bool:
        """Whether `value` is the one that this filter hides."""
        return compare_digest(derive(value, Label.CHECK, context + self.salt, 16), self.check)

    def open(self, reader: RootSource, context: bytes) -> bytes | None:
        """Evaluate at the reader's root. Return the secret, or None if that was no root."""
        value = self.secure_filter().value_at(reader.root(context, self.salt))
        if not self.accepts(value, context):
            return None
        if not self.wrapped:
            return value
        return unwrap(derive(value, Label.CARRIER_WRAP, context + self.salt), self.wrapped)

    def encode(self) -> bytes:
        degree = len(self.packed_coefficients) // ELEMENT_SIZE
        head = _HEAD.pack(self.salt, self.check, self.shift, degree, len(self.wrapped))
        return head + self.packed_coefficients + self.wrapped

    @classmethod
    def decode(cls, data: bytes, start: int) -> tuple[Self, int]:
        """Return the filter at `start`, and where it ends."""
        salt, check, shift, degree, wrapped_size = _HEAD.unpack_from(data, start)
        start += _HEAD.size
        middle = start + degree * ELEMENT_SIZE
        end = middle + wrapped_size
        if not 2 <= degree <= MAX_DEGREE or end > len(data):
            raise ValueError("malformed filter")
        return cls(salt, check, shift, data[start:middle], data[middle:end]), end

    @classmethod
    def decode_all(cls, data: bytes) -> list[Self]:
        filters, at = [], 0
        while at < len(data):
            published, at = cls.decode(data, at)
            filters.append(published)
        return filters


def carriers(
    secret: bytes, extra_root: RootSource, readers: Sequence[RootSource], context: bytes
) -> list[PublishedFilter]:
    return [
        PublishedFilter.carry(secret, [extra_root, *readers[at : at + READERS_PER_FILTER]], context)
        for at in range(0, len(readers), READERS_PER_FILTER)
    ]


def open_any(
    filters: Iterable[PublishedFilter], reader: RootSource, context: bytes
) -> bytes | None:
    for published in filters:
        if (secret := published.open(reader, context)) is not None:
            return secret
    return None
