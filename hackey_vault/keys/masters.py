"""The master: the secret from which admins derive each class's secret, key and extra root.

Before the first charter it is the authority's own secret, which is the same in all of its vaults
and so is never handed out. Each charter has a new master, which its admins get through carriers.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from ..errors import IntegrityError
from ..identity.keys import Identity, Secret
from ..kdf import Label, derive, random_bytes, unwrap, wrap
from .charter import Charter
from .manifest import Manifest
from .published import PublishedFilter, RootSource, carriers, open_any

_ID_SIZE = 8
_PAST = struct.Struct(">8s48s")


class Master(Secret):
    def __init__(self, identity: Identity, manifest: Manifest, secret: bytes | None = None) -> None:
        """`secret` is what an admin got from the carriers. The authority derives it."""
        self._authority = None if secret else identity
        self._vault_id, self._charter = manifest.vault_id, manifest.charter
        self.id = manifest.charter.master_id
        self.secret = secret or _derived(identity, self._vault_id, self.id)

    @cached_property
    def _chain(self) -> dict[bytes, bytes]:
        """Every master by its id, newest first."""
        chain, later = {self.id: self.secret}, self.secret
        for master_id, wrapped in reversed(list(_PAST.iter_unpack(self._charter.past_masters))):
            later = chain[master_id] = unwrap(derive(later, Label.MASTER_WRAP), wrapped)
        return chain

    def behind(self, salt: bytes, class_id: bytes) -> Iterator[bytes]:
        """The masters that may have made a class's secret with this salt."""
        named, born, ids = salt[:_ID_SIZE], class_id[:_ID_SIZE], list(self._chain)
        if named in ids:
            # Or a removed admin could forge files in a class that came after them.
            if born not in ids or ids.index(named) <= ids.index(born):
                yield self._chain[named]
        elif self._authority:
            yield self._authority.authority_secret
            yield _derived(self._authority, self._vault_id, named)  # of a charter that was lost


def open_master(identity: Identity, manifest: Manifest) -> Master | None:
    """The master of a manifest, or None unless this identity is the authority or an admin."""
    charter = manifest.charter
    if identity.verifying_key == manifest.authority_key:
        return Master(identity, manifest)
    if identity.public_key not in charter.keys.values():
        return None
    try:
        filters = PublishedFilter.decode_all(charter.carriers)
    except (ValueError, struct.error):
        raise IntegrityError("the charter is signed but malformed") from None
    more = manifest.encapsulations.secret_of(identity) if manifest.encapsulations else b""
    reader = RootSource.shared(Label.PERSON_ROOT, identity.exchange_key, charter.public, more)
    secret = open_any(filters, reader, manifest.vault_id + charter.master_id)
    return Master(identity, manifest, secret) if secret else None


def new_master(authority: Identity, vault_id: bytes) -> tuple[bytes, bytes]:
    """Return a new master's id, and that master."""
    master_id = random_bytes(_ID_SIZE)
    return master_id, _derived(authority, vault_id, master_id)


def enact(
    authority: Identity,
    charter: Charter,
    old: Manifest,
    previous: Master,
    master_id: bytes,
    encapsulated: Callable[[str], bytes],
) -> Charter:
    """Give a drafted charter the master of this id, and sign it."""
    master, past = _derived(authority, old.vault_id, master_id), old.charter.past_masters
    if previous.id:
        past += _PAST.pack(previous.id, wrap(derive(master, Label.MASTER_WRAP), previous.secret))
    once = X25519PrivateKey.from_private_bytes(random_bytes(32))
    readers = [
        RootSource.person(once, name, key, encapsulated(key)) for name, key in charter.keys.items()
    ]
    extra_root = RootSource(Label.EXTRA_ROOT, authority.authority_secret)
    filters = carriers(master, extra_root, readers, old.vault_id + master_id)
    return replace(
        charter,
        vault=old.vault_id,
        began=old.digest,
        master_id=master_id,
        public=once.public_key().public_bytes_raw(),
        carriers=b"".join(each.encode() for each in filters),
        past_masters=past,
    ).signed_by(authority)


def _derived(authority: Identity, vault_id: bytes, master_id: bytes) -> bytes:
    own = authority.authority_secret
    return derive(own, Label.MASTER, vault_id + master_id) if master_id else own
