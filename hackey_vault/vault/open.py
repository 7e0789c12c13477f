"""An open vault: the newest manifest that can be trusted, and the folders an identity opens."""

import errno
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any
from weakref import WeakValueDictionary

from ..errors import (
    AccessDenied,
    IdentityError,
    IntegrityError,
    OutdatedCopy,
    VaultError,
    explain,
)
from ..folders.blame import failure
from ..folders.folder import FOR_READING, FOR_WRITING, NOW, ClassFolder
from ..identity.choice import load_identity, load_identity_or_own
from ..identity.keys import Identity
from ..keys import loans
from ..keys.history import Entry
from ..keys.manifest import Manifest
from ..keys.standing import no_such_class
from ..keys.unlock import ClassKeys, Keychain
from ..stores.backend import Backend, Item
from ..stores.connect import connect
from . import manifests
from .kept import Kept
from .pins import Pin, Pins
from .read_only import read_only
from .settings import Settings
from .state import state_dir

_log = logging.getLogger("hackey_vault")
_published: dict[str, int] = {}
"""Changes that this process made, by location. Its other open vaults see them at once."""


@dataclass
class _View:
    """All that follows from one manifest."""

    manifest: Manifest
    backend: Backend
    """Refuses every change if this is an outdated copy."""
    item: Item | None = None
    pin_stamp: object = None
    keychain: Keychain | None = None
    folders: dict[str, ClassFolder] = field(default_factory=dict)


