"""Which vault, as whom, and trusting whom. These are references to keys, never keys."""

import logging
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from ..errors import UsageError, suggest
from ..identity.choice import PathLike, identity_reference
from ..identity.keys import refuse_secret
from ..identity.names import fold
from ..identity.trust import Trust, normal_trust
from ..trust.judge import Memory, Sender
from . import named

if TYPE_CHECKING:
    from .moments import When

_log = logging.getLogger("hackey_vault")
_WORD = re.compile(r"((?:simple|file|block)cache::)?(\w[\w.@+-]*)/?")


@dataclass(frozen=True)
class Settings:
    vault: str = field(repr=False)  # a URL can hold a password
    identity: str | None = None
    key_file: str | None = None
    trust: str | None = None
    target_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    min_manifest: int = 0
    seen: str | None = None
    """As a sender saw them, joined by colons: the vault's id, the digest of manifest
    `min_manifest`, its last ending, and any endings that it lacked."""
    name: str | None = None
    """Set if the vault was chosen by its name, or is the default."""
    at: str | None = None
    """Set to see the files as they were at this moment, which is spelled out in full."""

    def as_memory(self) -> Memory:
        """What these settings tell the judge, beside what the machine remembers."""
        vault, digest, *endings = f"{self.seen or ''}:".split(":")
        sender = Sender(self.min_manifest, vault, digest, endings[:-1])
        return Memory(told=Trust.parse(self.trust), sender=sender)

    @classmethod
    def resolve(
        cls,
        vault: PathLike | None = None,
        identity: str | None = None,
        key_file: PathLike | None = None,
        trust: str | None = None,
        target_options: Mapping[str, Any] | None = None,
        min_manifest: int = 0,
        seen: str | None = None,
        at: "When | None" = None,
    ) -> Self:
        """Fill in what was left out from the environment, and then from the named vault."""
        name, saved = _choose(vault)
        if not saved:
            raise UsageError(
                "no vault given; pass --vault (in Python, `vault`), set HACKEY_VAULT, "
                "or name one with `hackey vault add NAME STORE`"
            )
        trust = trust or os.environ.get("HACKEY_TRUST") or saved.trust
        return cls(
            saved.store,
            *_identity(identity, key_file, saved),
            normal_trust(trust) if trust else None,
            dict(target_options or {}),
            min_manifest,
            seen,
            name,
        ).as_of(at)

    def as_of(self, when: "When | None") -> Self:
        """These settings at a past time. "2h" is fixed now, so it means one moment everywhere."""
        if when is None:
            return self
        from .moments import exactly, parse_moment

        return replace(self, at=exactly(parse_moment(when)))


def own_identity(identity: str | None, key_file: PathLike | None) -> tuple[str | None, str | None]:
    """The identity that other commands would use, for a command that needs no vault."""
    reference = identity_reference(identity, key_file)
    return reference if any(reference) else _identity(None, None, _choose(None)[1])


def _identity(
    identity: str | None, key_file: PathLike | None, saved: named.Named | None
) -> tuple[str | None, str | None]:
    reference = identity_reference(identity, key_file)
    if any(reference) or not saved:
        return reference
    return identity_reference(saved.identity, saved.key_file)


def _choose(vault: PathLike | None) -> tuple[str | None, named.Named | None]:
    """The config file is read only for a word, or for nothing. A `Path` is never a name."""
    given = vault or os.environ.get("HACKEY_VAULT")
    if not given:
        config = named.load()
        return config.default, config.vaults.get(config.default or "")
    refuse_secret(os.fspath(given))
    if isinstance(given, str) and (word := _WORD.fullmatch(given)):
        cache, name = word[1] or "", fold(word[2])
        if os.path.lexists(word[2]):
            _warn_if_hiding(word[2], name)
        elif saved := (vaults := named.load().vaults).get(name):
            return name, saved._replace(store=cache + saved.store)
        elif hint := vaults and suggest(name, vaults):
            _log.warning("no vault is named %r%s, so it is taken for a path", name, hint)
    return None, named.Named(named.location(os.fspath(given)))


def _warn_if_hiding(path: str, name: str) -> None:
    with suppress(UsageError):
        saved = named.load().vaults.get(name)
        if saved and os.path.realpath(saved.store) != os.path.realpath(path):
            _log.warning(
                "./%s exists, so it is used and not the vault named %s; "
                "for that one, work from another folder",
                *(path, name),
            )
