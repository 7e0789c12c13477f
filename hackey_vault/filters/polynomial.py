"""Polynomials over GF(p), as lists of coefficients with the constant term first."""

from collections.abc import Iterable, Sequence


def multiply_by_root(coefficients: Sequence[int], root: int, p: int) -> list[int]:
    """Return f(x) * (x - root)."""
    return [
        (lower - root * same) % p
        for lower, same in zip([0, *coefficients], [*coefficients, 0], strict=True)
    ]


def from_roots(roots: Iterable[int], p: int) -> list[int]:
    """Return the product of (x - root) over all roots."""
    coefficients = [1]
    for root in roots:
        coefficients = multiply_by_root(coefficients, root, p)
    return coefficients


def add_constant(coefficients: Sequence[int], constant: int, p: int) -> list[int]:
    return [(coefficients[0] + constant) % p, *coefficients[1:]]


def evaluate(coefficients: Sequence[int], x: int, p: int) -> int:
    value = 0
    for coefficient in reversed(coefficients):
        value = (value * x + coefficient) % p
    return value
