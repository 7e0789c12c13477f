"""Which vault, as whom, and trusting whom. These are references to keys, never keys."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from .errors import IdentityError, UsageError
from .keys import identity_file
from .keys.hierarchy import normal_name
from .keys.identity import Identity, normal_fingerprint, refuse_secret

_URL = re.compile("://|^(simple|file|block)cache::/")

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Settings:
    vault: str = field(repr=False)  # a URL can hold a password
    identity: str | None = None
    key_file: str | None = None
    trust: str | None = None
    target_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    min_manifest: int = 0

    @classmethod
    def resolve(
        cls,
        vault: PathLike | None = None,
        identity: str | None = None,
        key_file: PathLike | None = None,
        trust: str | None = None,
        target_options: Mapping[str, Any] | None = None,
        min_manifest: int = 0,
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
            vault if _URL.search(vault) else _absolute(vault),
            *identity_reference(identity, key_file),
            normal_fingerprint(trust) if trust else None,
            dict(target_options or {}),
            min_manifest,
        )


def identity_reference(
    identity: str | None, key_file: PathLike | None
) -> tuple[str | None, str | None]:
    """Return a keyring name or a file. An argument of either kind outranks the environment."""
    if not identity and not key_file:
        identity, key_file = os.environ.get("HACKEY_IDENTITY"), os.environ.get("HACKEY_KEY_FILE")
    if identity and key_file:
        raise UsageError(
            "both a keyring identity (--as, HACKEY_IDENTITY) and an identity file "
            "(--key-file, HACKEY_KEY_FILE) are given; choose one"
        )
    if key_file:
        refuse_secret(os.fspath(key_file))
        return None, _absolute(os.fspath(key_file))
    return normal_name(identity, "identity") if identity else None, None


def load_identity(identity: str | None, key_file: str | None) -> Identity:
    if key_file:
        return identity_file.read(key_file)
    from .keys import identity_keyring

    return identity_keyring.read(identity)


def load_identity_or_own(identity: str | None, key_file: str | None) -> Identity:
    """For a worker: if the sender's identity is not on this machine, use the worker's own."""
    try:
        return load_identity(identity, key_file)
    except IdentityError:
        own = identity_reference(None, None)
        if own in ((None, None), (identity, key_file)):
            raise
        return load_identity(*own)


def generate_identity(
    name: str | None = None, *, file: PathLike | None = None, passphrase: str | None = None
) -> str:
    """Make an identity, in the OS keyring under `name` or else in `file`. Return its public key."""
    identity = Identity.generate()
    if file is not None:
        identity_file.write(_absolute(os.fspath(file)), identity, passphrase)
    elif name is None or passphrase is not None:
        raise UsageError("give a name for the keyring, or a file; only a file takes a passphrase")
    else:
        from .keys import identity_keyring

        identity_keyring.write(name, identity)
    return identity.public_key


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))
