"""The numbered manifests in the store."""

import os
import re
from contextlib import suppress

from .. import limits
from ..errors import IntegrityError, UpgradeNeeded, UsageError
from ..identity.keys import fingerprint
from ..keys.manifest import Manifest
from ..stores.backend import Backend, Item, Terms

MANIFESTS_DIR = "manifests"
SET_ASIDE_DIR = "set-aside"
KEPT = 5
NAME = re.compile("[0-9]{12}")
_PREFETCH = 1 << 20
_COPY_SIZE = 8 << 20
_SIGNER = slice(8, 40)


def manifest_key(number: int) -> str:
    return f"{MANIFESTS_DIR}/{number:012}"


def newest(backend: Backend) -> Item | None:
    try:
        return backend.last(MANIFESTS_DIR, NAME)
    except (FileNotFoundError, NotADirectoryError):
        return None


def numbers(backend: Backend) -> list[int]:
    items = backend.entries(MANIFESTS_DIR)
    return sorted(int(item.name) for item in items if NAME.fullmatch(item.name))


def load(backend: Backend, number: int, authority: str | None = None) -> Manifest:
    """Anyone can sign a manifest, so only the `authority`'s may ask for a newer release."""
    try:
        with backend.open(manifest_key(number), _PREFETCH) as source:
            if source.size > limits.MANIFEST_SIZE:
                raise IntegrityError(f"it is past the limit of {limits.MANIFEST_SIZE >> 20} MiB")
            whole = len(source.head) == source.size
            manifest = _parse(source.head if whole else source.read(0, source.size), authority)
        if manifest.number != number:
            raise IntegrityError(f"it is a copy of manifest {manifest.number}")
    except (IntegrityError, IsADirectoryError) as error:
        raise IntegrityError(
            f"manifest {number} of {backend.location} is damaged: {error}; "
            "restore it from a backup, or have the authority run `hackey recover`"
        ) from None
    return manifest


def _parse(unverified: bytes, authority: str | None) -> Manifest:
    try:
        return Manifest(unverified)
    except UpgradeNeeded:  # raised only once the signature holds
        if authority in (None, signer := fingerprint(unverified[_SIGNER])):
            raise
        raise IntegrityError(f"it is signed by {signer}, not by {authority}") from None


def publish(backend: Backend, manifest: Manifest) -> bool:
    """Add a manifest. Return False if another change got there first."""
    if len(manifest.data) > limits.MANIFEST_SIZE:
        raise UsageError(
            f"the manifest would pass its limit of {limits.MANIFEST_SIZE >> 20} MiB; "
            "move the files to a new vault"
        )
    sink = backend.create(manifest_key(manifest.number))
    try:
        sink.write(manifest.data)
        try:
            sink.commit(Terms(exclusive=True, durable=True))
        except FileNotFoundError:
            backend.make_dirs(MANIFESTS_DIR)
            sink.commit(Terms(exclusive=True, durable=True))
    except FileExistsError:
        pass  # it may still be ours, if the request was retried after its answer was lost
    else:
        if backend.traits.atomic_create and numbers(backend)[-1:] == [manifest.number]:
            return True
    finally:
        sink.abort()
    return _took_effect(backend, manifest)


def _took_effect(backend: Backend, manifest: Manifest) -> bool:
    """A number can also be free because the vault has long moved on and pruned it."""
    while later := numbers(backend):
        with suppress(FileNotFoundError):
            return load(backend, later[-1]).digest_of(manifest.number) == manifest.digest
    return False


def prune(backend: Backend) -> None:
    """Keep the newest few. Failing to is harmless, as the next change tries again."""
    with suppress(OSError):
        backend.delete_many([manifest_key(number) for number in numbers(backend)[:-KEPT]])


def set_aside(backend: Backend, number: int) -> None:
    key, new_key = manifest_key(number), f"{SET_ASIDE_DIR}/{number:012}-{os.urandom(4).hex()}"
    backend.make_dirs(SET_ASIDE_DIR)
    if backend.traits.rename:
        with backend.lock:
            backend.rename(key, new_key)
    elif backend.stat(key).is_dir:
        items = list(backend.walk(key))
        for index, item in enumerate(items):
            if not item.is_dir:
                _copy(backend, f"{key}/{item.name}", f"{new_key}-{index}")
        backend.delete_many([f"{key}/{item.name}" for item in items if not item.is_dir])
        for inner in reversed([key, *(f"{key}/{item.name}" for item in items if item.is_dir)]):
            backend.remove_dir(inner)
    else:
        _copy(backend, key, new_key)
        backend.delete(key)


def _copy(backend: Backend, key: str, new_key: str) -> None:
    with backend.open(key) as source:
        sink = backend.create(new_key)
        try:
            for start in range(0, source.size, _COPY_SIZE):
                sink.write(source.read(start, min(start + _COPY_SIZE, source.size)))
            sink.commit(Terms(exclusive=True, durable=True))
        finally:
            sink.abort()
