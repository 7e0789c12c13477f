"""The manifests in the store, numbered within their charters.

Once a vault has charters, its manifests lie in `charters/manifests/`. A copy of a charter's first
manifest stays in `manifests/` as a *signpost*, which leads readers there.
"""

import os
import re
from contextlib import suppress
from typing import NamedTuple, Self

from .. import limits
from ..errors import IntegrityError, OutcomeUnknown, UsageError
from ..keys.manifest import Manifest, TooNew
from ..stores.backend import Backend, Item, Terms

MANIFESTS_DIR = "manifests"
CHARTERS_DIR = "charters"
CHARTERED_DIR = "charters/manifests"
SET_ASIDE_DIR = "set-aside"
KEPT = 5
_NUMBER = re.compile("[0-9]{12}")
NAMES = {MANIFESTS_DIR: _NUMBER, CHARTERED_DIR: re.compile("(?!0{12})[0-9]{12}-[0-9]{12}")}
_PREFETCH = 1 << 20
_COPY_SIZE = 8 << 20


class Position(NamedTuple):
    """Where a manifest is stored. The last in this order is the vault's state."""

    charter: int
    number: int

    @classmethod
    def of(cls, manifest: Manifest) -> Self:
        return cls(manifest.charter.number, manifest.number)

    @classmethod
    def named(cls, name: str) -> Self:
        charter, _, number = name.rpartition("-")
        return cls(int(charter or 0), int(number))

    @property
    def directory(self) -> str:
        return CHARTERED_DIR if self.charter else MANIFESTS_DIR

    @property
    def key(self) -> str:
        charter = f"{self.charter:012}-" if self.charter else ""
        return f"{self.directory}/{charter}{self.number:012}"


def manifest_key(number: int) -> str:
    return Position(0, number).key


def charter_key(number: int) -> str:
    return f"{CHARTERS_DIR}/{number:012}"


def newest(backend: Backend, chartered: bool = False) -> Item | None:
    """The newest manifest's entry. Unless `chartered` is set, that may be only the signpost."""
    for directory in (CHARTERED_DIR, MANIFESTS_DIR) if chartered else (MANIFESTS_DIR,):
        try:
            if item := backend.last(directory, NAMES[directory]):
                return item
        except (FileNotFoundError, NotADirectoryError):
            continue
    return None


def positions(backend: Backend, *directories: str) -> list[Position]:
    return sorted(
        Position.named(item.name)
        for directory in directories or NAMES
        for item in backend.entries(directory)
        if NAMES[directory].fullmatch(item.name)
    )


def charter_numbers(backend: Backend) -> list[int]:
    return sorted(int(i.name) for i in backend.entries(CHARTERS_DIR) if _NUMBER.fullmatch(i.name))


def load_newest(backend: Backend, item: Item, authority: str | None) -> tuple[Item, Manifest]:
    """Load what `newest` found or, if that may be a signpost, what it leads to."""
    position = Position.named(item.name)
    try:
        manifest = load(backend, position, authority)
    except IntegrityError:
        if position.charter or (later := newest(backend, True)) in (item, None):
            raise
    else:
        is_plain = not manifest.charter.number and authority in (None, manifest.fingerprint)
        if position.charter or is_plain or (later := newest(backend, True)) in (item, None):
            return item, manifest
    assert later is not None
    return later, load(backend, Position.named(later.name), authority)


def load(backend: Backend, position: Position, authority: str | None = None) -> Manifest:
    """Load and verify the manifest at a position.

    Anyone can sign a manifest, so one that asks for a newer release counts as damaged unless it is
    the `authority`'s.
    """
    try:
        manifest = _read(backend, position.key, authority)
        charter, number = Position.of(manifest)
        if number != position.number:
            raise IntegrityError(f"it is a copy of manifest {number}")
        if charter != position.charter and not (charter > position.charter and manifest.is_first):
            raise IntegrityError(f"it was signed under charter {charter}, not {position.charter}")
    except (IntegrityError, IsADirectoryError) as error:
        raise IntegrityError(
            f"manifest {position.number} of {backend.location} is damaged: {error}; "
            "restore it from a backup, or have an admin run `hackey recover`"
        ) from None
    return manifest


