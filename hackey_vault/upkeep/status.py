"""How many files a former member's keys could still open, and whose keys those are."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from fsspec.callbacks import Callback

from ..errors import AccessDenied, IntegrityError, Retired, UpgradeNeeded, explain
from ..folders.blame import Blame
from ..folders.folder import NOW
from ..folders.listing import Node, Role
from ..format.header import UnknownEpoch
from ..keys.departures import departures
from ..keys.manifest import Manifest
from ..vault.open import Vault
from . import layout
from .sweep import chosen_classes, everything_in, refuse_early, sweep

UNKNOWN = "(whoever a lost manifest let in)"


class ClassStatus(NamedTuple):
    name: str
    epoch: int
    files: int
    older: int
    """Files of earlier epochs, which `reencrypt` would rewrite."""
    exposed: int
    """Those of them, and of their conflict copies, that some former member's keys may open."""
    former_members: list[str]
    unverified: int
    """What `reencrypt` cannot rewrite: files that do not open, conflict copies and strays, and
    one for each folder that cannot be seen into. Unless it is 0, more may be exposed."""
    floor: int
    """Files of earlier epochs are refused."""
    retired: int
    """Those of the unverified that are refused for that. Old keys open them until `adopt`."""
    exposed_to: dict[str, int]
    """For each former member, how many of the exposed files their keys may open."""
    forgeable: bool
    """Whether a former member has the keys of an epoch that is not retired."""


def _warn(error: OSError) -> None:
    logging.getLogger(__name__).warning("%s", explain(error))


def status(
    vault: Vault,
    class_name: str | None,
    callback: Callback,
    on_unseen: Callable[[OSError], None] = _warn,
) -> list[ClassStatus]:
    """`on_unseen` hears of each file or folder that is out of reach, or awaits a manifest."""
    classes = chosen_classes(vault, class_name)
    epochs: dict[str, Counter[int | None]] = {name: Counter() for name in classes}
    strays: dict[str, Counter[int | None]] = {name: Counter() for name in classes}
    files, directories = [], layout.class_directories(vault)
    for name in classes:
        nodes, unseen = everything_in(vault, name, directories)
        files += [(name, node) for node in nodes if node.role is Role.FILE or node.is_unplaced]
        for error in unseen:
            on_unseen(error)
            strays[name][None] += 1
    found = sweep(vault, _epoch_of, files, None, callback, headers_only=True)
    for (name, node), epoch in zip(files, found, strict=True):
        if isinstance(epoch, OSError):
            on_unseen(epoch)
            epoch = None
        if epoch != _GONE:
            (strays if node.is_unplaced else epochs)[name][epoch] += 1
    manifest = vault.manifest(NOW)  # read last, so that it has the epoch of every file seen
    departed, gap = departures(manifest)
    left = [name for name in classes if name in manifest.hierarchy.under]
    return [
        _summarise(manifest, name, epochs[name], strays[name], departed[name], gap) for name in left
    ]


_GONE = -1
_RETIRED = -2
_LOST_EPOCH = 0


def _epoch_of(vault: Vault, class_name: str, node: Node) -> int | OSError | None:
    folder = vault.folder(class_name)
    try:
        with (
            Blame(folder.plain(node.path)),
            folder.open_stored(node) if node.is_unplaced else folder.open(node.path) as file,
        ):
            refuse_early(vault, file)
            header = file.header
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return _GONE
    except AccessDenied:
        raise
    except (UnknownEpoch, PermissionError) as error:
        return error
    except Retired:
        return _RETIRED
    except (IntegrityError, UpgradeNeeded):
        return None
    return _LOST_EPOCH if header.is_lost else header.epoch


def _summarise(
    manifest: Manifest,
    name: str,
    files: Counter[int | None],
    strays: Counter[int | None],
    departed: dict[str, int],
    gap: int,
) -> ClassStatus:
    record = manifest.record(name)
    retired = files[_RETIRED] + strays[_RETIRED]
    unverified = files.pop(None, 0) + files.pop(_RETIRED, 0) + strays.total()
    del strays[_RETIRED]
    older = {
        e: count for e, count in (files + strays).items() if e is not None and e < record.epoch
    }
    # Whoever left at manifest n knows each epoch that had ended by n, since keys unwrap backwards.
    # Of a lost epoch, or one that a former member forged, only the worst can be assumed.
    ended = {epoch: record.past_epoch(epoch)[0] if epoch != _LOST_EPOCH else 0 for epoch in older}
    left = {**dict(sorted(departed.items())), **({UNKNOWN: gap} if gap else {})}
    opened = {n: sum(older[e] for e in older if ended[e] <= n) for n in {0, *left.values()}}
    former = {person: opened[number] for person, number in left.items() if opened[number]}
    stale = sum(count for epoch, count in files.items() if epoch in older)
    return ClassStatus(
        name=name,
        epoch=record.epoch,
        files=files.total(),
        older=stale,
        exposed=max(opened.values()),
        former_members=list(former),
        unverified=unverified,
        floor=record.floor,
        retired=retired,
        exposed_to=former,
        forgeable=max(left.values(), default=0) > record.began(record.floor or 1)
        or any(each.last >= (record.floor or 1) for each in record.writers),
    )
