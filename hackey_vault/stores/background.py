"""One long request in a thread of its own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


def begun(work: Callable[..., T], *arguments: Any) -> Future[T]:
    """Unlike a pool's, the thread does not hold up a process that is told to end."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, daemon=True).start()
    except RuntimeError:  # Python is exiting, and starts no more threads
        run()
    return future