def moved_to(backend: Backend) -> str:
    """Where the store's newest manifest says that the vault went. Its signer is not checked."""
    with suppress(IntegrityError, TooNew):
        if item := newest(backend, chartered=True):
            return load_newest(backend, item, None)[1].moved_to
    return ""


def load_first(backend: Backend, charter: int) -> Manifest | None:
    """The manifest that started a charter, if it is there and signed. By whom is not checked."""
    with suppress(IntegrityError, FileNotFoundError, NotADirectoryError, IsADirectoryError):
        manifest = _read(backend, charter_key(charter), "")
        return manifest if manifest.is_first and manifest.charter.number == charter else None
    return None


def _read(backend: Backend, key: str, authority: str | None) -> Manifest:
    with backend.open(key, _PREFETCH) as source:
        if source.size > limits.MANIFEST_SIZE:
            raise IntegrityError(f"it is past the limit of {limits.MANIFEST_SIZE >> 20} MiB")
        whole = len(source.head) == source.size
        try:
            return Manifest(source.head if whole else source.read(0, source.size))
        except TooNew as error:  # raised only once the signature holds
            if authority in (None, error.fingerprint):
                raise
            raise IntegrityError(
                f"it is signed by {error.fingerprint}, not by {authority}"
            ) from None


def publish(backend: Backend, manifest: Manifest, charter: int | None = None) -> bool:
    """Add a manifest, by default under its own charter. False if another change got there first."""
    if len(manifest.data) > limits.MANIFEST_SIZE:
        raise UsageError(
            f"the manifest would pass its limit of {limits.MANIFEST_SIZE >> 20} MiB; "
            "move the files to a new vault"
        )
    position = Position(manifest.charter.number if charter is None else charter, manifest.number)
    # If it exists it may still be ours, as when a request is retried after its answer was lost.
    # A server may also ignore the condition, so only a local store is taken at its word.
    is_sure = _create(backend, position.key, manifest) and not backend.traits.remote
    while stored := positions(backend, position.directory):
        if is_sure and backend.traits.atomic_create and stored[-1] == position:
            return True
        # A number can also be free because the vault has long moved on and pruned it.
        with suppress(FileNotFoundError):
            return manifest.led_to(load(backend, stored[-1]))
    return False


def finish_charter(backend: Backend, manifest: Manifest) -> None:
    """If a manifest starts a charter, see that it is stored under that charter, and for good."""
    if manifest.is_first:
        for key in (Position.of(manifest).key, charter_key(manifest.charter.number)):
            if backend.find(key) is None:
                _create(backend, key, manifest)


def has_signpost(backend: Backend, newest_manifest: Manifest) -> bool:
    """Whether `manifests/` leads newcomers to the charters, and tells older releases to upgrade."""
    with suppress(IntegrityError, FileNotFoundError):
        if item := newest(backend):
            found = load(backend, Position.named(item.name), newest_manifest.fingerprint)
            return found.is_first and found.is_of_the_line_of(newest_manifest)
    return False


def put_signpost(backend: Backend, first: Manifest) -> None:
    _create(backend, manifest_key(first.number), first)


def create_small(backend: Backend, stored_path: str, data: bytes) -> None:
    """Add a file of the vault's own, flushed. Raises FileExistsError if one is there."""
    sink = backend.create(stored_path)
    try:
        sink.write(data)
        try:
            sink.commit(Terms(exclusive=True, durable=True))
        except FileNotFoundError:
            backend.make_dirs(stored_path.rpartition("/")[0])
            sink.commit(Terms(exclusive=True, durable=True))
    finally:
        sink.abort()


def _create(backend: Backend, key: str, manifest: Manifest) -> bool:
    try:
        create_small(backend, key, manifest.data)
    except FileExistsError:
        return False
    except OutcomeUnknown as unknown:  # a manifest is never replaced, so what is there settles it
        try:
            return _read(backend, key, None).digest == manifest.digest
        except OSError:
            raise unknown from None
    return True


def prune(backend: Backend, manifest: Manifest) -> None:
    """Keep the newest few. Failing to is harmless, as the next change tries again."""
    with suppress(OSError):
        stored = positions(backend, Position.of(manifest).directory)
        backend.delete_many([position.key for position in stored[:-KEPT]])


def set_aside(backend: Backend, position: Position) -> None:
    key = position.key
    new_key = f"{SET_ASIDE_DIR}/{key.rpartition('/')[2]}-{os.urandom(4).hex()}"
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
