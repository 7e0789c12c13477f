"""Running the jobs of a transfer, as many at once as suits the store."""

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial

from ..errors import UsageError
from ..threads import concurrently
from ..vault.open import Vault
from .callbacks import SILENT, Callback
from .plan import Job, OnError

# A file in flight holds several copies of up to 1 MiB of itself, so fewer large ones run at once.
_SIZE_STEPS = (128 << 10, 1 << 20)
_MOST_AT_ONCE = (16, 4, 2)
_LARGEST_SHARED = 32 << 20
"""A larger file keeps two cores busy by itself, and shows its progress."""


class Sender(ABC):
    """One direction of transfer."""

    def __init__(self, vault: Vault, again: "Callable[[Vault], Sender] | None") -> None:
        """`again` makes its like in another process, if that may be done. It must pickle."""
        self._vault = vault
        self._again = again
        self.done: dict[str, str] = {}
        """The kind of each thing sent, by its target: file, folder or symlink."""

    @abstractmethod
    def one(self, job: Job, callback: Callback) -> None: ...

    def run(self, jobs: Sequence[Job], callback: Callback, on_error: OnError) -> None:
        """Do the folders, then the files. `on_error` stops the rest by raising."""

        def attempt(job: Job) -> Exception | None:
            try:
                with callback.branched(job.source, job.target) as child:
                    self.one(job, child)
            except (OSError, UsageError) as error:
                return error
            return None

        def settle(error: Exception | None) -> None:
            if error:
                on_error(error)
            callback.relative_update(1)

        callback.set_size(len(jobs))
        threads = self._vault.backend.traits.concurrency
        folders: list[Job] = []
        shared: list[Job] = []
        by_size: list[list[Job]] = [[] for _ in _MOST_AT_ONCE]
        for job in jobs:
            # A path that was named, such as /dev/stdin, may mean something else to a helper.
            if threads == 1 and not (job.is_dir or job.named) and job.size <= _LARGEST_SHARED:
                shared.append(job)
            else:
                (folders if job.is_dir else by_size[bisect(_SIZE_STEPS, job.size)]).append(job)
        for phase, most in ((folders, threads), *zip(by_size, _MOST_AT_ONCE, strict=True)):
            for error in concurrently(attempt, phase, min(threads, most, len(phase))):
                settle(error)
            if phase is folders and shared:
                self._share(shared, callback, attempt, settle)

    def _share(
        self,
        jobs: list[Job],
        callback: Callback,
        attempt: Callable[[Job], Exception | None],
        settle: Callable[[Exception | None], None],
    ) -> None:
        from .helpers import share

        recipe = partial(_sending, self._again) if self._again else None
        with closing(share(self._vault, recipe, jobs, _cost)) as outcomes:
            for job, kind in outcomes:
                if kind:
                    self.done[job.target] = kind
                    with callback.branched(job.source, job.target) as child:
                        child.set_size(job.size)
                        child.relative_update(job.size)
                settle(None if kind else attempt(job))


def _cost(job: Job) -> int:
    return 200 + job.size // 1000


def _sending(make: Callable[[Vault], Sender], vault: Vault) -> Callable[[Job], str]:
    sender = make(vault)

    def send(job: Job) -> str:
        sender.one(job, SILENT)
        return sender.done.pop(job.target)

    return send
