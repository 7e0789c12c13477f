"""The names of identities, people and classes."""

import re
import unicodedata

from ..errors import UsageError
from .keys import refuse_secret

_NAME = re.compile(r"\w[\w.@+-]{0,63}")


def normal_name(text: str, kind: str) -> str:
    """Return the one spelling of a class's, person's or identity's name."""
    refuse_secret(text)
    name = unicodedata.normalize("NFC", text.strip().lower())
    if not _NAME.fullmatch(name):
        raise UsageError(
            f"{text[:80]!r} is not a valid {kind} name; use up to 64 letters, digits "
            "and . _ @ + -, starting with a letter or digit"
        )
    return name
