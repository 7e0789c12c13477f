"""A public key that nobody holds. It keeps a person's place until they have a new one.

Both halves are hashes, the first of the second, so anyone can check that it has no secret key.
"""

from .. import base32
from ..kdf import sha256
from .keys import PUBLIC_PREFIX, halves, to_text

_WORD = "revoked0"  # base32 digits, which its text starts with
_LABEL = b"hackey-vault/1 revoked key\0"


def revoked_key(person: str, key: str) -> str:
    """The unusable key that replaces a person's key when it is revoked."""
    return key if is_revoked(key) else _completed(sha256(_LABEL + f"{key} {person}".encode()))


def is_revoked(key: str) -> bool:
    return key.startswith(PUBLIC_PREFIX + _WORD) and key == _completed(halves(key)[1])


def _completed(second_half: bytes) -> str:
    first_half = (base32.decode(_WORD) or b"") + sha256(_LABEL + second_half)
    return to_text(PUBLIC_PREFIX, first_half[:32] + second_half)
