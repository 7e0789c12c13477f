"""Text as people save and paste it, and the public key in it."""

import json
import os
import re

from .. import limits
from ..errors import UsageError
from .keys import PUBLIC_PREFIX, exchange_key, refuse_secret
from .public_key import LongKey, long_key_in

_GAP = r"[\W_]{0,40}?"  # line breaks, quote marks, a mail's "> " and soft hyphens
_START = re.compile(_GAP.join(PUBLIC_PREFIX))
_DIGITS = re.compile(f"(?:{_GAP}[0-9a-v]){{109}}(?![0-9a-z])")
_LONG_DIGITS = 2106
_MOST_COUNTED = 100
_SECRET = re.compile("hackey(secret|locked|invite)1")
_FOREIGN = {
    "an SSH key": re.compile(
        r"\b(ssh-(rsa|ed25519|dss)|ecdsa-sha2-\S+|sk-\S+@openssh\.com) "
        "|(openssh private|ssh2 public) key"
    ),
    "an age key": re.compile(r"\bage(1[0-9a-z]{50}|-secret-key-)"),
    "a PGP key": re.compile("begin pgp "),
}
# No name or key holds any of these, so changing them everywhere changes no meaning.
_SPACES = dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
_INVISIBLE = dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")


def decode(data: bytes, otherwise: str = "") -> str:
    """Decode UTF-8, -16, -32 or else `otherwise`, and simplify its spaces and newlines."""
    try:
        text = data.decode(json.detect_encoding(data), "strict" if otherwise else "replace")
    except UnicodeDecodeError:
        text = data.decode(otherwise, "replace")
    for old, new in {"\r\n": "\n", "\r": "\n", **_SPACES, **_INVISIBLE}.items():
        text = text.replace(old, new)
    return text.removesuffix("\x1a")


def has_key(text: str) -> bool:
    """Whether the text holds at least the start of a public key."""
    return bool(_START.search(text.lower()))


def pasted_key(text: str) -> str:
    """The one public key in `text`, however it was wrapped or quoted. Its checksum must hold."""
    if long_key := long_key_in(text):
        return long_key
    text = text.strip().lower()
    if len(text) == len(PUBLIC_PREFIX) + 109 and text.isalnum():
        exchange_key(text)
        return text
    refuse_secret(_SECRET.sub(r"hackey-\1-1", _squeezed(text)))
    _refuse_foreign_key(text)
    keys: dict[str, str] = {}
    for start in _START.finditer(text):
        following = _squeezed(text[start.end() : start.end() + 4 * _LONG_DIGITS])
        digits = _DIGITS.match(text, start.end())
        short = PUBLIC_PREFIX + _squeezed(digits[0] if digits else "")
        key = long_key_in(PUBLIC_PREFIX + following[:_LONG_DIGITS]) or short
        # Someone may send both forms of one key.
        keys[key] = max(keys.get(key, key), key, key=lambda each: isinstance(each, LongKey))
        if len(keys) > _MOST_COUNTED:
            break
    for key in keys or [""]:
        exchange_key(key)
    if len(keys) > 1:
        raise UsageError(f"that is {len(keys)} public keys; give just the one that is theirs")
    return keys.popitem()[1]


def given_key(key: str | os.PathLike[str], folder: str = "") -> str:
    """A public key as it was pasted, or from the file that `key` names, relative to `folder`."""
    if isinstance(key, LongKey):
        return key
    text = os.fspath(key)
    path = os.path.join(folder, os.path.expanduser(text))
    if not (text.strip() and os.path.lexists(path)):
        refuse_secret(text)
        _refuse_foreign_key(text.lower())
        if not has_key(text) and len(text) < 100:
            raise UsageError(
                f"the key is neither a file nor a public key, which starts with {PUBLIC_PREFIX!r}; "
                "check the path, or copy the whole line that `hackey key show` prints"
            )
        return pasted_key(text)
    try:
        with open(path, "rb") as file:
            data = file.read(limits.KEY_FILE_SIZE + 1)
        if len(data) > limits.KEY_FILE_SIZE:
            raise UsageError("it is too large; save only the line that `hackey key show` prints")
        return pasted_key(decode(data))
    except (OSError, UsageError) as error:
        raise UsageError(f"{path}: {getattr(error, 'strerror', error)}") from None


def _refuse_foreign_key(text: str) -> None:
    for kind, pattern in _FOREIGN.items():
        if pattern.search(text) and not has_key(text):
            raise UsageError(
                f"that is {kind}, which a vault cannot use. With `hackey member invite PERSON "
                "CLASS` they make a key of their own, and nobody has to copy one"
            )


def _squeezed(text: str) -> str:
    return re.sub(r"[\W_]+", "", text)