class Vault:
    """Safe to use from several threads, and after a fork. Pickles as its `Settings` alone."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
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
                self._pins = Pins(self._state_dir, self._backend.location)
                self._view = self._view and _View(self._view.manifest, self._backend)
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
    def pins(self) -> Pins:
        self._connect()
        return self._pins

    @property
    def identity(self) -> Identity:
        self._connect()
        with self._lock:
            if self._identity is None:
                is_worker = bool(self.settings.min_manifest)
                load = load_identity_or_own if is_worker else load_identity
                self._identity = load(self.settings.identity, self.settings.key_file)
            return self._identity

    def manifest(self, max_age: float = FOR_WRITING) -> Manifest:
        return self._current(max_age).manifest

    def keychain(self, max_age: float = FOR_WRITING) -> Keychain:
        return self._keychain(self._current(max_age))

    def openable(self) -> list[str]:
        """The classes that the identity opens or, where there is none, that were lent."""
        view = self._current(FOR_WRITING)
        lent = set()
        if loans.any_borrowed():
            classes = view.manifest.hierarchy.under
            lent = {name for name in classes if loans.borrowed_keys(view.manifest, name)}
        try:
            return sorted(lent | self._keychain(view).openable)
        except IdentityError:
            if not lent:
                raise
            return sorted(lent)

    def folder(self, name: str, max_age: float = FOR_READING) -> ClassFolder:
        view = self._current(max_age)
        try:
            return self._folder(view, name)
        except (FileNotFoundError, AccessDenied):
            if self._current(NOW) is view:
                raise
        return self._folder(self._current(max_age), name)

    def adopt(self, manifest: Manifest, merged: Collection[bytes] = ()) -> None:
        """Take note of a manifest that this process has just published, and keep a copy."""
        store = self.store
        with self._lock:
            _published[store.location] = _published.get(store.location, 0) + 1
            self._view = _View(manifest, store)
            self._remember(manifest)
            try:
                Kept(self._pins, manifest.vault_id).add(manifest, merged)
            except VaultError as error:
                _log.warning(
                    "no copy of manifest %d is kept for a recovery: %s", manifest.number, error
                )

    def load_unpinned(self) -> Manifest:
        """The newest manifest, checked against `trust` but not against the pin."""
        item = manifests.newest(self.store)
        if item is None:
            raise self._no_vault()
        manifest = manifests.load(self.store, int(item.name), self.settings.trust)
        self._require_trusted(manifest)
        return manifest

    def settings_to_send(self) -> Settings:
        """For another process, which should trust no other authority and nothing older."""
        if self.settings.min_manifest and self.settings.trust and self._view is None:
            return self.settings  # only passing through, as on a scheduler
        manifest = self.manifest(FOR_READING)
        seen = f"{manifest.vault_id.hex()}:{manifest.digest.hex()}"
        return replace(
            self.settings, trust=manifest.fingerprint, min_manifest=manifest.number, seen=seen
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_vault, (self.settings_to_send(),)

    def _folder(self, view: _View, name: str) -> ClassFolder:
        if folder := view.folders.get(name):
            return folder
        classes = view.manifest.hierarchy.under
        if name not in classes:
            raise failure(errno.ENOENT, name, no_such_class(view.manifest, name))
        if loans.any_borrowed():
            if keys := loans.borrowed_keys(view.manifest, name):
                return self._new_folder(view, name, keys)  # not kept: the loan may end
            try:
                self._keychain(view)
            except IdentityError:
                raise AccessDenied(
                    f"this process has no identity, and the present key of class {name!r} "
                    "was not lent to it; lend the class, and again after each rotation"
                ) from None
        view.folders[name] = self._new_folder(view, name, self._keychain(view).unlock(name))
        return view.folders[name]

    def _new_folder(self, view: _View, name: str, keys: ClassKeys) -> ClassFolder:
        return ClassFolder(view.backend, name, keys, partial(self.folder, name))

    def _keychain(self, view: _View) -> Keychain:
        if view.keychain is None:
            view.keychain = Keychain(self.identity, view.manifest)
        return view.keychain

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
            return self._view

    def _refreshed(self, backend: Backend) -> _View:
        view, item = self._view, self._newest(backend)
        if view and item == view.item and self._pins.stamp(view.manifest) == view.pin_stamp:
            return view
        while True:
            try:
                return self._accept(backend, item)
            except OSError:
                # Others may have moved the vault, or our pin, past that listing.
                previous, item = item, self._newest(backend)
                if item == previous:
                    raise

    def _newest(self, backend: Backend) -> Item:
        try:
            item = manifests.newest(backend)
        except OSError as error:
            reason = error.strerror or explain(error)
            raise VaultError(f"cannot read the store at {backend.location}: {reason}") from error
        if item is None:
            raise self._no_vault()
        return item

    def _accept(self, backend: Backend, item: Item) -> _View:
        view, pins = self._view, self._pins
        if view and item == view.item:
            manifest = view.manifest
        else:
            pin = pins.read()
            expected = self.settings.trust or (pin.fingerprint if pin else None)
            manifest = manifests.load(backend, int(item.name), expected)
        self._require_trusted(manifest)
        stamp, pin = pins.stamp(manifest), pins.read()
        known = pin or (view and Pin.of(view.manifest))
        if known and (objection := known.objection(manifest)):
            raise IntegrityError(f"{backend.location} {objection}")
        self._require_what_was_sent(manifest)
        self._remember(manifest)
        if known and known.number < manifest.number:
            _tell_of_recoveries(backend.location, manifest.history(after=known.number))
        if (removal := pins.missed_removal(manifest)) and not (pin and pin.is_own):
            backend = _outdated(backend, manifest, removal)
        if view and view.manifest.digest == manifest.digest and view.backend is backend:
            view.item, view.pin_stamp = item, stamp
            return view
        return _View(manifest, backend, item, stamp)

    def _require_what_was_sent(self, manifest: Manifest) -> None:
        number, location = self.settings.min_manifest, self._backend.location
        vault_id, _, digest = (self.settings.seen or "").partition(":")
        if vault_id not in ("", manifest.vault_id.hex()):
            raise IntegrityError(
                f"{location} holds another vault than the sender's; check the path"
            )
        if manifest.number < number:
            raise IntegrityError(
                f"{location} was rolled back, or lags: its newest manifest is "
                f"{manifest.number}, but the sender had seen {number}"
            )
        if digest and not manifest.descends_from(number, bytes.fromhex(digest)):
            raise IntegrityError(
                f"{location} has forked: it does not follow from the sender's manifest {number}"
            )

    def _require_trusted(self, manifest: Manifest) -> None:
        if self.settings.trust not in (None, manifest.fingerprint):
            raise IntegrityError(
                f"{self.backend.location} is signed by authority {manifest.fingerprint}, not by "
                f"the trusted {self.settings.trust}; check the location and the fingerprint"
            )

    def _remember(self, manifest: Manifest) -> None:
        # With a fingerprint to go by, a machine that has no writable home can still work.
        self._pins.advance(manifest, must=not self.settings.trust)

    def _no_vault(self) -> OSError:
        location = self.backend.location
        if pin := self._pins.read():
            return IntegrityError(
                f"{location} has no manifest, but this machine has seen manifest {pin.number} "
                "there; check that the store is mounted, or restore it from a backup"
            )
        return VaultError(
            f"there is no vault at {location}; check the location, or make one with `hackey init`"
        )


def _outdated(store: Backend, manifest: Manifest, removal: Pin) -> Backend:
    message = (
        f"{store.location} is an old copy of its vault: it lacks the removal in manifest "
        f"{removal.number}, so it can only be read. To put it back in service, an admin runs "
        "`hackey recover`; `hackey trust --reset` makes it a vault of its own, without the removal"
    )
    _warn_once(manifest.digest, message)
    return read_only(store, lambda: OutdatedCopy(message))


@cache
def _warn_once(_about: bytes, message: str) -> None:
    _log.warning("%s", message)


def _tell_of_recoveries(location: str, unseen: list[Entry]) -> None:
    for entry in unseen:
        for event in entry.events:
            if event.action in ("recover", "restore"):
                lost = ", and changes were lost. If someone was removed lately, see `hackey tree`"
                outcome = lost if event.action == "recover" else "; see `hackey log`"
                _log.warning("%s was recovered as manifest %d%s", location, entry.number, outcome)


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
