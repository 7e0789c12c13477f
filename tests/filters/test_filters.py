import base64
import random

import pytest

from hackey_vault import base32
from hackey_vault.filters.polynomial import evaluate, from_roots
from hackey_vault.filters.secure import MAX_DEGREE, VALUE_SIZE, P, SecureFilter
from hackey_vault.filters.shift import cyclic_shift


def test_a_polynomial_from_its_roots():
    assert from_roots([2, 3], 11) == [6, 6, 1]
    assert [x for x in range(11) if not evaluate([6, 6, 1], x, 11)] == [2, 3]


def test_the_shift_rotates_bytes_and_can_be_undone():
    value = random.Random(1).randbytes(VALUE_SIZE)
    for places in range(1, VALUE_SIZE + 1):
        shifted = cyclic_shift(int.from_bytes(value), places, radix=256, width=VALUE_SIZE)
        assert shifted.to_bytes(VALUE_SIZE) == value[places:] + value[:places]
        assert cyclic_shift(shifted, -places, radix=256, width=VALUE_SIZE) == int.from_bytes(value)


@pytest.mark.parametrize("degree", [2, 3, MAX_DEGREE])
@pytest.mark.parametrize("value", [bytes(65), b"\xff" * 65, bytes(range(65))])
def test_a_filter_gives_its_value_at_each_root_and_not_beside_it(degree, value):
    rng = random.Random(degree)
    roots = [rng.randrange(P) for _ in range(degree)]
    secure = SecureFilter.hide(value, roots, rng.randint(1, 65))
    assert {secure.value_at(root) for root in roots} == {value}
    assert value not in {secure.value_at(root + 1) for root in roots}


@pytest.mark.parametrize("degree", [1, MAX_DEGREE + 1])
def test_a_degree_out_of_bounds_is_refused(degree):
    with pytest.raises(ValueError, match="2 to 32 roots"):
        SecureFilter.hide(bytes(65), range(degree), 1)


def test_base32_has_one_spelling_for_each_value():
    rng = random.Random(2)
    for size in range(1, 300):
        data = rng.randbytes(size)
        assert base32.encode(data) == base64.b32hexencode(data).decode().rstrip("=").lower()
        assert base32.decode(base32.encode(data)) == data
    for text in ("", "0", "01", "VS", "0w", " 00", "0_0", "+0", "00\n", "\u0660\u0660"):
        assert base32.decode(text) is None
