"""Running the jobs of a transfer, as many at once as suits the store."""

from bisect import bisect
from collections.abc import Callable, Sequence

from fsspec.callbacks import DEFAULT_CALLBACK, Callback

from ..errors import UsageError
from ..threads import concurrently
from .plan import Job, OnError

# A file in flight holds several copies of up to 1 MiB of itself, so fewer large ones run at once.
_SIZE_STEPS = (128 << 10, 1 << 20)
_MOST_AT_ONCE = (16, 4, 2)


def run_jobs(
    work: Callable[[Job, Callback], None],
    jobs: Sequence[Job],
    threads: int,
    callback: Callback,
    on_error: OnError,
) -> None:
    """Do the folders, then the files. `on_error` stops the rest by raising."""

    def attempt(job: Job) -> Exception | None:
        try:
            if callback is DEFAULT_CALLBACK:
                work(job, callback)
            else:
                with callback.branched(job.source, job.target) as child:
                    work(job, child)
        except (OSError, UsageError) as error:
            return error
        return None

    callback.set_size(len(jobs))
    folders: list[Job] = []
    by_size: list[list[Job]] = [[] for _ in _MOST_AT_ONCE]
    for job in jobs:
        (folders if job.is_dir else by_size[bisect(_SIZE_STEPS, job.size)]).append(job)
    for phase, most in ((folders, threads), *zip(by_size, _MOST_AT_ONCE, strict=True)):
        for error in concurrently(attempt, phase, min(threads, most, len(phase))):
            if error:
                on_error(error)
            callback.relative_update(1)
