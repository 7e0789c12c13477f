"""A reader's side: from an identity, through the filters, to the keys of a class."""

from collections.abc import Collection, Iterator
from functools import cached_property, lru_cache
from itertools import takewhile

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ..errors import AccessDenied
from ..filters.secure import VALUE_SIZE
from ..identity.keys import Identity, Secret
from ..kdf import Label, derive, unwrap
from .lines import AUTHORITY
from .manifest import Manifest
from .masters import Master, open_master
from .published import READERS_PER_FILTER, ClassSecret, PublishedFilter, RootSource, open_any
from .record import ClassRecord


def class_key(master: bytes, context: bytes, epoch_salt: bytes) -> bytes:
    """K, for the epoch with this salt."""
    return derive(master, Label.CLASS_KEY, context + epoch_salt, VALUE_SIZE)


def epoch_secret(key: bytes, context: bytes, epoch: int) -> bytes:
    return derive(key, Label.EPOCH_SECRET, context + epoch.to_bytes(4))


def name_key(name_secret: bytes) -> bytes:
    return derive(name_secret, Label.NAME_KEY, size=64)


class ClassKeys(Secret):
    """The keys of one class: its current epoch's, and through that every earlier one's."""

    def __init__(
        self,
        context: bytes,
        record: ClassRecord,
        secret: bytes,
        master: Master | None = None,
        identity: Identity | None = None,
        features: Collection[str] = (),
    ) -> None:
        self.context = context
        self.record = record
        self.features = features
        """The features that the manifest lists."""
        self._identity = identity
        self.author = identity.verifying_key if identity else bytes(32)
        """The key that a stamp names as the writer's. It is zeros for keys that are on loan."""
        self.author_name = ""
        """What the vault calls the holder of that key, in a class that keeps versions."""
        self.epoch = record.epoch
        self.epoch_salt = record.epoch_salt
        self.secret = secret
        self.name_secret = unwrap(derive(secret, Label.NAME_WRAP), record.wrapped_name_secret)
        self.name_key = name_key(self.name_secret)
        self._master = master
        self.is_admins = master is not None
        self._secrets = {self.epoch: secret}
        self._ciphers: dict[int, AESGCM] = {}
        self.writers_in = lru_cache(16)(record.writers_in)
        is_writer = (
            identity
            and record.signed
            and identity.verifying_key.hex() in self.writers_in(self.epoch)
        )
        self.signer = identity if is_writer else None
        """Who signs new files. Without one, a signed class can only be read."""

    def with_floor(self, floor: int) -> "ClassKeys":
        record = self.record._replace(floor=floor)
        keys = ClassKeys(
            self.context, record, self.secret, self._master, self._identity, self.features
        )
        keys.author_name = self.author_name
        return keys

    def secret_of(self, epoch: int) -> bytes:
        known = next(later for later in range(epoch, self.epoch + 1) if later in self._secrets)
        for earlier in range(known - 1, epoch - 1, -1):
            key = derive(self._secrets[earlier + 1], Label.EPOCH_WRAP)
            self._secrets[earlier] = unwrap(key, self.record.past_epoch(earlier)[1])
        return self._secrets[epoch]

    def cipher(self, epoch: int) -> AESGCM | None:
        """The AES-GCM key that wraps file keys in an epoch, or None if there is no such epoch."""
        if not 1 <= epoch <= self.epoch:
            return None
        if epoch not in self._ciphers:
            self._ciphers[epoch] = AESGCM(derive(self.secret_of(epoch), Label.FILE_WRAP))
        return self._ciphers[epoch]

    def rederived_ciphers(self, epoch: int, salt: bytes) -> Iterator[AESGCM]:
        """The keys that an admin can derive from a salt, for an epoch whose manifest was lost."""
        for master in self._master.behind(salt, self.record.id) if self._master else ():
            secret = epoch_secret(class_key(master, self.context, salt), self.context, epoch)
            yield AESGCM(derive(secret, Label.FILE_WRAP))


class Keychain(Secret):
    """What one identity can derive from one manifest."""

    def __init__(self, identity: Identity, manifest: Manifest) -> None:
        self._identity = identity
        self._manifest = manifest
        self.is_authority = identity.verifying_key == manifest.authority_key
        self.master = open_master(identity, manifest)

    @cached_property
    def person(self) -> str | None:
        return self._manifest.hierarchy.owner_of(self._identity.public_key)

    @cached_property
    def _name(self) -> str:
        admins = {key: name for name, key in self._manifest.charter.keys.items()}
        return self.person or admins.get(self._identity.public_key) or AUTHORITY * self.is_authority

    @cached_property
    def own_classes(self) -> list[str]:
        person, members = self.person, self._manifest.hierarchy.members
        return [name for name in members if person in members[name]]

    @cached_property
    def openable(self) -> set[str]:
        """The classes that the hierarchy allows.

        It is for display: `unlock` relies on the filters alone.
        """
        hierarchy = self._manifest.hierarchy
        if self.master:
            return set(hierarchy.under)
        return hierarchy.at_or_below(*self.own_classes)

    @cached_property
    def _class_secrets(self) -> list[ClassSecret]:
        secrets, encapsulations = [], self._manifest.encapsulations
        more = encapsulations.secret_of(self._identity) if encapsulations else b""
        for name in self.own_classes:
            record = self._manifest.record(name)
            reader = RootSource.shared(
                Label.PERSON_ROOT, self._identity.exchange_key, record.public, more
            )
            context = self._manifest.vault_id + record.id
            if secret := open_any(self._likeliest_first(name, record), reader, context):
                secrets.append(ClassSecret(secret, self._manifest.is_post_quantum))
        return secrets

    def _likeliest_first(self, name: str, record: ClassRecord) -> list[PublishedFilter]:
        """A class's member carriers, starting with the one that this person's place suggests."""
        hierarchy, carriers = self._manifest.hierarchy, record.member_carriers
        earlier = takewhile(lambda person: person != self.person, hierarchy.members[name])
        devices = hierarchy.devices
        at = sum(len(devices[p]) if p in devices else 1 for p in earlier) // READERS_PER_FILTER
        return [*carriers[at::-1], *carriers[at + 1 :]]  # revoked keys can make it an earlier one

    def unlock(self, class_name: str) -> ClassKeys:
        record = self._manifest.record(class_name)
        context = self._manifest.vault_id + record.id
        if self.master:
            readers = iter([RootSource(Label.EXTRA_ROOT, self.master.secret)])
        else:
            own = self._class_secrets
            readers = (each.reader_of(record.public) for each in own)
        for reader in readers:
            if key := open_any(record.key_filters, reader, context):
                secret = epoch_secret(key, context, record.epoch)
                features = self._manifest.features
                keys = ClassKeys(context, record, secret, self.master, self._identity, features)
                keys.author_name = self._name if record.keep.since else ""
                return keys
        raise AccessDenied(f"no filter of class {class_name!r} yields its key to this identity")
