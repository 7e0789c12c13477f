"""Running the jobs of a transfer, as many at once as suits the store."""

from collections.abc import Callable, Sequence

from fsspec.callbacks import DEFAULT_CALLBACK, Callback

from ..errors import UsageError
from ..threads import concurrently
from .plan import Job, OnError

# Each large file in flight holds a few MiB of buffers.
_LARGE = 1 << 20
_LARGE_AT_ONCE = 2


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
    folders = [job for job in jobs if job.is_dir]
    small = [job for job in jobs if not job.is_dir and job.size < _LARGE]
    large = [job for job in jobs if not job.is_dir and job.size >= _LARGE]
    for phase, most in ((folders, threads), (small, threads), (large, _LARGE_AT_ONCE)):
        for error in concurrently(attempt, phase, min(threads, most, len(phase))):
            if error:
                on_error(error)
            callback.relative_update(1)
