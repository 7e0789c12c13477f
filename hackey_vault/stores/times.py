"""Stored times, chosen so that a tool that compares size and time sees every change.

A file's own time is in its header. So that a listing need not read that, the stored time of a
file that was simply written equals its own time, and says so by its last digits.
"""

import time

STEP = 2 * 10**9
"""Between two versions. rsync compares whole seconds, and FAT keeps only every other one."""
_MOST_AHEAD = 365 * 86400 * 10**9
_TICK, _MARK = 100_000, 7_919


def own_time_now() -> int:
    """The time of a file that is written now, within a tenth of a millisecond."""
    now = time.time_ns()
    return now - (now - _MARK) % _TICK


def is_own_time(stored_ns: int) -> bool:
    return stored_ns % _TICK == _MARK


def stored_time(previous_ns: int | None, wanted_ns: int | None = None) -> int:
    """For bytes that take the place of those stored at `previous_ns`, if of any."""
    now = time.time_ns()
    earliest = (
        None if previous_ns is None or previous_ns > now + _MOST_AHEAD else previous_ns + STEP
    )
    if wanted_ns is not None and (earliest is None or wanted_ns >= earliest):
        return wanted_ns
    # The fraction is the clock's, as a tool that tracks renames takes equal times for one file.
    chosen = now if earliest is None or now >= earliest else earliest + (now - earliest) % 10**9
    return chosen + is_own_time(chosen)
