"""From the vault onto the local disk."""

from collections.abc import Callable, Sequence
from functools import partial

from ..folders import posix
from ..folders.body import BLOCK_SIZE
from ..folders.content import StoredFile
from ..folders.folder import ClassFolder
from ..folders.moves import WHOLE_FILE_PREFETCH, Place
from ..format.header import Kind
from ..stores.backend import Buffer
from ..threads import Relay
from ..vault import paths
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .batch import Sender
from .callbacks import Callback
from .destination import Destination
from .plan import Job, OnError
from .trees import OwnStore


class Download(Sender):
    def __init__(self, vault: Vault, root: str | None, *, preserve_times: bool = False) -> None:
        """`root` is the destination as the caller named it; None if they named every target."""
        again = partial(Download, root=root, preserve_times=preserve_times)
        super().__init__(vault, again if root else None)
        self._root = root
        self._store = OwnStore(vault)
        self._preserve_times = preserve_times
        self._classes: dict[str, ClassFolder] = {}
        self._destination = Destination(root, self._store)

    def run(self, jobs: Sequence[Job], callback: Callback, on_error: OnError) -> None:
        if self._root:
            self._store.refuse(self._root, self._root)
        super().run(jobs, callback, on_error)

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
            if file.attributes.kind is Kind.SYMLINK:
                self._destination.symlink(posix.symlink_target(file), job.target)
            else:
                callback.set_size(file.size)
                mode, fill = file.attributes.mode & 0o777, partial(_copy, file, callback)
                mtime_ns = file.mtime_ns if self._preserve_times else None
                self._destination.save(job.target, mode, fill, mtime_ns)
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

    def _folder(self, job: Job) -> None:
        mode = 0o777
        if paths.split(job.source):
            mode = posix.lstat(paths.for_reading(self._vault, job.source)).mode & 0o777 | 0o700
        self._destination.make_folder(job.target, mode)
        self.done[job.target] = "folder"


def _copy(file: StoredFile, callback: Callback, write: Callable[[Buffer], object]) -> None:
    if file.size < BLOCK_SIZE:
        write(file.read(0, file.size))
        callback.relative_update(file.size)
        return
    relay = Relay(write)
    try:
        for block in file.blocks():
            relay.send(block)
            callback.relative_update(len(block))
        relay.finish()
    finally:
        relay.abandon()
