"""People who pool every secret they can derive, from every manifest, ignoring the roster."""

from contextlib import suppress
from functools import cache, lru_cache
from itertools import product

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from hackey_vault.format.body import Chunks
from hackey_vault.format.header import HEADER_SIZE, SLOT_OFFSETS
from hackey_vault.identity.keys import exchange_key
from hackey_vault.kdf import Label, derive, unwrap
from hackey_vault.keys.published import ClassSecret, PublishedFilter, RootSource
from hackey_vault.keys.unlock import epoch_secret


@lru_cache(maxsize=2000)
def _exchanges_of(private):
    """A secret's own point, and a function that exchanges it with another, once for each."""
    key = X25519PrivateKey.from_private_bytes(private)
    shared = cache(lambda point: key.exchange(X25519PublicKey.from_public_bytes(point)))
    return key.public_key().public_bytes_raw(), shared


@lru_cache(maxsize=2000)
def _halves_of_a_class_secret(secret, is_post_quantum):
    own = ClassSecret(secret, is_post_quantum)
    return own.exchange_key.private_bytes_raw(), own.symmetric


class Published:
    """Every distinct filter and public point in a run of manifests."""

    def __init__(self, manifests=()):
        self.filters, self.points, self.charters = {}, set(), {}
        self.encapsulations, self.is_post_quantum = {}, False
        self._opened, self._decapsulated, self._masters = {}, {}, {}
        for manifest in manifests:
            self.add(manifest)

    def add(self, manifest):
        people = manifest.hierarchy.people.values()
        self.points |= {exchange_key(key).public_bytes_raw() for key in people}
        if manifest.is_post_quantum:
            self.encapsulations[manifest.digest], self.is_post_quantum = (
                manifest.encapsulations,
                True,
            )
        if manifest.charter.number:
            self.charters[manifest.charter.digest] = manifest.charter
        for name in manifest.hierarchy.under:
            record = manifest.record(name)
            self.points.add(record.public)
            context = manifest.vault_id + record.id
            for published in (*record.key_filters, *record.member_carriers):
                self.filters[published.salt] = published, record, context

    def _tried(self, secret, attempt):
        """What `attempt` gets from any filter. It is made only on those that are new to it."""
        count, opened = self._opened.get(secret, (0, []))
        for published, record, context in list(self.filters.values())[count:]:
            opened += [(found, record, context) for found in attempt(published, record, context)]
        self._opened[secret] = len(self.filters), opened
        return opened

    def secrets_of(self, identity):
        """What an identity can add to an X25519 exchange, from any manifest."""
        count, secrets = self._decapsulated.get(identity.seed, (0, {b""}))
        new = list(self.encapsulations.values())[count:]
        secrets = secrets.union(each.secret_of(identity) for each in new)
        self._decapsulated[identity.seed] = len(self.encapsulations), secrets
        return secrets

    def opened_by(self, private, more=b""):
        """What one X25519 secret gets from any filter: as a reader, or as the class itself."""
        own, shared = _exchanges_of(private)
        return self._tried(
            private + more,
            lambda published, record, context: [
                secret
                for point in (self.points if record.public == own else [record.public])
                for label in (Label.PERSON_ROOT, Label.CLASS_ROOT)
                if (secret := published.open(RootSource(label, shared(point) + more), context))
            ],
        )

    def opened_with_master(self, master):
        root = RootSource(Label.EXTRA_ROOT, master)
        return self._tried(master, lambda each, _, at: filter(None, [each.open(root, at)]))

    def masters_of(self, identity):
        """As an authority or as an admin, of any charter, and then each that those unwrap."""
        known = identity.seed, len(self.charters), len(self.secrets_of(identity))
        if known not in self._masters:
            self._masters[known] = self._find_masters_of(identity)
        return self._masters[known]

    def _find_masters_of(self, identity):
        masters = {identity.authority_secret}
        for charter in self.charters.values():
            context = charter.vault + charter.master_id
            roots = [
                RootSource.shared(Label.PERSON_ROOT, identity.exchange_key, charter.public, more)
                for more in self.secrets_of(identity)
            ]
            carriers = PublishedFilter.decode_all(charter.carriers)
            found = [each.open(root, context) for each in carriers for root in roots]
            if charter.authority == identity.public_key:
                found.append(derive(identity.authority_secret, Label.MASTER, context))
            for master in filter(None, found):
                masters.add(master)
                for end in range(len(charter.past_masters), 0, -56):
                    wrapped = charter.past_masters[end - 48 : end]
                    masters.add(master := unwrap(derive(master, Label.MASTER_WRAP), wrapped))
        return masters


class Coalition:
    def __init__(self, published, identities):
        self.epoch_secrets = {}
        """By vault and class id: every epoch secret that they can reach."""
        self.class_keys = {}
        """Likewise each K, with its record."""
        self.masters = {master for each in identities for master in published.masters_of(each)}
        known = set()
        pending = [
            *(
                published.opened_by(identity.exchange_key.private_bytes_raw(), more)
                for identity in identities
                for more in published.secrets_of(identity)
            ),
            *map(published.opened_with_master, self.masters),
        ]
        while pending:
            for secret, record, context in pending.pop():
                if len(secret) == 65:
                    self._unwind(secret, record, context)
                elif secret not in known:
                    known.add(secret)
                    halves = _halves_of_a_class_secret(secret, published.is_post_quantum)
                    pending.append(published.opened_by(*halves))

    def _unwind(self, key, record, context):
        if key in self.class_keys.setdefault(context, {}):
            return
        self.class_keys[context][key] = record
        secret = epoch_secret(key, context, record.epoch)
        secrets = self.epoch_secrets.setdefault(context, set())
        for epoch in range(record.epoch - 1, -1, -1):
            if secret in secrets:
                return
            secrets.add(secret)
            if not epoch:
                return
            secret = unwrap(derive(secret, Label.EPOCH_WRAP), record.past_epoch(epoch)[1])

    def file_keys(self, stored_files):
        """The file keys that any of their secrets unwraps from any of these headers."""
        keys = set()
        for context, secrets in self.epoch_secrets.items():
            for secret, stored in product(secrets, stored_files):
                keys.update(_unwrapped(secret, context, stored[:HEADER_SIZE]))
        return keys


@lru_cache(maxsize=100_000)
def _unwrapped(secret, context, header):
    """The file keys that one secret gets from one header. A run asks again after every step."""
    cipher, keys = AESGCM(derive(secret, Label.FILE_WRAP)), []
    with suppress(InvalidTag):  # the key box of a header that has a stamp
        keys.append(cipher.decrypt(header[24:36], header[36:84], header[:24] + context))
    for index, start in enumerate(SLOT_OFFSETS):
        nonce, sealed = header[start : start + 12], header[start + 12 : start + 103]
        with suppress(InvalidTag):
            keys.append(cipher.decrypt(nonce, sealed, header[:24] + context + bytes([index]))[:32])
    return tuple(keys)


def opens(file_keys, stored):
    """Whether one of them is the file's key, which opens its patches as well as its body."""
    return any(Chunks(key, stored).is_committed for key in file_keys)
