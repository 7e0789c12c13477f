"""A person's keys, all from one seed, and their one-line text forms."""

import re
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from .. import base32
from ..errors import IdentityError, UsageError
from ..kdf import Label, Statement, derive, random_bytes, sha256, sign

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey

PUBLIC_PREFIX = "hackey1"
SECRET_PREFIX = "hackey-secret-1"
LOCKED_PREFIX = "hackey-locked-1"
INVITATION_PREFIX = "hackey-invite-1"
SECRET_TEXT = re.compile("hackey-(secret|locked|invite)-1[0-9a-z]{16}", re.IGNORECASE)
_CHECKSUM_SIZE = 4
_SEED_SIZE = 32


def to_text(prefix: str, payload: bytes) -> str:
    return prefix + base32.encode(payload + sha256(prefix.encode() + payload)[:_CHECKSUM_SIZE])


def from_text(prefix: str, text: str) -> bytes | None:
    """Return the payload, or None if the prefix or the checksum is wrong."""
    text = text.strip().lower()
    data = base32.decode(text[len(prefix) :]) if text.startswith(prefix) else None
    if data is None:
        return None
    payload, checksum = data[:-_CHECKSUM_SIZE], data[-_CHECKSUM_SIZE:]
    return payload if sha256(prefix.encode() + payload)[:_CHECKSUM_SIZE] == checksum else None


def refuse_secret(
    text: str, advice: str = "ask for the public key, which `hackey key show` prints"
) -> None:
    """Stop a secret key that was pasted in the wrong place, before anything can echo it."""
    found = SECRET_TEXT.search(text)
    if found and found[1].lower() == "invite":
        raise UsageError(
            "that is an invitation code, which is a secret; run `hackey join`, and paste it there"
        )
    if found:
        raise UsageError(f"that is a secret key, which must never leave its owner; {advice}")


def exchange_key(public_key: str) -> X25519PublicKey:
    """Return the X25519 half of a public key."""
    refuse_secret(public_key)
    payload = from_text(PUBLIC_PREFIX, public_key)
    if payload is None or len(payload) != 64:
        raise UsageError(
            f"the public key fails its checksum, or does not start with {PUBLIC_PREFIX!r}; "
            "copy the whole line that `hackey key show` prints"
        )
    return X25519PublicKey.from_public_bytes(payload[:32])


def halves(public_key: str) -> tuple[bytes, bytes]:
    """The X25519 and Ed25519 halves of a public key from a roster."""
    payload = base32.decode(public_key.removeprefix(PUBLIC_PREFIX)) or b""
    return payload[:32], payload[32:64]


def normal_public_key(text: str) -> str:
    """Check a public key as a person typed it, and return its one true spelling."""
    exchange_key(text)
    return text.strip().lower()


def fingerprint(verifying_key: bytes) -> str:
    """Name an authority by its Ed25519 key, in 160 bits that can be read aloud."""
    digits = base32.encode(sha256(b"hackey-vault/1 fingerprint\0" + verifying_key)[:20])
    return normal_fingerprint(digits)


def normal_fingerprint(text: str) -> str:
    refuse_secret(text)
    digits = re.sub(r"[\s-]", "", text.lower())
    if len(digits) != 32 or base32.decode(digits) is None:
        raise UsageError(
            "a fingerprint is 32 letters and digits in four groups; "
            "ask the authority for the one that `hackey trust` prints"
        )
    return "-".join(digits[at : at + 8] for at in range(0, 32, 8))


class Secret:
    """Base of whatever holds key material: it cannot be printed or pickled."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{type(self).__name__} holds secret keys and cannot be pickled")


class Identity(Secret):
    def __init__(self, seed: bytes) -> None:
        self.seed = seed

    @classmethod
    def generate(cls) -> Self:
        return cls(random_bytes(_SEED_SIZE))

    @classmethod
    def from_secret_text(cls, text: str) -> Self:
        seed = from_text(SECRET_PREFIX, text)
        if seed is None or len(seed) != _SEED_SIZE:
            raise IdentityError("the secret key fails its checksum; restore it from a backup")
        return cls(seed)

    def secret_text(self) -> str:
        return to_text(SECRET_PREFIX, self.seed).upper()

    @cached_property
    def exchange_key(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(derive(self.seed, Label.EXCHANGE_KEY))

    @cached_property
    def signing_key(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(derive(self.seed, Label.SIGNING_KEY))

    @cached_property
    def kem_key(self) -> "MLKEM768PrivateKey":
        from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey

        return MLKEM768PrivateKey.from_seed_bytes(derive(self.seed, Label.KEM_KEY, size=64))

    @cached_property
    def verifying_key(self) -> bytes:
        return self.signing_key.public_key().public_bytes_raw()

    @cached_property
    def authority_secret(self) -> bytes:
        return derive(self.seed, Label.AUTHORITY_SECRET)

    @cached_property
    def public_key(self) -> str:
        exchange = self.exchange_key.public_key().public_bytes_raw()
        return to_text(PUBLIC_PREFIX, exchange + self.verifying_key)

    @cached_property
    def long_public_key(self) -> str:
        """The public key for a post-quantum vault.

        Its ML-KEM key is signed, so no admin can swap it.
        """
        kem_key = self.kem_key.public_key().public_bytes_raw()
        signature = sign(self.signing_key, Statement.KEM_KEY, kem_key)
        return to_text(PUBLIC_PREFIX, b"".join(halves(self.public_key)) + kem_key + signature)
