"""The names of identities, people and classes."""

import re
import unicodedata

from ..errors import UsageError
from .keys import refuse_secret

_NAME = re.compile(r"\w[\w.@+-]{0,63}")
LONGEST_SPELLING = 512
"""The longest text to normalise, since ordering a run of accents takes quadratic time."""


def fold(text: str) -> str:
    """The form in which names are compared, without letter case or the encoding of accents."""
    return unicodedata.normalize("NFC", text.lower())


def normal_name(text: str, kind: str) -> str:
    """Return the one spelling of a class's, person's or identity's name."""
    refuse_secret(text)
    name = fold(text.strip()) if len(text.strip()) <= LONGEST_SPELLING else ""
    if kind == "class":  # as it is written in a path
        name = name.removeprefix("hackey://").strip("/")
    if not _NAME.fullmatch(name):
        raise UsageError(
            f"{text[:80]!r} is not a valid {kind} name; use up to 64 letters, digits "
            "and . _ @ + -, starting with a letter or digit"
        )
    return name
