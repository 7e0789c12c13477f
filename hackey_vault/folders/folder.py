"""One class's folder: its files and subfolders, by plain path."""

import errno
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress

from ..errors import FileChanged, IntegrityError, Retired, UpgradeNeeded
from ..format.header import HEADER_SIZE, STAMPED_MAGIC, Attributes, Header, Kind, UnknownEpoch
from ..format.names import FOLDER_MARKER, MOVE_MARKER, Names, Path
from ..format.patches import may_be_patched
from ..format.stamp import Stamp
from ..identity.keys import Secret
from ..keys.unlock import ClassKeys
from ..stores.backend import PLAINLY, VERSION_SIZE, Backend, Buffer, Source, Terms, os_error, times
from ..threads import concurrently
from . import clashes
from .archive import ARCHIVE, CHECKPOINTS, archive_directory, checkpoint_directory
from .blame import Blame, failure
from .commit import DELETING, WRITING, Cause, Delete, DeleteMany, KeysChanged, commit
from .commit import FOR_READING as FOR_READING
from .commit import FOR_WRITING as FOR_WRITING
from .commit import NOW as NOW
from .content import NOTHING, Seen, StoredFile, version_in
from .listing import Node, Role, scan
from .writing import NewFile, WholeFile

CLASSES_DIR = "classes"
FOLDER_MODE = 0o755
_REMEMBERED_PATHS = 4096
_REMEMBERED_HEADERS = 512
_NO_HEADER = (
    IntegrityError, UpgradeNeeded, FileChanged, PermissionError,
    FileNotFoundError, IsADirectoryError, NotADirectoryError,
)  # fmt: skip


def class_directory(class_id: bytes) -> str:
    return f"{CLASSES_DIR}/{class_id.hex()}"


