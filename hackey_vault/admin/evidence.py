"""What can be proved of a vault's past, from the store and from what this machine remembers.

A manifest is *proved* if it is intact, of this vault and authority, and in the store or kept here.
An *end* is a proved one on which no other was built. A pin shows only that a manifest was *seen*.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress

from ..errors import AccessDenied, IntegrityError, UsageError
from ..identity.keys import fingerprint, halves
from ..identity.trust import Trust
from ..keys.charter import GIVEN_UP, Charter
from ..keys.history import Entry, Event
from ..keys.manifest import Manifest, TooNew
from ..stores.backend import Backend
from ..vault import manifests
from ..vault.kept import Kept
from ..vault.manifests import Position
from ..vault.open import Vault
from .review import anchors, is_sound, is_well_formed

# Each skipped number costs every later manifest 32 bytes, and storage can plant any number.
MOST_SKIPPED = 1000
_MOST_SKIPPED_ON_REQUEST = 100_000


class Evidence:
    def __init__(self, vault: Vault, dismissed: Collection[str] = ()) -> None:
        """Nothing counts for the sole reason that one of the `dismissed` admins signed it."""
        self._store, self._pin = vault.store, vault.pins.read()
        own_key = vault.identity.verifying_key
        self._too_new: list[TooNew] = []
        self.stored = {each: self._load(each) for each in manifests.positions(self._store)}
        """Each manifest in the store, whoever signed it, or None if it is damaged."""
        self._charter_numbers = manifests.charter_numbers(self._store)
        intact = [each for each in self.stored.values() if each]

        self._authority = self._trusted(vault, intact)
        self.is_authority = self._authority == fingerprint(own_key)
        self.vault_id = self._vault_id(intact)
        pins = self._pin, vault.pins.removal(self.vault_id).read()
        self._seen = [pin for pin in pins if pin and pin.fingerprint == self._authority]

        self._in_store = [*filter(self._is_ours, intact), *self._start_of_last_charter()]
        kept = Kept(vault.pins, self.vault_id).manifests()
        usable = (each for each in kept if self._is_ours(each) and _is_usable(each))
        proved = {each.digest: each for each in (*self._in_store, *usable)}.values()
        self.digests = [each.digest for each in proved]
        self._ends = [each for each in proved if sum(map(each.led_to, proved)) == 1]

        self.base = self._best(vault, proved)
        """The manifest to carry on from."""
        if not (self.is_authority or (self.base and own_key in self.base.signers)):
            raise not_an_admin()
        self._charter = self.base.charter if self.base else Charter()
        keys = (key for name, key in self._charter.keys.items() if name not in dismissed)
        self._admins = {halves(key)[1] for key in keys}
        self._refuse_what_is_not_ours_to_undo(intact)
        self.branches = {
            each: entries for each in self._ends if (entries := self._unmerged(each)) is not None
        }
        """The newest manifest of each other branch, with those of its changes that count."""

    def _load(self, position: Position) -> Manifest | None:
        """None if it is damaged. A store that fails to answer is an error, and not damage."""
        with suppress(IntegrityError, FileNotFoundError):
            try:
                manifest = manifests.load(self._store, position)
                return manifest if _is_usable(manifest) else None
            except TooNew as error:
                self._too_new.append(error)
        return None

    def _start_of_last_charter(self) -> list[Manifest]:
        """It is never pruned, so it may be all that is left."""
        for number in reversed(self._charter_numbers):
            if (first := manifests.load_first(self._store, number)) and self._is_ours(first):
                return [first]
        return []

    def _trusted(self, vault: Vault, intact: list[Manifest]) -> str:
        """The authority that was given or pinned. Else the caller, or whoever appointed them."""
        given = Trust.parse(vault.settings.trust).fingerprint
        if given and self._pin and given != self._pin.fingerprint:
            raise not_an_admin()
        if self._pin or given:
            return self._pin.fingerprint if self._pin else given
        own = vault.identity.verifying_key
        administered = [each.fingerprint for each in intact if own in each.signers]
        if administered and fingerprint(own) not in administered:
            return administered[-1]
        return fingerprint(own)

    def _vault_id(self, intact: list[Manifest]) -> bytes:
        if self._pin:
            return bytes.fromhex(self._pin.vault)
        ids = {each.vault_id for each in intact if each.fingerprint == self._authority}
        if len(ids) > 1:
            raise IntegrityError(
                f"the manifests of {self._store.location} belong to different vaults of yours; "
                "recover on a machine that has used this one"
            )
        if not ids:
            for error in self._too_new:
                raise error
            raise not_an_admin() if intact else nothing_left(self._store)
        return ids.pop()

    def _is_ours(self, manifest: Manifest) -> bool:
        return (manifest.fingerprint, manifest.vault_id) == (self._authority, self.vault_id)

    def _best(self, vault: Vault, proved: Iterable[Manifest]) -> Manifest | None:
        """The newest, on the branch that this machine followed if any of that is left."""

        def is_accepted(manifest: Manifest) -> bool:
            return not (self._pin and self._pin.objection(manifest))

        followed = list(filter(is_accepted, self._ends))

        def rank(manifest: Manifest) -> tuple[bool, Position]:
            is_followed = is_accepted(manifest) or any(map(manifest.led_to, followed))
            return is_followed, Position.of(manifest)

        for each in sorted(proved, key=rank, reverse=True):
            is_suspect = self.is_authority and each.signer != each.authority_key
            if not is_suspect or is_sound(vault.identity, each, anchors(vault, each)):
                return each
        return None

    def _refuse_what_is_not_ours_to_undo(self, intact: list[Manifest]) -> None:
        for error in self._too_new:
            is_admins = error.signer in self._admins or error.charter > self._charter.number
            is_authoritys = fingerprint(error.signer) == self._authority
            if error.fingerprint == self._authority and (is_admins or is_authoritys):
                raise error
        for each in intact:
            if each.authority_key in self._admins and each.charter.took_over_from(self._authority):
                raise IntegrityError(
                    f"an admin has claimed {self._store.location}. If that was agreed, run `hackey "
                    "trust` with their fingerprint; if not, name them with --remove"
                )

    def _unmerged(self, branch: Manifest) -> list[Entry] | None:
        """None unless it is another branch, with something in it that a present admin did."""
        if self.base is None or branch.led_to(self.base):
            return None
        history = self.base.history()
        merge = Event("merge", str(branch.number), branch.digest.hex())
        is_passed = self.base.descends_from(branch.number, branch.digest)
        if is_passed and (
            branch.history()[-1] in history or any(merge in entry.events for entry in history)
        ):
            return None  # an earlier recovery carried on from it, or merged it
        shared = {entry.encode() for entry in history}
        entries = [entry for entry in branch.history() if entry.encode() not in shared]
        signers = {self.base.authority_key, *self._admins}
        if branch.signer == branch.authority_key or (
            branch.charter.digest == self._charter.digest and signers == self.base.signers
        ):
            return entries
        return [each for each in entries if each.proven_signer(self.vault_id) in signers] or None

    def _counts(self, charter: int) -> bool:
        """Numbers of earlier charters do not, as a removed admin can make up any."""
        return not charter or charter >= self._charter.number

    def _unproved(self) -> list[int]:
        """The manifests that this machine saw, and of which nothing is left."""
        return [pin.number for pin in self._seen if all(map(pin.objection, self._ends))]

    def _last_proved(self) -> int:
        ends = (e for e in self._ends if e in self.branches or self._counts(e.charter.number))
        return max((each.number for each in ends), default=0)

    def _last_seen(self) -> Position:
        unproved = self._unproved()
        pins = [pin for pin in self._seen if self._counts(pin.charter) or pin.number in unproved]
        charters = [each.charter.number for each in self._ends] + [pin.charter for pin in pins]
        numbers = [self._last_proved(), *(pin.number for pin in pins)]
        return Position(max(charters, default=0), max(numbers))

    def last(self, after: Position) -> Position:
        """The highest numbers that a client can have pinned. `after` is what some client has."""
        seen = self._last_seen()
        for option, asked, known in zip(("--after-charter", "--after"), after, seen, strict=True):
            if asked > known + _MOST_SKIPPED_ON_REQUEST:
                raise UsageError(f"{option} {asked} is too far past {known}; check the number")
        charter, number = max(seen.charter, after.charter), max(seen.number, after.number)

        # A damaged manifest may have been seen whole, so names in the store count, within reason.
        named = [each for each in self.stored if each.number <= number + MOST_SKIPPED]
        unchartered = [self.stored[each] for each in named if not each.charter]
        if charter or not (unchartered and unchartered[-1]):  # else it never came to a charter
            charters = [each.charter for each in named] + self._charter_numbers
            charter = max([charter, *(n for n in charters if n <= charter + MOST_SKIPPED)])
        for each in named:
            if each.charter <= charter and self._counts(each.charter):
                number = max(number, each.number)
        return Position(charter, number)

    def lost(self, last: int) -> list[int]:
        """The first and last number of the manifests whose changes cannot be known."""
        top = self._last_proved()
        numbers = [*self._unproved(), *((top + 1, last) if last > top else ())]
        return [min(numbers), max(numbers)] if numbers else []

    def lost_charter(self, last: Position, after: Position) -> bool:
        """Whether there was a charter of which nothing is left. It may have removed any admin."""
        known = [each.charter for each in self._ends] or [self._charter]
        seen = [(pin.charter, pin.charter_digest) for pin in self._seen]
        is_proved = all(any(charter.follows(*each) for charter in known) for each in seen)
        return bool(after.charter) or last.charter > max(c.number for c in known) or not is_proved

    def _rivals(self) -> list[int]:
        """The number of each charter that was seen, and that the base's does not follow from."""
        seen = [(pin.charter, pin.charter_digest) for pin in self._seen]
        seen += [(each.charter.number, each.charter.digest) for each in self.branches]
        return [number for number, digest in seen if not self._charter.follows(number, digest)]

    def earlier(self, count: int, after: Position) -> list[str]:
        """For a new charter: the digests of those on which all agree. The rest are given up."""
        own = self._charter.number
        agreed = 0 if after.charter or any(number <= own for number in self._rivals()) else own
        return [*map(self._charter.digest_of, range(1, agreed + 1)), *[GIVEN_UP] * (count - agreed)]

    def has_charter(self) -> bool:
        """Whether the store has the base's charter, and that has no rival."""
        is_stored = any(each.charter.digest == self._charter.digest for each in self._in_store)
        return not self._rivals() and (is_stored or not self._charter.number)

    def agreed(self, base: Manifest) -> int:
        """How many manifests, from the first, are the same in every branch."""
        if any(number <= base.number for number in self._unproved()):
            return 1
        for number in range(2, base.number + 1):
            digest = base.digest_of(number)
            if any(b.number >= number and b.digest_of(number) != digest for b in self.branches):
                return number - 1
        return base.number

    def in_the_way(self, base: Manifest, agreed: int) -> list[Position]:
        """What is stored, and is not of the history that the vault carries on."""

        def stays(position: Position, manifest: Manifest | None) -> bool:
            if not (manifest and manifests.is_of_same_line(manifest, base)):
                return False
            is_signpost = manifest.is_first and not position.charter
            return is_signpost or (manifest.led_to(base) and manifest.number <= agreed)

        stored = self.stored.items()
        return [at for at, each in stored if self._counts(at.charter) and not stays(at, each)]


def _is_usable(manifest: Manifest) -> bool:
    return manifest.signer == manifest.authority_key or is_well_formed(manifest)


def not_an_admin() -> AccessDenied:
    return AccessDenied(
        "only the vault's authority can recover it, or one of its admins; "
        "choose such an identity with --as or --key-file"
    )


def nothing_left(store: Backend) -> IntegrityError:
    return IntegrityError(
        f"{store.location} has no intact manifest of yours; check that the store is mounted, "
        "or copy any one manifest, however old, from a backup into manifests/ and run this again"
    )
