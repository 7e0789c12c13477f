"""The one function through which a stored file is replaced, renamed or deleted.

`commit` keeps four promises, whoever calls it:

- It changes only what the caller says that it saw. A step carries that as a condition.
- It puts in place no file that the class would refuse under the newest manifest.
- Where the class keeps versions, it first keeps what it replaces, and writes a note.
- It returns, or raises an error that means "not done", or raises `OutcomeUnknown`.
"""

import errno
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from enum import Enum, auto
from typing import NamedTuple, Protocol

from ..errors import FileChanged, IntegrityError, OutcomeUnknown, VaultError, explain
from ..format.header import Header, Rebinding
from ..format.names import MOVE_MARKER, Path
from ..format.note import State, What
from ..format.stamp import Stamp
from ..stores.backend import VERSION_SIZE, Backend, Sink, Source, Terms, os_error
from ..threads import concurrently
from .archive import INLINE_PREFETCH, state_of
from .blame import Blame, named
from .content import StoredFile
from .keeping import FLUSHES_AT_ONCE, Keeper, Keeping
from .listing import Node, Role

# How old the manifest in hand may be on a remote store, in seconds. Locally it is always checked.
NOW = 0.0
FOR_WRITING = 2.0
FOR_READING = 30.0
_A_MOMENT = 0.02
"""A commit that ends this soon after a look at the manifest does not look again."""
_FOLDER_ATTEMPTS = 5
_KEEPING_ATTEMPTS = 100
_REFUSALS = (
    FileChanged, FileExistsError, FileNotFoundError, IsADirectoryError, NotADirectoryError,
    PermissionError,
)  # fmt: skip
_NOT_TAKEN = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENAMETOOLONG, errno.EROFS}


class Folder(Keeper, Protocol):
    """What changing a file needs of its `ClassFolder`."""

    looked_at: float
    expects_a_file: bool

    def open(self, path: Path) -> StoredFile: ...
    def version_at(self, source: Source) -> bytes: ...
    def require_writable(self) -> None: ...
    def make_parents(self, path: Path) -> None: ...
    def claim(self, path: Path, terms: Terms) -> AbstractContextManager[None]: ...


class Step(Protocol):
    """One change to the store."""

    def apply(self, folder: Folder, path: Path) -> None: ...

    def has_happened(self, folder: Folder, path: Path, error: OSError) -> bool | None:
        """Whether the change was made although `apply` raised. None if the store cannot show it."""


class Event(Enum):
    """What a step means for the file, which its bytes in the store do not show."""

    WRITE = auto()
    """New content, which owes nothing to the old."""
    EDIT = auto()
    """An append, or a change within the old content."""
    RENAME = auto()
    """A rename in place, or either half of one that is made by a copy and a deletion."""
    DELETE = auto()
    ATTRIBUTES = auto()
    """The same content at the same path, with another mode or time."""
    REWRITE = auto()
    """The same file in every way, with new keys or a signature."""


class Cause(NamedTuple):
    event: Event
    other_end: tuple[Folder, Path] | None = None
    """For a rename: where the file comes from, or goes to."""


WRITING, EDITING = Cause(Event.WRITE), Cause(Event.EDIT)
DELETING, REWRITING = Cause(Event.DELETE), Cause(Event.REWRITE)
SETTING_ATTRIBUTES = Cause(Event.ATTRIBUTES)


class KeysChanged(FileChanged):
    """The file was encrypted under keys that its class has left. The old file is untouched."""


