"""Choosing between the keyring and a file, to load an identity or to make one."""

import os

from ..errors import IdentityError, UsageError
from . import identity_file
from .keys import Identity, refuse_secret
from .names import normal_name

PathLike = str | os.PathLike[str]
FILE_NOT_KEY = "save it in a file of mode 600, and give that file's path as the key file"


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
    refuse_secret(os.fspath(key_file or identity or ""), FILE_NOT_KEY)
    if key_file:
        return None, absolute(os.fspath(key_file))
    return normal_name(identity, "identity") if identity else None, None


def load_identity(identity: str | None, key_file: str | None) -> Identity:
    if key_file:
        return identity_file.read(key_file)
    from . import identity_keyring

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
    name: str | None = None,
    *,
    file: PathLike | None = None,
    passphrase: str | None = None,
    post_quantum: bool = False,
) -> str:
    """Make an identity, in the OS keyring under `name` or else in `file`. Return its public key.

    Any identity can join a post-quantum vault. `post_quantum` returns the long key that takes.
    """
    identity = Identity.generate()
    if file is not None:
        identity_file.write(absolute(os.fspath(file)), identity, passphrase)
    elif name is None or passphrase is not None:
        raise UsageError("give a name for the keyring, or a file; only a file takes a passphrase")
    else:
        from . import identity_keyring

        identity_keyring.write(name, identity)
    return identity.long_public_key if post_quantum else identity.public_key


def absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))
