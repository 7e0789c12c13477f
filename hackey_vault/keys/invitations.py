"""Invitations, their codes, and the requests that answer them. Each is stored as:

    signer's Ed25519 key 32 | signature 64 | JSON

An invitation is signed by whoever makes it, and holds the public half of a one-time key. Its code
holds the secret half and the invitation's id. A request is signed by that secret, over that id. So
the store can neither make nor alter a request, nor have it answer a different invitation.
"""

import json
import re
from typing import NamedTuple, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..errors import UsageError
from ..identity.keys import (
    INVITATION_PREFIX,
    Identity,
    Secret,
    from_text,
    to_text,
)
from ..identity.names import normal_name
from ..identity.public_key import PublicKey, checked_key
from ..kdf import Label, Statement, derive, is_signed, random_bytes, sha256, sign
from .end_dates import LAST_END
from .manifest import MALFORMED
from .published import RootSource

LIFETIME = 7 * 24 * 3600
_SECRET_SIZE = 32
_ID_SIZE = 16
_MOST_CODE_SIZE = 4096


def id_of(key: bytes | str) -> str:
    return sha256(key if isinstance(key, bytes) else key.encode())[:_ID_SIZE].hex()


def id_of_invitation(signed: bytes) -> str:
    """An invitation's id. It leaves out the signature, so signing again makes no new invitation."""
    return id_of(signed[:32] + signed[96:])


def request_name(invitation_id: str, key: str) -> str:
    return f"{invitation_id}-{id_of(key)}"


def _sealed(key: Ed25519PrivateKey, about: Statement, context: bytes, fields: object) -> bytes:
    text = json.dumps(fields, separators=(",", ":")).encode()
    return key.public_key().public_bytes_raw() + sign(key, about, context + text) + text


def _opened(unverified: bytes, about: Statement, context: bytes) -> tuple[bytes, bytes]:
    """Return a signed file's signer and JSON. Raises ValueError unless the signature holds."""
    signer, signature, text = unverified[:32], unverified[32:96], unverified[96:]
    if not (text and is_signed(signer, signature, about, context + text)):
        raise ValueError("its signature does not hold")
    return signer, text


class Invitation(NamedTuple):
    key: bytes
    """The public half of its one-time key."""
    person: str
    device: str
    """The name of the device that a member invites. Empty if an admin invites a person."""
    classes: list[str]
    """The ids of the classes that it grants, in hex."""
    read_only: bool
    until: int
    """When the memberships that it grants are due to end, or 0."""
    expires: int
    number: int
    digest: str
    """With `number`, the manifest that its signer had seen. Only later lines can end it."""
    signer: bytes = b""
    id: str = ""
    """The digest of its signer and its text."""

    def signed_by(self, signer: Identity, vault_id: bytes) -> bytes:
        fields = {
            "key": self.key.hex(),
            "person": self.person,
            "device": self.device,
            "classes": self.classes,
            "read only": self.read_only,
            "until": self.until,
            "expires": self.expires,
            "number": self.number,
            "digest": self.digest,
        }
        return _sealed(signer.signing_key, Statement.INVITATION, vault_id, fields)

    @classmethod
    def verified(cls, unverified: bytes, vault_id: bytes) -> Self | None:
        """Decode an invitation if the key that it names signed it.

        Whether that key may invite anyone is for `trust/invitations.py` to decide.
        """
        try:
            signer, text = _opened(unverified, Statement.INVITATION, vault_id)
            fields = json.loads(text)
            return cls(
                bytes.fromhex(fields["key"]),
                normal_name(fields["person"], "person"),
                normal_name(fields["device"], "device") if fields["device"] else "",
                list(map(str, fields["classes"])),
                bool(fields["read only"]),
                min(max(int(fields["until"]), 0), LAST_END - 1),
                int(fields["expires"]),
                int(fields["number"]),
                str(fields["digest"]),
                signer,
                id_of_invitation(unverified),
            )
        except MALFORMED:
            return None

    def requested_key(self, unverified: bytes, vault_id: bytes) -> PublicKey | None:
        """The key in a request, if this invitation's code and that key itself both signed it."""
        try:
            answered = vault_id + bytes.fromhex(self.id)
            signer, text = _opened(unverified, Statement.REQUEST, answered)
            fields = json.loads(text)
            key, proof = checked_key(fields["key"]), bytes.fromhex(fields["proof"])
            RootSource.person(
                Identity.generate().exchange_key, self.person, key
            )  # not a weak point
            is_theirs = is_signed(
                key.signing_half, proof, Statement.POSSESSION, answered + key.encode()
            )
        except MALFORMED:
            return None
        return key if signer == self.key and is_theirs else None


class Code(Secret):
    """All that a newcomer needs, as one word to paste."""

    def __init__(
        self, trust: str, store: str, name: str, invitation_id: str = "", secret: bytes = b""
    ) -> None:
        self.trust, self.store, self.name = trust, store, name
        self.id = invitation_id
        """The invitation's id, which is known only once the invitation is signed."""
        self._secret = secret or random_bytes(_SECRET_SIZE)
        self._key = Ed25519PrivateKey.from_private_bytes(derive(self._secret, Label.INVITATION_KEY))
        self.public = self._key.public_key().public_bytes_raw()

    def text(self) -> str:
        facts = json.dumps([self.trust, self.store, self.name], separators=(",", ":"))
        return to_text(INVITATION_PREFIX, self._secret + bytes.fromhex(self.id) + facts.encode())

    @classmethod
    def parse(cls, pasted: str) -> Self:
        """Takes a code however a mail or a chat has wrapped and quoted it."""
        squeezed = re.sub(r"[\W_]+", "", pasted[: 16 * _MOST_CODE_SIZE].lower())
        _, found, digits = squeezed.partition(INVITATION_PREFIX.replace("-", ""))
        if not found:
            raise UsageError(
                f"that is no invitation code, which starts with {INVITATION_PREFIX!r}; "
                "ask an admin to run `hackey member invite`"
            )
        # Words may follow it, so the checksum says where it ends.
        for size in range(min(len(digits), _MOST_CODE_SIZE), _SECRET_SIZE, -1):
            if payload := from_text(INVITATION_PREFIX, INVITATION_PREFIX + digits[:size]):
                secret, rest = payload[:_SECRET_SIZE], payload[_SECRET_SIZE:]
                try:
                    trust, store, name = map(str, json.loads(rest[_ID_SIZE:]))
                except MALFORMED:
                    break
                return cls(trust, store, name, rest[:_ID_SIZE].hex(), secret)
        raise UsageError("the invitation code is cut short or mistyped; paste the whole of it")

    def request(self, identity: Identity, vault_id: bytes, is_post_quantum: bool = False) -> bytes:
        answered = vault_id + bytes.fromhex(self.id)
        proof = sign(
            identity.signing_key, Statement.POSSESSION, answered + identity.public_key.encode()
        )
        key = identity.long_public_key if is_post_quantum else identity.public_key
        fields = {"key": key, "proof": proof.hex()}
        return _sealed(self._key, Statement.REQUEST, answered, fields)
