"""Moments and lengths of time, as people type them. A moment is nanoseconds since 1970."""

import re
import time
import unicodedata
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo

from ..errors import UsageError

When = str | datetime | date | int | float
"""What a caller may give for a moment. A number is seconds since 1970."""

_SECOND, _DAY = 10**9, 86400
_EPOCH = datetime.fromtimestamp(0, UTC)
_LONGEST_PERIOD = 100 * 366 * _DAY
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), _DAY),
    **dict.fromkeys(("w", "wk", "wks", "week", "weeks"), 7 * _DAY),
    **dict.fromkeys(("mo", "month", "months"), 30 * _DAY),
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), 365 * _DAY),
}
_AMOUNT = re.compile(r" ?(an? |[0-9]{1,12}(?:\.[0-9]{1,9})?) ?([a-z]+),?(?: and)?")
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = (*_MONTH_NAMES.split(), "december")
_DAY_AND_TIME = re.compile(
    r"""(?P<day>.*?)
    (?: (?:^|,?\ at\ |,?\ |(?<=[0-9])[t_]) (?P<hour>[0-9]{1,2}) (?=:|\ ?[ap]m|(?<=t..)[0-9]{2})
        (?: :?(?P<minute>[0-9]{2})
            (?: :?(?P<second>[0-9]{2}) (?:[.,](?P<fraction>[0-9]+))? )? )?
        (?:\ ?(?P<half>[ap]m))? )?
    (?: (?(hour)\ ?|\ )(?P<zone> (?:utc|gmt)?[+-][0-9]{1,2}(?::?[0-9]{2})? | z | utc | gmt )
      | \ (?P<place> [a-z]+/[a-z0-9_/+-]+ | (?<=[0-9m]\ )(?!oct|sept)[a-z]{2,3}t ) )?""",
    re.VERBOSE,
)
_EXAMPLES = '2027-03-01, "2027-03-01 14:30", "2027-03-01 14:30 +01:00", yesterday or 2h'


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).lower().split())


def _seconds_in(text: str) -> float | None:
    amounts = _AMOUNT.findall(text)
    if not amounts or _AMOUNT.sub("", text) or any(unit not in _UNITS for _, unit in amounts):
        return None
    return sum((1 if n[0] == "a" else float(n)) * _UNITS[unit] for n, unit in amounts)


def parse_period(typed: str | timedelta) -> int:
    """For how many seconds to keep versions. "off" gives 0."""
    text = f"{typed.total_seconds():f}s" if isinstance(typed, timedelta) else _plain(str(typed))
    if text == "off":
        return 0
    if re.search(r"[0-9] ?m\b", text):  # a wrong guess would let versions expire far too soon
        raise UsageError(f"{typed!r} could be minutes or months; write `min` or `mo`")
    seconds = _seconds_in(text)
    if seconds is None or not 1 <= seconds <= _LONGEST_PERIOD:
        raise UsageError(
            f"{typed!r} is no length of time up to 100 years; write 12h, 30d, 2w or 1y, or off"
        )
    return round(seconds)


def parse_moment(when: When, now: int | None = None) -> int:
    """A time with no zone is local. A day with no time stands for its end, or today for now."""
    now = now or time.time_ns()
    with suppress(ValueError, OverflowError, OSError):
        if isinstance(when, int | float) and not isinstance(when, bool):
            return _shown_right(round(when * _SECOND))
        if isinstance(when, datetime):
            return _nanoseconds(when) + getattr(when, "nanosecond", 0)  # which pandas has
        if isinstance(when, str | date):
            return _shown_right(_parse(_plain(str(when)), now))
    raise UsageError(f"{when!r} is no time that is understood; write one like {_EXAMPLES}")


def _shown_right(moment: int) -> int:
    describe(moment)  # which raises for a year that no calendar has
    return moment


