"""The shift, Theorem 1 and its corollaries, and the bound on what a filter leaks."""

import itertools
import math
import random
from collections import Counter
from fractions import Fraction

import pytest

from hackey_vault import UsageError
from hackey_vault.filters.polynomial import add_constant, from_roots
from hackey_vault.filters.secure import MAX_DEGREE, VALUE_SIZE, P, SecureFilter
from hackey_vault.paper import (
    Filter,
    delete_predecessor,
    delete_root,
    insert_predecessor,
    insert_root,
    is_shiftable,
    shift,
)


def built(roots, value, p=P):
    return add_constant(from_roots(roots, p), value, p)


def test_the_decimal_example():
    assert [shift(21349, n, radix=10) for n in (1, 2, 3, 4)] == [23491, 24913, 29134, 21349]


def test_the_binary_example():
    shifted = [shift(0b11110, n, radix=2) for n in (1, 2, 3, 4)]
    assert shifted == [0b11101, 0b11011, 0b10111, 0b11110]


def test_the_remark_on_a_shift_that_cannot_be_undone():
    assert not is_shiftable(235, radix=10, p=239)
    assert shift(235, 1, radix=10, p=239) == 14
    assert shift(14, -1, radix=10, p=239) == 41


@pytest.mark.parametrize("radix", [2, 3, 7, 10, 16, 256])
@pytest.mark.parametrize("p", [239, 257, 1009])
def test_proposition_1_for_every_key(radix, p):
    unit = max(radix**m for m in range(12) if radix**m <= p)
    for k in range(p):
        assert is_shiftable(k, radix=radix, p=p) == (k // unit < p // unit)
        if is_shiftable(k, radix=radix, p=p):
            for places in (-3, 1, 2):
                shifted = shift(k, places, radix=radix, p=p)
                assert shift(shifted, -places, radix=radix, p=p) == k


def test_a_single_digit_does_not_move():
    assert [shift(k, 3, radix=10) for k in (0, 7)] == [0, 7]


@pytest.mark.parametrize(("k", "radix", "p"), [(5, 1, None), (-5, 10, None), (239, 10, 239)])
def test_a_shift_that_means_nothing_is_refused(k, radix, p):
    with pytest.raises(UsageError):
        shift(k, 1, radix=radix, p=p)


def test_the_vaults_filter_is_the_papers_in_radix_256():
    rng = random.Random(1)
    for places in range(1, VALUE_SIZE + 1):
        value, roots = rng.randbytes(VALUE_SIZE), [rng.randrange(P) for _ in range(3)]
        key, secure = int.from_bytes(value), SecureFilter.hide(value, roots, places)
        assert is_shiftable(key, radix=256, p=P)
        assert secure.coefficients == built(roots, shift(key, places, radix=256, p=P))
        assert Filter(secure.coefficients, places).key_at(roots[0]) == key


@pytest.mark.parametrize("p", [239, P], ids=["small", "large"])
@pytest.mark.parametrize("n", [0, 1, 2, 3, 10, 40])
def test_updates_equal_rebuilding(n, p):
    rng = random.Random(n)
    for _ in range(10):
        a, h1, h2, k1, k2, *roots = (rng.randrange(p) for _ in range(n + 5))
        values = {"old": k1, "new": k2, "p": p}
        assert insert_root(built(roots, k1, p), a, **values) == built([*roots, a], k2, p)
        assert delete_root(built([a, *roots], k1, p), a, **values) == built(roots, k2, p)
        values |= {"old_h": h1, "new_h": h2}
        f, g = built([h1, *roots], k1, p), built([h1, a, *roots], k1, p)
        assert insert_predecessor(f, a, **values) == built([h2, *roots, a], k2, p)
        assert delete_predecessor(g, a, **values) == built([h2, *roots], k2, p)


@pytest.mark.parametrize("corollary", [insert_predecessor, delete_predecessor])
def test_updates_take_a_linear_number_of_multiplications(corollary):
    products = []

    class Counted(int):
        def __mul__(self, other):
            products.append(other)
            return int(self) * other

    f = built(range(1, 201), 9)
    corollary(f, Counted(1), old_h=Counted(2), new_h=Counted(777), old=9, new=8, p=P)
    assert 2 * len(f) < len(products) <= 3 * (len(f) + 1)


def test_deleting_what_is_not_a_root_is_refused():
    with pytest.raises(UsageError, match="one of its own roots"):
        delete_root(built([1, 2], 9), 3, old=9, new=0, p=P)
    with pytest.raises(UsageError, match="one of its own roots"):
        delete_root([9], 3, old=9, new=0, p=P)


@pytest.mark.parametrize(("p", "n"), [(31, 1), (31, 2), (13, 3), (7, 4)])
def test_a_filter_multiplies_the_chance_of_a_guess_by_at_most_n_factorial(p, n):
    ways = Counter(
        (tuple(built(roots, y, p)), y)
        for roots in itertools.product(range(p), repeat=n)
        for y in range(p)
    )
    best = Counter()
    for (f, _), number in ways.items():
        best[f] = max(best[f], number)
    gain = Fraction(best.total(), ways.total()) * p
    assert gain <= math.factorial(n)
    assert gain > 1 if n > 1 else gain == 1


def test_the_vaults_largest_filter_leaves_over_400_bits():
    assert 8 * VALUE_SIZE - math.log2(math.factorial(MAX_DEGREE)) > 402
