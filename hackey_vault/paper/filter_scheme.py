"""What the filter schemes share: f_i(x) = (x - c_i1)...(x - c_iN) + K_i over GF(2^521 - 1)."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from ..filters.polynomial import add_constant, evaluate, from_roots
from ..filters.secure import P
from .scheme import Order, Scheme
from .shifts import shift
from .updates import delete_root, insert_root


class Filter(NamedTuple):
    """A filter as everyone sees it. A scheme without the cyclic shift has a shift of 0."""

    coefficients: Sequence[int]
    """Constant term first, leading 1 included."""
    shift: int = 0
    radix: int = 256

    def key_at(self, x: int) -> int:
        """L_-l(f(x)): the key if `x` is a root, and noise if it is not."""
        return shift(evaluate(self.coefficients, x, P), -self.shift, radix=self.radix, p=P)


class FilterScheme(Scheme):
    """Each scheme says how a class enrols, and how a predecessor computes its root."""

    def key(self, name: str) -> int:
        return self._keys[self._known(name)]

    def secret(self, name: str) -> int:
        """The class's secret number: s_i or n_i."""
        return self._secrets[self._known(name)]

    def filter(self, name: str) -> Filter:
        """The public f_i. It is 0 for a class with nothing above it."""
        return self._filters[self._known(name)]

    @abstractmethod
    def root(self, secret: int, target: str) -> int:
        """Where the holder of a secret number evaluates the target's filter."""

    def derive(self, reader: str, target: str) -> int:
        if reader == target:
            return self.key(reader)
        return self.filter(target).key_at(self.root(self.secret(reader), target))

    def _initialise(self) -> None:
        self._keys: dict[str, int] = {}
        self._secrets: dict[str, int] = {}
        self._filters: dict[str, Filter] = {}
        self._on_file: dict[str, tuple[int, int]] = {}  # the CA's copies of key and secret

    @abstractmethod
    def _enrol(self, name: str) -> None:
        """Give a new class its secret number, and publish what goes with it."""

    def _register(self, name: str) -> None:
        """Let the CA know the class's key and secret number."""
        self._on_file[name] = self._keys[name], self._secrets[name]

    def _choose_key(self) -> int:
        return self._rng.randrange(1, P)

    def _follow(self, before: Order, new_keys: bool) -> None:
        changed = [name for name in self.classes if self._above[name] != before.get(name)]
        for name in changed:
            if name not in before:
                self._enrol(name)
            if name not in before or new_keys:
                self._keys[name] = self._choose_key()
                self._register(name)
        self._publish(changed, before)
        for name in before.keys() - self._above.keys():
            del self._keys[name], self._secrets[name], self._filters[name], self._on_file[name]

    def _publish(self, changed: list[str], before: Order) -> None:
        for name in changed:
            was, now = before.get(name, frozenset()), self._above[name]
            key, _ = self._on_file[name]
            if not now:
                self._filters[name] = Filter([0])
            elif not was:
                self._filters[name] = self._build(name, key, self._roots(name, now))
            else:
                added, dropped = self._roots(name, now - was), self._roots(name, was - now)
                old_root = self.root(self._on_file[min(was)][1], name)
                old = evaluate(self._filters[name].coefficients, old_root, P)
                self._filters[name] = self._update(name, key, old, added, dropped)

    def _roots(self, name: str, readers: frozenset[str]) -> list[int]:
        return [self.root(self._on_file[reader][1], name) for reader in sorted(readers)]

    def _build(self, name: str, key: int, roots: list[int]) -> Filter:
        return Filter(add_constant(from_roots(roots, P), key, P))

    def _update(
        self, name: str, key: int, old: int, added: list[int], dropped: list[int]
    ) -> Filter:
        """The next filter, by Theorem 1. `old` is the value that the present one hides."""
        f = self._filters[name].coefficients
        for formula, roots in ((insert_root, added), (delete_root, dropped)):
            for root in roots:
                f, old = formula(f, root, old=old, new=key, p=P), key
        return Filter(f)