class ClassFolder(Secret):
    def __init__(
        self, backend: Backend, name: str, keys: ClassKeys, reopen: Callable[[float], "ClassFolder"]
    ) -> None:
        """`reopen(max_age)` returns this class under a manifest checked that many seconds ago."""
        self.backend = backend
        self.name = name
        self.keys = keys
        self.looked_at = float("-inf")
        """When, by the monotonic clock, these keys were last seen to be the newest."""
        self.expects_a_file = False
        """Whether the last write of "whatever is there" found a file to keep."""
        self.is_in_copy = False
        """Whether it lies in an outdated copy of the vault, which not even an admin can change."""
        self._reopen = reopen
        self._names = Names(keys.name_key)
        self._root = class_directory(keys.record.id)
        self._guard = clashes.guard_of(backend)
        self._known: dict[Path, str] = {(): self._root}
        self._headers: dict[bytes, Header] = {}
        """Opened lately under these keys, by their stored bytes: a `stat` precedes most opens."""

    def renewed(self, path: Path, max_age: float = FOR_WRITING) -> "ClassFolder":
        """Return this class under the newest manifest, so that a long job notices a removal.

        The class is found by its id. So a rename is followed, and another class that has taken the
        name is never returned.
        """
        try:
            return self._reopen(max_age)
        except FileNotFoundError:
            reason = "Its class was removed while it was in use"
            raise failure(errno.ENOENT, self.plain(path), reason) from None

    @property
    def is_writable(self) -> bool:
        try:
            self.require_writable()
        except OSError:
            return False
        return True

    def require_writable(self) -> None:
        """Raise the error that a write would, as for a read-only member or an outdated copy."""
        _ = self.backend.create

    def plain(self, path: Path) -> str:
        """The path as the user writes it. A marker goes by the name of its folder."""
        return "/".join((self.name, *path)).partition("/\0")[0]

    def stored_path(self, path: Path) -> str:
        known = self._known
        if stored_path := known.get(path):
            return stored_path
        if path[0] == ARCHIVE:
            return f"{archive_directory(self.keys.record.id, path[1])}/{path[2]}"
        if path[0] == CHECKPOINTS:
            return f"{checkpoint_directory(self.keys.record.id)}/{path[1]}"
        if (parent := known.get(path[:-1])) is None:
            parent = "/".join([self._root, *map(self._names.encrypt, path[:-1])])
        stored_path = f"{parent}/{self._names.encrypt(path[-1])}"
        if len(stored_path) > self.backend.traits.max_key_size:
            reason = (
                f"Encrypted, the path is {len(stored_path):,} bytes, and the store takes "
                f"{self.backend.traits.max_key_size:,}; use fewer levels or shorter names"
            )
            raise failure(errno.ENAMETOOLONG, self.plain(path), reason)
        if len(known) >= _REMEMBERED_PATHS:
            known = self._known = {(): self._root}
        known[path[:-1]], known[path] = parent, stored_path
        return stored_path

    def stat(self, path: Path) -> Node:
        stored_path = self.stored_path(path)
        if not path:
            return Node(Role.FOLDER, path, stored_path)
        with Blame(self.plain(path)):
            item = self.backend.stat(stored_path)
        node = Node(
            Role.FOLDER if item.is_dir else Role.FILE,
            path,
            stored_path,
            item.size,
            item.mtime_ns,
            etag=item.etag,
        )
        return self._sized(node)

    def _sized(self, node: Node) -> Node:
        """Return the node with what is needed to work out its plain size.

        The stored size is not enough for a patched file, or in a class that is only partly signed.
        In those cases the header is read.
        """
        record = self.keys.record
        if record.is_fully_signed:
            return node._replace(is_signed=True)
        if (record.signed or may_be_patched(node.stored_size)) and node.role is Role.FILE:
            with suppress(*_NO_HEADER), self.backend.open(node.stored_path) as source:
                header = self.header_of(source, vouched=True)
                size = header.patched.size if header.patched else None
                return node._replace(is_signed=header.is_signed, patched_size=size)
        return node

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
                nodes = scan(
                    self.backend, self._names, self.stored_path(path), path, deep, unreadable
                )
                if self.keys.record.signed and not self.keys.record.is_fully_signed:
                    nodes = concurrently(self._sized, nodes, self.backend.traits.concurrency)
                else:
                    nodes = map(self._sized, nodes)
                yield from clashes.with_hidden(self.backend, nodes) if thorough else nodes
            except FileNotFoundError:
                if path:  # a class has no directory until its first file
                    raise

    def scan_copy(self, stored_path: str) -> Iterator[Node]:
        """Yield all that is in a sync tool's copy of the class's whole directory."""
        with Blame(self.name):
            yield from scan(self.backend, self._names, stored_path, (), True, None, Role.CONFLICT)

    def holds_files(self) -> bool:
        return any(node.role is Role.FILE or node.is_unplaced for node in self.scan((), deep=True))

    def open(
        self, path: Path, prefetch: int = VERSION_SIZE, stored_path: str | None = None
    ) -> StoredFile:
        """Open the file that is bound to `path`, stored where it belongs or at `stored_path`."""
        name = self.plain(path)
        if not path:
            raise failure(errno.EISDIR, name)
        stored_path = stored_path or self.stored_path(path)
        with Blame(name, self.is_in_copy):
            try:
                return self._open(path, stored_path, prefetch)
            except IntegrityError:
                # It may have been renamed or patched in place while its header was being read.
                with self._without_changes_in_place():
                    return self._open(path, stored_path, prefetch)

    @contextmanager
    def _without_changes_in_place(self) -> Iterator[None]:
        """Hold the store's lock, if it has one that this client may take."""
        with ExitStack() as held:
            if self.backend.traits.patch:
                with suppress(OSError):
                    held.enter_context(self.backend.lock)
            yield

    def _open(self, path: Path, stored_path: str, prefetch: int) -> StoredFile:
        source = self.backend.open(stored_path, prefetch)
        try:
            return self.file_in(source, path)
        except BaseException:
            source.close()
            raise

    def file_in(self, source: Source, path: Path) -> StoredFile:
        """Authenticate what was opened as the file that is bound to `path`."""
        header, remote = self.header_of(source), self.backend.traits.remote
        return StoredFile(self.plain(path), source, header, header.slot_of(path), remote)

    def open_stored(
        self, node: Node, prefetch: int = VERSION_SIZE, *, vouched: bool = False
    ) -> StoredFile:
        """Open a file of this class, whichever path it is bound to. Errors name no path."""
        source = self.backend.open(node.stored_path, prefetch)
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
        try:
            header = Header.open(self.keys, source.head, vouched)
        except (UnknownEpoch, Retired):
            header = None
        if header is None or header.is_early:  # a newer manifest may know better
            return Header.open(self._reopen(NOW).keys, source.head, vouched)
        if not (vouched or header.is_signed):
            if len(self._headers) >= _REMEMBERED_HEADERS:
                self._headers = {}
            self._headers[stored] = header
        return header

    def is_exact(self, path: Path) -> bool:
        """In a view of the past: whether a file's very state at that time was kept."""
        return True

    def shows_own_time(self, node: Node) -> bool:
        """Whether a listing's time is the file's own. If not, `own_time` must read the header."""
        is_moved = self.backend.traits.advances_mtime and not times.is_own_time(node.mtime_ns)
        return not (is_moved and node.role is Role.FILE)

    def own_time(self, node: Node) -> int:
        """Return the modification time in a file's header.

        A file that does not open gets its stored time, so that it can still be listed.
        """
        with Blame(self.plain(node.path)), suppress(*_NO_HEADER), self.open_stored(node) as file:
            return file.mtime_ns
        return node.mtime_ns

    def terms_for(self, path: Path, seen: Seen, terms: Terms = PLAINLY) -> Terms:
        """Make a change depend on what the caller saw. Raises `FileChanged` if that is gone."""
        if seen is None:
            return terms
        if seen == NOTHING:
            return terms._replace(exclusive=True)
        return terms._replace(unchanged=self.source_of(path, seen))

    def version_at(self, source: Source) -> bytes:
        """Return the version of a stored file, for a conditional change.

        A file that does not open has one too, so that a damaged file can be safely replaced.
        """
        if source.head.startswith(STAMPED_MAGIC):
            with suppress(IntegrityError, UpgradeNeeded):
                return version_in(source.head, self.header_of(source, vouched=True).patched)
        return version_in(source.head)

    def source_of(self, path: Path, version: bytes | None) -> Source:
        """Return the stored file as a condition for a change, if it is still this version.

        Raises `FileChanged` if it has been replaced or deleted.
        """
        with Blame(self.plain(path)):
            with suppress(FileNotFoundError), self.backend.open(self.stored_path(path)) as present:
                if version and self.version_at(present) == version:
                    return present
            raise FileChanged

    def claim(self, path: Path, terms: Terms) -> AbstractContextManager[None]:
        """Return a context to hold while a file commits, which refuses a clash with a folder.

        Some stores would let a file and a folder have the same name.
        """
        if self._guard is None:
            return nullcontext()
        return self._guard.claim(self.backend, self.stored_path(path), terms)

    def expecting(self, paths: Iterable[Path]) -> AbstractContextManager[None]:
        """Return a context for writing many files, which checks their folders once for all."""
        if self._guard is None:
            return nullcontext()
        stored_paths = []
        for path in filter(None, paths):
            with suppress(OSError):  # writing it will say so
                stored_paths.append(self.stored_path(path))
        return self._guard.expecting(self.backend, stored_paths)

    def create(
        self,
        path: Path,
        attributes: Attributes,
        terms: Terms = PLAINLY,
        cause: Cause = WRITING,
        copy_of: Source | None = None,
        stamp: Stamp | None = None,
    ) -> NewFile:
        return NewFile(self.renewed(path), path, attributes, terms, cause, copy_of, stamp)

    def write(
        self,
        path: Path,
        attributes: Attributes,
        plain: Buffer,
        terms: Terms,
        *,
        renew: bool = True,
        stamp: Stamp | None = None,
    ) -> bytes:
        """Create and commit a small file in one step, and return its version.

        Pass `renew=False` if this folder was opened just now, to save a look at the manifest.
        """
        while True:
            folder, renew = self.renewed(path) if renew else self, True
            with (
                suppress(KeysChanged),
                WholeFile(folder, path, attributes, terms, plain, stamp) as file,
            ):
                file.commit()
                return file.version

    def make_folder(self, path: Path, mode: int = FOLDER_MODE, *, exist_ok: bool = False) -> None:
        """Make a folder, and any above it that are missing."""
        existing = self.find(path)
        if existing is None:
            self.stored_path((*path, FOLDER_MARKER))  # refuse a path too long for its marker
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
        """Write a folder's marker, which holds its mode and lets it exist empty on S3."""
        self.write(
            (*path, FOLDER_MARKER), Attributes(Kind.FOLDER, mode), b"", Terms(mtime_ns=mtime_ns)
        )

    def _make_directory(self, path: Path) -> None:
        with Blame(self.plain(path)):
            try:
                self.backend.make_dir(self.stored_path(path))
            except FileNotFoundError:
                self.make_parents(path)
                self.backend.make_dir(self.stored_path(path))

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
        parent = self.stored_path(path).rpartition("/")[0]
        return parent if path and parent.endswith("-") else None

    def tidy(self, path: Path) -> None:
        """Remove the stem that a long name left when it went away."""
        if self.backend.traits.has_directories and (stem := self._stem(path)):
            with suppress(OSError):
                self.backend.remove_dir(stem)

    def remove_file(
        self, path: Path, unchanged: Source | None = None, cause: Cause = DELETING
    ) -> None:
        if not path:
            raise failure(errno.EISDIR, self.name)
        commit(self, path, Delete(self.stored_path(path), unchanged), cause)
        self.tidy(path)

    def remove_stored(self, node: Node, unchanged: Source, cause: Cause = DELETING) -> None:
        """Remove what a scan found, such as a conflict copy, wherever it lies."""
        commit(self, node.path, Delete(node.stored_path, unchanged), cause)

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
        if doomed := [node for node in nodes if node.role in (Role.FILE, Role.JUNK)]:
            commit(self, path, DeleteMany(doomed), DELETING)
        with Blame(self.plain(path)):
            markers = {node.path: node for node in nodes if node.role is Role.MARKER}
            # Its own markers go last: until then, an interrupted job can be seen and rerun.
            own = [markers.pop((*path, name), None) for name in (FOLDER_MARKER, MOVE_MARKER)]
            commit(self, path, DeleteMany(list(markers.values())), DELETING)
            self._remove_directories(
                [node.stored_path for node in reversed(nodes) if node.is_directory]
            )
            for marker in filter(None, own):
                commit(self, path, DeleteMany([marker]), DELETING)
            self._remove_directories([self.stored_path(path)])
        self.tidy(path)

    def _remove_directories(self, stored_paths: Sequence[str]) -> None:
        for stored_path in stored_paths:
            with suppress(FileNotFoundError):
                self.backend.remove_dir(stored_path)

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
        reason = f"{what}, stored as {node.stored_path}; run `hackey check --repair`"
        return failure(errno.ENOTEMPTY, self.plain(node.path), reason)
