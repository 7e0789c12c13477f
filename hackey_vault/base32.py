"""Lower-case base32hex without padding: one letter case, safe on every store."""

import re
from functools import cache

DIGITS = re.compile("[0-9a-v]+")
_ALPHABET = bytes.maketrans(bytes(range(32)), b"0123456789abcdefghijklmnopqrstuv")


def encode(data: bytes) -> str:
    """Spreads the number until each digit has a byte: far faster than the standard library."""
    size = -(-8 * len(data) // 5)
    number = int.from_bytes(data) << (5 * size - 8 * len(data))
    for mask, shift in _halvings((size - 1).bit_length()):
        lower = number & mask
        number = lower | (number ^ lower) << shift
    return number.to_bytes(size).translate(_ALPHABET).decode()


@cache
def _halvings(steps: int) -> list[tuple[int, int]]:
    """Each parts every run of digits in two: the lower halves' mask, and how far the upper move."""
    halves = [1 << step for step in reversed(range(steps))]
    starts = [range(0, 8 << steps, 16 * half) for half in halves]
    return [
        (sum(((1 << 5 * half) - 1) << start for start in each), 3 * half)
        for half, each in zip(halves, starts, strict=True)
    ]


def decode(text: str) -> bytes | None:
    """Return None unless `text` is exactly what `encode` writes for some bytes."""
    size, spare_bits = divmod(5 * len(text), 8)
    if spare_bits >= 5 or not DIGITS.fullmatch(text):
        return None
    number = int(text, 32)
    if number & ((1 << spare_bits) - 1):
        return None
    return (number >> spare_bits).to_bytes(size)
