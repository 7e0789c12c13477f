"""An admin's side: the secrets, filters and carriers that a rotation calls for.

Each secret is derived from the master and a fresh public salt. So an admin keeps no state, and a
file's header is enough to find the key of an epoch whose manifest was lost.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import takewhile
from typing import NamedTuple

from .. import limits
from ..errors import AccessDenied, UsageError
from ..filters.secure import ELEMENT_SIZE
from ..identity.keys import Identity, Secret
from ..kdf import Label, derive, random_bytes, wrap
from .charter import Charter
from .hierarchy import Hierarchy
from .lines import Line
from .manifest import Manifest
from .masters import enact, new_master
from .published import (
    READERS_PER_FILTER,
    SALT_SIZE,
    ClassSecret,
    PublishedFilter,
    RootSource,
    carriers,
)
from .record import PAST_EPOCH, ClassRecord
from .rotation import Rotation
from .unlock import Keychain, class_key, epoch_secret
from .writers import next_writers


class Orphan(NamedTuple):
    """A class of which only the files are left."""

    id: bytes
    name_secret: bytes

    def __repr__(self) -> str:
        return "<Orphan>"


def issue(
    signer: Identity,
    old: Manifest,
    hierarchy: Hierarchy,
    rotation: Rotation,
    line: Line,
    adopted: Mapping[str, Orphan],
    agreed: int | None = None,
    charter: Charter | None = None,
    heeded_after: float = 0.0,
) -> Manifest:
    """Make and sign the manifest that follows `old`.

    With a drafted `charter`, it becomes that charter's first manifest. `heeded_after` is the number
    of seconds until every writer will have seen it.
    """
    keychain = Keychain(signer, old)
    if keychain.master is None:
        raise AccessDenied("no carrier of the charter yields its master to this identity")
    master_id, master = old.charter.master_id, keychain.master.secret
    if charter:
        master_id, master = new_master(signer, old.vault_id)
    encapsulations = old.encapsulations
    if encapsulations:
        keys = [key for _, key in _rooted(hierarchy, hierarchy.people, old)]
        keys += (charter or old.charter).keys.values()
        encapsulations = encapsulations.next(keys, rotation.kem_keys, master, bool(charter))

    @cache
    def encapsulated(key: str) -> bytes:
        return encapsulations.secret_for(key, master) if encapsulations else b""

    if charter:
        charter = enact(signer, charter, old, keychain.master, master_id, encapsulated)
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
    issuer = _Issuer(master, master_id, keychain, old, hierarchy, line, encapsulated)
    records = issuer.records(rotation, adopted)
    for name in rotation.writers.keys() & records.keys():
        record = records[name]
        records[name] = record._replace(
            floor=record.floor or int(record.epoch == 1),  # a new class is fully signed at once
            signed=record.signed or record.epoch,
            writers=next_writers(record, record.epoch, rotation.writers[name], hierarchy),
        )
    for name, floor in rotation.floors.items():
        records[name] = (records.get(name) or old.record(name))._replace(floor=floor)
    now_ns = time.time_ns()
    for name in filter(None, rotation.keep):
        record = records.get(name) or old.record(name)
        heeded_at = now_ns + int(heeded_after * 1e9) * (name in old.hierarchy.under)
        keep = record.keep.with_period(rotation.keep[name], now_ns, heeded_at)
        checkpoint = record.checkpoint if keep.since else None
        records[name] = record._replace(keep=keep, checkpoint=checkpoint)
    for name, checkpoint in rotation.checkpoints.items():
        records[name] = (records.get(name) or old.record(name))._replace(checkpoint=checkpoint)
    features, period = old.features | rotation.features, rotation.keep.get("")
    return old.successor(
        signer,
        charter or old.charter,
        features,
        hierarchy,
        records,
        line,
        agreed,
        keep=period,
        encapsulations=encapsulations,
    )


def _rooted(hierarchy: Hierarchy, people: Iterable[str], vault: Manifest) -> list[tuple[str, str]]:
    """Each of these people, with each of their keys that gets a root in the filters.

    In a post-quantum vault a revoked key gets none. Nobody holds its secret, but a quantum computer
    could find it.
    """
    return list(
        hierarchy.member_keys(
            filter(hierarchy.has_key, people) if vault.is_post_quantum else people
        )
    )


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
    def __init__(
        self,
        master: bytes,
        master_id: bytes,
        keychain: Keychain,
        old: Manifest,
        new: Hierarchy,
        line: Line,
        encapsulated: Callable[[str], bytes],
    ) -> None:
        self._encapsulated = encapsulated
        self._master = master
        self._master_id = master_id
        self._extra_root = RootSource(Label.EXTRA_ROOT, master)
        self._keychain = keychain
        self._old = old
        self._new = new
        self._line = line
        self._secrets: dict[str, ClassSecret] = {}

    def _fresh(self) -> bytes:
        """A new salt or class id.

        It starts with the master's id, so a reader knows which master to use.
        """
        return self._master_id + random_bytes(SALT_SIZE - len(self._master_id))

    def records(self, rotation: Rotation, adopted: Mapping[str, Orphan]) -> dict[str, ClassRecord]:
        records = {}
        # Every P must be settled before any filter is built on it.
        for name in rotation.new_key:
            if name in self._old.hierarchy.under:
                record = self._old.record(name)
            else:
                class_id = adopted[name].id if name in adopted else self._fresh()
                record = ClassRecord(class_id, b"", b"", self._line.number, 0, b"", (), (), b"")
            if name in rotation.new_secret:
                record = record._replace(
                    secret_salt=self._fresh(), renewed=self._line.time, member_carriers=()
                )
            records[name], self._secrets[name] = record, self._derive_secret(record)
        return {name: self._next_epoch(name, records[name], adopted.get(name)) for name in records}

    def _derive_secret(self, record: ClassRecord) -> ClassSecret:
        salted = self._old.vault_id + record.id + record.secret_salt
        carried = derive(self._master, Label.CLASS_SECRET, salted)
        return ClassSecret(carried, self._old.is_post_quantum)

    def _secret(self, name: str) -> ClassSecret:
        if name not in self._secrets:
            self._secrets[name] = self._derive_secret(self._old.record(name))
        return self._secrets[name]

    def _next_epoch(self, name: str, old: ClassRecord, orphan: Orphan | None) -> ClassRecord:
        secret = self._secrets[name]
        public = secret.exchange_key.public_key().public_bytes_raw()
        context = self._old.vault_id + old.id
        salt = self._fresh()
        key = class_key(self._master, context, salt)
        readers = [self._secret(above).reader_of(public) for above in self._new.at_or_above(name)]
        first, rest = readers[:READERS_PER_FILTER], readers[READERS_PER_FILTER:]
        filters = [PublishedFilter.hide(key, [self._extra_root, *first], context, salt)]
        filters += carriers(key, self._extra_root, rest, context)

        current = epoch_secret(key, context, old.epoch + 1 if old.key_filters else 1)
        past_epochs = old.past_epochs
        if old.key_filters:
            previous = self._keychain.unlock(name)
            wrapped = wrap(derive(current, Label.EPOCH_WRAP), previous.secret)
            past_epochs += PAST_EPOCH.pack(self._line.number, wrapped)
            name_secret = previous.name_secret
        elif orphan:
            name_secret = orphan.name_secret
        else:
            name_secret = derive(self._master, Label.NAME_SECRET, context)
        return old._replace(
            public=public,
            wrapped_name_secret=wrap(derive(current, Label.NAME_WRAP), name_secret),
            key_filters=filters,
            member_carriers=self._member_carriers(name, old, secret, context),
            past_epochs=past_epochs,
        )

    def _member_carriers(
        self, name: str, old: ClassRecord, secret: ClassSecret, context: bytes
    ) -> Sequence[PublishedFilter]:
        """The carriers that give a class's secret n to its members.

        If n is unchanged then nobody has left, so the full carriers before the first newcomer are
        reused.
        """
        keys = _rooted(self._new, self._new.members[name], self._old)
        before = self._old.hierarchy
        carried = _rooted(before, before.members[name], self._old) if old.member_carriers else []
        if carried == keys:
            return old.member_carriers
        same = takewhile(lambda pair: pair[0] == pair[1], zip(carried, keys, strict=False))
        kept = len(list(same)) // READERS_PER_FILTER
        readers = [
            RootSource.person(secret.exchange_key, person, key, self._encapsulated(key))
            for person, key in keys[kept * READERS_PER_FILTER :]
        ]
        fresh = carriers(secret.carried, self._extra_root, readers, context)
        return [*old.member_carriers[:kept], *fresh]
