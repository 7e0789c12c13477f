"""An open vault: the newest manifest that can be trusted, and the folders an identity opens."""

import errno
import logging
import os
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any
from weakref import WeakValueDictionary

from ..errors import (
    AccessDenied,
    IntegrityError,
    OutdatedCopy,
    StoreMissing,
    VaultError,
    explain,
)
from ..folders.folder import FOR_READING, FOR_WRITING, NOW, ClassFolder
from ..identity.choice import load_identity, load_identity_or_own
from ..identity.keys import Identity
from ..identity.trust import Trust
from ..keys.manifest import Manifest
from ..keys.unlock import Keychain
from ..stores.backend import Backend, Item
from ..stores.connect import connect
from ..trust.endings import last_ending
from ..trust.judge import Memory, Verdict, judge
from ..trust.pin import Pin
from . import manifests, relocation, verdicts
from .class_folders import ClassFolders
from .memory import MachineMemory
from .read_only import read_only
from .settings import Settings
from .state import state_dir
from .steps import Step

_log = logging.getLogger("hackey_vault")
_published: dict[str, int] = {}
"""Changes that this process made, by location. Its other open vaults see them at once."""


@dataclass
class _View:
    """All that follows from one manifest."""

    manifest: Manifest
    backend: Backend
    """The store, wrapped to refuse every change if this is an outdated copy or the vault moved."""
    verdict: Verdict
    folders: ClassFolders
    item: Item | None = None
    memory_stamp: object = None
    looked_at: float = float("-inf")
    """When, by the monotonic clock, the store last showed no newer manifest."""


