"""From one place in the vault to another. Each copy gets a file key of its own."""

from collections.abc import Iterator, Sequence
from functools import partial

from ..folders import posix
from ..folders.content import StoredFile
from ..folders.moves import WHOLE_FILE_PREFETCH
from ..stores.backend import Buffer, Terms
from ..vault import paths
from ..vault.open import Vault
from .batch import Sender
from .callbacks import Callback
from .plan import Job, OnError
from .saving import Saver


class Copy(Sender):
    def __init__(self, saver: Saver, *, preserve_times: bool = False) -> None:
        super().__init__(saver.vault, None if saver.hold else partial(_again, preserve_times))
        self._saver = saver
        self._preserve_times = preserve_times

    def run(self, jobs: Sequence[Job], callback: Callback, on_error: OnError) -> None:
        with self._saver.expecting(job.target for job in jobs if not job.is_dir):
            super().run(jobs, callback, on_error)

    def one(self, job: Job, callback: Callback) -> None:
        vault = self._vault
        place = paths.for_reading(vault, job.source)
        try:
            file = place.folder.open(place.path, WHOLE_FILE_PREFETCH)
        except (IsADirectoryError, FileNotFoundError):
            mode = posix.lstat(place).mode
            if paths.split(job.target):
                folder, inside = paths.for_writing(vault, job.target)
                folder.make_folder(inside, mode, exist_ok=True)
                self.done[job.target] = "folder"
            return
        with file:
            terms = Terms(mtime_ns=file.mtime_ns if self._preserve_times else None)
            self._saver.save(job.target, file.attributes, _counted(file, callback), terms)
        self.done[job.target] = file.attributes.kind.name.lower()


def _again(preserve_times: bool, vault: Vault) -> Copy:
    return Copy(Saver(vault), preserve_times=preserve_times)


def _counted(file: StoredFile, callback: Callback) -> Iterator[Buffer]:
    callback.set_size(file.size)
    for block in file.blocks():
        yield block
        callback.relative_update(len(block))


def same_bytes(first: Iterator[Buffer], second: Iterator[Buffer]) -> bool:
    """Compare two streams, however each is cut into pieces."""
    ahead = bytearray()
    for block in first:
        while len(ahead) < len(block) and (more := next(second, None)) is not None:
            ahead += more
        if not ahead.startswith(block):
            return False
        del ahead[: len(block)]
    return not ahead and not any(map(len, second))
