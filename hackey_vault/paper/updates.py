"""Theorem 1 and its corollaries: a filter's next coefficients from its last, in linear time.

Coefficients are listed constant term first. `old` and `new` are the values that the filter
hides before and after: K_1 and K_2 in the paper.
"""

from collections.abc import Sequence

from ..errors import UsageError
from ..filters.polynomial import add_constant, multiply_by_root


def insert_root(f: Sequence[int], root: int, *, old: int, new: int, p: int) -> list[int]:
    """Theorem 1: (x - root)(f - old) + new. The constant term is the proof's, not as stated."""
    return add_constant(multiply_by_root(add_constant(f, -old, p), root, p), new, p)


def delete_root(g: Sequence[int], root: int, *, old: int, new: int, p: int) -> list[int]:
    """Theorem 1: (g - old) / (x - root) + new."""
    carry, quotient = 0, []
    for coefficient in reversed(g):
        carry = (coefficient + root * carry) % p
        quotient.append(carry)
    if len(g) < 2 or quotient.pop() != old % p:
        raise UsageError("the filter does not give `old` at that root; pass one of its own roots")
    return add_constant(quotient[::-1], new, p)


def insert_predecessor(
    f: Sequence[int], root: int, *, old_h: int, new_h: int, old: int, new: int, p: int
) -> list[int]:
    """Corollary 1: add a root, and replace the extra root and the hidden value."""
    g1 = delete_root(f, old_h, old=old, new=0, p=p)
    g2 = insert_root(g1, new_h, old=0, new=0, p=p)
    return insert_root(g2, root, old=0, new=new, p=p)


def delete_predecessor(
    f: Sequence[int], root: int, *, old_h: int, new_h: int, old: int, new: int, p: int
) -> list[int]:
    """Corollary 2: take a root away, and replace the extra root and the hidden value."""
    h1 = delete_root(f, root, old=old, new=0, p=p)
    h2 = delete_root(h1, old_h, old=0, new=0, p=p)
    return insert_root(h2, new_h, old=0, new=new, p=p)
