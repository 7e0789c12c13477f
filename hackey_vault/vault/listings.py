"""Listings in fsspec's shape. Sizes and times are the store's word, and not authenticated."""

import errno
import logging
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from operator import itemgetter
from typing import Any

from ..folders.blame import Blame, failure
from ..folders.folder import ClassFolder
from ..folders.listing import Node, Role
from ..folders.moves import Place
from ..threads import concurrently
from . import paths
from .open import Vault
from .paths import AnyPath

Info = dict[str, Any]
OnError = Callable[[Exception], None]
TRASH = ".hackey-trash"
"""A folder at the top of a class. Its path opens like any other, but the class does not list it."""
_log = logging.getLogger("hackey_vault")


class Times(Enum):
    """How much a listing spends to give each file's own time, which is in its header."""

    STORED = auto()
    """Nothing. "mtime" is the store's time."""
    CHEAP = auto()
    """It reads the few headers that a store which keeps our times has moved on from. A store that
    sets its own times, as S3 does, still takes one listing, and shows the time of upload."""
    OWN = auto()
    """On such a store too, where it costs a request for each file."""


def info(vault: Vault, path: AnyPath, *, times: Times = Times.CHEAP) -> Info:
    if not paths.split(path):
        vault.manifest()
        return folder_info("")
    place = paths.for_reading(vault, path)
    node = place.folder.stat(place.path)
    if times is not Times.STORED and not place.path and not place.folder.backend.traits.remote:
        with Blame(str(place)):
            item = place.folder.backend.find(node.stored_path)
        return folder_info(str(place), item.mtime_ns / 1e9 if item else 0.0)
    return _infos(place, [node], times)[0]


def type_of(vault: Vault, path: AnyPath) -> str | None:
    try:
        return str(info(vault, path, times=Times.STORED)["type"])
    except (FileNotFoundError, NotADirectoryError):
        return None


def ls(vault: Vault, path: AnyPath, *, times: Times = Times.CHEAP) -> list[Info]:
    if not paths.split(path):
        return [folder_info(name) for name in vault.openable()]
    found = _below(paths.for_reading(vault, path), False, times)
    return sorted(found, key=lambda info: info["name"])


def find(
    vault: Vault,
    path: str,
    maxdepth: int | None,
    *,
    times: Times = Times.CHEAP,
    on_unreadable: OnError | None = None,
) -> Iterator[Info]:
    """Everything below a folder, or a file itself."""
    if vault.settings.at and times is Times.OWN:  # a view of the past lists own times already
        times = Times.CHEAP
    if path and maxdepth is None:
        yield from _below(paths.for_reading(vault, path), True, times, on_unreadable)
        return
    for found in ls(vault, path, times=times):
        yield found
        if found["type"] == "directory" and maxdepth != 1:
            depth = maxdepth and maxdepth - 1
            try:
                yield from find(
                    vault, found["name"], depth, times=times, on_unreadable=on_unreadable
                )
            except FileNotFoundError:
                continue
            except OSError as error:
                if on_unreadable is None:
                    raise
                on_unreadable(error)


def search(
    vault: Vault, path: str, maxdepth: int | None, withdirs: bool, *, times: Times = Times.CHEAP
) -> dict[str, Info]:
    """As fsspec's `find`: sorted by name, and empty if there is no such path."""
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    try:
        infos = [folder_info(path)] * bool(path) + list(find(vault, path, maxdepth, times=times))
    except (FileNotFoundError, NotADirectoryError):
        return {}
    infos.sort(key=itemgetter("name"))
    return {info["name"]: info for info in infos if withdirs or info["type"] == "file"}


def _below(
    place: Place, deep: bool, times: Times, on_unreadable: OnError | None = None
) -> list[Info]:
    try:
        return _infos(place, visible(place, deep, None, on_unreadable), times)
    except (FileNotFoundError, NotADirectoryError):
        node = place.folder.stat(place.path)
    if node.role is not Role.FILE:
        raise failure(errno.ENOENT, str(place))
    return _infos(place, [node], times)


def _infos(place: Place, nodes: Iterable[Node], times: Times) -> list[Info]:
    """A node is dropped once it is described. Many that stay alive slow the garbage collector."""
    folder, infos = place.folder, []
    unsure: list[tuple[Node, Info]] = []
    for node in nodes:
        name, mtime = folder.plain(node.path), node.mtime_ns / 1e9
        if node.role is Role.FOLDER:
            infos.append(folder_info(name, mtime))
            continue
        infos.append({"name": name, "size": node.size, "type": "file", "mtime": mtime})
        if not folder.is_exact(node.path):
            infos[-1]["exact"] = False
        if _lacks_own_time(folder, node, times):
            unsure.append((node, infos[-1]))
    threads = min(folder.backend.traits.concurrency, len(unsure))
    own_times = concurrently(folder.own_time, (node for node, _ in unsure), threads)
    for (_, found), mtime_ns in zip(unsure, own_times, strict=True):
        found["mtime"] = mtime_ns / 1e9
    return infos


def _lacks_own_time(folder: ClassFolder, file: Node, times: Times) -> bool:
    if times is Times.OWN and not folder.backend.traits.advances_mtime:
        return True
    return times is not Times.STORED and not folder.shows_own_time(file)


def folder_info(name: str, mtime: float = 0.0) -> Info:
    return {"name": name, "size": 0, "type": "directory", "mtime": mtime}


def is_trash(node: Node) -> bool:
    """Whether it is the trash or lies in it."""
    return node.path[:1] == (TRASH,) and (len(node.path) > 1 or node.role is not Role.FILE)


def visible(
    place: Place,
    deep: bool,
    on_unplaced: OnError | None = None,
    on_unreadable: OnError | None = None,
) -> Iterator[Node]:
    """What a listing shows. What it cannot show, but may matter, is reported."""

    def unreadable(node: Node, error: OSError) -> None:
        if place.path or not is_trash(node):
            if on_unreadable is None:
                raise error
            on_unreadable(error)

    for node in place.folder.scan(place.path, deep=deep, on_unreadable=unreadable):
        if not place.path and is_trash(node):
            continue
        if node.is_visible:
            yield node
        elif node.is_unplaced and on_unplaced:
            on_unplaced(place.folder.unplaced_error(node))
        elif node.is_unplaced:
            _log.warning(
                "%s holds a conflict copy or a stray file; run `hackey check`", node.stored_path
            )