class Put(NamedTuple):
    """Make a staged file appear."""

    sink: Sink
    terms: Terms
    header: bytes
    version: bytes
    epoch_salt: bytes
    can_be_redone: bool
    """Whether the caller would rather encrypt it again than store it under an earlier epoch."""
    looked_at: float
    """When, by the monotonic clock, the caller last looked for a newer manifest."""
    stamp: Stamp | None = None
    is_small: bool = False

    def apply(self, folder: Folder, path: Path) -> None:
        with folder.claim(path, self.terms):
            for _ in range(_FOLDER_ATTEMPTS - 1):
                with suppress(FileNotFoundError):
                    return self.sink.commit(self.terms)
                folder.make_parents(path)
            return self.sink.commit(self.terms)

    def has_happened(self, folder: Folder, path: Path, error: OSError) -> bool | None:
        backend, expected = folder.backend, self.terms.unchanged
        try:
            with backend.open(folder.stored_path(path)) as present:
                is_as_seen = present.version() == expected.version() if expected else False
                is_ours = folder.version_at(present) == self.version and not is_as_seen
        except FileNotFoundError:
            is_ours, is_as_seen = False, not expected
        if is_ours:  # on a disk, what failed may be the flush that the caller counts on
            return None if self.terms.durable and backend.traits.has_directories else True
        # If another version is there, ours may have landed and been built on.
        return False if is_as_seen or error.errno in _NOT_TAKEN else None


class Delete(NamedTuple):
    """Delete one stored object, which need not lie where its path says."""

    stored_path: str
    unchanged: Source | None

    def apply(self, folder: Folder, path: Path) -> None:
        folder.backend.delete(self.stored_path, self.unchanged)

    def has_happened(self, folder: Folder, path: Path, error: OSError) -> bool | None:
        return folder.backend.find(self.stored_path) is None


class DeleteMany(NamedTuple):
    """Delete whatever these objects below a folder hold. It is safe to repeat."""

    nodes: Sequence[Node]

    def apply(self, folder: Folder, path: Path) -> None:
        folder.backend.delete_many([node.stored_path for node in self.nodes])

    def has_happened(self, folder: Folder, path: Path, error: OSError) -> bool | None:
        return False  # or only in part, which a listing shows


class Binding(NamedTuple):
    """A change to the header of one file, which is given by its path below what is changed."""

    inside: Path
    writes: Rebinding
    change: tuple[State, Stamp] | None = None
    """For its note, if the class keeps versions: what it is now, and the stamp that it gets."""


class Rebind(NamedTuple):
    """Change headers in place, around a rename if the path is new. The caller holds the lock.

    At every moment each file is bound to the path at which it lies.
    """

    new_path: Path
    bindings: Sequence[Binding]

    def apply(self, folder: Folder, path: Path) -> None:
        disk, is_rename = folder.backend, self.new_path != path
        for inside, writes, _ in self.bindings:
            if writes.before:
                disk.patch(folder.stored_path(path + inside), *writes.before, flush=is_rename)
        if is_rename:
            self._rename(folder, path)
        for inside, writes, _ in self.bindings:
            disk.patch(folder.stored_path(self.new_path + inside), *writes.after)

    def _rename(self, folder: Folder, path: Path) -> None:
        with Blame(folder.plain(self.new_path)):
            try:
                folder.backend.rename(folder.stored_path(path), folder.stored_path(self.new_path))
            except PermissionError:  # it certainly stayed where it was
                for inside, writes, _ in self.bindings:
                    if writes.undo:
                        folder.backend.patch(folder.stored_path(path + inside), *writes.undo)
                raise

    def has_happened(self, folder: Folder, path: Path, error: OSError) -> bool | None:
        """False if the old path is still there, and else unknown: a rename may be unflushed."""
        return False if folder.backend.find(folder.stored_path(path)) else None


def commit(folder: Folder, path: Path, step: Step, cause: Cause) -> bool:
    """Make one change to a class's files.

    Return False if it put a file in place under an epoch that has ended. An admin who retires that
    epoch may have looked already, so the caller must see to the file before it reports success.
    """
    with Blame(folder.plain(path)):
        if not isinstance(step, Put):
            _keep_and_apply(folder, path, step, cause)
            return True
        looked_at, newest = step.looked_at, folder
        if time.monotonic() - looked_at > _A_MOMENT:
            looked_at, newest = time.monotonic(), folder.renewed(path)
        newest.require_writable()
        if step.epoch_salt != newest.keys.epoch_salt:
            _require_accepted(newest, path, step)
        if newest.keys.record.keep.since and not step.stamp:
            reason = "Not saved, because its class began to keep versions meanwhile; write it again"
            raise named(KeysChanged(errno.ESTALE, reason, newest.plain(path)))
        _keep_and_apply(newest, path, step, cause)
        if time.monotonic() - looked_at > _A_MOMENT:
            with after_landing(folder, path):
                newest = folder.renewed(path)
                newest.require_writable()
        return step.epoch_salt == newest.keys.epoch_salt


