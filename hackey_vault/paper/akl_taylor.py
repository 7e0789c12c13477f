"""Akl and Taylor's scheme (section 1), which has no filter: K_i = K_0 ^ t_i."""

from itertools import count
from math import prod

from cryptography.hazmat.primitives.asymmetric import rsa

from .scheme import Order, Scheme


class AklTaylor(Scheme):
    """t_i divides t_j exactly when u_j <= u_i. Every change replaces every key.

    The modulus is an RSA modulus. Modulo the prime that the paper prints, a class could take
    the t_i-th root of its own key, and so climb the order.
    """

    def key(self, name: str) -> int:
        return self._keys[self._known(name)]

    def exponent(self, name: str) -> int:
        """The public t_i: the product of the primes of the classes that u_i may not read."""
        return self._exponents[self._known(name)]

    def derive(self, reader: str, target: str) -> int:
        return pow(self.key(reader), self.exponent(target) // self.exponent(reader), self.modulus)

    def _initialise(self) -> None:
        self.modulus = rsa.generate_private_key(65537, 2048).public_key().public_numbers().n

    def _follow(self, before: Order, new_keys: bool) -> None:
        primes: dict[str, int] = {}
        for name in self.classes:
            primes[name] = next(n for n in count(2) if all(n % each for each in primes.values()))
        self._exponents = {
            name: prod(
                primes[other]
                for other, above in self._above.items()
                if name != other and name not in above
            )
            for name in self.classes
        }
        k0 = self._rng.randrange(2, self.modulus)
        self._keys = {name: pow(k0, t, self.modulus) for name, t in self._exponents.items()}
