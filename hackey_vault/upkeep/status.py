"""How many files a former member's keys could still open, and whose keys those are."""

from collections import Counter, defaultdict
from typing import NamedTuple

from fsspec.callbacks import Callback

from ..errors import IntegrityError, UpgradeNeeded
from ..folders.folder import NOW
from ..folders.listing import Node, Role
from ..keys.history import old_key_of
from ..keys.manifest import Manifest
from ..vault.open import Vault
from .sweep import chosen_classes, sweep


class ClassStatus(NamedTuple):
    name: str
    epoch: int
    files: int
    older: int
    """Files of earlier epochs, which `reencrypt` would rewrite."""
    exposed: int
    """Those of them that some former member's keys open."""
    former_members: list[str]
    unverified: int
    """Damaged files, conflict copies and strays, whose epoch is not known."""


def status(vault: Vault, class_name: str | None, callback: Callback) -> list[ClassStatus]:
    classes = chosen_classes(vault, class_name)
    epochs: dict[str, Counter[int | None]] = {name: Counter() for name in classes}
    files = []
    for name in classes:
        for node in vault.folder(name).scan((), deep=True):
            if node.role is Role.FILE:
                files.append((name, node))
            epochs[name][None] += node.is_unplaced
    for (name, _), epoch in zip(files, sweep(vault, _epoch_of, files, None, callback), strict=True):
        if epoch != _GONE:
            epochs[name][epoch] += 1
    manifest = vault.manifest(NOW)  # read last, so that it has the epoch of every file seen
    departures = _departures(manifest)
    left = [name for name in classes if name in manifest.hierarchy.under]
    return [_summarise(manifest, name, epochs[name], departures[name]) for name in left]


_GONE = -1
_LOST_EPOCH = 0


def _epoch_of(vault: Vault, class_name: str, node: Node) -> int | None:
    folder = vault.folder(class_name)
    try:
        with folder.open(node.path) as file:
            header = file.header
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return _GONE
    except (IntegrityError, UpgradeNeeded):
        return None
    return _LOST_EPOCH if header.is_lost else header.epoch


def _departures(manifest: Manifest) -> dict[str, dict[str, int]]:
    """For each class, who lacks it now but once had it, and the manifest that took it away."""
    hierarchy = manifest.hierarchy
    departures: dict[str, dict[str, int]] = defaultdict(dict)
    opened: dict[str, set[str]] = {}
    key_then: dict[str, str] = {}
    for entry in reversed(manifest.history()):
        for action, person, key in entry.events:
            if action in ("remove person", "replace key"):
                key_then[person] = key
        for access in entry.lost:
            for person in access.people:
                key_now = hierarchy.people.get(person)
                if key_now and key_then.get(person, key_now) != key_now:
                    person = old_key_of(person)
                if person not in opened:
                    opened[person] = hierarchy.opened_by(person)
                for name in access.classes:
                    if name not in opened[person]:
                        departures[name].setdefault(person, entry.number)
    return departures


def _summarise(
    manifest: Manifest, name: str, epochs: Counter[int | None], departures: dict[str, int]
) -> ClassStatus:
    record = manifest.record(name)
    unverified = epochs.pop(None, 0)
    older = {epoch: count for epoch, count in epochs.items() if epoch and epoch < record.epoch}
    # Whoever left at manifest n knows each epoch that had ended by n, since keys unwrap backwards.
    ended = {epoch: record.past_epoch(epoch)[0] for epoch in older}
    latest = max(departures.values(), default=0)
    exposed = sum(count for epoch, count in older.items() if ended[epoch] <= latest)
    earliest = min(ended.values(), default=manifest.number + 1)
    former = sorted(person for person, number in departures.items() if number >= earliest)
    stale = sum(older.values()) + epochs[_LOST_EPOCH]
    return ClassStatus(name, record.epoch, epochs.total(), stale, exposed, former, unverified)
