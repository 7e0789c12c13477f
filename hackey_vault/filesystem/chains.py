"""The store in `hackey://CLASS/PATH::STORE`, as fsspec hands it over. It may be a vault's name."""

import os
from contextlib import suppress
from typing import Any

from fsspec import AbstractFileSystem, available_protocols, register_implementation

from ..errors import UsageError
from ..identity.names import fold
from ..vault import named

_LOCAL = (None, "", "file", "local")
_CACHES = ("simplecache", "filecache", "blockcache")


class _VaultName(AbstractFileSystem):  # type: ignore[misc]
    """fsspec takes a word of small letters for a protocol, and refuses an unknown one."""

    def __init__(self, *_: Any, **__: Any) -> None:
        raise UsageError("a vault's name is no protocol; write hackey://CLASS/PATH::NAME")


def register_names() -> None:
    with suppress(UsageError):  # reported when a name is used
        for name in named.load().vaults.keys() - set(available_protocols()):
            with suppress(ValueError):  # a protocol that a program registered
                register_implementation(name, _VaultName)


def unchain(options: dict[str, Any]) -> None:
    """Turn fsspec's `fo` and `target_protocol` into `vault`."""
    chained, protocol = options.pop("fo", None), options.pop("target_protocol", None)
    inner = dict(options.get("target_options") or {})
    if protocol in _CACHES and (name := _name(inner.get("fo"), inner.get("target_protocol"))):
        options["vault"] = f"{protocol}::{name}"
        options["target_options"] = {
            key: value for key, value in inner.items() if not key.startswith(("fo", "target_"))
        }
    elif name := _name(chained, protocol):
        options["vault"] = name
    elif chained and protocol in _LOCAL:
        options["vault"] = chained
        options.pop("target_options", None)
    elif chained:
        options["vault"] = chained if "://" in chained else f"{protocol}://{chained}"
    elif protocol not in _LOCAL:  # or the default vault would be used
        raise UsageError(f"'::{protocol}' is neither a store nor the name of a vault")


def _name(chained: str | None, protocol: str | None) -> str | None:
    if not chained:
        word = protocol
    elif protocol in _LOCAL and not os.path.lexists(chained):  # fsspec has made it absolute
        word = os.path.basename(chained)
        if os.path.abspath(word) != os.path.abspath(chained):
            return None
    else:
        return None
    return word if word and fold(word) in named.load().vaults else None