def _require_accepted(newest: Folder, path: Path, step: Put) -> None:
    with suppress(IntegrityError):
        is_signed = Header.open(newest.keys, step.header).is_signed
        if not step.can_be_redone and (is_signed or not newest.keys.record.signed):
            return
    reason = "Not saved, because its class got new keys while it was written; write it again"
    raise named(KeysChanged(errno.ESTALE, reason, newest.plain(path)))


def _keep_and_apply(folder: Folder, path: Path, step: Step, cause: Cause) -> None:
    """Apply a step. If the class keeps versions, first keep and note what the step replaces."""
    if not folder.keys.record.keep.since:
        return _apply(folder, path, step)
    if not isinstance(step, Put | Delete | DeleteMany | Rebind):
        return _apply(folder, path, step)  # a patch, which is refused when a version is due
    if _loses_nothing(folder, path, step, cause):
        return _apply(folder, path, step)
    if not isinstance(step, Put):
        try:
            folder = folder.renewed(path)
        except FileNotFoundError:  # the class has been removed, and is being cleared away
            return _apply(folder, path, step)
    if isinstance(step, DeleteMany):
        return _delete_each(folder, path, step)
    if isinstance(step, Rebind):
        return _note_and_rebind(folder, path, step)
    return _replace_what_is_there(folder, path, step, cause)


def _loses_nothing(folder: Folder, path: Path, step: Step, cause: Cause) -> bool:
    """Whether a step destroys no state that must be kept as a version.

    An edit soon after another counts as such a step, because the two share one content id.
    """
    if cause.event is Event.REWRITE or path[-1:] == (MOVE_MARKER,):
        return True
    if isinstance(step, Put) and step.stamp:
        is_busy = cause.event is Event.EDIT and step.stamp.edited > step.stamp.written
        return step.terms.exclusive or is_busy
    # A conflict copy or a stray is deleted only once it has been given a name.
    return isinstance(step, Delete) and step.stored_path != folder.stored_path(path)


def _delete_each(folder: Folder, path: Path, step: DeleteMany) -> None:
    def delete(node: Node) -> None:
        with suppress(FileNotFoundError):
            commit(folder, node.path, Delete(node.stored_path, None), DELETING)

    files = [node for node in step.nodes if node.role is not Role.JUNK]
    threads = folder.backend.traits.concurrency if folder.backend.traits.remote else FLUSHES_AT_ONCE
    list(concurrently(delete, files, min(threads, len(files))))
    _apply(folder, path, DeleteMany([node for node in step.nodes if node.role is Role.JUNK]))


def _note_and_rebind(folder: Folder, path: Path, step: Rebind) -> None:
    """Write a note for each file whose header changes, and then change the headers.

    All the notes carry the time of the new stamps, so that no view of the past shows a folder half
    renamed.
    """
    changes = [(each.inside, *each.change) for each in step.bindings if each.change]
    keeping = Keeping(folder, min((after.placed for *_, after in changes), default=None))
    for inside, before, after in changes:
        if step.new_path == path:
            keeping.note(path, "attributes", before, after, durable=False)
            continue
        if not inside and (replaced := _source_at(folder, step.new_path, VERSION_SIZE)):
            with replaced:
                keeping.keep(step.new_path, replaced, "replace", after, durable=False)
        keeping.note(path + inside, "rename", before, after, step.new_path + inside, durable=False)
    keeping.flush()
    _apply(folder, path, step)  # a refusal may come after the rename, so nothing is withdrawn
    keeping.thin_now_and_then()


