"""From the vault onto the local disk: never outside the destination, and never part of a file."""

import errno
import os
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress

from fsspec.callbacks import Callback

from ..folders import posix
from ..folders.content import StoredFile
from ..folders.folder import ClassFolder
from ..folders.moves import WHOLE_FILE_PREFETCH, Place
from ..format.header import Kind
from ..stores.backend import Buffer, write_all
from ..threads import Relay
from ..vault import paths
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .batch import run_jobs
from .plan import Job, OnError
from .trees import OwnStore

_WRITE = os.O_WRONLY | getattr(os, "O_BINARY", 0)
_UNNAMED = getattr(os, "O_TMPFILE", 0) if os.path.isdir("/proc/self/fd") else 0


class Download:
    def __init__(self, vault: Vault, root: str | None, *, preserve_times: bool = False) -> None:
        """`root` is the destination as the caller named it; None if they named every target."""
        self._vault = vault
        self._root = root
        self._store = OwnStore(vault)
        self._preserve_times = preserve_times
        self._classes: dict[str, ClassFolder] = {}
        self._ready_folders: set[str] = set()
        self._written: dict[tuple[int, int], str] = {}
        self.done: dict[str, str] = {}
        """The kind of each thing written, by its target: file, folder or symlink."""

    def run(self, jobs: Sequence[Job], callback: Callback, on_error: OnError) -> None:
        if self._root:
            self._store.refuse(self._root, self._root)
        run_jobs(self.one, jobs, self._vault.backend.traits.concurrency, callback, on_error)

    def one(self, job: Job, callback: Callback) -> None:
        if job.is_dir:
            self._folder(job)
            return
        place = self._locate(job.source)
        try:
            file = place.folder.open(place.path, WHOLE_FILE_PREFETCH)
        except (IsADirectoryError, FileNotFoundError):
            if posix.lstat(place).kind != "directory":
                raise
            self._folder(job)
            return
        with file:
            self._make_folder(os.path.dirname(job.target))
            if file.attributes.kind is Kind.SYMLINK:
                self._symlink(file, job.target)
            else:
                self._file(file, job.target, callback)
        self.done[job.target] = file.attributes.kind.name.lower()

    def stream(self, path: AnyPath, write: Callable[[bytes], object], callback: Callback) -> None:
        with posix.open_regular(paths.for_reading(self._vault, path), WHOLE_FILE_PREFETCH) as file:
            callback.set_size(file.size)
            for block in file.blocks():
                write(bytes(block))
                callback.relative_update(len(block))

    def _locate(self, path: str) -> Place:
        """Look for a newer manifest once for each class. A file of a newer epoch does so again."""
        parts = paths.split(path)
        if not parts or parts[0] not in self._classes:
            place = paths.for_reading(self._vault, path)
            self._classes[place.folder.name] = place.folder
        return Place(self._classes[parts[0]], parts[1:])

    def _is_named(self, path: str) -> bool:
        """Whether the caller chose this path, or names from the vault had a part in it."""
        return self._root is None or not path.startswith(self._root.rstrip("/") + "/")

    def _folder(self, job: Job) -> None:
        mode = 0o777
        if paths.split(job.source):
            mode = posix.lstat(paths.for_reading(self._vault, job.source)).mode & 0o777 | 0o700
        self._make_folder(job.target, mode)
        self.done[job.target] = "folder"

    def _make_folder(self, path: str, mode: int = 0o777) -> None:
        if path in self._ready_folders:
            return
        self._store.refuse(path, path)
        if self._is_named(path):
            os.makedirs(path, mode, exist_ok=True)
        else:
            self._make_folder(os.path.dirname(path))
            _require_plain_name(path)
            try:
                os.mkdir(path, mode)
            except FileExistsError:
                if not stat.S_ISDIR(os.lstat(path).st_mode):
                    reason = "A file or symlink is in the way of a folder, and is not followed"
                    raise NotADirectoryError(errno.ENOTDIR, reason, path) from None
        self._ready_folders.add(path)

    def _symlink(self, file: StoredFile, target: str) -> None:
        content = posix.symlink_target(file)
        self._place(lambda name: os.symlink(content, name), target, None)

    def _file(self, file: StoredFile, target: str, callback: Callback) -> None:
        callback.set_size(file.size)
        if self._is_named(target):
            if os.path.exists(target) and not os.path.isfile(target):  # such as /dev/null
                with open(target, "wb") as device:
                    return _copy(file, device.write, callback)
            target = os.path.realpath(target)
            self._store.refuse(os.path.dirname(target), target)
        descriptor, temporary = _create_beside(target, file.attributes.mode & 0o777)
        try:
            _copy(file, lambda block: _write(descriptor, block, target), callback)
            if self._preserve_times:
                os.utime(descriptor, ns=(file.mtime_ns, file.mtime_ns))
            if temporary:
                self._place_named(temporary, target, descriptor)
            else:
                unnamed = f"/proc/self/fd/{descriptor}"
                # Python calls linkat, which follows that link, only if it is given a dir_fd.
                self._place(
                    lambda name: os.link(unnamed, name, src_dir_fd=descriptor), target, descriptor
                )
            status = os.fstat(descriptor)
            self._written[status.st_dev, status.st_ino] = target
        finally:
            os.close(descriptor)
            if temporary:
                with suppress(FileNotFoundError):
                    os.unlink(temporary)
        return None

    def _place(self, make: Callable[[str], None], target: str, descriptor: int | None) -> None:
        """Create `target` with `make`, which fails if the name is taken."""
        _require_plain_name(target)
        try:
            make(target)
        except FileExistsError:
            temporary = _name_beside(target)
            make(temporary)
            try:
                self._place_named(temporary, target, descriptor)
            except BaseException:
                os.unlink(temporary)
                raise
        except OSError as error:
            raise OSError(error.errno, error.strerror, target) from None

    def _place_named(self, temporary: str, target: str, descriptor: int | None) -> None:
        _require_plain_name(target)
        with suppress(FileNotFoundError):
            old = os.lstat(target)
            if stat.S_ISDIR(old.st_mode):
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), target)
            if (twin := self._written.get((old.st_dev, old.st_ino), target)) != target:
                reason = f"This disk takes it for the same name as {twin}; get it by itself"
                raise FileExistsError(errno.EEXIST, reason, target)
            if descriptor is not None:
                if stat.S_ISREG(old.st_mode):
                    os.chmod(temporary, old.st_mode & 0o777)
                os.fsync(descriptor)
        os.replace(temporary, target)


