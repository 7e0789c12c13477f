"""The two ways the vault uses threads: many requests at once, and one write in the background."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")
Buffer = bytes | bytearray | memoryview


def in_order(
    executor: Executor, work: Callable[[T], R], items: Iterable[T], ahead: int
) -> Iterator[R]:
    """Like `executor.map`, but with only `ahead` items started, so that an error stops the rest."""
    started: deque[Future[R]] = deque()
    try:
        for item in items:
            started.append(executor.submit(work, item))
            if len(started) >= ahead:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        for future in started:
            future.cancel()


def concurrently(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    if threads <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from in_order(pool, work, items, 4 * threads)


class Relay:
    """Writes one block while the caller prepares the next. Small files never start a thread."""

    _DIRECT_BLOCKS = 2

    def __init__(self, write: Callable[[Buffer], object]) -> None:
        self._write = write
        self._sent = 0
        self._pool: ThreadPoolExecutor | None = None
        self._writing: Future[object] | None = None

    def send(self, block: Buffer) -> None:
        """Write a block, which must stay as it is until the next call returns."""
        self._sent += 1
        if self._sent <= self._DIRECT_BLOCKS:
            self._write(block)
            return
        if self._writing:
            self._writing.result()
        self._pool = self._pool or ThreadPoolExecutor(1)
        self._writing = self._pool.submit(self._write, block)

    def finish(self) -> None:
        self.abandon()
        if self._writing:
            self._writing.result()

    def abandon(self) -> None:
        """Wait for the write in progress, whatever comes of it."""
        if self._pool:
            self._pool.shutdown()