class Vault:
    """Safe to use from several threads, and after a fork. Pickles as its `Settings` alone."""

    def __init__(self, settings: Settings, *, remembers: bool = True) -> None:
        """With `remembers=False`, the vault obeys this machine's memory but adds nothing to it."""
        self.settings, self._remembers = settings, remembers
        self.warns_of_move = True
        """False for the commands that make or follow a move, whose users need not be told."""
        self.step = Step()
        self._identity: Identity | None = None
        self._state_dir = state_dir()
        self._pid = 0
        self._locks: dict[int, threading.RLock] = {}
        self._view: _View | None = None
        self._checked_at = 0.0
        self._changes_seen = 0

    def _connect(self) -> None:
        """Connect on first use, and again after a fork: connections and locks do not survive it."""
        pid = os.getpid()
        if self._pid == pid:
            return
        self._lock = self._locks.setdefault(pid, threading.RLock())
        with self._lock:
            if self._pid != pid:
                self._backend = connect(self.settings.vault, self.settings.target_options)
                locations = self._backend.location, self._backend.former_location
                self._memory = MachineMemory(self._state_dir, *locations)
                if self._view:
                    self._view = self._new_view(self._view.manifest, self._backend, Verdict())
                self._checked_at = 0.0
                self._pid = pid

    @property
    def store(self) -> Backend:
        """The store itself, for work that does not go by the newest manifest."""
        self._connect()
        return self._backend

    @property
    def backend(self) -> Backend:
        store = self.store
        return self._view.backend if self._view else store

    @property
    def memory(self) -> MachineMemory:
        self._connect()
        return self._memory

    @property
    def identity(self) -> Identity:
        self._connect()
        with self._lock:
            if self._identity is None:
                self._identity = self._load_identity()
            return self._identity

    def _load_identity(self) -> Identity:
        reference = self.settings.identity, self.settings.key_file
        if self.settings.min_manifest:  # it is a worker
            return load_identity_or_own(*reference)
        if any(reference):
            return load_identity(*reference)
        from . import identities

        (name, key_file), identity = identities.choose(self._manifest_if_any)
        self.settings = replace(self.settings, identity=name, key_file=key_file)
        return identity

    def _manifest_if_any(self) -> Manifest | None:
        """The newest manifest, or None: `init` and `recover` choose an identity without one."""
        with suppress(OSError):
            return self._view.manifest if self._view else self.load_unpinned()
        return None

    def manifest(self, max_age: float = FOR_WRITING) -> Manifest:
        return self._current(max_age).manifest

    def verdict(self) -> Verdict:
        return self._current(FOR_WRITING).verdict

    def require_writable(self) -> None:
        """Raise now what any change would, as for an outdated copy or a vault that has moved."""
        _ = self._current(NOW).backend.create

    def keychain(self, max_age: float = FOR_WRITING) -> Keychain:
        return self._current(max_age).folders.keychain()

    def openable(self) -> list[str]:
        """The classes that the identity opens or, where there is none, that were lent."""
        return self._current(FOR_WRITING).folders.names()

    def with_settings(self, settings: Settings) -> "Vault":
        """The same vault for the same identity, which need not be unlocked again."""
        other = Vault(settings)
        other._identity = self._identity
        return other

    def folder(
        self, name: str, max_age: float = FOR_READING, class_id: bytes | None = None
    ) -> ClassFolder:
        """A class's folder. Given `class_id`, it finds the class even after a rename.

        A commit asks by `class_id`, so that look at the manifest is never shared with the rest of a
        step.
        """
        view = self._view
        if class_id or not (view and max_age and self.step.can_share(view.looked_at)):
            view = self._current(max_age)
        try:
            folder = view.folders.get(name, class_id)
        except (FileNotFoundError, AccessDenied):
            if self._current(NOW) is view:
                raise
            view = self._current(max_age)
            folder = view.folders.get(name, class_id)
        folder.looked_at = view.looked_at  # by which a commit knows whether it must look again
        return folder

    def published(self, manifest: Manifest) -> None:
        """Take note of a manifest that this process has just published."""
        store = self.store
        with self._lock:
            _published[store.location] = _published.get(store.location, 0) + 1
            self._view = None
            self._trust_claimant(manifest)
            must = not self.settings.trust
            self._memory.admit(manifest, Memory(accepts_claim=True), must=must)
            self._memory.note_as_published(manifest)

    def load_unpinned(self, authority: str | None = None) -> Manifest:
        """The newest manifest, checked against `authority` or `trust`, but not the memory."""
        known = replace(self.settings, trust=authority or self.settings.trust).as_memory()
        item = manifests.newest(self.store, bool(known.told.charter))
        if item is None:
            raise self._no_vault()
        _, manifest = manifests.load_newest(self.store, item, known.told.fingerprint or None)
        self._require_accepted(manifest, judge(known, manifest))
        return manifest

    def accept(self, manifest: Manifest) -> None:
        """Pin a manifest whose authority the user has named, even if that is a claimant."""
        told = Trust.parse(self.settings.trust)
        known = Memory(accepts_claim=True)
        if told.fingerprint == manifest.fingerprint:
            known = known._replace(told=told)
        self._require_accepted(manifest, self.memory.admit(manifest, known, must=True)[0])
        with self._lock:
            self._view = None
            self._trust_claimant(manifest)

    def _trust_claimant(self, manifest: Manifest) -> None:
        told = Trust.parse(self.settings.trust).fingerprint
        if told != manifest.fingerprint and manifest.charter.took_over_from(told):
            self.settings = replace(self.settings, trust=str(manifest.trust))

    def settings_to_send(self) -> Settings:
        """Settings that make another process refuse another authority or an older manifest."""
        if self.settings.min_manifest and self.settings.trust and self._view is None:
            return self.settings  # only passing through, as on a scheduler
        view = self._current(FOR_READING)
        manifest, last = view.manifest, last_ending(view.manifest)
        seen = [manifest.vault_id.hex(), manifest.digest.hex(), last.id if last else ""]
        expected = str(manifest.trust) if manifest.charter.number else manifest.fingerprint
        return replace(
            self.settings,
            trust=expected,
            min_manifest=manifest.number,
            seen=":".join([*seen, *view.verdict.lacking_ids]).rstrip(":"),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_vault, (self.settings_to_send(),)

    def _current(self, max_age: float) -> _View:
        backend = self.store
        with self._lock:
            started, changes = time.monotonic(), _published.get(backend.location, 0)
            is_recent = self._checked_at and started - self._checked_at < max_age
            if not (
                self._view and backend.traits.remote and is_recent and changes == self._changes_seen
            ):
                self._checked_at = 0.0
                self._view = self._refreshed(backend)
                self._checked_at, self._changes_seen = started, changes
                self._view.looked_at = started
            return self._view

    def _refreshed(self, backend: Backend) -> _View:
        view = self._view
        item = self._newest(
            backend, bool(view.manifest.charter.number if view else self._charter())
        )
        if view and item == view.item and self._memory.stamp() == view.memory_stamp:
            return view
        while True:
            try:
                return self._accept(backend, item)
            except OSError:
                # Others may have moved the vault, or our pin, past that listing.
                previous, item = item, self._newest(backend, chartered=True)
                if item == previous:
                    raise

    def _charter(self) -> int:
        """The number that is known before any manifest has been read."""
        return (self._memory.pin() or Trust.parse(self.settings.trust)).charter

    def _newest(self, backend: Backend, chartered: bool) -> Item:
        try:
            item = manifests.newest(backend, chartered)
        except OSError as error:
            reason = error.strerror or explain(error)
            raise VaultError(f"cannot read the store at {backend.location}: {reason}") from error
        if item is None:
            raise self._no_vault()
        return item

    def _accept(self, store: Backend, item: Item) -> _View:
        view, pinned = self._view, self._memory.pin_file.read()
        seen = pinned.pin if pinned else Pin.of(view.manifest) if view else None
        if view and item == view.item:
            manifest = view.manifest
        else:
            expected = Trust.parse(self.settings.trust).fingerprint or (seen and seen.fingerprint)
            item, manifest = manifests.load_newest(store, item, expected)
            is_replaced = view and view.manifest.fingerprint != manifest.fingerprint
            if (
                is_replaced
                and pinned
                and pinned.reset
                and not judge(Memory(seen), manifest).refusal
            ):
                self._trust_claimant(manifest)  # `hackey trust` was run while this was open
        # With a fingerprint to go by, a machine that has no writable home can still work.
        known, must = self.settings.as_memory()._replace(pin=seen), not self.settings.trust
        verdict, stamp = self._memory.admit(manifest, known, must=must, remember=self._remembers)
        self._require_accepted(manifest, verdict)
        if seen and seen.is_behind(Pin.of(manifest)):
            for message in verdicts.what_happened(store.location, manifest, seen):
                _log.warning("%s", message)
        if manifest.moved_to:
            reason = verdicts.moved(store.location, manifest.moved_to, self.settings)
            if self.warns_of_move:
                _warn_once(manifest.digest, reason)
            store = read_only(store, partial(_closed, reason))
        elif not verdict.may_write:
            _warn_once(manifest.digest, verdicts.only_for_reading(store.location, verdict))
            reason = verdicts.no_writing(store.location, verdict)
            store = read_only(store, lambda: OutdatedCopy(reason))
        if view and view.manifest.digest == manifest.digest and view.backend is store:
            view.item, view.memory_stamp = item, stamp
            return view
        return replace(self._new_view(manifest, store, verdict), item=item, memory_stamp=stamp)

    def _new_view(self, manifest: Manifest, backend: Backend, verdict: Verdict) -> _View:
        return _View(manifest, backend, verdict, ClassFolders(self, manifest, backend, verdict))

    def _require_accepted(self, manifest: Manifest, verdict: Verdict) -> None:
        if verdict.refusal:
            raise IntegrityError(verdicts.refused(self.store.location, manifest, verdict.refusal))

    def _no_vault(self) -> OSError:
        location = self.backend.location
        if pin := self._memory.pin():
            return StoreMissing(
                f"{location} has no manifest, but this machine has seen manifest {pin.number} "
                "there; check that the store is mounted, or restore it from a backup"
            )
        if found := relocation.leftovers(self.store):
            return VaultError(f"there is no vault at {location}, as {found}")
        return VaultError(
            f"there is no vault at {location}; check the location, or make one with `hackey init`"
        )


@cache
def _warn_once(_about: bytes, message: str) -> None:
    _log.warning("%s", message)


def _closed(reason: str) -> VaultError:
    error = VaultError(reason)
    error.errno = errno.EROFS
    return error


_shared: WeakValueDictionary[str, Vault] = WeakValueDictionary()
_recent: deque[Vault] = deque(maxlen=4)  # a worker holds a vault only while a task runs


def shared_vault(settings: Settings) -> Vault:
    """One vault for equal settings, so that each thread or task need not unlock it again."""
    key = repr((*vars(settings).values(), state_dir()))
    vault = _shared.get(key)
    if vault is None:
        vault = _shared.setdefault(key, Vault(settings))
        _recent.append(vault)
    return vault


def forget_shared_vaults() -> None:
    _shared.clear()
    _recent.clear()
