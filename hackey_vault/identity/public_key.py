"""A public key as a roster spells it, with the two halves that rights follow."""

from .keys import PUBLIC_PREFIX, fingerprint, from_text, halves, normal_public_key, to_text

# 255 of the 256 bits. Comparing text is quicker than decoding each key of a large roster.
_EXCHANGE_DIGITS = len(PUBLIC_PREFIX) + 51
_SHORT_SIZE, _LONG_SIZE = 64, 64 + 1184 + 64


class PublicKey(str):
    __slots__ = ()

    @property
    def decrypting_half(self) -> str:
        """The start of the key's text, which is its X25519 half.

        Keys that share it open the same.
        """
        return self[:_EXCHANGE_DIGITS]

    @property
    def halves(self) -> tuple[bytes, bytes]:
        return halves(self)

    @property
    def signing_half(self) -> bytes:
        return halves(self)[1]

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.signing_half)


class LongKey(PublicKey):
    """A key that came with its ML-KEM key. As text it is still the short key that rosters list."""

    kem_key: bytes
    """The ML-KEM public key, followed by its owner's signature."""

    @classmethod
    def of(cls, short: str, kem_key: bytes) -> "LongKey":
        key = cls(short)
        key.kem_key = kem_key
        return key


def long_key_in(text: str) -> LongKey | None:
    if isinstance(text, LongKey):
        return text
    payload = from_text(PUBLIC_PREFIX, text) if len(text) > _LONG_SIZE else None
    if payload is None or len(payload) != _LONG_SIZE:
        return None
    return LongKey.of(to_text(PUBLIC_PREFIX, payload[:_SHORT_SIZE]), payload[_SHORT_SIZE:])


def checked_key(text: str) -> PublicKey:
    """Check a public key of either length, and return its one true spelling."""
    return long_key_in(text) or PublicKey(normal_public_key(text))
