"""The interface of every scheme: set up over a partial order, derive, insert, remove."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from random import Random, SystemRandom

from ..errors import UsageError, suggest

Links = Mapping[str, Iterable[str]]
Order = dict[str, frozenset[str]]
"""Each class u_i, with S_i: all the classes strictly above it."""


class Scheme(ABC):
    """Plays the CA and every class at once.

    `under` gives each class with the classes directly above it. A seeded `rng` repeats a run.
    """

    def __init__(self, under: Links, *, rng: Random | None = None) -> None:
        self._rng = rng or SystemRandom()
        self._above = _closure(under)
        self._initialise()
        self._follow({}, new_keys=False)

    @property
    def classes(self) -> list[str]:
        return sorted(self._above)

    def predecessors(self, name: str) -> frozenset[str]:
        """S_i: the classes strictly above a class."""
        return self._above[self._known(name)]

    @abstractmethod
    def key(self, name: str) -> int:
        """K_i, as the class itself holds it."""

    @abstractmethod
    def derive(self, reader: str, target: str) -> int:
        """Compute from the reader's secrets and public data, without consulting the order.

        The result is the target's key if the reader is at or above it, and noise otherwise.
        """

    def insert(
        self,
        name: str,
        *,
        under: Iterable[str] = (),
        over: Iterable[str] = (),
        new_keys: bool = False,
    ) -> None:
        """Add a class. With `new_keys`, those below it get new keys, which the paper omits."""
        if name in self._above:
            raise UsageError(f"class {name!r} exists; choose another name")
        below = {child: self.predecessors(child) | {name} for child in _names(over)}
        self._change(_closure({**self._above, **below, name: under}), new_keys)

    def remove(self, name: str, *, new_keys: bool = False) -> None:
        """Remove a class, and keep the order through it. `new_keys` is as for `insert`."""
        gone = {self._known(name)}
        order = {other: above - gone for other, above in self._above.items() if other != name}
        self._change(order, new_keys)

    @abstractmethod
    def _initialise(self) -> None:
        """The CA's work before there is any class."""

    @abstractmethod
    def _follow(self, before: Order, new_keys: bool) -> None:
        """Bring secrets and public data from the order `before` to the present one."""

    def _change(self, order: Order, new_keys: bool) -> None:
        before, self._above = self._above, order
        self._follow(before, new_keys)

    def _known(self, name: str) -> str:
        return _known(name, self._above)


def _closure(under: Links) -> Order:
    links = {name: [_known(each, under) for each in _names(under[name])] for name in under}
    order: Order = {}
    try:
        for name in TopologicalSorter(links).static_order():
            order[name] = frozenset(links[name]).union(*(order[each] for each in links[name]))
    except CycleError as error:
        cycle = " over ".join(error.args[1])
        raise UsageError(f"classes cannot form a cycle: {cycle}; drop one link") from None
    return order


def _known(name: str, classes: Links) -> str:
    if name not in classes:
        raise UsageError(f"there is no class named {name!r}{suggest(name, classes)}")
    return name


def _names(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else sorted(names)
