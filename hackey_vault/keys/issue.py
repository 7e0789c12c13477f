"""The authority's side: the secrets, filters and carriers that a rotation calls for.

Each secret is derived from the authority's identity and a fresh public salt. So the authority
keeps no state, and a file's header is enough for it to find the key of an epoch whose manifest
was lost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from .. import limits
from ..errors import UsageError
from ..filters.secure import ELEMENT_SIZE, VALUE_SIZE
from ..identity.keys import Identity, Secret, exchange_key
from ..kdf import Label, derive, random_bytes, wrap
from .hierarchy import Hierarchy
from .history import Entry
from .manifest import Manifest
from .published import READERS_PER_FILTER, SALT_SIZE, PublishedFilter, RootSource
from .record import PAST_EPOCH, ClassRecord
from .rotation import Rotation


def class_key(authority: Identity, context: bytes, epoch_salt: bytes) -> bytes:
    """K, for the epoch with this salt."""
    return derive(authority.authority_secret, Label.CLASS_KEY, context + epoch_salt, VALUE_SIZE)


def epoch_secret(key: bytes, context: bytes, epoch: int) -> bytes:
    return derive(key, Label.EPOCH_SECRET, context + epoch.to_bytes(4))


def issue(
    authority: Identity,
    old: Manifest,
    hierarchy: Hierarchy,
    rotation: Rotation,
    entry: Entry,
    adopted: Mapping[str, bytes],
    agreed: int | None = None,
) -> Manifest:
    """Sign the manifest that follows `old`. A new class in `adopted` takes the id given there."""
    members = dict(hierarchy.members)
    for name in members.keys() & old.hierarchy.members.keys():
        if members[name] is not (before := old.hierarchy.members[name]):
            # Those who stay keep their places, and with them their carriers.
            now = set(members[name])
            members[name] = {
                **{p: None for p in before if p in now},
                **dict.fromkeys(members[name]),
            }
    hierarchy = replace(hierarchy, members=members)
    _check_size(hierarchy, rotation)
    records = _Issuer(authority, old, hierarchy, entry).records(rotation, adopted)
    return old.successor(authority, hierarchy, records, entry, agreed)


def _check_size(hierarchy: Hierarchy, rotation: Rotation) -> None:
    """Refuse a hierarchy whose filters cannot fit, before spending minutes on them."""
    room = limits.MANIFEST_SIZE // ELEMENT_SIZE
    if len(rotation.new_key) * len(hierarchy.under) <= room:
        return
    for name in rotation.new_key:
        room -= len(hierarchy.at_or_above(name))
        if room < 0:
            raise UsageError(
                f"the filters would pass the manifest's limit of {limits.MANIFEST_SIZE >> 20} MiB; "
                "use fewer levels, or split the vault"
            )


class _Issuer(Secret):
    def __init__(self, authority: Identity, old: Manifest, new: Hierarchy, entry: Entry) -> None:
        self._authority = authority
        self._extra_root = RootSource(Label.EXTRA_ROOT, authority.authority_secret)
        self._old = old
        self._new = new
        self._entry = entry
        self._publics: dict[str, X25519PublicKey] = {}

    def records(self, rotation: Rotation, adopted: Mapping[str, bytes]) -> dict[str, ClassRecord]:
        records, secrets = {}, {}
        # Every P must be settled before any filter is built on it.
        for name in rotation.new_key:
            if name in self._old.hierarchy.under:
                record = self._old.record(name)
            else:
                class_id = adopted.get(name) or random_bytes(16)
                record = ClassRecord(class_id, b"", b"", self._entry.number, 0, b"", (), (), b"")
            if name in rotation.new_secret:
                record = record._replace(
                    secret_salt=random_bytes(SALT_SIZE),
                    renewed=self._entry.time,
                    member_carriers=(),
                )
            salted = self._old.vault_id + record.id + record.secret_salt
            secret = derive(self._authority.authority_secret, Label.CLASS_SECRET, salted)
            records[name], secrets[name] = record, X25519PrivateKey.from_private_bytes(secret)
            self._publics[name] = secrets[name].public_key()
        return {name: self._next_epoch(name, records[name], secrets[name]) for name in records}

    def _next_epoch(self, name: str, old: ClassRecord, secret: X25519PrivateKey) -> ClassRecord:
        context = self._old.vault_id + old.id
        salt = random_bytes(SALT_SIZE)
        key = class_key(self._authority, context, salt)
        readers = [
            RootSource(Label.CLASS_ROOT, secret.exchange(self._public(above)))
            for above in self._new.at_or_above(name)
        ]
        first, rest = readers[:READERS_PER_FILTER], readers[READERS_PER_FILTER:]
        filters = [PublishedFilter.hide(key, [self._extra_root, *first], context, salt)]
        filters += self._carriers(key, rest, context)

        current = epoch_secret(key, context, old.epoch + 1 if old.key_filters else 1)
        past_epochs = old.past_epochs
        if old.key_filters:
            old_key = class_key(self._authority, context, old.epoch_salt)
            previous = epoch_secret(old_key, context, old.epoch)
            wrapped = wrap(derive(current, Label.EPOCH_WRAP), previous)
            past_epochs += PAST_EPOCH.pack(self._entry.number, wrapped)
        name_secret = derive(self._authority.authority_secret, Label.NAME_SECRET, context)
        return old._replace(
            public=self._publics[name].public_bytes_raw(),
            wrapped_name_secret=wrap(derive(current, Label.NAME_WRAP), name_secret),
            key_filters=filters,
            member_carriers=self._member_carriers(name, old, secret, context),
            past_epochs=past_epochs,
        )

    def _member_carriers(
        self, name: str, old: ClassRecord, secret: X25519PrivateKey, context: bytes
    ) -> Sequence[PublishedFilter]:
        """While n stays, nobody has left, so only the last carrier can have changed."""
        members = self._new.members[name]
        carried = len(self._old.hierarchy.members[name]) if old.member_carriers else 0
        if carried == len(members):
            return old.member_carriers
        kept = carried // READERS_PER_FILTER
        readers = []
        for person in list(members)[kept * READERS_PER_FILTER :]:
            public = exchange_key(self._new.people[person])
            try:
                readers.append(RootSource(Label.PERSON_ROOT, secret.exchange(public)))
            except ValueError:
                raise UsageError(
                    f"the public key of {person} is a weak point that anyone could use; "
                    "ask for one made by `hackey keygen`"
                ) from None
        fresh = self._carriers(secret.private_bytes_raw(), readers, context)
        return [*old.member_carriers[:kept], *fresh]

    def _carriers(
        self, secret: bytes, readers: Sequence[RootSource], context: bytes
    ) -> list[PublishedFilter]:
        return [
            PublishedFilter.carry(
                secret, [self._extra_root, *readers[at : at + READERS_PER_FILTER]], context
            )
            for at in range(0, len(readers), READERS_PER_FILTER)
        ]

    def _public(self, name: str) -> X25519PublicKey:
        if name not in self._publics:
            self._publics[name] = X25519PublicKey.from_public_bytes(self._old.record(name).public)
        return self._publics[name]
