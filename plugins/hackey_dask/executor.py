"""A cluster's workers behind the standard library's executor interface."""

# mypy: allow-untyped-calls

import concurrent.futures
import errno
import pickle
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, InvalidStateError
from contextlib import suppress
from typing import Any, TypeVar

import cloudpickle  # type: ignore[import-untyped]
import distributed
from distributed.comm.core import CommClosedError

from hackey_vault import AccessDenied, IdentityError, IntegrityError, UsageError, VaultError

R = TypeVar("R")

_HOW_TO_UNLOCK = (
    "Give each worker an identity that opens the class (set HACKEY_KEY_FILE or HACKEY_IDENTITY "
    "where it starts), or name the class and pass --lend (in Python, use hackey_dask.lend)"
)
_HOW_TO_WRITE = (
    "Give each worker the identity of a writer (set HACKEY_KEY_FILE or HACKEY_IDENTITY where it "
    "starts), or leave --scheduler out"
)


class ClusterExecutor(Executor):
    """Runs every call anew, and again on another worker if its own dies.

    Calls travel as opaque bytes and errors as values. So Dask neither searches the arguments for
    tasks nor writes them, with their file names, to its logs.
    """

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._pending: dict[Future[Any], distributed.Future[bytes]] = {}
        self._is_shut_down = False

    def submit(self, fn: Callable[..., R], /, *args: Any, **kwargs: Any) -> Future[R]:
        if self._is_shut_down:
            raise RuntimeError("cannot schedule new futures after shutdown")
        call = cloudpickle.dumps((fn, args, kwargs))
        if self._client.status != "running":
            raise _scheduler_lost()
        # By default Dask would answer a repeated call from memory, without looking at the store.
        task = self._client.submit(hackey_task, call, pure=False)
        future: Future[R] = Future()
        self._pending[future] = task
        future.add_done_callback(self._release)
        task.add_done_callback(lambda done: _settle(future, done))
        return future

    def _release(self, future: Future[Any]) -> None:
        self._pending.pop(future).release()  # which also drops a task that has not started
        if future.cancelled():
            future.set_running_or_notify_cancel()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._is_shut_down = True
        futures = list(self._pending)
        if cancel_futures:
            for future in futures:
                future.cancel()
        if wait:
            concurrent.futures.wait(futures)

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self.shutdown(cancel_futures=error_type is not None)


def hackey_task(call: bytes) -> bytes:
    """Run on a worker, and return the pickle of (result, error). Dashboards show this name."""
    outcome: tuple[object, Exception | None]
    try:
        fn, args, kwargs = pickle.loads(call)
        outcome = fn(*args, **kwargs), None
    except Exception as error:
        outcome = None, _naming_worker(error)
    return bytes(cloudpickle.dumps(outcome))


def _naming_worker(error: Exception) -> Exception:
    """The same words would otherwise seem to be about the caller's own machine."""
    worker = f"worker {distributed.get_worker().address}"
    if isinstance(error, IdentityError | AccessDenied | UsageError):
        cause = str(error).partition("; ")[0]  # the advice after it is for a person at a terminal
        if isinstance(error, AccessDenied) and error.errno == errno.EROFS:
            return AccessDenied(f"{worker} cannot write: {cause}. {_HOW_TO_WRITE}")
        return AccessDenied(f"{worker} cannot unlock the vault: {cause}. {_HOW_TO_UNLOCK}")
    if type(error) in (IntegrityError, VaultError):
        return type(error)(f"on {worker}: {error}")
    return error


def _settle(future: Future[Any], task: distributed.Future[bytes]) -> None:
    if future.cancelled():
        return
    try:
        result, error = pickle.loads(task.result())
    except distributed.KilledWorker:
        error = VaultError(
            "every worker that took one task died; "
            "see their logs and memory limits, then run it again"
        )
    except (CancelledError, CommClosedError):
        error = _scheduler_lost()
    except Exception as other:
        error = other
    with suppress(InvalidStateError):  # cancelled meanwhile
        if error is None:
            future.set_result(result)
        else:
            future.set_exception(error)


def _scheduler_lost() -> VaultError:
    return VaultError("the Dask scheduler went away or dropped the work; it is safe to run again")
