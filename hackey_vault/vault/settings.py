"""Which vault, as whom, and trusting whom. These are references to keys, never keys."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from ..errors import UsageError
from ..identity.choice import PathLike, absolute, identity_reference
from ..identity.keys import normal_fingerprint, refuse_secret

_URL = re.compile("://|^(simple|file|block)cache::/")


@dataclass(frozen=True)
class Settings:
    vault: str = field(repr=False)  # a URL can hold a password
    identity: str | None = None
    key_file: str | None = None
    trust: str | None = None
    target_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    min_manifest: int = 0
    seen: str | None = None
    """The vault's id and the digest of manifest `min_manifest`, as a sender saw them."""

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
    ) -> Self:
        """Fill in from the environment what was left out, and make paths absolute."""
        vault = os.fspath(vault or os.environ.get("HACKEY_VAULT", ""))
        if not vault:
            raise UsageError(
                "no vault given; pass --vault (in Python, `vault`) or set HACKEY_VAULT"
            )
        refuse_secret(vault)
        for prefix in ("file://", "local://"):
            vault = vault.removeprefix(prefix)
        trust = trust or os.environ.get("HACKEY_TRUST")
        return cls(
            vault if _URL.search(vault) else absolute(vault),
            *identity_reference(identity, key_file),
            normal_fingerprint(trust) if trust else None,
            dict(target_options or {}),
            min_manifest,
            seen,
        )
