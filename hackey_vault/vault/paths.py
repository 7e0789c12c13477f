"""From `CLASS/a/b` or `hackey://CLASS/a/b` to a place in a class's folder."""

import errno
import os
import re
from functools import lru_cache

from ..errors import UsageError
from ..folders.blame import failure
from ..folders.folder import FOR_READING, FOR_WRITING
from ..folders.moves import Place
from ..format.names import Path, normal_name
from ..identity.names import fold
from . import named
from .open import Vault

PREFIX = "hackey://"
# DuckDB hands over a chained URL whole. "Foo::Bar.3pm" is an ordinary name.
_CHAIN_IN_URL = re.compile(r"::(/|\.\.?/|~/|\w+://)")
_CHAIN_IN_PATH = re.compile(r"::\w+://")

AnyPath = str | os.PathLike[str]


def split(path: AnyPath) -> Path:
    """Return the class and the names below it, in their normal form. () is the vault's root."""
    if isinstance(path, str):
        return _split(path)
    from fsspec.utils import stringify_path

    return _split(stringify_path(path))


@lru_cache(256)  # one operation asks several times
def _split(text: str) -> Path:
    if "::" in text and _is_chained(text):
        raise UsageError(
            f"{text.partition('::')[0]!r} came with a chained store as part of its name; "
            "give this tool a plain hackey:// URL, and the vault as an option"
        )
    above, _, last = text.rpartition("/")
    if last not in ("", ".", "..") and (folder := _names(above + "/")):
        return (*folder, normal_name(last))
    return _names(text)


@lru_cache(256)  # the files of a folder share theirs
def _names(text: str) -> Path:
    parts: list[str] = []
    for part in text.removeprefix(PREFIX).split("/"):
        if part == "..":
            if len(parts) < 2:
                raise UsageError(f"{text!r} leaves its class by '..'; write the path as CLASS/NAME")
            parts.pop()
        elif part and part != ".":
            parts.append(normal_name(part if parts else fold(part)))
    return tuple(parts)


def _is_chained(text: str) -> bool:
    if not text.startswith(PREFIX):
        return bool(_CHAIN_IN_PATH.search(text))
    last = fold(text.rpartition("::")[2].partition("/")[0])
    return bool(_CHAIN_IN_URL.search(text)) or last in named.load().vaults


def normal(path: AnyPath) -> str:
    return "/".join(split(path))


def join(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name


def for_reading(vault: Vault, path: AnyPath, max_age: float = FOR_READING) -> Place:
    parts = split(path)
    if not parts:
        raise failure(errno.EISDIR, "/", "Is the vault's root; a path is CLASS/NAME")
    return Place(vault.folder(parts[0], max_age), parts[1:])


def for_writing(vault: Vault, path: AnyPath) -> Place:
    return for_reading(vault, path, FOR_WRITING)


def for_removing(vault: Vault, path: AnyPath) -> Place:
    place = for_writing(vault, path)
    if not place.path:
        reason = "Is a class, which only `hackey class remove` takes away"
        raise failure(errno.EBUSY, str(place), reason)
    return place
