"""A charter: the authority's numbered statement of who its admins are.

Each manifest holds its charter whole, so one file shows that its signer may sign.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

from ..errors import IntegrityError
from ..identity.keys import Identity, fingerprint, halves
from ..kdf import Statement, is_signed, sha256, sign

GIVEN_UP = ""
"""Stands for the digest of a charter that a recovery gave up. It matches any digest."""
NEVER_USED = "-"
_KEY_TYPE = "hackey1"
_BINARY = ("vault", "began", "master id", "public", "carriers", "past masters")


class Admin(NamedTuple):
    key: str
    since: int
    """The charter that appointed this key."""


@dataclass(frozen=True)
class Charter:
    """A charter's fields. `Charter()` stands for charter 0, that of a vault with no admins yet."""

    number: int = 0
    authority: str = ""
    former: Sequence[str] = ()
    """The authorities before this one, oldest first."""
    admins: Mapping[str, Admin] = field(default_factory=dict)
    earlier: Sequence[str] = ()
    """The digest of each charter before it."""
    first: int = 0
    """The number of the charter's first manifest."""
    vault: bytes = b""
    began: bytes = b""
    """The digest of the manifest on which the charter's first manifest was built."""
    master_id: bytes = b""
    public: bytes = b""
    carriers: bytes = b""
    past_masters: bytes = b""
    text: str = ""
    signature: str = ""
    unknown_keys: Sequence[str] = ()
    """The types of any admins' keys that only a later release can use."""

    @cached_property
    def digest(self) -> str:
        return sha256(self.text.encode()).hex() if self.number else ""

    @property
    def keys(self) -> dict[str, str]:
        return {name: admin.key for name, admin in self.admins.items()}

    def digest_of(self, number: int) -> str:
        return self.digest if number == self.number else self.earlier[number - 1]

    def follows(self, number: int, digest: str) -> bool:
        """Whether the given charter is this one, precedes it, or was given up in a recovery."""
        return not number or (
            number <= self.number and self.digest_of(number) in (digest, GIVEN_UP)
        )

    def took_over_from(self, authority: str) -> bool:
        """Whether the charter lists this fingerprint as a former authority's.

        That is only the charter's own word, since the former authority does not sign a claim.
        """
        return any(fingerprint(halves(key)[1]) == authority for key in self.former)

    def signed_by(self, authority: Identity) -> "Charter":
        fields = {
            "number": self.number,
            "authority": [_KEY_TYPE, authority.public_key],
            "former": [[_KEY_TYPE, key] for key in self.former],
            "admins": {name: [[_KEY_TYPE, key], n] for name, (key, n) in self.admins.items()},
            "earlier": list(self.earlier),
            "first": self.first,
            **{name: getattr(self, name.replace(" ", "_")).hex() for name in _BINARY},
        }
        text = json.dumps(fields, separators=(",", ":"))
        signature = sign(authority.signing_key, Statement.CHARTER, sha256(text.encode()))
        return Charter.verified(text, signature.hex())

    @classmethod
    @lru_cache(8)  # every manifest of a charter holds it
    def verified(cls, text: str, signature: str) -> Self:
        """Decode a charter, and check that the authority which it names signed it.

        Whether that authority is trusted is for the judge to decide.
        """
        fields = json.loads(text)
        authority, digest = _key(fields["authority"]), sha256(text.encode())
        if not is_signed(halves(authority)[1], bytes.fromhex(signature), Statement.CHARTER, digest):
            raise IntegrityError("its charter's signature does not hold")
        number, admins = int(fields["number"]), fields["admins"].items()
        if len(fields["earlier"]) != number - 1:
            raise ValueError("one digest for each earlier charter")
        binary: dict[str, Any] = {n.replace(" ", "_"): bytes.fromhex(fields[n]) for n in _BINARY}
        return cls(
            number,
            authority,
            [_key(key) for key in fields["former"]],
            {name: Admin(_key(key), int(n)) for name, (key, n) in admins if key[0] == _KEY_TYPE},
            list(fields["earlier"]),
            int(fields["first"]),
            **binary,
            text=text,
            signature=signature,
            unknown_keys=[key[0] for _, (key, _) in admins if key[0] != _KEY_TYPE],
        )


def _key(typed: list[str]) -> str:
    kind, key = typed
    if kind != _KEY_TYPE or len(halves(key)[1]) != 32:
        raise ValueError("malformed key")
    return key
