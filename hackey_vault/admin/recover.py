"""The authority's way back from a newest manifest that is damaged, deleted or rolled back.

The vault continues from the newest intact manifest, under a number above every lost one. The
skipped numbers get no digest, so a client that has pinned any of them accepts the new manifest.
"""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from ..errors import AccessDenied, IntegrityError, UsageError, VaultError
from ..folders.folder import CLASSES_DIR
from ..format.header import Header
from ..identity.keys import Identity, fingerprint
from ..keys.draft import Draft
from ..keys.history import Event
from ..keys.issue import issue
from ..keys.manifest import Manifest, first_manifest
from ..keys.rotation import plan_rotation
from ..keys.unlock import ClassKeys
from ..stores.backend import Backend, Terms
from ..upkeep import layout
from ..vault import manifests
from ..vault.manifests import SET_ASIDE_DIR, manifest_key
from ..vault.open import Vault
from ..vault.pins import Pin
from .publish import new_entry

# Each skipped number costs every later manifest 32 bytes, and storage can plant any number.
MOST_SKIPPED = 1000
_MOST_SKIPPED_ON_REQUEST = 100_000
_CLASS_DIRECTORY = re.compile(f"{CLASSES_DIR}/([0-9a-f]{{32}})")
_COPY_SIZE = 8 << 20


@dataclass
class Recovery:
    """What a recovery did or, after a dry run, would do."""

    base: int
    """The newest intact manifest, or 0 if there was none."""
    lost: list[int] = field(default_factory=list)
    """The first and last number of the manifests whose changes are lost, if any are."""
    set_aside: list[int] = field(default_factory=list)
    adopted: list[str] = field(default_factory=list)
    """New classes, each for a directory of files that no class owned."""
    people: list[str] = field(default_factory=list)
    """Everyone who has access afterwards."""
    manifest: int | None = None
    """The number of the new manifest; None if nothing was published."""


def recover(
    vault: Vault, *, after: int = 0, remove: Collection[str] = (), dry_run: bool = False
) -> Recovery:
    """`after` is a number that some machine has seen. `remove` names people to leave out."""
    backend, identity, pin = vault.backend, vault.identity, vault.pins.read()
    if {vault.settings.trust, pin and pin.fingerprint} - {None, _fingerprint(identity)}:
        raise _not_the_authority()
    directories, numbers = layout.class_directories(vault), manifests.numbers(backend)
    intact = _newest_intact(backend, numbers, identity, pin)
    base = intact or _fresh_start(vault, pin)
    bad = [n for n in numbers if intact is None or not _led_to(backend, n, intact)]
    adopted = _adoptable(backend, layout.unowned(directories, base), identity, base)
    if not (intact or adopted):
        raise _nothing_left(backend)

    seen = max(base.number, pin.number if pin else 0)
    if after > seen + _MOST_SKIPPED_ON_REQUEST:
        raise UsageError(f"--after {after} is too far past manifest {seen}; check the number")
    seen = max(seen, after)
    last = max([seen, *(number for number in bad if number <= seen + MOST_SKIPPED)])
    result = Recovery(intact.number if intact else 0, set_aside=bad, adopted=list(adopted))
    if last > result.base:
        result.lost = [result.base + 1, last]
    elif remove:
        raise UsageError("no change was lost; remove people with `hackey member remove`")

    draft = Draft(base.hierarchy)
    for name in adopted:
        draft.add_class(name)
    for person in remove:
        draft.remove_member(person)
    if result.lost:  # whoever the lost manifests let in knows the base's keys
        draft.rotate()
    hierarchy = draft.finish()
    result.people = sorted(person for person, classes in hierarchy.classes_of.items() if classes)
    if dry_run:
        return result

    # The rest stay until the new manifest is in place: a rerun needs their numbers, and clients
    # that have no pin would meanwhile take the base for the newest.
    for number in bad:
        if number > last:
            _set_aside(backend, number)
    if result.lost or adopted:
        rotation = plan_rotation(base.hierarchy, hierarchy, draft.rotated)
        events = [Event("recover", str(last))] * bool(result.lost) + rotation.events
        entry = new_entry(last + 1, "command", events, rotation.lost)
        manifest = issue(identity, base, hierarchy, rotation, entry, adopted)
        if not manifests.publish(backend, manifest):
            raise VaultError("the vault changed during the recovery; run `hackey recover` again")
        vault.adopt(manifest)
        result.manifest = manifest.number
    for number in bad:
        if number <= last:
            _set_aside(backend, number)
    return result


def _fingerprint(identity: Identity) -> str:
    return fingerprint(identity.verifying_key)


