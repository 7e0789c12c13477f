"""Running the jobs of a transfer, as many at once as suits the store."""

from collections.abc import Callable, Sequence

from fsspec.callbacks import Callback

from ..errors import UsageError
from ..threads import concurrently
from .plan import Job, OnError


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
            with callback.branched(job.source, job.target) as child:
                work(job, child)
        except (OSError, UsageError) as error:
            return error
        return None

    callback.set_size(len(jobs))
    for phase in ([j for j in jobs if j.is_dir], [j for j in jobs if not j.is_dir]):
        for error in concurrently(attempt, phase, min(threads, len(phase))):
            if error:
                on_error(error)
            callback.relative_update(1)
