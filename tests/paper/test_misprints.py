"""The misprints that docs/scheme.md lists: what is printed fails, and the correction holds."""

import itertools
import math
import random

import pytest

from hackey_vault.filters.polynomial import add_constant, evaluate, from_roots
from hackey_vault.filters.secure import P
from hackey_vault.paper import JengWang, Method1, curve, shift

FIVE = {"u1": [], "u2": ["u1"], "u3": ["u1"], "u4": ["u2"], "u5": ["u2", "u3"]}
_rng = random.Random(6)
a1, a2, a3, a, h, new_h, k1, k2 = (_rng.randrange(P) for _ in range(8))


def built(roots, value=0):
    return add_constant(from_roots(roots, P), value, P)


def confirm(truth, *, printed, corrected):
    assert (printed - truth) % P != 0
    assert (corrected - truth) % P == 0


def pairs(roots):
    return [x * y for x, y in itertools.combinations(roots, 2)]


def test_akl_taylor_modulo_a_prime_lets_a_class_climb():
    t = 19 * 23
    lower_key = pow(k1, t, P)
    assert pow(lower_key, pow(t, -1, P - 1), P) == k1


def test_the_introduction_swaps_the_indices_of_a_root_harmlessly():
    n_i, n_t = a1 % curve.Q, a2 % curve.Q
    printed = curve.shared_number(n_i, curve.public_point(n_t))
    assert printed == curve.shared_number(n_t, curve.public_point(n_i))


def test_wus_roots_come_from_the_readers_secrets_and_not_the_classs_own():
    g, s_i, s_t = a1, a2, a3
    at_readers_root = [evaluate(built([pow(g, s, P)], k1), pow(g, s_t, P), P) for s in (s_i, s_t)]
    confirm(k1, printed=at_readers_root[0], corrected=at_readers_root[1])


def test_the_enrolled_pair_is_not_a_point():
    scheme = JengWang(FIVE, rng=random.Random(1))
    g = curve.public_point(1).public_numbers()

    def b(x, y):
        return (y * y - x**3 + 3 * x) % P

    point = curve.public_point(scheme.secret("u2")).public_numbers()
    assert b(point.x, point.y) == b(g.x, g.y)
    assert all(b(scheme.key(name), scheme.secret(name)) != b(g.x, g.y) for name in FIVE)


def test_vieta_in_the_tripathy_paul_attack():
    alpha, beta = built([a1, a2, a3], k1), built([a1, a2, a3, a], k1)
    confirm(alpha[2], printed=a1 + a2 + a3, corrected=-(a1 + a2 + a3))
    confirm(beta[3], printed=a1 + a2 + a3 + a, corrected=-(a1 + a2 + a3 + a))
    assert (alpha[2] - beta[3]) % P == a  # the sentence that follows is right


def test_definition_3_rotates_the_other_way_from_its_examples():
    digits = {4: 1, 3: 3, 2: 4, 1: 9}

    def defined(sigma):
        return 20000 + sum(digits[sigma[i]] * 10 ** (i - 1) for i in digits)

    confirm(
        23491,
        printed=defined({1: 2, 2: 3, 3: 4, 4: 1}),
        corrected=defined({2: 1, 3: 2, 4: 3, 1: 4}),
    )
    assert defined({1: 2, 2: 3, 3: 4, 4: 1}) == shift(21349, -1, radix=10) == 29134


def test_digits_that_are_not_all_equal_do_not_make_shifts_differ():
    assert {shift(17777, places, radix=10) for places in range(4)} == {17777}
    assert shift(51212, 1, radix=10) == shift(51212, 3, radix=10)


def test_the_security_analysis():
    roots, n = [a1, a2, a3], 3
    alpha, beta, total = built([h, *roots], k1), built([new_h, *roots, a], k2), sum(roots)
    confirm(alpha[n], printed=total + h, corrected=-(total + h))
    confirm(beta[n + 1], printed=total + a + new_h, corrected=-(total + a + new_h))
    for truth, rest in ((alpha[n - 1], h * total), (beta[n], (a + new_h) * total + a * new_h)):
        confirm(truth, printed=math.prod(pairs(roots)) + rest, corrected=sum(pairs(roots)) + rest)
    first, second = beta[n + 1] - alpha[n], beta[n] - alpha[n - 1]
    confirm(first, printed=a + new_h - h, corrected=h - a - new_h)
    assert (second - (a + new_h - h) * total - a * new_h) % P == 0
    confirm(
        second,
        printed=first * (alpha[n] - h) + a * new_h,
        corrected=first * (alpha[n] + h) + a * new_h,
    )
    confirm(
        second - first * alpha[n], printed=a * new_h - first * h, corrected=a * new_h + first * h
    )


def test_theorem_1():
    n, alpha, beta = 3, built([a1, a2, a3], k1), built([a1, a2, a3, a], k2)
    confirm(beta[0], printed=k2 - k1 - a * alpha[0], corrected=k2 - a * (alpha[0] - k1))
    confirm(k2, printed=evaluate(beta[:n], a, P), corrected=evaluate(beta[: n + 2], a, P))
    # The other cases are right as printed.
    assert beta[1] == (alpha[0] - a * alpha[1] - k1) % P
    assert all(beta[j] == (alpha[j - 1] - a * alpha[j]) % P for j in range(2, n + 1))
    assert all(alpha[j] == (beta[j + 1] + a * alpha[j + 1]) % P for j in range(1, n))
    assert alpha[0] == (beta[1] + a * alpha[1] + k1) % P


def test_the_example_of_insertion():
    one, two = built([h, a1, a2], k1), built([a1, a2])
    three, four = built([new_h, a1, a2]), built([new_h, a1, a2, a], k2)
    confirm(two[0], printed=one[1] - h * two[1], corrected=one[1] + h * two[1])
    confirm(
        four[1],
        printed=-new_h * a1 * a2 - a * (a1 * a2) + new_h * a1 + new_h * a2,
        corrected=-new_h * a1 * a2 - a * (a1 * a2 + new_h * a1 + new_h * a2),
    )
    confirm(four[0], printed=a * three[0] + k2, corrected=-a * three[0] + k2)
    # The other steps are right as printed.
    assert two[1] == (one[2] + h * two[2]) % P
    assert three[:3] == [x % P for x in (-new_h * two[0], two[0] - new_h * two[1], two[1] - new_h)]
    assert all(four[j] == (three[j - 1] - a * three[j]) % P for j in (1, 2, 3))


def test_the_example_of_removal():
    one, two = built([h, a1, a2, a3], k1), built([a1, a2, a3])
    three, four = built([a1, a2]), built([new_h, a1, a2], k2)
    confirm(two[0], printed=one[1] - h * two[1], corrected=one[1] + h * two[1])
    for j, rest in ((2, three[1]), (1, three[0]), (0, k2)):
        confirm(four[j], printed=rest - h * three[j], corrected=rest - new_h * three[j])
    # The other steps are right as printed.
    assert all(two[j] == (one[j + 1] + h * two[j + 1]) % P for j in (1, 2))
    assert all(three[j] == (two[j + 1] + a3 * three[j + 1]) % P for j in (0, 1))


@pytest.mark.parametrize(("name", "holds_a_root"), [("u1", False), ("u4", False), ("u5", True)])
def test_a_removal_concerns_successors_and_not_predecessors(name, holds_a_root):
    scheme = Method1(FIVE, rng=random.Random(1))
    assert (scheme.derive("u3", name) == scheme.key(name)) == holds_a_root
