"""The date on which a membership ends, as a policy or a command gives it."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time

from ..errors import UsageError

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
LAST_END = 1 << 35
"""Past the year 3000. No later time is stored, so that every one can be shown."""
_DAY = 24 * 3600


def end_of(value: object) -> float:
    """The moment that an end date means, in seconds since 1970.

    A bare date lasts its day in UTC.
    """
    if isinstance(value, str) and _DATE.match(text := value.strip().upper()):
        with suppress(ValueError):
            value = (date if _DATE.fullmatch(text) else datetime).fromisoformat(text)
    if isinstance(value, datetime):
        if value.tzinfo is None:
            raise UsageError("a time needs its zone, as in 2030-12-31T17:00:00+01:00")
        return value.timestamp()
    if isinstance(value, date):
        return datetime.combine(value, time(), UTC).timestamp() + _DAY
    raise UsageError("expected a date as year-month-day, such as 2030-12-31")


def future_end(until: date | str, now: float) -> int | None:
    """The end date that a command gave, which must lie in the future. "never" gives None."""
    if isinstance(until, str) and until.strip().lower() == "never":
        return None
    if (end := int(end_of(until))) <= now:
        raise UsageError(f"{until} has passed; to end a membership now, run `hackey member remove`")
    if end >= LAST_END:
        raise UsageError(f'{until} is too far off; for no end date, give "never"')
    return end
