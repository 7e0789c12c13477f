"""A file's content, in Cobblestone-256 (c2sp.org/chunked-encryption).

`cryptography` writes it, and reads it from end to end. The library cannot read a range, so for
that we derive the same key and nonce with its HKDF, and open single chunks with its AES-GCM.
"""

from hmac import compare_digest

from cryptography.cobblestone import Cobblestone256Decryptor, Cobblestone256Encryptor
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA512
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from ..errors import IntegrityError
from ..identity.keys import Secret
from .header import HEADER_SIZE
from .offsets import FIRST_CHUNK, PLAIN_CHUNK, SALT_END, STORED_CHUNK, TAG_SIZE

CONTEXT = b"hackey-vault/1 body"
_EXPAND_INFO = b"c2sp.org/chunked-encryption@v1+AEAD_AES_256_GCM\0"
_SHA512 = SHA512()


def encryptor(file_key: bytes) -> Cobblestone256Encryptor:
    return Cobblestone256Encryptor(file_key, CONTEXT)


def encrypt_whole(file_key: bytes, plain: bytes | bytearray | memoryview) -> bytes:
    stream = encryptor(file_key)
    return stream.update(plain) + stream.finalize()


def decryptor(file_key: bytes, head: bytes) -> Cobblestone256Decryptor:
    """A decryptor that is ready for the first chunk of the file that starts with `head`."""
    stream = Cobblestone256Decryptor(file_key, CONTEXT)
    stream.update(head[HEADER_SIZE:FIRST_CHUNK])
    return stream


class Chunks(Secret):
    """Decrypts single chunks. Each has its own tag, so salvage works without the key commitment."""

    def __init__(self, file_key: bytes, head: bytes) -> None:
        info = _EXPAND_INFO + head[HEADER_SIZE:SALT_END] + CONTEXT
        derived = HKDFExpand(_SHA512, 76, info).derive(file_key)
        self._cipher, self._base_nonce = AESGCM(derived[:32]), int.from_bytes(derived[32:44])
        self.is_committed = compare_digest(derived[44:], head[SALT_END:FIRST_CHUNK])

    def open(self, index: int, stored: bytes | memoryview) -> bytes:
        try:
            return self._cipher.decrypt((self._base_nonce ^ index).to_bytes(12), stored, None)
        except InvalidTag:
            raise altered(index) from None

    def open_into(self, index: int, stored: memoryview, plain: memoryview, start: int) -> int:
        """Decrypt a run of chunks into `plain` from `start`, and return where they end."""
        decrypt_into = self._cipher.decrypt_into
        try:
            for at in range(0, len(stored), STORED_CHUNK):
                chunk = stored[at : at + STORED_CHUNK]
                end = start + len(chunk) - TAG_SIZE
                decrypt_into((self._base_nonce ^ index).to_bytes(12), chunk, None, plain[start:end])
                index, start = index + 1, end
        except InvalidTag:
            raise altered(index) from None
        return start


def altered(chunk: int) -> IntegrityError:
    return IntegrityError(f"it was altered or cut short at or after byte {chunk * PLAIN_CHUNK:,}")
