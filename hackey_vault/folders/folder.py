"""One class's folder: its files and subfolders, by plain path."""

import errno
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial

from ..errors import FileChanged, IntegrityError, Retired, UpgradeNeeded
from ..format.body import encrypt_whole
from ..format.header import HEADER_SIZE, Attributes, Header, Kind, UnknownEpoch
from ..format.names import FOLDER_MARKER, MOVE_MARKER, Names, Path
from ..format.offsets import SALT_END
from ..identity.keys import Secret
from ..keys.unlock import ClassKeys
from ..stores.backend import PLAINLY, VERSION_SIZE, Backend, Buffer, Source, Terms, os_error, times
from ..threads import concurrently
from . import clashes
from .blame import Blame, failure
from .content import NewFile, Staged, StoredFile
from .listing import Node, Role, scan
from .signed import signed_whole

CLASSES_DIR = "classes"
FOLDER_MODE = 0o755
_REMEMBERED_KEYS = 4096
_REMEMBERED_HEADERS = 512
# How old the manifest in hand may be on a remote store, in seconds. Locally it is always checked.
NOW = 0.0
FOR_WRITING = 2.0
FOR_READING = 30.0
_NO_HEADER = (
    IntegrityError, UpgradeNeeded, FileChanged, PermissionError,
    FileNotFoundError, IsADirectoryError, NotADirectoryError,
)  # fmt: skip


def class_key(class_id: bytes) -> str:
    return f"{CLASSES_DIR}/{class_id.hex()}"


