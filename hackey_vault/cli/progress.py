"""Progress bars, as fsspec callbacks. They appear on a terminal only, once work has lasted."""

import sys
import threading
import time
from typing import TYPE_CHECKING, Any, Self

from fsspec.callbacks import Callback

if TYPE_CHECKING:
    from rich.progress import Progress

_PATIENCE = 0.5


class Bar(Callback):  # type: ignore[misc]
    """Counts the callback's own steps or, given `total_bytes`, the bytes of its branches."""

    def __init__(self, title: str, total_bytes: int | None = None) -> None:
        super().__init__()
        self._title = title
        self._total_bytes = total_bytes
        self._bytes = 0
        self._show_at = time.monotonic() + _PATIENCE if sys.stderr.isatty() else float("inf")
        self._progress: Progress | None = None
        self._lock = threading.Lock()

    def branched(self, path_1: str, path_2: str, **kwargs: Any) -> Callback:
        return _Branch(self)

    def add_bytes(self, size: int) -> None:
        with self._lock:
            self._bytes += size
        self.call()

    def call(self, *args: Any, **kwargs: Any) -> None:
        if time.monotonic() < self._show_at:
            return
        with self._lock:
            progress = self._progress = self._progress or self._start()
            in_bytes = self._total_bytes is not None
            done, total = (self._bytes, self._total_bytes) if in_bytes else (self.value, self.size)
            progress.update(progress.task_ids[0], completed=done, total=total or None)

    def _start(self) -> "Progress":
        from rich import progress as rich
        from rich.console import Console

        amount = [rich.MofNCompleteColumn()]
        in_bytes = [rich.DownloadColumn(), rich.TransferSpeedColumn()]
        progress = rich.Progress(
            self._title,
            rich.BarColumn(),
            *(amount if self._total_bytes is None else in_bytes),
            rich.TimeRemainingColumn(),
            console=Console(stderr=True, markup=False),
            transient=True,
            redirect_stdout=False,
        )
        progress.add_task("")
        progress.start()
        return progress

    def __enter__(self) -> Self:
        return self

    def close(self) -> None:
        self._show_at = float("inf")
        if self._progress:
            self._progress.stop()


class _Branch(Callback):  # type: ignore[misc]
    def __init__(self, bar: Bar) -> None:
        super().__init__()
        self._bar = bar

    def relative_update(self, inc: int = 1) -> None:
        self._bar.add_bytes(inc)
