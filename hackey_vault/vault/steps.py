"""Letting several calls share one look for a newer manifest, as the parts of one call do."""

import threading
import time

_LONGEST = 0.005
"""In seconds. A step that takes longer looks again."""
_NEVER = float("inf")


class Step(threading.local):
    """A context for each thread. A removal made before it was entered always holds inside it."""

    _began = _NEVER

    def __enter__(self) -> None:
        self._began = time.monotonic()

    def __exit__(self, *_: object) -> None:
        self._began = _NEVER

    def can_share(self, looked_at: float) -> bool:
        """Whether a look that began at this time, by the monotonic clock, serves the next call."""
        return self._began < looked_at and time.monotonic() - looked_at < _LONGEST
