"""Vouching for files that their class refuses. Nothing else ever rewrites one."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import IntegrityError, Retired
from ..folders.blame import Blame
from ..folders.content import StoredFile
from ..folders.listing import Node, Role
from ..folders.moves import WHOLE_FILE_PREFETCH, Place, copy_content
from ..format.header import Kind, Unsigned
from ..vault.open import Vault
from . import layout, repairs
from .sweep import everything_in, refuse_early

_ADOPTABLE = (Role.FILE, Role.MARKER, Role.CONFLICT, Role.STRAY)


class Refused(NamedTuple):
    place: Place
    node: Node
    version: bytes
    """What was found there, so that nothing put in its place is adopted instead."""

    def __str__(self) -> str:
        what = f" (stored as {self.node.key})" if self.node.is_unplaced else ""
        return f"{self.place}{'/' * (self.node.role is Role.MARKER)}{what}"

    def open(self) -> StoredFile:
        with Blame(str(self.place)):
            file = self.place.folder.open_stored(self.node, WHOLE_FILE_PREFETCH, vouched=True)
            if file.source.version() != self.version:
                file.close()
                raise IntegrityError("it has changed since it was listed")
        return file


def refused_at(vault: Vault, place: Place) -> Iterator[Refused]:
    """The file at a path with its conflict copies, or all below a folder, as far as refused."""
    folder, path = place
    nodes, unseen = everything_in(vault, folder.name, layout.class_directories(vault), False)
    nodes = [node for node in nodes if node.path[: len(path)] == path]
    if path and not nodes:
        if unseen:
            raise unseen[0]
        folder.stat(path)  # which says that it is missing
    for node in (node for node in nodes if node.role in _ADOPTABLE):
        try:
            with Blame(folder.plain(node.path)), folder.open_stored(node) as file:
                is_misplaced = node.role is Role.STRAY or not file.header.binds(node.path)
                if is_misplaced and folder.keys.record.signed:  # so `check --repair` leaves it
                    raise Unsigned("it was written for another path")
                if file.header.is_signed:
                    deque(file.blocks(), maxlen=0)
        except (Retired, Unsigned):
            with Blame(folder.plain(node.path)), folder.open_stored(node, vouched=True) as file:
                yield Refused(Place(folder, node.path), node, file.source.version())
        except (FileNotFoundError, IntegrityError):
            if node.path == path and node.role is Role.FILE:
                raise


def adopt(vault: Vault, refused: Refused) -> str:
    """Write it anew in the present epoch. Return its path: a new one, if it had none of its own."""
    place, node, _ = refused
    with refused.open() as file:
        refuse_early(vault, file)
        if not node.is_unplaced and file.header.binds(node.path):
            copy_content(file, place, unchanged=file.source)
            return str(place)
        if file.attributes.kind in (Kind.FOLDER, Kind.MOVE):
            place.folder.backend.delete(node.key, file.source)  # a spare marker
            return str(place)
        return str(repairs.rehome(file, node, place.folder))
