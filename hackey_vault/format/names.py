"""Names, encrypted one part at a time, so that a stored path is a pure function of a plain one.

A name too long for one stored name is cut in two: a *stem* directory, and the rest inside it.
"""

import errno
import re
import unicodedata

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from .. import base32, limits
from ..errors import UsageError
from ..identity.keys import Secret

Path = tuple[str, ...]

# The vault's own files in a folder. No real name holds a NUL.
FOLDER_MARKER = "\0folder"
MOVE_MARKER = "\0move"
_MARKERS = {FOLDER_MARKER: "_folder", MOVE_MARKER: "_move"}
_STORED_MARKERS = {stored: marker for marker, stored in _MARKERS.items()}

_PADDING = 16
_REMEMBERED = 4096
_STEM_SIZE = 220  # leaves room within 255 for the suffix that a sync tool adds to a conflict
STEM = re.compile(f"[0-9a-v]{{{_STEM_SIZE}}}-")
_STORED_SIZES = [-(-8 * size // 5) for size in range(32, 273, _PADDING)]


def to_bytes(name: str) -> bytes:
    """UTF-8, with bytes that were never UTF-8 kept as they came from the OS."""
    return name.encode("utf-8", "surrogateescape")


def stored_marker(marker: str) -> str:
    return _MARKERS[marker]


def normal_name(name: str) -> str:
    """Return the NFC form of one part of a path, or refuse it."""
    size = len(name)
    if not name.isascii():
        try:
            name = unicodedata.normalize("NFC", to_bytes(name).decode("utf-8", "surrogateescape"))
        except UnicodeEncodeError:
            raise UsageError(f"{name!r} holds half of a surrogate pair; rename it") from None
        size = len(to_bytes(name))
    if size > limits.NAME_SIZE:
        reason = f"A name of {size} bytes is past the limit of {limits.NAME_SIZE}"
        raise OSError(errno.ENAMETOOLONG, reason, name)
    if name in ("", ".", "..") or "\0" in name or "/" in name:
        raise UsageError(f"{name!r} cannot be a file's name; rename it")
    return name


class Names(Secret):
    def __init__(self, name_key: bytes) -> None:
        self._cipher = AESSIV(name_key)
        # What `decrypt` has accepted lately: a name that was listed is soon used, or listed again.
        self._plain: dict[str, str] = {}
        self._stored: dict[str, str] = {}

    def encrypt(self, name: str) -> str:
        """Return the stored form of a normal name. For a long name it holds one "/"."""
        if known := self._stored.get(name) or _MARKERS.get(name):
            return known
        plain = to_bytes(name)
        text = base32.encode(self._cipher.encrypt(plain + bytes(-len(plain) % _PADDING), None))
        return text if len(text) <= _STEM_SIZE else f"{text[:_STEM_SIZE]}-/{text[_STEM_SIZE:]}"

    def decrypt(self, stored: str) -> str | None:
        """Return None unless `stored` is exactly what `encrypt` gives for a normal name."""
        if known := self._plain.get(stored) or _STORED_MARKERS.get(stored):
            return known
        text = stored.replace("-/", "", 1)
        if stored.find("-/") != (_STEM_SIZE if len(text) > _STEM_SIZE else -1):
            return None
        sealed = base32.decode(text)
        if sealed is None or len(text) not in _STORED_SIZES:
            return None
        try:
            padded = self._cipher.decrypt(sealed, None)
            plain = padded.rstrip(b"\0")
            name = plain.decode("utf-8", "surrogateescape")
            # Anyone who ever had the name key could have written "..", or an NFD twin.
            is_normal = len(padded) - len(plain) < _PADDING and normal_name(name) == name
        except (InvalidTag, UsageError, OSError):
            return None
        if not is_normal:
            return None
        if len(self._plain) >= _REMEMBERED:
            self._plain, self._stored = {}, {}
        self._plain[stored], self._stored[name] = name, stored
        return name

    def decrypt_conflict(self, stored: str) -> str | None:
        """Return the name of which `stored` is a sync tool's copy: a stored name and a suffix."""
        lengths = [size + 2 * (size > _STEM_SIZE) for size in _STORED_SIZES]
        for length in (*lengths, *map(len, _STORED_MARKERS)):
            if length < len(stored) and (name := self.decrypt(stored[:length])):
                return name
        return None
