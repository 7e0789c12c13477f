"""Which identity to use when none was given: the keyring's only one, or a named vault's.

A backup or mirror of a named vault has no name of its own, but the same people open it.
"""

import shlex
from collections.abc import Callable
from contextlib import suppress

from ..errors import IdentityError, UsageError
from ..identity import identity_file
from ..identity.choice import load_identity
from ..identity.keys import Identity, halves
from ..identity.trust import Trust
from ..keys.manifest import Manifest
from . import named

Reference = tuple[str | None, str | None]
"""A name in the keyring, or a key file. With neither, the keyring's only identity."""


def load(reference: Reference) -> Identity:
    """Load an identity for a command that opens no vault."""
    return load_identity(*reference) if any(reference) else choose(lambda: None)[1]


def choose(newest_manifest: Callable[[], Manifest | None]) -> tuple[Reference, Identity]:
    """The keyring's identity comes first, unless the vault lists only that of a named vault."""
    try:
        own = load_identity(None, None)
    except (IdentityError, UsageError) as error:
        if not (saved := _saved()):
            raise
        fitting = _fitting(saved, newest_manifest())
        if len(fitting) != 1:
            raise type(error)(_what_to_pass(fitting or saved)) from None
    else:
        manifest = newest_manifest() if (saved := _saved()) else None
        if not manifest or _is_listed(manifest, own.public_key):
            return (None, None), own
        if len(fitting := _fitting(saved, manifest)) != 1:
            return (None, None), own
    (reference,) = fitting
    return reference, load_identity(*reference)


def _saved() -> dict[Reference, dict[str, named.Named]]:
    """Each identity that is kept with named vaults, and those vaults."""
    saved: dict[Reference, dict[str, named.Named]] = {}
    with suppress(UsageError):  # a damaged list must not stop a vault that is given by its path
        for name, each in named.load().vaults.items():
            if each.identity or each.key_file:
                saved.setdefault((each.identity, each.key_file), {})[name] = each
    return saved


def _fitting(
    saved: dict[Reference, dict[str, named.Named]], manifest: Manifest | None
) -> dict[Reference, dict[str, named.Named]]:
    """Those that this vault lists. One that is kept with a fingerprint serves that one alone."""
    if manifest is None:
        return {}
    expected = ("", manifest.fingerprint)
    return {
        reference: vaults
        for reference, vaults in saved.items()
        if any(Trust.parse(each.trust).fingerprint in expected for each in vaults.values())
        and _is_listed(manifest, _public_key(*reference))
    }


def _public_key(identity: str | None, key_file: str | None) -> str:
    """An identity's public key, found without asking for a passphrase that may be needless."""
    with suppress(IdentityError, UsageError):
        stated = key_file and identity_file.stated_public_key(key_file)
        return stated or load_identity(identity, key_file).public_key
    return ""


def _is_listed(manifest: Manifest, key: str) -> bool:
    if not key:
        return False
    return bool(manifest.hierarchy.owner_of(key)) or halves(key)[1] in manifest.signers


def _what_to_pass(saved: dict[Reference, dict[str, named.Named]]) -> str:
    choices = []
    for (identity, key_file), vaults in saved.items():
        option = f"--key-file {shlex.quote(key_file)}" if key_file else f"--as {identity}"
        choices.append(f"`{option}`, which you use for {' and '.join(vaults)}")
    return f"no identity is chosen; pass {', or '.join(choices)}"
