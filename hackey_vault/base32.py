"""Lower-case base32hex without padding: one letter case, safe on every store."""

import re
from base64 import b32hexencode

DIGITS = re.compile("[0-9a-v]+")


def encode(data: bytes) -> str:
    return b32hexencode(data).rstrip(b"=").decode().lower()


def decode(text: str) -> bytes | None:
    """Return None unless `text` is exactly what `encode` writes for some bytes."""
    size, spare_bits = divmod(5 * len(text), 8)
    if spare_bits >= 5 or not DIGITS.fullmatch(text):
        return None
    number = int(text, 32)
    if number & ((1 << spare_bits) - 1):
        return None
    return (number >> spare_bits).to_bytes(size)
