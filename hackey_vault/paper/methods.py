"""The paper's own filter, f_i(x) = (x - h_i)(x - a_i1)...(x - a_iN) + L_l(K_i) (sections 3, 4)."""

from random import Random

from ..errors import UsageError
from ..filters.secure import P
from .earlier import JengWang, Wu
from .filter_scheme import Filter, FilterScheme
from .scheme import Links
from .shifts import shift, shiftable_limit, shifted_digits
from .updates import delete_predecessor, insert_predecessor

_MAX_RADIX = 2**16


class _Revised(FilterScheme):
    """Adds the extra root h_i and the shift l_i, both new at each change. `radix` is d."""

    def __init__(self, under: Links, *, radix: int = 256, rng: Random | None = None) -> None:
        if not 2 <= radix <= _MAX_RADIX:
            raise UsageError(f"the radix is a small number; choose one from 2 to {_MAX_RADIX:,}")
        self._radix = radix
        self._extra_roots: dict[str, int] = {}
        super().__init__(under, rng=rng)

    def _choose_key(self) -> int:
        """A key that meets Proposition 1's condition, and that shifting changes."""
        while True:
            key = self._rng.randrange(1, shiftable_limit(self._radix, P))
            if shift(key, 1, radix=self._radix, p=P) != key:
                return key

    def _choose_shift(self, key: int, avoid: int | None = None) -> tuple[int, int]:
        """Return l and L_l(K). Section 3.1 assumes that the latter changes, so see to it."""
        while True:
            places = self._rng.randint(1, shifted_digits(P, self._radix))
            if (hidden := shift(key, places, radix=self._radix, p=P)) != avoid:
                return places, hidden

    def _build(self, name: str, key: int, roots: list[int]) -> Filter:
        h = self._extra_roots[name] = self._rng.randrange(1, P)
        places, hidden = self._choose_shift(key)
        return Filter(super()._build(name, hidden, [h, *roots]).coefficients, places, self._radix)

    def _update(
        self, name: str, key: int, old: int, added: list[int], dropped: list[int]
    ) -> Filter:
        f, h = self._filters[name].coefficients, self._extra_roots[name]
        new_h = self._extra_roots[name] = self._rng.randrange(1, P)
        places, new = self._choose_shift(key, avoid=old)
        for corollary, roots in ((insert_predecessor, added), (delete_predecessor, dropped)):
            for root in roots:
                f = corollary(f, root, old_h=h, new_h=new_h, old=old, new=new, p=P)
                h, old = new_h, new
        return Filter(f, places, self._radix)


class Method1(_Revised, JengWang):
    """Jeng-Wang, with the paper's filter."""


class Method2(_Revised, Wu):
    """Wu et al., with the paper's filter."""