class ClassFolder(Secret):
    def __init__(
        self, backend: Backend, name: str, keys: ClassKeys, reopen: Callable[[float], "ClassFolder"]
    ) -> None:
        """`reopen` gives the class of this name, under a manifest of at most a given age."""
        self.backend = backend
        self.name = name
        self.keys = keys
        self._reopen = reopen
        self._names = Names(keys.name_key)
        self._root = class_key(keys.record.id)
        self._guard = clashes.guard_of(backend)
        self._known: dict[Path, str] = {(): self._root}
        self._headers: dict[bytes, Header] = {}
        """Opened lately under these keys, by their stored bytes: a `stat` precedes most opens."""

    def renewed(self, path: Path) -> "ClassFolder":
        """This class under the newest manifest, so that a job, however long, heeds a removal."""
        folder = self._reopen(FOR_WRITING)
        if folder.keys.context != self.keys.context:  # the file would be lost without a word
            raise failure(
                errno.ENOENT, self.plain(path), "Its class was removed while it was written"
            )
        return folder

    @property
    def is_writable(self) -> bool:
        try:
            self.require_writable()
        except OSError:
            return False
        return True

    def require_writable(self) -> None:
        """Raise now what any change would, as for a read-only member or an outdated copy."""
        _ = self.backend.create

    def plain(self, path: Path) -> str:
        """The path as the user writes it. A marker goes by the name of its folder."""
        return "/".join((self.name, *path)).partition("/\0")[0]

    def key(self, path: Path) -> str:
        known = self._known
        if key := known.get(path):
            return key
        if (parent := known.get(path[:-1])) is None:
            parent = "/".join([self._root, *map(self._names.encrypt, path[:-1])])
        key = f"{parent}/{self._names.encrypt(path[-1])}"
        if len(key) > self.backend.traits.max_key_size:
            reason = (
                f"Encrypted, the path is {len(key):,} bytes, and the store takes "
                f"{self.backend.traits.max_key_size:,}; use fewer levels or shorter names"
            )
            raise failure(errno.ENAMETOOLONG, self.plain(path), reason)
        if len(known) >= _REMEMBERED_KEYS:
            known = self._known = {(): self._root}
        known[path[:-1]], known[path] = parent, key
        return key

    def stat(self, path: Path) -> Node:
        key = self.key(path)
        if not path:
            return Node(Role.FOLDER, path, key)
        with Blame(self.plain(path)):
            item = self.backend.stat(key)
        node = Node(Role.FOLDER if item.is_dir else Role.FILE, path, key, item.size, item.mtime_ns)
        return self._sized(node) if self.keys.record.signed else node

    def _sized(self, node: Node) -> Node:
        """Say whether it is signed. While the class is being signed, only its header tells."""
        is_signed = self.keys.record.is_fully_signed
        if node.role is Role.FILE and not is_signed:
            with suppress(*_NO_HEADER), self.backend.open(node.key) as source:
                is_signed = self.header_of(source, vouched=True).is_signed
        return node._replace(is_signed=is_signed)

    def find(self, path: Path) -> Node | None:
        try:
            return self.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def scan(
        self,
        path: Path,
        *,
        deep: bool = False,
        thorough: bool = False,
        on_unreadable: Callable[[Node, OSError], None] | None = None,
    ) -> Iterator[Node]:
        """Yield what is in a folder, or with `deep` all below it.

        A subfolder that cannot be listed raises, or goes to `on_unreadable` and is left out.
        `thorough` looks for folders that a file hides, which may take a request for each file.
        """

        def unreadable(node: Node, cause: OSError) -> None:
            try:
                with Blame(self.plain(node.path)):
                    raise cause
            except OSError as error:
                if on_unreadable is None:
                    raise
                on_unreadable(node, error)

        with Blame(self.plain(path)):
            try:
                nodes = scan(self.backend, self._names, self.key(path), path, deep, unreadable)
                if self.keys.record.signed:
                    threads = (
                        1 if self.keys.record.is_fully_signed else self.backend.traits.concurrency
                    )
                    nodes = concurrently(self._sized, nodes, threads)
                yield from clashes.with_hidden(self.backend, nodes) if thorough else nodes
            except FileNotFoundError:
                if path:  # a class has no directory until its first file
                    raise

    def scan_copy(self, key: str) -> Iterator[Node]:
        """Yield all that is in a sync tool's copy of the class's whole directory."""
        with Blame(self.name):
            yield from scan(self.backend, self._names, key, (), True, None, Role.CONFLICT)

    def holds_files(self) -> bool:
        return any(node.role is Role.FILE or node.is_unplaced for node in self.scan((), deep=True))

    def open(self, path: Path, prefetch: int = VERSION_SIZE, key: str | None = None) -> StoredFile:
        """Open the file that is bound to `path`, stored where it belongs or at `key`."""
        name = self.plain(path)
        if not path:
            raise failure(errno.EISDIR, name)
        key = key or self.key(path)
        with Blame(name):
            try:
                return self._open(name, path, key, prefetch)
            except IntegrityError:
                # It may have been renamed in place between our opening it and reading its header.
                return self._open(name, path, key, prefetch)

    def _open(self, name: str, path: Path, key: str, prefetch: int) -> StoredFile:
        source = self.backend.open(key, prefetch)
        try:
            header = self.header_of(source)
            return StoredFile(
                name, source, header, header.slot_of(path), self.backend.traits.remote
            )
        except BaseException:
            source.close()
            raise

    def open_stored(
        self, node: Node, prefetch: int = VERSION_SIZE, *, vouched: bool = False
    ) -> StoredFile:
        """Open a file of this class, whichever path it is bound to. Errors name no path."""
        source = self.backend.open(node.key, prefetch)
        try:
            header = self.header_of(source, vouched)
            slot = header.slot_of(node.path) if header.binds(node.path) else min(header.slots)
            return StoredFile(
                self.plain(node.path), source, header, slot, self.backend.traits.remote
            )
        except BaseException:
            source.close()
            raise

    def header_of(self, source: Source, vouched: bool = False) -> Header:
        """Authenticate a header as this class's, whichever path it is bound to."""
        stored = source.head[:HEADER_SIZE]
        if not vouched and (header := self._headers.get(stored)):
            return header
        with suppress(UnknownEpoch, Retired):
            if not (header := Header.open(self.keys, source.head, vouched)).is_early:
                if not (vouched or header.is_signed):
                    if len(self._headers) >= _REMEMBERED_HEADERS:
                        self._headers = {}
                    self._headers[stored] = header
                return header
        return Header.open(self._reopen(NOW).keys, source.head, vouched)

    def shows_own_time(self, node: Node) -> bool:
        """Whether the time in a listing will do, or the store may have moved on from it."""
        is_moved = self.backend.traits.advances_mtime and not times.is_own_time(node.mtime_ns)
        return not (is_moved and node.role is Role.FILE)

    def own_time(self, node: Node) -> int:
        """From the header. A file that does not open is listed all the same."""
        with Blame(self.plain(node.path)), suppress(*_NO_HEADER), self.open_stored(node) as file:
            return file.mtime_ns
        return node.mtime_ns

    def stage(self, path: Path) -> Staged:
        name = self.plain(path)
        if not path:
            raise failure(errno.EISDIR, name)
        key = self.key(path)
        with Blame(name):
            sink = self.backend.create(key)
        claim = partial(self._guard.claim, self.backend, key) if self._guard else None
        return Staged(name, sink, lambda: self.make_parents(path), claim)

    def expecting(self, paths: Iterable[Path]) -> AbstractContextManager[None]:
        """Around writing many files, so that their folders are checked once and not for each."""
        if self._guard is None:
            return nullcontext()
        keys = []
        for path in filter(None, paths):
            with suppress(OSError):  # writing it will say so
                keys.append(self.key(path))
        return self._guard.expecting(self.backend, keys)

    def _seal(
        self,
        header: Header,
        path: Path,
        attributes: Attributes,
        terms: Terms,
        stored: int | None = None,
    ) -> tuple[bytes, Terms]:
        """A time that was asked for goes into the header alone: the stored one is for mirrors."""
        own = terms.mtime_ns
        if own is None and self.backend.traits.advances_mtime:
            own = stored = times.own_time_now()
        elif own is None and header.is_signed:  # the store's time cannot be signed
            own = time.time_ns()
        return header.seal(path, attributes.dated(own)), terms._replace(mtime_ns=stored)

    def time_after(self, original: Source | None) -> int | None:
        """The stored time for a copy, which a tool that tracks renames must not take for one."""
        if original is None or not self.backend.traits.advances_mtime:
            return None
        return times.stored_time(original.mtime_ns)

    def create(
        self,
        path: Path,
        attributes: Attributes,
        terms: Terms = PLAINLY,
        copy_of: Source | None = None,
    ) -> NewFile:
        folder = self.renewed(path)
        header = Header.new(folder.keys)
        seal = partial(folder._seal, header, path, attributes, terms, self.time_after(copy_of))
        return NewFile(folder.stage(path), seal, header, partial(self._recheck, path, header))

    def _recheck(self, path: Path, header: Header) -> None:
        if header.epoch < self.renewed(path).keys.record.floor:
            logging.getLogger("hackey_vault").warning(
                "%s was started under keys that have been retired since. It is saved, but opens "
                "only once it is written again, or an admin runs `hackey adopt`",
                self.plain(path),
            )

    def write(
        self, path: Path, attributes: Attributes, plain: Buffer, terms: Terms, *, renew: bool = True
    ) -> bytes:
        """`create` and commit, for small content, and return its version.

        A folder opened just now needs no `renew`.
        """
        folder = self.renewed(path) if renew else self
        header = Header.new(folder.keys)
        sealed, terms = folder._seal(header, path, attributes, terms)
        with folder.stage(path) as staged:
            plain = signed_whole(header, plain) if header.is_signed else plain
            stored = sealed + encrypt_whole(header.file_key, plain)
            with staged.blame:
                staged.sink.write(stored)
            staged.commit(terms)
        return stored[HEADER_SIZE:SALT_END]

    def make_folder(self, path: Path, mode: int = FOLDER_MODE, *, exist_ok: bool = False) -> None:
        """Make a folder, and any above it that are missing."""
        existing = self.find(path)
        if existing is None:
            self.key((*path, FOLDER_MARKER))  # refuse a path too long for its marker
            try:
                self._make_directory(path)
            except FileExistsError:
                existing = self.stat(path)
            else:
                return self.mark_folder(path, mode)
        if not (exist_ok and existing.role is Role.FOLDER):
            raise failure(errno.EEXIST, self.plain(path))
        return None

    def mark_folder(self, path: Path, mode: int, mtime_ns: int | None = None) -> None:
        """The marker holds the folder's mode, and keeps it in being on stores like S3."""
        self.write(
            (*path, FOLDER_MARKER), Attributes(Kind.FOLDER, mode), b"", Terms(mtime_ns=mtime_ns)
        )

    def _make_directory(self, path: Path) -> None:
        with Blame(self.plain(path)):
            try:
                self.backend.make_dir(self.key(path))
            except FileNotFoundError:
                self.make_parents(path)
                self.backend.make_dir(self.key(path))

    def make_parents(self, path: Path) -> None:
        if not self.backend.traits.has_directories:
            return
        if len(path) > 1:
            try:
                self.make_folder(path[:-1], exist_ok=True)
            except FileExistsError:  # as a file; to a caller it would mean `path` itself
                raise os_error(errno.ENOTDIR) from None
        else:
            self.backend.make_dirs(self._root)
        if stem := self._stem(path):
            with suppress(FileExistsError):
                self.backend.make_dir(stem)

    def _stem(self, path: Path) -> str | None:
        parent = self.key(path).rpartition("/")[0]
        return parent if path and parent.endswith("-") else None

    def tidy(self, path: Path) -> None:
        """Remove the stem that a long name left when it went away."""
        if self.backend.traits.has_directories and (stem := self._stem(path)):
            with suppress(OSError):
                self.backend.remove_dir(stem)

    def remove_file(self, path: Path, unchanged: Source | None = None) -> None:
        if not path:
            raise failure(errno.EISDIR, self.name)
        with Blame(self.plain(path)):
            self.backend.delete(self.key(path), unchanged)
        self.tidy(path)

    def remove_folder(self, path: Path) -> None:
        """Remove a folder in which no listing shows anything."""
        if any(node.is_visible for node in self.scan(path)):
            raise failure(errno.ENOTEMPTY, self.plain(path))
        self.remove_tree(path, files=False)

    def remove_tree(self, path: Path, *, files: bool = True) -> None:
        """Remove a folder with its subfolders and, if `files`, the files in them."""
        nodes = list(self.scan(path, deep=True))
        if not files and any(node.role is Role.FILE for node in nodes):
            raise failure(errno.ENOTEMPTY, self.plain(path))
        self.refuse_unplaced(nodes)
        with Blame(self.plain(path)):
            self.backend.delete_many([n.key for n in nodes if n.role in (Role.FILE, Role.JUNK)])
            markers = {node.path: node.key for node in nodes if node.role is Role.MARKER}
            # Its own markers go last: until then, an interrupted job can be seen and rerun.
            own = [markers.pop((*path, name), None) for name in (FOLDER_MARKER, MOVE_MARKER)]
            self.backend.delete_many(list(markers.values()))
            self._remove_directories([node.key for node in reversed(nodes) if node.is_directory])
            for key in filter(None, own):
                self.backend.delete_many([key])
            self._remove_directories([self.key(path)])
        self.tidy(path)

    def _remove_directories(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(FileNotFoundError):
                self.backend.remove_dir(key)

    def refuse_unplaced(self, nodes: Sequence[Node]) -> None:
        """Stop before a folder is removed or renamed around what may be someone's only copy."""
        for node in nodes:
            if node.is_unplaced:
                raise self.unplaced_error(node)

    def unplaced_error(self, node: Node) -> OSError:
        if node.role is Role.HIDDEN:
            reason = "Hides a folder of the same name; run `hackey check --repair`"
            return failure(errno.ENOTDIR, self.plain(node.path), reason)
        what = "Has a conflict copy" if node.role is Role.CONFLICT else "Holds a stray file"
        reason = f"{what}, stored as {node.key}; run `hackey check --repair`"
        return failure(errno.ENOTEMPTY, self.plain(node.path), reason)