def _replace_what_is_there(folder: Folder, path: Path, step: Put | Delete, cause: Cause) -> None:
    """Keep the present file as a version, then replace or delete it if it is still that file.

    If the caller set no condition, a conflict with another writer starts this again. Writes come in
    runs of new files or of overwrites, so after a new file the next is first tried without looking
    for one to keep, which saves a request.
    """
    seen = step.terms.unchanged if isinstance(step, Put) else step.unchanged
    is_small = folder.backend.traits.remote and (isinstance(step, Delete) or step.is_small)
    for attempt in range(_KEEPING_ATTEMPTS):
        keeping, source = Keeping(folder), None
        try:
            if seen or attempt or folder.expects_a_file or isinstance(step, Delete):
                try:
                    source = _source_at(folder, path, INLINE_PREFETCH if is_small else VERSION_SIZE)
                except IntegrityError:  # storage has put a symlink there, which holds nothing
                    return _apply(folder, path, step)
            if seen and not (source and source.version() == seen.version()):
                raise FileChanged
            if source:
                _keep(keeping, folder, path, source, step, cause)
            if isinstance(step, Delete):
                if not source:
                    raise os_error(errno.ENOENT)
                _apply(folder, path, step._replace(unchanged=source))
            else:
                terms = step.terms._replace(
                    unchanged=source, exclusive=not source, was_just_seen=is_small and not seen
                )
                _apply(folder, path, step._replace(terms=terms))
                folder.expects_a_file = bool(source) if not seen else folder.expects_a_file
            return keeping.thin_now_and_then()
        except _REFUSALS as refusal:
            if isinstance(refusal, FileChanged | FileExistsError):  # so it certainly was not made
                keeping.withdraw()
                if not seen and attempt < _KEEPING_ATTEMPTS - 1:
                    time.sleep(random.uniform(0, attempt / 500) if attempt else 0)
                    continue
            raise
        finally:
            if source:
                source.close()
    return None


def _source_at(folder: Folder, path: Path, prefetch: int) -> Source | None:
    try:
        return folder.backend.open(folder.stored_path(path), prefetch)
    except FileNotFoundError:
        return None


def _keep(
    keeping: Keeping, folder: Folder, path: Path, source: Source, step: Put | Delete, cause: Cause
) -> None:
    if isinstance(step, Put):
        if cause.event is Event.ATTRIBUTES and step.stamp and (file := keeping.open(path, source)):
            return keeping.note(path, "attributes", state_of(file), step.stamp)
        what: What = "edit" if cause.event is Event.EDIT else "replace"
        return keeping.keep(path, source, what, step.stamp, durable=step.terms.durable)
    other, to = cause.other_end or (None, ())
    if other and other.keys.context == folder.keys.context and (file := keeping.open(path, source)):
        # The second half of a rename by copying keeps nothing, if the copy has arrived.
        arrived = None
        with suppress(OSError), folder.open(to) as copy:
            arrived = copy.stamp
        if arrived and arrived.content == file.stamp.content:
            return keeping.note(path, "rename", state_of(file), arrived, to)
    return keeping.keep(path, source, "delete", None, durable=True)


def _apply(folder: Folder, path: Path, step: Step) -> None:
    """Apply a step. If an error leaves its outcome in doubt, look at the store to settle it."""
    try:
        step.apply(folder, path)
    except (*_REFUSALS, OutcomeUnknown, VaultError):  # a store that is sure, or has looked itself
        raise
    except OSError as error:
        try:
            has_happened = step.has_happened(folder, path, error)
        except OSError:
            has_happened = False if error.errno in _NOT_TAKEN else None
        if has_happened is None:
            reason = f"It may or may not have been done ({explain(error)}); look before you retry"
            raise OutcomeUnknown(errno.EIO, reason) from error
        if not has_happened:
            raise


@contextmanager
def after_landing(folder: Folder, path: Path) -> Iterator[None]:
    """Wrap the work that follows a commit, and turn its errors into `OutcomeUnknown`.

    The file is already stored, so the caller must not take such an error to mean "not done".
    """
    try:
        yield
    except OSError as error:
        reason = f"It was stored, but its class may come to refuse it ({explain(error)})"
        raise named(OutcomeUnknown(errno.EIO, reason, folder.plain(path))) from error


def wait_out_writers(backend: Backend) -> None:
    """Sleep until no writer can still rely on a manifest older than the newest one.

    A writer trusts its last look at the manifest for a short time. An admin who scans after this
    wait sees every file that was committed on the strength of such a look.
    """
    time.sleep(FOR_WRITING * backend.traits.remote + _A_MOMENT)
