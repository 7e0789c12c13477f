"""The filter schemes that came before the paper's own (section 2)."""

from hashlib import shake_256

from ..filters.secure import ELEMENT_SIZE, P
from . import curve
from .filter_scheme import FilterScheme
from .scheme import Order


class Wu(FilterScheme):
    """Wu et al. The roots are g_i ^ s_j, and the CA hands out each s_j."""

    def root(self, secret: int, target: str) -> int:
        return pow(self._bases[self._known(target)], secret, P)

    def _initialise(self) -> None:
        super()._initialise()
        self._bases: dict[str, int] = {}

    def _enrol(self, name: str) -> None:
        self._secrets[name] = self._rng.randrange(1, P - 1)
        self._bases[name] = self._rng.randrange(2, P - 1)


class JengWang(FilterScheme):
    """The roots are Ã(n_j P_i). Each class chooses (K_i, n_i), and encrypts it to the CA."""

    def root(self, secret: int, target: str) -> int:
        return curve.shared_number(secret, self._points[self._known(target)])

    def _initialise(self) -> None:
        super()._initialise()
        self._points: dict[str, curve.Point] = {}
        self._n_ca = self._rng.randrange(1, curve.Q)
        self._p_ca = curve.public_point(self._n_ca)

    def _enrol(self, name: str) -> None:
        self._secrets[name] = self._rng.randrange(1, curve.Q)
        self._points[name] = curve.public_point(self._secrets[name])

    def _register(self, name: str) -> None:
        message = curve.encrypt_enrolment(self._keys[name], self._secrets[name], self._p_ca)
        self._on_file[name] = curve.decrypt_enrolment(message, self._n_ca)


class LinHsu(JengWang):
    """The roots are h(r || Ã(n_j P_i)). Every change draws a new r and rebuilds every filter."""

    def root(self, secret: int, target: str) -> int:
        shared = super().root(secret, target).to_bytes(ELEMENT_SIZE)
        return int.from_bytes(shake_256(self._r + shared).digest(96)) % P

    def _publish(self, changed: list[str], before: Order) -> None:
        self._r = self._rng.randbytes(16)
        super()._publish(self.classes, {})
