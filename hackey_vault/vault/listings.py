"""Listings in fsspec's shape. None reads a header: sizes and times are the store's word."""

import errno
import logging
from collections.abc import Callable, Iterator
from typing import Any

from ..folders.blame import failure
from ..folders.listing import Node, Role
from ..folders.moves import Place
from . import paths
from .open import Vault
from .paths import AnyPath

Info = dict[str, Any]
_log = logging.getLogger("hackey_vault")


def info(vault: Vault, path: AnyPath) -> Info:
    if not paths.split(path):
        vault.manifest()
        return folder_info("")
    place = paths.for_reading(vault, path)
    return _info(place, place.folder.stat(place.path))


def type_of(vault: Vault, path: AnyPath) -> str | None:
    try:
        return str(info(vault, path)["type"])
    except (FileNotFoundError, NotADirectoryError):
        return None


def ls(vault: Vault, path: AnyPath) -> list[Info]:
    if not paths.split(path):
        return [folder_info(name) for name in vault.openable()]
    return sorted(_below(paths.for_reading(vault, path), False), key=lambda info: info["name"])


def find(vault: Vault, path: str, maxdepth: int | None) -> Iterator[Info]:
    """Everything below a folder, or a file itself."""
    if path and maxdepth is None:
        yield from _below(paths.for_reading(vault, path), True)
        return
    for found in ls(vault, path):
        yield found
        if found["type"] == "directory" and maxdepth != 1:
            try:
                yield from find(vault, found["name"], maxdepth and maxdepth - 1)
            except FileNotFoundError:
                continue


def search(vault: Vault, path: str, maxdepth: int | None, withdirs: bool) -> dict[str, Info]:
    """As fsspec's `find`: sorted by name, and empty if there is no such path."""
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    try:
        infos = [folder_info(path)] * bool(path) + list(find(vault, path, maxdepth))
    except (FileNotFoundError, NotADirectoryError):
        return {}
    found = {info["name"]: info for info in infos if withdirs or info["type"] == "file"}
    return dict(sorted(found.items()))


def _below(place: Place, deep: bool) -> list[Info]:
    try:
        return [_info(place, node) for node in visible(place, deep)]
    except (FileNotFoundError, NotADirectoryError):
        node = place.folder.stat(place.path)
    if node.role is not Role.FILE:
        raise failure(errno.ENOENT, str(place))
    return [_info(place, node)]


def _info(place: Place, node: Node) -> Info:
    name, mtime = place.folder.plain(node.path), node.mtime_ns / 1e9
    if node.role is Role.FOLDER:
        return folder_info(name, mtime)
    return {"name": name, "size": node.size, "type": "file", "mtime": mtime}


def folder_info(name: str, mtime: float = 0.0) -> Info:
    return {"name": name, "size": 0, "type": "directory", "mtime": mtime}


def visible(
    place: Place, deep: bool, on_unplaced: Callable[[Exception], None] | None = None
) -> Iterator[Node]:
    """What a listing shows. What it cannot show, but may matter, is reported."""
    for node in place.folder.scan(place.path, deep=deep):
        if node.is_visible:
            yield node
        elif node.is_unplaced and on_unplaced:
            on_unplaced(place.folder.unplaced_error(node))
        elif node.is_unplaced:
            _log.warning("%s holds a conflict copy or a stray file; run `hackey check`", node.key)
