"""Times. Within `history` each is text in the audit log's own form, which sorts as the times do."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from gateway.config import values

FORMS = (
    'RFC 3339 (2026-03-01T14:00:00Z), a local time ("2026-03-01 14:00"), a date (2026-03-01, at its start), '
    "a time of day (03:00, the latest that is past), or a duration ago (90s, 2h, 7d)"
)
_WRITTEN = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d(?::?[0-5]\d)?)?)?", re.ASCII
)
_TIME_OF_DAY = re.compile(r"(\d?\d):(\d\d)(?::(\d\d))?", re.ASCII)
_USUAL_FORM = "2026-03-01T14:00:00.000Z"
_LEAP_SECOND = re.compile(r"(?<=[T ]\d\d:\d\d:)60")


class BadTime(ValueError):
    """The text is in none of the forms."""


def parse(text: str, now: datetime) -> str:
    """Read a TIME from the command line."""
    written = re.sub(r"(?<=\d) (?=[+-]\d)", "", " ".join(text.upper().split()))
    try:
        if _WRITTEN.fullmatch(written):
            return spell(datetime.fromisoformat(_LEAP_SECOND.sub("59", written)))
        if clock := _TIME_OF_DAY.fullmatch(written):
            hour, minute, second = map(int, clock.groups("0"))
            return _latest_past(hour, minute, second, now)
        if written == "NOW":
            return spell(now)
        if re.search("[A-Z]", written):  # a bare number may have been meant as a year or an hour
            return spell(now - timedelta(seconds=values.duration(written.removesuffix(" AGO"))))
    except (ValueError, OverflowError, OSError, values.Invalid):
        pass
    raise BadTime(f"cannot read the time {values.show(text)}; write {FORMS}")


def _latest_past(hour: int, minute: int, second: int, now: datetime) -> str:
    """In local time. When the clocks go back, a time of day comes twice."""
    today = now.astimezone().replace(hour=hour, minute=minute, second=second, microsecond=0, tzinfo=None)
    moments = (spell(day.replace(fold=fold)) for day in (today, today - timedelta(days=1)) for fold in (0, 1))
    return max(moment for moment in moments if moment <= spell(now))


def spell(moment: datetime) -> str:
    """A moment without a zone is in local time."""
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def check_usual(times: list[str]) -> None:
    """Raise ValueError unless each is a time in the log's own form."""
    joined, count = "".join(times), len(times)
    length = len(_USUAL_FORM)
    if len(joined) != count * length:
        raise ValueError
    for mark in "T.Z":
        if joined[_USUAL_FORM.index(mark) :: length] != mark * count:
            raise ValueError
    list(map(datetime.fromisoformat, times))


def in_usual_form(time: str) -> str:
    """Rewrite an entry's time, or raise ValueError."""
    moment = datetime.fromisoformat(time)
    try:
        return spell(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    except OverflowError as error:
        raise ValueError(time) from error


def before(time: str, seconds: float) -> str:
    try:
        return spell(datetime.fromisoformat(time) - timedelta(seconds=seconds))
    except (ValueError, OverflowError):
        return ""


def local(time: str) -> str:
    """For people: in local time, to the second."""
    return _local_minute(time[:16]) + time[16:19]


@lru_cache(maxsize=4096)
def _local_minute(minute: str) -> str:
    try:
        return f"{datetime.fromisoformat(minute + 'Z').astimezone():%Y-%m-%d %H:%M}"
    except (ValueError, OverflowError, OSError):  # at the calendar's very ends
        return minute
