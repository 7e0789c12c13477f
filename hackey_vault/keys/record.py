"""Everything that a manifest publishes about one class's keys.

    id 16 | secret salt 16 | P 32 | created 4 | renewed 8 | wrapped name secret 48 |
    key filter count 4 | member carrier count 4 | key filters | member carriers | past epochs

Each past epoch, oldest first, is:  ended 4 | its secret, wrapped by the next epoch's 48

In a vault that lists a feature, the class's rules follow, as JSON.
"""

import json
import re
import struct
from collections.abc import Sequence
from typing import NamedTuple, Self

from .hierarchy import FIRST_DEVICE
from .published import PublishedFilter

ID_SIZE = 16
_HEAD = struct.Struct(">16s16s32sIQ48sII")
_CHECKPOINT = re.compile("[0-9a-f]{32} [0-9a-f]{64}| ")
PAST_EPOCH = struct.Struct(">I48s")


class Writer(NamedTuple):
    name: str
    key: str
    """Their Ed25519 key, in hex."""
    first: int
    last: int = 0
    """The last epoch in which they could write, or 0 while they can."""
    device: str = ""
    """The device's name. It is empty for a person's first device, and for an admin's key."""


class Keep(NamedTuple):
    """A class's rule for what is overwritten or deleted."""

    seconds: int = 0
    """For how long it is kept. Turning keeping off leaves this, so that nothing expires early."""
    since: int = 0
    """From when, in nanoseconds, every change has a note. It is 0 while keeping is off."""

    @property
    def period(self) -> int:
        """For how many seconds what is replaced now is kept."""
        return self.seconds if self.since else 0

    def earliest(self, now: int) -> int:
        """The first moment for which, while keeping is on, everything is still kept."""
        return max(self.since, now - self.seconds * 10**9)

    def with_period(self, seconds: int, now: int, heeded_at: int) -> "Keep":
        """The rule for a new period. `heeded_at` is when every writer will have seen it."""
        if not seconds:
            return Keep(self.seconds, 0)
        return Keep(seconds, self.earliest(now) if self.since else heeded_at)


class Checkpoint(NamedTuple):
    """Names a class's last checkpoint. Both parts are empty while its first is being made."""

    name: str = ""
    digest: str = ""


class ClassRecord(NamedTuple):
    id: bytes
    secret_salt: bytes
    """With the master, gives the class's secret n."""
    public: bytes
    """P, the X25519 public key of n."""
    created: int
    """The number of the manifest that added the class."""
    renewed: int
    """When n was last renewed, in seconds since 1970."""
    wrapped_name_secret: bytes
    key_filters: Sequence[PublishedFilter]
    """Give K to this class and each class above it."""
    member_carriers: Sequence[PublishedFilter]
    """Give n to the members."""
    past_epochs: bytes
    floor: int = 0
    """The first epoch whose files are accepted.

    Any floor also bars epochs that the record lacks.
    """
    signed: int = 0
    """The first epoch whose files must be signed, if there is one."""
    writers: Sequence[Writer] = ()
    keep: Keep = Keep()
    checkpoint: Checkpoint | None = None

    @property
    def is_fully_signed(self) -> bool:
        return 0 < self.signed <= self.floor

    def writers_in(self, epoch: int) -> dict[str, str]:
        """The names of those who could write in an epoch, by their signing keys."""
        return {w.key: w.name for w in self.writers if w.first <= epoch <= (w.last or self.epoch)}

    def device_with(self, key: str) -> str:
        """The name of the device that has this writer's key."""
        return next((w.device for w in reversed(self.writers) if w.key == key), "") or FIRST_DEVICE

    @property
    def epoch(self) -> int:
        return 1 + len(self.past_epochs) // PAST_EPOCH.size

    @property
    def epoch_salt(self) -> bytes:
        return self.key_filters[0].salt

    def past_epoch(self, epoch: int) -> tuple[int, bytes]:
        """Return the number of the manifest that ended an epoch, and its wrapped secret."""
        ended, wrapped = PAST_EPOCH.unpack_from(self.past_epochs, (epoch - 1) * PAST_EPOCH.size)
        return ended, wrapped

    def began(self, epoch: int) -> int:
        """The number of the manifest that started an epoch."""
        return self.past_epoch(epoch - 1)[0] if epoch > 1 else self.created

    def carries_on(self, earlier: "ClassRecord") -> bool:
        """Whether it has kept the past epochs and the rules of an earlier record."""
        has_rules = self.floor >= earlier.floor and earlier.signed in (0, self.signed)
        return has_rules and self.past_epochs.startswith(earlier.past_epochs)

    def encode_rules(self) -> bytes:
        accepted = (each for each in self.writers if not 0 < each.last < self.floor)
        writers = [each if each.device else each[:4] for each in accepted]
        keep = self.keep if self.keep.seconds else None
        rules = {"floor": self.floor, "signed": self.signed, "writers": writers, "keep": keep}
        stated: dict[str, object] = {name: value for name, value in rules.items() if value}
        if self.checkpoint is not None:
            stated["checkpoint"] = self.checkpoint if self.checkpoint.name else None
        return json.dumps(stated, separators=(",", ":")).encode() if stated else b""

    def with_rules(self, encoded: bytes) -> Self:
        rules = json.loads(encoded)
        floor, signed = int(rules.get("floor", 0)), int(rules.get("signed", 0))
        writers = [
            Writer(str(n), str(k), int(a), int(z), *map(str, d))
            for n, k, a, z, *d in rules.get("writers", ())
        ]
        if not all(0 <= e <= self.epoch for e in (floor, signed, *(w.last + 1 for w in writers))):
            raise ValueError("a rule names an epoch that is yet to come")
        keep = Keep(*map(int, rules.get("keep", ())))
        if min(keep) < 0 or (keep.since and not keep.seconds):
            raise ValueError("versions are kept for no time")
        checkpoint = Checkpoint(*rules["checkpoint"] or ()) if "checkpoint" in rules else None
        if checkpoint and not (keep.since and _CHECKPOINT.fullmatch(" ".join(checkpoint))):
            raise ValueError("a checkpoint needs notes, a name and a digest")
        return self._replace(
            floor=floor, signed=signed, writers=writers, keep=keep, checkpoint=checkpoint
        )

    def encode(self) -> bytes:
        head = _HEAD.pack(*self[:6], len(self.key_filters), len(self.member_carriers))
        filters = [each.encode() for each in (*self.key_filters, *self.member_carriers)]
        return b"".join([head, *filters, self.past_epochs])

    @classmethod
    def decode(cls, data: bytes) -> Self:
        class_id, salt, public, created, renewed, names, keys, carriers = _HEAD.unpack_from(data)
        filters, at = [], _HEAD.size
        for _ in range(keys + carriers):
            published, at = PublishedFilter.decode(data, at)
            filters.append(published)
        if not keys or (len(data) - at) % PAST_EPOCH.size:
            raise ValueError("malformed class record")
        return cls(
            class_id, salt, public, created, renewed, names,
            filters[:keys], filters[keys:], data[at:],
        )  # fmt: skip
