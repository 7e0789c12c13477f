"""A class's folder as it was at some moment. It stands in for the live one, for reading."""

import errno
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress

from ..format.names import FOLDER_MARKER, Path
from ..format.offsets import PLAIN_CHUNK, TAG_SIZE, stored_offset_of
from ..stores.backend import VERSION_SIZE, Backend
from ..threads import concurrently
from .archive import KEPT
from .blame import failure
from .content import StoredFile
from .folder import ClassFolder
from .history import History, Past, paths_with_notes
from .listing import Node, Role

_REMEMBERED = 1 << 14
_log = logging.getLogger("hackey_vault")


def candidates(folder: ClassFolder, top: Path, after: int) -> Iterator[Path]:
    """Each file and marker below a folder that is there now, or has changed since a moment.

    The live ones come first, so a file that is deleted meanwhile is found by its note. Some
    come twice.
    """
    with suppress(FileNotFoundError, NotADirectoryError):
        for node in folder.scan(top, deep=True):
            if node.role is Role.FILE or (
                node.role is Role.MARKER and node.path[-1] == FOLDER_MARKER
            ):
                yield node.path
    has_warned = False
    for path, traces in paths_with_notes(folder, after):
        if path is None and any(suffix != KEPT for t in traces for suffix in t.suffixes):
            if not has_warned:
                _log.warning("a note in %s does not open, so a file may be left out", folder.name)
            has_warned = True
        elif path and len(path) > len(top) and path[: len(top)] == top:
            yield path


class PastFolder(ClassFolder):
    def __init__(
        self,
        live: ClassFolder,
        moment: int,
        backend: Backend,
        reopen: Callable[[float], ClassFolder],
    ) -> None:
        """`backend` must refuse every change, and `reopen` must give this view again."""
        super().__init__(backend, live.name, live.keys, reopen)
        self.live, self._moment = live, moment
        self._lock = threading.Lock()
        self._listed: Path | None = None
        self._names_in: dict[Path, dict[str, bool]] = {}
        """What each folder within `_listed` may have held, and whether that may be a file."""
        self._pasts: dict[Path, Past | None] = {}
        self._warned_of: set[Path] = set()

    def past(self, path: Path, prefetch: int = VERSION_SIZE) -> Past | None:
        """The caller closes its file."""
        try:
            self.stored_path(path)
        except OSError:  # too long to have been there
            return None
        for is_last_try in (False, True):  # its content may have been on its way to the archive
            with History(self.live, path, prefetch) as history:
                past = history.at(self._moment)
            if past is None or past.is_exact or is_last_try:
                break
            if past.file:
                past.file.close()
        if len(self._pasts) >= _REMEMBERED:
            self._pasts = {}
        self._pasts[path] = past and past._replace(file=None)
        return past

    def known(self, path: Path) -> Past | None:
        """As `past`, without the file. The past does not change, so it is remembered."""
        with suppress(KeyError):
            return self._pasts[path]
        if (past := self.past(path)) and past.file:
            past.file.close()
        return past

    def _is_listed(self, path: Path) -> bool:
        return self._listed is not None and path[: len(self._listed)] == self._listed

    def _inside(self, folder: Path) -> dict[str, bool]:
        """Each listing walks the whole archive, so a second one takes in the whole class."""
        with self._lock:
            if not self._is_listed(folder):
                top, names = folder if self._listed is None else (), dict(self._names_in)
                for path in candidates(self.live, top, self._moment):
                    names.setdefault(path[:-1], {})[path[-1]] = True
                    while len(path := path[:-1]) > len(top):
                        names.setdefault(path[:-1], {}).setdefault(path[-1], False)
                self._names_in, self._listed = names, top
            return self._names_in.get(folder, {})

    def _node(self, path: Path) -> Node | None:
        is_listed = self._is_listed(path[:-1])
        may_be_file = not is_listed or self._inside(path[:-1]).get(path[-1])
        file = self.known(path) if may_be_file else None
        if not (file and file.is_exact) and (not is_listed or path in self._names_in):
            marker = self.known((*path, FOLDER_MARKER))
            if marker or any(self._node((*path, name)) for name in self._children(path)):
                if file:
                    _log.warning(
                        "%s may have been a file then; a folder is shown", self.plain(path)
                    )
                mtime_ns = marker.state.mtime_ns if marker and marker.state else 0
                return Node(Role.FOLDER, path, self.stored_path(path), 0, mtime_ns)
        if file is None:
            return None
        size, mtime_ns = (file.state.size, file.state.mtime_ns) if file.state else (0, 0)
        stored_size = stored_offset_of(size // PLAIN_CHUNK) + size % PLAIN_CHUNK + TAG_SIZE
        return Node(Role.FILE, path, self.stored_path(path), stored_size, mtime_ns)

    def _children(self, path: Path) -> list[str]:
        return sorted(self._inside(path).keys() - {FOLDER_MARKER})

    def stat(self, path: Path) -> Node:
        if node := self._node(path) if path else super().stat(path):
            return node
        raise failure(errno.ENOENT, self.plain(path), "Was not there at that time")

    def scan(
        self,
        path: Path,
        *,
        deep: bool = False,
        thorough: bool = False,
        on_unreadable: Callable[[Node, OSError], None] | None = None,
    ) -> Iterator[Node]:
        if self.stat(path).role is Role.FILE:
            raise failure(errno.ENOTDIR, self.plain(path))
        pending = [path]
        while pending:
            folder = pending.pop()
            inside = [(*folder, name) for name in self._children(folder)]
            threads = min(self.backend.traits.concurrency, len(inside))
            for node in filter(None, concurrently(self._node, inside, threads)):
                yield node
                if deep and node.role is Role.FOLDER:
                    pending.append(node.path)

    def open(
        self, path: Path, prefetch: int = VERSION_SIZE, stored_path: str | None = None
    ) -> StoredFile:
        name, is_marker = self.plain(path), path[-1:] == (FOLDER_MARKER,)
        past = self.past(path, prefetch) if path else None
        if past and past.is_exact and past.file:
            return past.file
        if not is_marker and self.stat(path).role is Role.FOLDER:
            raise failure(errno.EISDIR, name)
        if not (past and past.file):
            if is_marker or not past:
                raise failure(errno.ENOENT, name)
            raise failure(errno.EIO, name, "Was there at that time, but no version of it is kept")
        if not (is_marker or path in self._warned_of):
            self._warned_of.add(path)
            _log.warning("%s: its exact state at that time was not kept; this is the nearest", name)
        return past.file

    def is_exact(self, path: Path) -> bool:
        return (past := self.known(path)) is None or past.is_exact

    def shows_own_time(self, node: Node) -> bool:
        return True
