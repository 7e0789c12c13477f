"""What a post-quantum vault adds to each person's root: a secret that needs their ML-KEM key.

    key id 16 | ML-KEM public key 1184, and its owner's signature 64 | ciphertext 1088 |
    the secret, wrapped under the master 48

There is one such entry for each device and each admin, in the order of their ids. An encapsulation
cannot be made again from a seed, so it is made once in each charter, and kept for the admins.
"""

import struct
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from contextlib import suppress

from ..errors import IntegrityError, UsageError
from ..identity.keys import Identity, halves
from ..kdf import Label, Statement, derive, is_signed, sha256, unwrap, wrap

_ID_SIZE = 16
_KEM_KEY_SIZE = 1184
_ENTRY = struct.Struct(">16s1248s1088s48s")


def _id_of(key: str) -> bytes:
    return sha256(key.encode())[:_ID_SIZE]


def _bound(shared: bytes, key: str, kem_key: bytes, ciphertext: bytes) -> bytes:
    """The encapsulated secret, tied to its ciphertext and to both of its reader's public keys."""
    return derive(
        shared, Label.KEM_SECRET, sha256(ciphertext + kem_key[:_KEM_KEY_SIZE] + halves(key)[0])
    )


def _wrapping_key(master: bytes, vault_id: bytes, ciphertext: bytes) -> bytes:
    return derive(master, Label.KEM_WRAP, vault_id + sha256(ciphertext))


def encapsulate(key: str, signed_kem_key: bytes) -> tuple[bytes, bytes]:
    """Make a fresh secret, and its ciphertext, for an ML-KEM key that `key` has signed.

    Without that signature, an admin could swap in an ML-KEM key of their own, and go on using it
    after their removal.
    """
    from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PublicKey

    kem_key, signature = signed_kem_key[:_KEM_KEY_SIZE], signed_kem_key[_KEM_KEY_SIZE:]
    if is_signed(halves(key)[1], signature, Statement.KEM_KEY, kem_key):
        with suppress(ValueError):
            return MLKEM768PublicKey.from_public_bytes(kem_key).encapsulate()
    raise UsageError(
        "the post-quantum part of the public key is not valid; "
        "ask for the line that `hackey key show --post-quantum` prints"
    )


class Encapsulations:
    def __init__(self, vault_id: bytes, stored: bytes | memoryview = b"") -> None:
        if len(stored) % _ENTRY.size:
            raise ValueError("malformed encapsulations")
        self._vault_id, self.stored = vault_id, memoryview(stored)

    def _entry(self, key: str) -> memoryview | None:
        """Found by bisection, so that opening a large vault decodes one entry."""
        stored, wanted = self.stored, _id_of(key)
        starts = range(0, len(stored), _ENTRY.size)
        index = bisect_left(starts, wanted, key=lambda at: bytes(stored[at : at + _ID_SIZE]))
        entry = stored[index * _ENTRY.size :][: _ENTRY.size]
        return entry if entry[:_ID_SIZE] == wanted else None

    def kem_key_of(self, key: str) -> bytes | None:
        return _ENTRY.unpack(entry)[1] if (entry := self._entry(key)) else None

    def secret_of(self, identity: Identity) -> bytes:
        """The secret that a reader decapsulates. With no entry it is empty, and opens no filter."""
        if not (entry := self._entry(identity.public_key)):
            return b""
        _, kem_key, ciphertext, _ = _ENTRY.unpack(entry)
        shared = identity.kem_key.decapsulate(ciphertext)
        return _bound(shared, identity.public_key, kem_key, ciphertext)

    def secret_for(self, key: str, master: bytes) -> bytes:
        """A reader's secret, as an admin unwraps it in order to make that reader's filters."""
        if not (entry := self._entry(key)):
            raise IntegrityError("the manifest is signed but lacks someone's post-quantum key")
        _, _, ciphertext, wrapped = _ENTRY.unpack(entry)
        return unwrap(_wrapping_key(master, self._vault_id, ciphertext), wrapped)

    def next(
        self, keys: Iterable[str], given: Mapping[str, bytes], master: bytes, is_new_master: bool
    ) -> "Encapsulations":
        """The entries for the next manifest, which lists `keys`.

        `given` has the newcomers' ML-KEM keys. A dismissed admin knew every secret, so a new master
        comes with new secrets for everyone.
        """
        starts = range(0, len(self.stored), _ENTRY.size)
        old = {bytes(self.stored[at : at + _ID_SIZE]): at for at in starts}
        entries: list[bytes | memoryview] = []
        for key_id, key in sorted({_id_of(key): key for key in keys}.items()):
            if key_id in old and not is_new_master:
                entries.append(self.stored[old[key_id] : old[key_id] + _ENTRY.size])
                continue
            if not (kem_key := self.kem_key_of(key) or given.get(key)):
                raise IntegrityError("the manifest is signed but lacks someone's post-quantum key")
            shared, ciphertext = encapsulate(key, kem_key)
            secret = _bound(shared, key, kem_key, ciphertext)
            wrapped = wrap(_wrapping_key(master, self._vault_id, ciphertext), secret)
            entries.append(_ENTRY.pack(key_id, kem_key, ciphertext, wrapped))
        return Encapsulations(self._vault_id, b"".join(entries))
