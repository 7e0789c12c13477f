"""Identities in the OS keyring. Importing `keyring` is slow, so import this module late."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any, cast

import keyring
import keyring.core
from keyring.backend import KeyringBackend

from ..errors import IdentityError, UsageError, suggest
from .keys import Identity
from .names import normal_name

_SERVICE = "hackey-vault"
# A keyring cannot list its entries, so one more entry holds their names. No name starts with ".".
_INDEX = ".names"
_PLUGINS = "keyring.backends"
_PASS_A_FILE = "give an identity file with --key-file FILE or HACKEY_KEY_FILE"
_USE_A_FILE = f"{_PASS_A_FILE}. If you have none, `hackey keygen NAME --file FILE` makes one"
may_prompt = True
"""False while the shell completes a word, when no dialog may appear."""


def _sure_to_be_found() -> KeyringBackend | None:
    """The Secret Service, if `keyring` would choose it, without its search that runs programs."""
    from importlib.metadata import entry_points

    if (
        sys.platform != "linux"
        or "KDE" in os.environ.get("XDG_CURRENT_DESKTOP", "")
        or "PYTHON_KEYRING_BACKEND" in os.environ
        or getattr(keyring.core, "_keyring_backend", True)  # the program has chosen one
        or keyring.core.load_config()
        or any(not each.module.startswith("keyring.") for each in entry_points(group=_PLUGINS))
    ):
        return None
    with suppress(RuntimeError):
        return keyring.core.load_keyring("keyring.backends.SecretService.Keyring")
    return None


@contextmanager
def _os_keyring() -> Iterator[KeyringBackend]:
    try:
        chosen = _sure_to_be_found() or keyring.get_keyring()
        for backend in getattr(chosen, "backends", [chosen]):
            # keyrings.alt keeps secrets in plain files. The fail and null back ends rank lowest.
            if backend.priority > 0 and not type(backend).__module__.startswith("keyrings.alt"):
                yield backend if may_prompt else _without_prompts(backend)
                return
    except (IdentityError, UsageError):
        raise
    except Exception as error:  # each back end raises its own kinds
        raise IdentityError(
            f"the OS keyring failed ({error}); unlock it, or {_PASS_A_FILE}"
        ) from None
    raise IdentityError(f"this machine has no OS keyring; {_USE_A_FILE}")


def _without_prompts(backend: KeyringBackend) -> KeyringBackend:
    """The keyring of Windows never asks. Those of macOS and KDE cannot be kept from asking."""
    if type(backend).__module__ == "keyring.backends.Windows":
        return backend
    if type(backend).__module__ != "keyring.backends.SecretService":
        raise IdentityError("this keyring might ask to be unlocked")
    import secretstorage

    def if_unlocked(part: Any) -> Any:
        part.ensure_not_locked()
        return part

    quiet: Any = copy(backend)
    quiet.unlock = if_unlocked
    quiet.get_preferred_collection = lambda: if_unlocked(
        secretstorage.Collection(secretstorage.dbus_init())
    )
    return cast(KeyringBackend, quiet)


def _names(backend: KeyringBackend) -> list[str]:
    return (backend.get_password(_SERVICE, _INDEX) or "").split()


def names() -> list[str]:
    with _os_keyring() as backend:
        return _names(backend)


def write(name: str, identity: Identity) -> None:
    name = normal_name(name, "identity")
    with _os_keyring() as backend:
        if backend.get_password(_SERVICE, name) is not None:
            raise IdentityError(
                f"the keyring already holds an identity named {name!r}, "
                "and an identity is never overwritten; choose another name"
            )
        backend.set_password(_SERVICE, name, identity.secret_text())
        if backend.get_password(_SERVICE, name) != identity.secret_text():
            raise IdentityError(f"the OS keyring did not keep the identity; {_USE_A_FILE}")
        backend.set_password(_SERVICE, _INDEX, " ".join(sorted({*_names(backend), name})))


def read(name: str | None) -> Identity:
    """Read the named identity, or the only one there is."""
    with _os_keyring() as backend:
        name = _only_name(backend) if name is None else normal_name(name, "identity")
        text = backend.get_password(_SERVICE, name)
        if text is None:
            raise IdentityError(
                f"the keyring holds no identity named {name!r}{suggest(name, _names(backend))}; "
                "`hackey key list` shows those it has"
            )
    return Identity.from_secret_text(text)


def delete(name: str) -> None:
    name = normal_name(name, "identity")
    read(name)
    with _os_keyring() as backend:
        backend.delete_password(_SERVICE, name)
        rest = [other for other in _names(backend) if other != name]
        backend.set_password(_SERVICE, _INDEX, " ".join(rest))


def _only_name(backend: KeyringBackend) -> str:
    known = _names(backend)
    if not known:
        raise IdentityError(
            f"the keyring holds no identity; {_PASS_A_FILE}. "
            "If you have none, `hackey join` or `hackey keygen NAME` makes one"
        )
    if len(known) > 1:
        raise UsageError(
            f"the keyring holds several identities ({', '.join(known)}); "
            "choose one with --as NAME or HACKEY_IDENTITY"
        )
    return known[0]
