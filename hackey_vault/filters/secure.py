"""The secure filter f(x) = (x - h)(x - a_1)...(x - a_n) + L_l(K) over GF(2^521 - 1)."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from .polynomial import add_constant, evaluate, from_roots
from .shift import cyclic_shift

P = 2**521 - 1
ELEMENT_SIZE = 66
# One byte shorter than P, so the leading digit is 0 and every shift stays below P.
VALUE_SIZE = 65
# A filter of degree n leaks at most log2(n!) bits of its value: 118 of 520 at this degree.
MAX_DEGREE = 32


class SecureFilter(NamedTuple):
    shift: int
    coefficients: Sequence[int]
    """Constant term first, leading 1 included."""

    @classmethod
    def hide(cls, value: bytes, roots: Sequence[int], shift: int) -> Self:
        """Build the filter that gives `value` at each root. `roots` includes the extra root."""
        if len(value) != VALUE_SIZE or not 2 <= len(roots) <= MAX_DEGREE:
            raise ValueError(f"a filter hides {VALUE_SIZE} bytes behind 2 to {MAX_DEGREE} roots")
        shifted = cyclic_shift(int.from_bytes(value), shift, radix=256, width=VALUE_SIZE)
        return cls(shift, add_constant(from_roots(roots, P), shifted, P))

    def value_at(self, x: int) -> bytes:
        """Return the hidden value if `x` is a root, and noise if it is not."""
        shifted = evaluate(self.coefficients, x, P) % 256**VALUE_SIZE
        return cyclic_shift(shifted, -self.shift, radix=256, width=VALUE_SIZE).to_bytes(VALUE_SIZE)
