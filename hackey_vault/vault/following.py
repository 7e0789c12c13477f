"""Going after a vault that has moved, without taking its new store on trust.

No client connects to the place that a notice names until its user has typed it: a client sends
its credentials wherever it connects, and a stolen admin's key can sign a notice.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..errors import IntegrityError, UsageError, VaultError
from ..folders.commit import NOW
from ..identity.trust import Trust
from ..keys import events
from ..trust.endings import lines_since
from ..trust.judge import Memory, judge
from . import manifests, named, relocation, verdicts
from .open import Vault
from .settings import Settings


def elsewhere(settings: Settings, store: str, options: Mapping[str, Any] | None = None) -> Vault:
    """Open another store with the same identity and trust."""
    if not store.strip():
        raise UsageError("the store is empty; give its path or URL")
    location = named.location(store)
    return Vault(replace(settings, vault=location, target_options=options or {}, name=None))


def follow(old: Vault, new: Vault) -> None:
    """Pin the new store, if the vault that this machine knew at the old one has arrived there."""
    old.warns_of_move = new.warns_of_move = False
    has_left = True
    try:
        has_left = bool(old.manifest(NOW).moved_to)
    except (IntegrityError, VaultError):  # the old store may be gone by now
        if not (old.memory.pin() or old.settings.trust):
            raise
    seen, location = old.memory.pin(), new.store.location
    if not manifests.newest(new.store, chartered=True):
        raise VaultError(
            f"there is no vault at {location}; check the location and your settings for that "
            "store. If they are right, an admin has yet to finish `hackey vault move`"
        )
    manifest = new.load_unpinned()
    is_told = Trust.parse(new.settings.trust).fingerprint == manifest.fingerprint
    if refusal := judge(Memory(seen, accepts_claim=is_told), manifest).refusal:
        raise IntegrityError(verdicts.refused(location, manifest, refusal))
    later = lines_since(manifest, seen.number if seen else 0)
    has_arrived = any(events.MoveIn() in line.events for line in later)
    if not (has_arrived or location == old.store.location):
        raise UsageError(
            f"the vault has not been moved to {location}, which holds only a copy of it; "
            "an admin moves a vault with `hackey vault move`"
        )
    new.accept(manifest)
    new.require_writable()
    if has_left:
        relocation.note_arrival(old.store.location, location)
