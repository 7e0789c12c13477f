"""The folders that an identity, or a loan of keys, opens under one manifest."""

import errno
from contextlib import suppress
from functools import partial
from typing import Protocol

from ..errors import AccessDenied, IdentityError
from ..folders.blame import failure
from ..folders.folder import ClassFolder
from ..identity.keys import Identity
from ..keys import loans
from ..keys.manifest import Manifest
from ..keys.unlock import ClassKeys, Keychain
from ..stores.backend import Backend
from ..trust.judge import Verdict
from ..trust.ledger import Ledger
from .read_only import is_read_only, read_only
from .settings import Settings
from .wording import no_access, no_such_class, read_only_member


class OpenVault(Protocol):
    """What the folders need of the vault that they belong to."""

    settings: Settings

    @property
    def identity(self) -> Identity: ...

    def folder(self, name: str, max_age: float, class_id: bytes | None) -> ClassFolder: ...


class ClassFolders:
    """Each is unlocked when it is first asked for. A newer manifest gets a new set."""

    def __init__(
        self, vault: OpenVault, manifest: Manifest, backend: Backend, verdict: Verdict
    ) -> None:
        self._vault, self._manifest, self._backend = vault, manifest, backend
        self._floors = verdict.floors
        self._keychain: Keychain | None = None
        self._opened: dict[str, ClassFolder] = {}

    def keychain(self) -> Keychain:
        if self._keychain is None:
            self._keychain = Keychain(self._vault.identity, self._manifest)
        return self._keychain

    def names(self) -> list[str]:
        """The classes that the identity opens or, where there is none, that were lent."""
        manifest, lent = self._manifest, set()
        if loans.any_borrowed():
            classes = manifest.hierarchy.under
            lent = {name for name in classes if loans.borrowed_keys(manifest, name)}
        try:
            names = sorted(lent | self.keychain().openable)
        except IdentityError:
            if not lent:
                raise
            names = sorted(lent)
        if at := self._vault.settings.at:
            from .views import shown_at

            return shown_at(manifest, names, at)
        return names

    def get(self, name: str, class_id: bytes | None = None) -> ClassFolder:
        """With `class_id`, `name` is only what that class was last called."""
        folder = self._opened.get(name)
        if folder and class_id in (None, folder.keys.record.id):
            return folder
        return self.get(self._name_of(class_id, name)) if class_id else self._open(name)

    def _name_of(self, class_id: bytes, last_name: str) -> str:
        classes = self._manifest.hierarchy.under
        likely = {last_name, *self._opened}
        for name in sorted(classes, key=lambda name: name not in likely):
            if self._manifest.record(name).id == class_id:
                return name
        raise failure(errno.ENOENT, last_name, "The class has been removed")

    def _open(self, name: str) -> ClassFolder:
        manifest = self._manifest
        if name not in manifest.hierarchy.under:
            known = self._vault.settings.at and Ledger.of(manifest).former_names.get(name)
            if known and not known.is_removed:  # it may have had that name at the time
                return self.get(known.name)
            raise failure(errno.ENOENT, name, no_such_class(manifest, name))
        if loans.any_borrowed():
            if keys := loans.borrowed_keys(manifest, name):
                with suppress(IdentityError, AccessDenied):
                    if keys.record.signed:  # which only an identity can write
                        return self._new_folder(name, self._unlock(name))
                return self._new_folder(name, keys)  # not kept: the loan may end
            try:
                self.keychain()
            except IdentityError:
                raise AccessDenied(
                    f"this process has no identity, and the present key of class {name!r} "
                    "was not lent to it; lend the class, and again after each rotation"
                ) from None
        folder = self._opened[name] = self._new_folder(name, self._unlock(name))
        return folder

    def _unlock(self, name: str) -> ClassKeys:
        keychain = self.keychain()
        try:
            return keychain.unlock(name)
        except AccessDenied:
            key = self._vault.identity.public_key
            raise AccessDenied(no_access(self._manifest, key, name)) from None

    def _new_folder(self, name: str, keys: ClassKeys) -> ClassFolder:
        backend = self._backend
        if floors := [each.needed for each in self._floors if each.name == name]:
            keys = keys.with_floor(max(floors))  # a floor that this machine remembers binds reads
        if keys.record.signed and not keys.signer:  # to spare them files that nobody would accept
            key = self._vault.identity.public_key if self._keychain else None
            backend = read_only(backend, partial(_refusal, self._manifest, key, name))
        reopen = partial(self._vault.folder, name, class_id=keys.record.id)
        folder = ClassFolder(backend, name, keys, reopen)
        folder.is_in_copy = is_read_only(self._backend)
        if at := self._vault.settings.at:
            from .moments import parse_moment
            from .views import view_of

            return view_of(folder, parse_moment(at), reopen)
        return folder


def _refusal(manifest: Manifest, key: str | None, class_name: str) -> AccessDenied:
    error = AccessDenied(read_only_member(manifest, key, class_name))
    error.errno = errno.EROFS
    return error
