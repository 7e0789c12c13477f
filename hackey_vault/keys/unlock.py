"""A reader's side: from an identity, through the filters, to the keys of a class."""

from functools import cached_property

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ..errors import AccessDenied, IntegrityError
from ..identity.keys import Identity, Secret
from ..kdf import Label, derive, unwrap
from .issue import class_key, epoch_secret
from .manifest import Manifest
from .published import RootSource, open_any
from .record import ClassRecord
from .standing import no_access


class ClassKeys(Secret):
    """The keys of one class: its current epoch's, and through that every earlier one's."""

    def __init__(
        self, context: bytes, record: ClassRecord, secret: bytes, authority: Identity | None = None
    ) -> None:
        self.context = context
        self.record = record
        self.epoch = record.epoch
        self.epoch_salt = record.epoch_salt
        self.secret = secret
        name_secret = unwrap(derive(secret, Label.NAME_WRAP), record.wrapped_name_secret)
        self.name_key = derive(name_secret, Label.NAME_KEY, size=64)
        self._authority = authority
        self._secrets = {self.epoch: secret}
        self._ciphers: dict[int, AESGCM] = {}

    def cipher(self, epoch: int) -> AESGCM | None:
        """The AES-GCM key that wraps file keys in an epoch, or None if there is no such epoch."""
        if not 1 <= epoch <= self.epoch:
            return None
        if epoch not in self._ciphers:
            known = next(later for later in range(epoch, self.epoch + 1) if later in self._secrets)
            for earlier in range(known - 1, epoch - 1, -1):
                key = derive(self._secrets[earlier + 1], Label.EPOCH_WRAP)
                self._secrets[earlier] = unwrap(key, self.record.past_epoch(earlier)[1])
            self._ciphers[epoch] = AESGCM(derive(self._secrets[epoch], Label.FILE_WRAP))
        return self._ciphers[epoch]

    def rederived_cipher(self, epoch: int, salt: bytes) -> AESGCM | None:
        """For the authority alone: the same key, even if the epoch's manifest was lost."""
        if self._authority is None:
            return None
        secret = epoch_secret(class_key(self._authority, self.context, salt), self.context, epoch)
        return AESGCM(derive(secret, Label.FILE_WRAP))


class Keychain(Secret):
    """What one identity can derive from one manifest."""

    def __init__(self, identity: Identity, manifest: Manifest) -> None:
        self._identity = identity
        self._manifest = manifest
        self.is_authority = identity.verifying_key == manifest.authority_key

    @cached_property
    def person(self) -> str | None:
        own_key = self._identity.public_key
        people = self._manifest.hierarchy.people
        return next((person for person, key in people.items() if key == own_key), None)

    @cached_property
    def own_classes(self) -> list[str]:
        person, members = self.person, self._manifest.hierarchy.members
        return [name for name in members if person in members[name]]

    @cached_property
    def openable(self) -> set[str]:
        """What the order allows. For display only: `unlock` asks nothing but the filters."""
        hierarchy = self._manifest.hierarchy
        if self.is_authority:
            return set(hierarchy.under)
        return hierarchy.at_or_below(*self.own_classes)

    @cached_property
    def _class_secrets(self) -> list[X25519PrivateKey]:
        secrets = []
        for name in self.own_classes:
            record = self._manifest.record(name)
            reader = _reader(Label.PERSON_ROOT, self._identity.exchange_key, record)
            context = self._manifest.vault_id + record.id
            if secret := open_any(record.member_carriers, reader, context):
                secrets.append(X25519PrivateKey.from_private_bytes(secret))
        return secrets

    def unlock(self, class_name: str) -> ClassKeys:
        record = self._manifest.record(class_name)
        context = self._manifest.vault_id + record.id
        if self.is_authority:
            readers = iter([RootSource(Label.EXTRA_ROOT, self._identity.authority_secret)])
        else:
            readers = (_reader(Label.CLASS_ROOT, own, record) for own in self._class_secrets)
        for reader in readers:
            if key := open_any(record.key_filters, reader, context):
                authority = self._identity if self.is_authority else None
                return ClassKeys(
                    context, record, epoch_secret(key, context, record.epoch), authority
                )
        raise AccessDenied(no_access(self._manifest, self._identity.public_key, class_name))


def _reader(label: Label, secret: X25519PrivateKey, record: ClassRecord) -> RootSource:
    try:
        return RootSource(label, secret.exchange(X25519PublicKey.from_public_bytes(record.public)))
    except ValueError:
        raise IntegrityError("the manifest is signed but gives a class a weak public key") from None
