"""What a newcomer is told to expect: `FINGERPRINT`, or `FINGERPRINT:VAULT:CHARTER`."""

import re
from typing import NamedTuple, Self

from ..errors import UsageError
from .keys import normal_fingerprint, refuse_secret


class Trust(NamedTuple):
    fingerprint: str = ""
    vault: str = ""
    """The vault's id in hex, or nothing if any will do."""
    charter: int = 0
    """The oldest charter to accept."""

    @classmethod
    def parse(cls, text: str | None) -> Self:
        if not text:
            return cls()
        refuse_secret(text)
        fingerprint, colon, rest = text.partition(":")
        if not colon:
            return cls(normal_fingerprint(fingerprint))
        if not (
            match := re.fullmatch("([0-9a-f]{32}):([0-9]{1,12})", "".join(rest.lower().split()))
        ):
            raise UsageError(
                "after a fingerprint come the vault's id and a charter's number, each after a "
                "colon; copy the whole line that `hackey authority show` prints"
            )
        return cls(normal_fingerprint(fingerprint), match[1], int(match[2]))

    def __str__(self) -> str:
        return ":".join(map(str, self)) if self.vault else self.fingerprint


def normal_trust(text: str) -> str:
    return str(Trust.parse(text))
