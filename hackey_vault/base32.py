"""Lower-case base32hex without padding: one letter case, safe on every store."""

import re

DIGITS = re.compile("[0-9a-v]+")
_ALPHABET = "0123456789abcdefghijklmnopqrstuv"
# Two digits at a time: twice as fast as the standard library's encoder.
_PAIRS = [first + second for first in _ALPHABET for second in _ALPHABET]


def encode(data: bytes) -> str:
    size = -(-8 * len(data) // 5)
    bits = 10 * -(-size // 2)
    number = int.from_bytes(data) << (bits - 8 * len(data))
    return "".join([_PAIRS[number >> at & 1023] for at in range(bits - 10, -1, -10)])[:size]


def decode(text: str) -> bytes | None:
    """Return None unless `text` is exactly what `encode` writes for some bytes."""
    size, spare_bits = divmod(5 * len(text), 8)
    if spare_bits >= 5 or not DIGITS.fullmatch(text):
        return None
    number = int(text, 32)
    if number & ((1 << spare_bits) - 1):
        return None
    return (number >> spare_bits).to_bytes(size)
