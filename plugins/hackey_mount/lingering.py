"""Staying awake for a moment after a reply, since a busy program's next request is on its way.

A thread that sleeps between two such requests has to be woken, and finds its core's caches cold.
On a small file that costs more than the encryption does.
"""

import select
import time

_MOMENT = 100e-6
_MOST_SKIPPED = 256


class Lingering:
    """It gives up by itself where it does not pay, as when the program needs this very core."""

    def __init__(self, device: int) -> None:
        self._requests = select.poll()
        self._requests.register(device, select.POLLIN)
        self._failures = 0
        """How many waits in a row have been in vain."""
        self._to_skip = 0

    def await_request(self) -> None:
        """Return as soon as one is waiting, and after a moment at the latest."""
        if self._to_skip > 0:
            self._to_skip -= 1
            return
        until = time.monotonic() + _MOMENT
        while time.monotonic() < until:
            if self._requests.poll(0):
                self._failures = 0
                return
        self._to_skip = min((1 << self._failures) - 1, _MOST_SKIPPED)
        self._failures += self._to_skip < _MOST_SKIPPED