def _load(backend: Backend, number: int, authority: str) -> Manifest | None:
    """None if it is damaged. A store that fails to answer is an error, and no sign of damage."""
    try:
        return manifests.load(backend, number, authority)
    except (IntegrityError, FileNotFoundError):
        return None


def _newest_intact(
    backend: Backend, numbers: Sequence[int], identity: Identity, pin: Pin | None
) -> Manifest | None:
    newest, is_anothers = None, False
    for number in reversed(numbers):
        manifest = _load(backend, number, _fingerprint(identity))
        if manifest is None:
            continue
        if manifest.authority_key != identity.verifying_key:
            is_anothers = True
        elif pin:
            # On a fork, go back to before it: then the clients of both branches can follow.
            follows = manifest.descends_from(pin.number, bytes.fromhex(pin.digest))
            if manifest.vault_id.hex() == pin.vault and (follows or number < pin.number):
                return manifest
        elif newest is None:
            newest = manifest
        elif manifest.vault_id != newest.vault_id:
            raise IntegrityError(
                f"manifests {number} and {newest.number} of {backend.location} belong to different "
                "vaults of yours; recover on a machine that has used this one"
            )
    if is_anothers and not (newest or pin):
        raise _not_the_authority()
    return newest


def _led_to(backend: Backend, number: int, base: Manifest) -> bool:
    if number >= base.number:
        return number == base.number
    older = _load(backend, number, base.fingerprint)
    return older is not None and layout.leads_to(older, base)


def _fresh_start(vault: Vault, pin: Pin | None) -> Manifest:
    """With no manifest left, the vault's id in the pin is enough to derive its files' keys."""
    if pin is None:
        raise _nothing_left(vault.backend)
    entry = new_entry(1, "command", [Event("init")])
    return first_manifest(vault.identity, bytes.fromhex(pin.vault), entry)


class _UnlistedKeys(ClassKeys):
    """The keys of a class that the manifest lacks: no epoch but those the authority rederives."""

    def __init__(self, context: bytes, authority: Identity) -> None:
        self.context, self.epoch, self._authority = context, 0, authority


def _adoptable(
    backend: Backend, directories: Sequence[str], authority: Identity, base: Manifest
) -> dict[str, bytes]:
    """Name each directory that holds a file of this vault. Storage cannot plant such a one."""
    adopted: dict[str, bytes] = {}
    for match in filter(None, map(_CLASS_DIRECTORY.fullmatch, directories)):
        class_id = bytes.fromhex(match[1])
        keys = _UnlistedKeys(base.vault_id + class_id, authority)
        files = filter(layout.may_hold_data, backend.walk(match[0]))
        if any(_opens(backend, f"{match[0]}/{item.name}", keys) for item in files):
            name = f"recovered-{match[1][:8]}"
            is_taken = name in adopted or name in base.hierarchy.under
            adopted[f"recovered-{match[1]}" if is_taken else name] = class_id
    return adopted


def _opens(backend: Backend, key: str, keys: ClassKeys) -> bool:
    try:
        with backend.open(key) as source:
            Header.open(keys, source.head)
    except (IntegrityError, FileNotFoundError):
        return False
    return True


def _set_aside(backend: Backend, number: int) -> None:
    key, new_key = manifest_key(number), f"{SET_ASIDE_DIR}/{number:012}-{os.urandom(4).hex()}"
    backend.make_dirs(SET_ASIDE_DIR)
    if backend.traits.rename:
        with backend.lock:
            backend.rename(key, new_key)
    elif backend.stat(key).is_dir:
        items = list(backend.walk(key))
        for index, item in enumerate(items):
            if not item.is_dir:
                _copy(backend, f"{key}/{item.name}", f"{new_key}-{index}")
        layout.remove_directory(backend, key, items)
    else:
        _copy(backend, key, new_key)
        backend.delete(key)


def _copy(backend: Backend, key: str, new_key: str) -> None:
    with backend.open(key) as source:
        sink = backend.create(new_key)
        try:
            for start in range(0, source.size, _COPY_SIZE):
                sink.write(source.read(start, min(start + _COPY_SIZE, source.size)))
            sink.commit(Terms(exclusive=True, durable=True))
        finally:
            sink.abort()


def _not_the_authority() -> AccessDenied:
    return AccessDenied(
        "only the vault's authority can recover it; choose its identity with --as or --key-file"
    )


def _nothing_left(backend: Backend) -> IntegrityError:
    return IntegrityError(
        f"{backend.location} has no intact manifest of yours; check that the store is mounted, "
        "or copy any one manifest, however old, from a backup into manifests/ and run this again"
    )