def _copy(file: StoredFile, write: Callable[[Buffer], object], callback: Callback) -> None:
    relay = Relay(write)
    try:
        for block in file.blocks():
            relay.send(block)
            callback.relative_update(len(block))
        relay.finish()
    finally:
        relay.abandon()


def _write(descriptor: int, block: Buffer, name: str) -> None:
    try:
        write_all(descriptor, block)
    except OSError as error:
        raise OSError(error.errno, error.strerror, name) from None


def _create_beside(target: str, mode: int) -> tuple[int, str | None]:
    """On Linux the file has no name until it is whole, so even a kill leaves no plaintext."""
    if _UNNAMED:
        try:
            return os.open(os.path.dirname(target), _UNNAMED | _WRITE, mode), None
        except OSError:
            pass  # not every disk can; any other cause shows below
    temporary = _name_beside(target)
    try:
        return os.open(temporary, _WRITE | os.O_CREAT | os.O_EXCL, mode), temporary
    except OSError as error:
        raise OSError(error.errno, error.strerror, target) from None


def _name_beside(target: str) -> str:
    return os.path.join(os.path.dirname(target), f".hackey-{os.urandom(8).hex()}")


def _require_plain_name(path: str) -> None:
    """No name in a vault holds "/", but on Windows a backslash or colon would lead elsewhere."""
    if os.name == "nt" and any(mark in path[2:] for mark in "\\:"):
        raise OSError(errno.EINVAL, "Windows cannot hold this name", path)
