"""Four ways to get a key from two successive versions of one class's filter.

Each is a function of only what that party sees, and returns its few guesses at a key. A wrong
guess costs nothing: one trial decryption tells it from the right one.
"""

from collections.abc import Iterable, Sequence
from itertools import zip_longest

from ..filters.polynomial import add_constant
from ..filters.secure import P
from .filter_scheme import Filter
from .shifts import shift

try:
    from flint import fmpz_mod_ctx, fmpz_mod_mat, fmpz_mod_poly_ctx
except ImportError as error:
    raise ImportError(
        'the breaks need python-flint; in a clone of the project, run `pip install ".[paper]"`',
        name="flint",
    ) from error

__all__ = ["lin_hsu", "public_data", "removed_reader", "tripathy_paul"]

_FIELD = fmpz_mod_ctx(P)
_POLYNOMIALS = fmpz_mod_poly_ctx(_FIELD)


def lin_hsu(before: Filter, after: Filter) -> set[int]:
    """Anyone: if the hidden value stays, the roots that stay are roots of the difference."""
    pairs = zip_longest(after.coefficients, before.coefficients, fillvalue=0)
    roots = _roots([new - old for new, old in pairs])
    return {each.key_at(root) for root in roots for each in (before, after)}


def tripathy_paul(before: Filter, after: Filter) -> set[int]:
    """Anyone: the second coefficient is minus the sum of the roots, so it gives a new one away."""
    smaller, larger = _by_degree(before, after)
    if len(smaller.coefficients) < 2:
        return set()
    return {larger.key_at(smaller.coefficients[-2] - larger.coefficients[-2])}


def public_data(before: Filter, after: Filter) -> set[int]:
    """Anyone, across one insertion or removal: solve for the roots that changed.

    With f = (x - h)Q + y1 and g = (x - h')(x - a)Q + y2,

        (x - h)(g - y2) = (x^2 + sx + t)(f - y1).

    From degree 3 up its coefficients are linear in s, t and h, and free of y1 and y2. There is
    one such equation for each root of Q, so three predecessors are enough.
    """
    smaller, larger = _by_degree(before, after)
    f, g = [*smaller.coefficients, 0], larger.coefficients
    if len(f) != len(g) or len(g) < 4:
        return set()
    s, t, h = _solve([[f[k - 1], f[k], g[k], g[k - 1] - f[k - 2]] for k in range(3, len(g))])
    y1 = (f[0] + s * f[1] + t * f[2] - g[1] + h * g[2]) % P  # from degree 2
    y2 = (g[0] - h * g[1] - s * (f[0] - y1) - t * f[1]) % P  # from degree 1
    return {
        shift(hidden, -each.shift, radix=each.radix, p=P)
        for hidden, each in ((y1, smaller), (y2, larger))
    }


def removed_reader(
    before: Filter, after: Filter, old_key: int, own_roots: Iterable[int] = ()
) -> set[int]:
    """A former reader: factor the old filter less its value, and try the others' roots.

    `own_roots` are any that the reader's own secrets give for the new filter.
    """
    hidden = shift(old_key, before.shift, radix=before.radix, p=P)
    roots = _roots(add_constant(before.coefficients, -hidden, P))
    return {after.key_at(root) for root in (*roots, *own_roots)}


def _by_degree(*filters: Filter) -> list[Filter]:
    return sorted(filters, key=lambda each: len(each.coefficients))


def _roots(coefficients: Sequence[int]) -> list[int]:
    polynomial = _POLYNOMIALS([*coefficients])
    return [int(root) for root, _ in polynomial.roots()] if polynomial.degree() > 0 else []


def _solve(equations: Sequence[Sequence[int]]) -> list[int]:
    """Solve the last three rows [a, b, c, d] of as + bt + ch = d. A free unknown is taken as 0."""
    reduced, _ = fmpz_mod_mat([list(row) for row in equations[-3:]], _FIELD).rref()
    solution = [0, 0, 0]
    for *left, right in ([int(entry) for entry in row] for row in reduced.tolist()):
        if 1 in left:
            solution[left.index(1)] = right
    return solution
