"""How many files a former member's keys could still open, and whose keys those are."""

import logging
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from fsspec.callbacks import Callback

from ..errors import AccessDenied, IntegrityError, Retired, UpgradeNeeded, explain
from ..folders.archive import BOTH, KEPT, is_archived
from ..folders.blame import Blame
from ..folders.folder import NOW
from ..folders.listing import Node, Role
from ..format.header import UnknownEpoch
from ..keys.manifest import Manifest
from ..trust.half_ended import HalfEnded, half_ended
from ..trust.ledger import Holder, Ledger
from ..vault.open import Vault
from . import layout
from .sweep import archive_of, chosen_classes, everything_in, refuse_early, sweep
from .versions import open_node

UNKNOWN = "(whoever a lost manifest let in)"


class ClassStatus(NamedTuple):
    name: str
    epoch: int
    files: int
    older: int
    """Files that `reencrypt` would rewrite: from before a key was ended, or a rotation."""
    exposed: int
    """The files, and conflict copies, that some former member's keys may open."""
    former_members: list[str]
    unverified: int
    """What `reencrypt` cannot rewrite: files that do not open, conflict copies and strays, and
    one for each folder that cannot be seen into. Unless it is 0, more may be exposed."""
    floor: int
    """Files of earlier epochs are refused."""
    retired: int
    """Those of the unverified that are refused for that. Old keys still open them."""
    exposed_to: dict[str, int]
    """For each former member, how many of the exposed files their keys may open."""
    forgeable: bool
    """Whether anyone who may not write it now can make a file that it accepts, until `retire`."""
    former_writers: list[str]
    """Who that is, as far as it is known."""
    keep: int = 0
    """For how many seconds it keeps versions."""
    versions: int = 0
    versions_size: int = 0
    """What they and the notes take in the store. Both count as files in `older` and `exposed`."""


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
    archives: dict[str, list[Node]] = {}
    live: Counter[str] = Counter()
    files, directories = [], layout.class_directories(vault)
    for name in classes:
        nodes, unseen = everything_in(vault, name, directories)
        archives[name], unseen_too = archive_of(vault, name)
        nodes += archives[name]
        files += [(name, node) for node in nodes if node.role is Role.FILE or node.is_unplaced]
        for error in unseen + unseen_too:
            on_unseen(error)
            strays[name][None] += 1
    found = sweep(vault, _epoch_of, files, None, callback, headers_only=True)
    for (name, node), epoch in zip(files, found, strict=True):
        if isinstance(epoch, OSError):
            on_unseen(epoch)
            epoch = None
        if epoch != _GONE:
            (strays if node.is_unplaced else epochs)[name][epoch] += 1
            live[name] += epoch not in (None, _RETIRED) and not (
                node.is_unplaced or is_archived(node)
            )
    manifest = vault.manifest(NOW)  # read last, so that it has the epoch of every file seen
    stolen = [each for each in half_ended(manifest) if each.may_be_stolen]
    left = [name for name in classes if name in manifest.hierarchy.under]
    return [
        _summarise(manifest, name, epochs[name], strays[name], stolen)._replace(
            files=live[name],
            keep=manifest.period_of(name),
            versions=sum(node.path[-1].endswith((BOTH, KEPT)) for node in archives[name]),
            versions_size=sum(node.stored_size for node in archives[name]),
        )
        for name in left
    ]


_GONE = -1
_RETIRED = -2
_LOST_EPOCH = 0


def _epoch_of(vault: Vault, class_name: str, node: Node) -> int | OSError | None:
    folder = vault.folder(class_name)
    try:
        with (
            Blame(folder.plain(node.path)),
            folder.open_stored(node) if node.is_unplaced else open_node(folder, node) as file,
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
    stolen: list[HalfEnded],
) -> ClassStatus:
    """`files` and `strays` count a class's stored files by epoch, or by why they have none."""
    ledger, record = Ledger.of(manifest), manifest.record(name)
    retired = files[_RETIRED] + strays[_RETIRED]
    unverified = files.pop(None, 0) + files.pop(_RETIRED, 0) + strays.total()
    del strays[_RETIRED]
    stored = {epoch: count for epoch, count in (files + strays).items() if epoch is not None}

    @cache
    def opened_by_leaver_at(number: int) -> int:
        """Keys unwrap backwards, so they know each epoch that began before that manifest.

        Of a lost epoch, or one that a former member forged, only the worst can be assumed.
        """
        known = (e for e in stored if e == _LOST_EPOCH or record.began(e) < number)
        return sum(stored[epoch] for epoch in known)

    left_at = _when_each_left(manifest, name, stolen)
    exposed_to = {who: n for who, number in left_at.items() if (n := opened_by_leaver_at(number))}
    sound = ledger.first_sound_epoch(name)
    return ClassStatus(
        name=name,
        epoch=record.epoch,
        files=files.total(),
        older=sum(count for epoch, count in files.items() if epoch is not None and epoch < sound),
        exposed=max([stored.get(_LOST_EPOCH, 0), *exposed_to.values()]),
        former_members=list(exposed_to),
        unverified=unverified,
        floor=record.floor,
        retired=retired,
        exposed_to=exposed_to,
        forgeable=ledger.is_forgeable(name),
        former_writers=list(map(str, ledger.forging_holders(name))),
    )


def _when_each_left(manifest: Manifest, name: str, stolen: list[HalfEnded]) -> dict[str, int]:
    """For each former member of a class, the first manifest that gave them none of its keys."""
    ledger, left_at = Ledger.of(manifest), {}
    for keyholder, line in reversed(ledger.departures(ledger.classes[name])):
        left_at[str(ledger.holder(keyholder))] = line.number
    for each in stolen:
        if name in each.classes:  # even the present manifest gives them its keys
            left_at[str(Holder(each.ending.keyholder.person, True))] = manifest.number + 1
    unknown = {UNKNOWN: ledger.recoveries[-1].number} if ledger.recoveries else {}
    return dict(sorted(left_at.items())) | unknown
