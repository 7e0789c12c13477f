"""The cyclic shift in any radix (Definition 3), and when it can be undone (Proposition 1)."""

from ..errors import UsageError
from ..filters.shift import cyclic_shift


def shift(k: int, places: int, *, radix: int, p: int | None = None) -> int:
    """L_l(k): keep the leading digit, and rotate the others left by `places`.

    Given `p`, k is written with as many digits as p has, and the result is taken modulo p.
    """
    width = shifted_digits(k if p is None else p, radix)
    if p is not None and not 0 <= k < p:
        raise UsageError("the number to shift must be from 0 to p - 1; reduce it modulo p first")
    shifted = cyclic_shift(k, places, radix=radix, width=width) if width else k
    return shifted if p is None else shifted % p


def is_shiftable(k: int, *, radix: int, p: int) -> bool:
    """Whether k's leading digit is below p's, so that every shift of k stays below p."""
    return 0 <= k < shiftable_limit(radix, p)


def shiftable_limit(radix: int, p: int) -> int:
    """The least number with p's leading digit."""
    unit: int = radix ** shifted_digits(p, radix)
    return p // unit * unit


def shifted_digits(number: int, radix: int) -> int:
    """The paper's m: how many digits follow the leading one."""
    if radix < 2 or number < 0:
        raise UsageError("a shift needs a radix of 2 or more, and a number that is not negative")
    width = 0
    while number := number // radix:
        width += 1
    return width