def _parse(text: str, now: int) -> int:
    if text == "now":
        return now
    if (ago := _seconds_in(text.removeprefix("-").removesuffix(" ago"))) is not None:
        return now - round(ago * _SECOND)
    if stamp := re.fullmatch(r"@?([0-9]{9,11})(?:\.([0-9]+))?", text):
        return int(stamp[1]) * _SECOND + _fraction(stamp[2])
    if not text or len(text) > 100 or not (found := _DAY_AND_TIME.fullmatch(text)):
        raise ValueError
    zone = _zone(found["zone"] or found["place"])
    day = _day(found["day"], datetime.fromtimestamp(now // _SECOND, zone).date())
    start = datetime(day.year, day.month, day.day, tzinfo=zone)
    if found["hour"] is None:
        end = _nanoseconds(start + timedelta(days=1)) - 1
        return min(end, now) if _nanoseconds(start) <= now else end
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    if found["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (found["half"] == "pm")
    whole = start.replace(hour=hour, minute=minute, second=second)
    return _nanoseconds(whole) + _fraction(found["fraction"])


def _fraction(digits: str | None) -> int:
    return int((digits or "").ljust(9, "0")[:9])


def _nanoseconds(moment: datetime) -> int:
    return (moment.astimezone(UTC) - _EPOCH) // timedelta(microseconds=1) * 1000


def _day(text: str, today: date) -> date:
    if text in ("", "today", "yesterday"):
        return today - timedelta(days=text == "yesterday")
    if weekday := _number_in(_WEEKDAYS, text.removeprefix("last ")):
        return today - timedelta(days=(today.weekday() - weekday) % 7 + 1)
    if numbers := re.fullmatch(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})", text):
        return date(*map(int, numbers.groups()))
    if re.fullmatch(r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2,4}", text):
        raise UsageError(f"in {text!r} either number could be the month; write year-month-day")
    words = re.findall("[0-9]+|[a-z]+", re.sub("(?<=[0-9])(st|nd|rd|th)", "", text))
    words = [word for word in words if not _number_in(_WEEKDAYS, word)]
    for word in words:
        if (month := _number_in(_MONTHS, word)) and len(words) in (2, 3):
            number, *year = sorted(int(other) for other in words if other != word)
            day = date(year[0] if year else today.year, month, number)
            return day if year or day <= today else day.replace(year=day.year - 1)
    return date.fromisoformat(text)


def _number_in(names: tuple[str, ...], word: str) -> int:
    """The place of a word among names, from 1, or 0. Three letters of a name are enough."""
    return next((n for n, name in enumerate(names, 1) if name.startswith(word) and word[2:]), 0)


def _zone(text: str | None) -> tzinfo | None:
    if text in ("z", "utc", "gmt"):
        return UTC
    if not text:
        return None
    if offset := re.search(r"^(?:utc|gmt)?([+-])([0-9]{1,2}):?([0-9]{2})?$", text):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(ahead if offset[1] == "+" else -ahead)
    if text in (names := [name.lower() for name in time.tzname]):
        behind = time.altzone if names.index(text) else time.timezone
        return timezone(timedelta(seconds=-behind))
    import zoneinfo

    for name in zoneinfo.available_timezones():
        if name.lower() == text and "/" in name:
            return zoneinfo.ZoneInfo(name)
    raise UsageError(f"{text.upper()!r} names no one zone; write one like +01:00 or Europe/Paris")


def as_datetime(moment: int) -> datetime:
    """A moment as a datetime, rounded up so that it is not before what happened then."""
    return _EPOCH + timedelta(microseconds=-(-moment // 1000))


def describe(moment: int) -> str:
    """A moment as a person would read it, in the local zone."""
    shown = datetime.fromtimestamp(moment // _SECOND, UTC).astimezone().isoformat(" ")
    return f"{shown[:19]} {shown[19:]}"


def exactly(moment: int) -> str:
    """Text from which `parse_moment` gives this very moment, in any zone and on any day."""
    whole = _EPOCH + timedelta(seconds=moment // _SECOND)
    return f"{whole.isoformat()[:19]}.{moment % _SECOND:09}Z"
