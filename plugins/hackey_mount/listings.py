"""Folders that programs are reading.

From a disk, each name goes to the kernel with its attributes, which saves a lookup. On a remote
store those cost a request each, so they wait until a program starts to ask; see `ahead`.
"""

import stat
from typing import Any, NamedTuple

from . import replies, wire
from .access import Access
from .nodes import ROOT, Node
from .tree import Tree


class _Listing(NamedTuple):
    path: str
    names: list[str]
    stored: dict[str, Any]
    """The store's entry for each name that has one."""


class Listings:
    def __init__(self, tree: Tree, access: Access) -> None:
        self._tree, self._access = tree, access
        self._open: dict[int, _Listing] = {}

    def read(
        self, folder: Node, handle: int, offset: int, room: int, *, with_entries: bool
    ) -> bytes:
        if not offset or handle not in self._open:
            stored = self._tree.entries(folder)
            self._open[handle] = _Listing(folder.path, [".", "..", *stored], stored)
        path, names, stored = self._open[handle]
        is_as_listed = folder.path == path and path.partition("/")[0] in self._tree.classes.names()
        records = []
        for position in range(offset, len(names)):
            name = names[position]
            raw = name.encode("utf-8", "surrogateescape")
            room -= wire.record_size(raw, with_entries)
            if room < 0:
                break
            entry, node = stored.get(name), None
            if with_entries and entry and is_as_listed:
                try:  # noqa: SIM105 - `suppress` is slow
                    node = self._tree.lookup(folder, name, entry.lstat)
                except OSError:  # a lookup will say why
                    pass
            if node:
                records.append(replies.entry(node, raw, self._access))
                number, kind = node.number, replies.TYPES[node.kind]
            else:
                records.append(wire.NO_ENTRY * with_entries)
                number = self._number(folder, name)
                # Only its header tells a file from a symlink, so that type is left unknown.
                is_folder = position < 2 or not path or (entry and entry.is_folder)
                kind = stat.S_IFDIR if is_folder else 0
            records.append(wire.dirent(raw, number, kind, position + 1))
        return b"".join(records)

    def _number(self, folder: Node, name: str) -> int:
        if name == "." or (name == ".." and folder.number == ROOT):
            return folder.number
        path = folder.path.rpartition("/")[0] if name == ".." else f"{folder.path}/{name}"
        return self._tree.nodes.number_of(path.lstrip("/")) if path else ROOT

    def close(self, handle: int) -> None:
        self._open.pop(handle, None)
