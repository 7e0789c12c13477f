"""From the local disk into the vault."""

import errno
import logging
import os
import stat
import unicodedata
from collections.abc import Iterator, Sequence
from functools import partial

from .. import system
from ..errors import UsageError
from ..folders import posix
from ..folders.body import BLOCK_SIZE
from ..format.header import Attributes, Kind
from ..stores.backend import Buffer, Terms
from ..vault import paths
from ..vault.open import Vault
from .batch import Sender
from .callbacks import Callback
from .plan import Job, OnError
from .saving import Saver
from .trees import OwnStore

_log = logging.getLogger("hackey_vault")


class Upload(Sender):
    def __init__(self, saver: Saver, terms: Terms, *, preserve_times: bool = False) -> None:
        super().__init__(
            saver.vault, None if saver.hold else partial(_again, terms, preserve_times)
        )
        self._saver = saver
        self._terms = terms
        self._preserve_times = preserve_times

    def run(self, jobs: Sequence[Job], callback: Callback, on_error: OnError) -> None:
        jobs = _outside(OwnStore(self._vault), jobs)
        _refuse_twins(jobs)
        with self._saver.expecting(job.target for job in jobs if not job.is_dir):
            super().run(jobs, callback, on_error)

    def one(self, job: Job, callback: Callback) -> None:
        if job.is_dir:
            self._folder(job, os.stat(system.long_path(job.source)))
            return None
        try:
            descriptor = system.open_file(job.source, os.O_RDONLY, follow=job.named)
        except IsADirectoryError:
            return self.one(job._replace(is_dir=True), callback)
        except OSError:
            status = os.lstat(system.long_path(job.source))
            if system.is_link(status) and not job.named:
                return self._symlink(job, status)
            if stat.S_ISSOCK(status.st_mode):
                raise _special(job) from None
            raise
        try:
            status = os.fstat(descriptor)
            if stat.S_ISDIR(status.st_mode):
                self._folder(job, status)
            elif stat.S_ISREG(status.st_mode) or job.named:
                self._file(job, descriptor, status, callback)
            else:
                raise _special(job)
        finally:
            os.close(descriptor)
        return None

    def _folder(self, job: Job, status: os.stat_result) -> None:
        if paths.split(job.target):
            folder, path = paths.for_writing(self._saver.vault, job.target)
            folder.make_folder(path, system.mode_of(status), exist_ok=True)
            self.done[job.target] = "folder"

    def _symlink(self, job: Job, status: os.stat_result) -> None:
        content = posix.symlink_content(os.readlink(system.long_path(job.source)))
        self._saver.save(job.target, posix.SYMLINK, content, self._terms_for(status))
        self.done[job.target] = "symlink"

    def _file(self, job: Job, descriptor: int, status: os.stat_result, callback: Callback) -> None:
        callback.set_size(status.st_size)
        mode = system.mode_of(status) if stat.S_ISREG(status.st_mode) else 0o644
        attributes, terms = Attributes(Kind.FILE, mode), self._terms_for(status)
        # Only a read tells where the end is: a file can grow, and those in /proc claim no size.
        is_small = status.st_size < BLOCK_SIZE
        try:
            start = os.read(descriptor, status.st_size + 1) if is_small else b""
            more = os.read(descriptor, 1) if start else b""
        except OSError as error:
            raise _in_reading(job, error) from None
        content = (
            start if is_small and not more else _blocks(start + more, descriptor, job, callback)
        )
        self._saver.save(job.target, attributes, content, terms)
        callback.relative_update(len(start + more))
        self.done[job.target] = "file"

    def _terms_for(self, status: os.stat_result) -> Terms:
        keep = self._preserve_times
        return self._terms._replace(mtime_ns=status.st_mtime_ns) if keep else self._terms


def _again(terms: Terms, preserve_times: bool, vault: Vault) -> Upload:
    return Upload(Saver(vault), terms, preserve_times=preserve_times)


def _in_reading(job: Job, error: OSError) -> OSError:
    """Name the local file. `Blame` would put the error down to the store."""
    return OSError(error.errno, error.strerror, job.source)


def _blocks(start: bytes, descriptor: int, job: Job, callback: Callback) -> Iterator[Buffer]:
    yield start
    buffer = memoryview(bytearray(BLOCK_SIZE))
    try:
        with open(descriptor, "rb", buffering=0, closefd=False) as file:
            while size := file.readinto(buffer):
                yield buffer[:size]
                callback.relative_update(size)
    except OSError as error:
        raise _in_reading(job, error) from None


def _special(job: Job) -> OSError:
    return OSError(
        errno.ENOTSUP, "Is a socket, pipe or device, which a vault cannot hold", job.source
    )


def _outside(store: OwnStore, jobs: Sequence[Job]) -> list[Job]:
    """Leave out the store, or each run would double it. A file that was named is still taken."""
    kept, skipped = [], set()
    for job in jobs:
        top = store.around(job.source if job.is_dir else os.path.dirname(job.source))
        if top is None or (job.named and not job.is_dir):
            kept.append(job)
        elif top not in skipped:
            skipped.add(top)
            _log.warning("skipped %s, which is the vault's own store", top)
    return kept


def _refuse_twins(jobs: Sequence[Job]) -> None:
    """NFC and NFD spellings are one name in the vault, so one file would replace the other."""
    sources: dict[str, str] = {}
    for job in jobs:
        target = unicodedata.normalize("NFC", job.target)
        if sources.setdefault(target, job.source) != job.source:
            raise UsageError(
                f"{sources[target]!a} and {job.source!a} would both become {target}, as the vault "
                "keeps names in Unicode NFC; nothing was copied, so rename one and try again"
            )
