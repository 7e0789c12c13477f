"""What a newcomer is told to expect: `FINGERPRINT[:VAULT:CHARTER[:DIGEST]]`."""

import re
from typing import NamedTuple, Self

from ..errors import UsageError
from .keys import normal_fingerprint, refuse_secret

CHARTER_DIGITS = 32
_AFTER_A_FINGERPRINT = re.compile("([0-9a-f]{32}):([0-9]{1,12})(?::([0-9a-f]{32}))?")


class Trust(NamedTuple):
    fingerprint: str = ""
    vault: str = ""
    """The vault's id in hex, or nothing if any will do."""
    charter: int = 0
    """The oldest charter to accept."""
    digest: str = ""
    """The start of that charter's digest, since two machines could sign charters of one number."""

    @classmethod
    def parse(cls, text: str | None) -> Self:
        if not text:
            return cls()
        refuse_secret(text)
        fingerprint, colon, rest = text.partition(":")
        if not colon:
            return cls(normal_fingerprint(fingerprint))
        match = _AFTER_A_FINGERPRINT.fullmatch("".join(rest.lower().split()))
        if not match or (match[3] and not int(match[2])):
            raise UsageError(
                "after a fingerprint come the vault's id, a charter's number and perhaps its "
                "digest, each after a colon; copy the whole line that "
                "`hackey authority show` prints"
            )
        return cls(normal_fingerprint(fingerprint), match[1], int(match[2]), match[3] or "")

    @property
    def short(self) -> str:
        """The trust line without its digest, which is the form that every release accepts."""
        return str(self._replace(digest=""))

    def __str__(self) -> str:
        return ":".join(map(str, self)).removesuffix(":") if self.vault else self.fingerprint


def normal_trust(text: str) -> str:
    return str(Trust.parse(text))
