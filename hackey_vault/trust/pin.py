"""A pin: the number and digest of a manifest that was seen, without the manifest itself."""

from typing import NamedTuple, Self

from ..keys.manifest import Manifest


class Pin(NamedTuple):
    fingerprint: str
    vault: str
    number: int
    digest: str
    charter: int = 0
    charter_digest: str = ""
    is_post_quantum: bool = False

    @classmethod
    def of(cls, manifest: Manifest) -> Self:
        return cls(
            manifest.fingerprint,
            manifest.vault_id.hex(),
            manifest.number,
            manifest.digest.hex(),
            manifest.charter.number,
            manifest.charter.digest,
            manifest.is_post_quantum,
        )

    def led_to(self, manifest: Manifest) -> bool:
        """Whether the pinned manifest is this one, or this one was built on it."""
        is_there = 0 < self.number <= manifest.number
        return is_there and manifest.digest_of(self.number).hex() == self.digest

    def is_skipped_by(self, manifest: Manifest) -> bool:
        """Whether a recovery left a gap at the pinned number. A gap carries no ending."""
        return 0 < self.number < manifest.number and not any(manifest.digest_of(self.number))

    def is_behind(self, other: "Pin") -> bool:
        """Whether this pin is older than another of the same authority.

        Pins of two authorities are not ordered, since a claim may have been accepted between them.
        """
        is_same = self.fingerprint == other.fingerprint
        return is_same and (self.charter, self.number) < (other.charter, other.number)
