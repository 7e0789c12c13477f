"""People who pool every secret they can derive, from every manifest, ignoring the roster."""

from cryptography.cobblestone import Cobblestone256Decryptor
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from hackey_vault.format.body import CONTEXT
from hackey_vault.format.header import HEADER_SIZE, SLOT_OFFSETS
from hackey_vault.identity.keys import exchange_key
from hackey_vault.kdf import Label, derive, unwrap
from hackey_vault.keys.issue import epoch_secret
from hackey_vault.keys.published import RootSource


class Published:
    """Every distinct filter and public point in a run of manifests."""

    def __init__(self, manifests):
        self.filters, self.points = {}, set()
        for manifest in manifests:
            people = manifest.hierarchy.people.values()
            self.points |= {exchange_key(key).public_bytes_raw() for key in people}
            for name in manifest.hierarchy.under:
                record = manifest.record(name)
                self.points.add(record.public)
                context = manifest.vault_id + record.id
                for published in (*record.key_filters, *record.member_carriers):
                    self.filters[published.salt] = published, record, context
        self._opened = {}

    def opened_by(self, private):
        """What one X25519 secret gets from any filter: as a reader, or as the class itself."""
        if private not in self._opened:
            key = X25519PrivateKey.from_private_bytes(private)
            own = key.public_key().public_bytes_raw()
            shared = {p: key.exchange(X25519PublicKey.from_public_bytes(p)) for p in self.points}
            self._opened[private] = [
                (secret, record, context)
                for published, record, context in self.filters.values()
                for point in (self.points if record.public == own else [record.public])
                for label in (Label.PERSON_ROOT, Label.CLASS_ROOT)
                if (secret := published.open(RootSource(label, shared[point]), context))
            ]
        return self._opened[private]


class Coalition:
    def __init__(self, published, identities):
        self.epoch_secrets = {}
        """By vault and class id: every epoch secret that they can reach."""
        known = {identity.exchange_key.private_bytes_raw() for identity in identities}
        pending = list(known)
        while pending:
            for secret, record, context in published.opened_by(pending.pop()):
                if len(secret) == 65:
                    self._unwind(secret, record, context)
                elif secret not in known:
                    known.add(secret)
                    pending.append(secret)

    def _unwind(self, key, record, context):
        secret = epoch_secret(key, context, record.epoch)
        secrets = self.epoch_secrets.setdefault(context, set())
        secrets.add(secret)
        for epoch in range(record.epoch - 1, 0, -1):
            secret = unwrap(derive(secret, Label.EPOCH_WRAP), record.past_epoch(epoch)[1])
            secrets.add(secret)

    def file_keys(self, stored_files):
        """The file keys that any of their secrets unwraps from any of these headers."""
        keys = set()
        for context, secrets in self.epoch_secrets.items():
            for cipher in [AESGCM(derive(secret, Label.FILE_WRAP)) for secret in secrets]:
                for stored in stored_files:
                    for index, start in enumerate(SLOT_OFFSETS):
                        nonce, sealed = stored[start : start + 12], stored[start + 12 : start + 103]
                        try:
                            associated = stored[:24] + context + bytes([index])
                            keys.add(cipher.decrypt(nonce, sealed, associated)[:32])
                        except InvalidTag:
                            continue
        return keys


def opens(file_keys, stored):
    for key in file_keys:
        decryptor = Cobblestone256Decryptor(key, CONTEXT)
        try:
            decryptor.update(stored[HEADER_SIZE:])
            decryptor.finalize()
        except InvalidTag:
            continue
        return True
    return False
