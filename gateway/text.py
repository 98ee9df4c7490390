"""Writes times, durations, counts, lists and untrusted text, for people and for logs."""

import time
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import islice


def spell_duration(seconds: float, *, brief: bool = False) -> str:
    """Write a duration: "3 hours 5 minutes 20 seconds", or briefly, to about two figures, "3 h 5 min"."""
    seconds = max(seconds, 0)
    minutes, whole_seconds = divmod(int(seconds) if brief else round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if not brief:
        parts = ((hours, "hour"), (minutes, "minute"), (whole_seconds, "second"))
        words = " ".join(count_of(count, unit) for count, unit in parts if count)
        return words if seconds >= 0.95 else f"{seconds:.2g} seconds"
    if hours:
        return f"{hours // 24} d {hours % 24} h" if hours >= 24 else f"{hours} h {minutes} min"
    return f"{minutes} min" if minutes else f"{whole_seconds} s"


def count_of(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def some_of(names: Collection[str], most: int = 8) -> str:
    """List the first names, and count the rest: "sw1, sw2 and 3 more"."""
    rest = len(names) - most
    return ", ".join(islice(names, most)) + (f" and {rest} more" if rest > 0 else "")


def printable(text: str) -> str:
    """Escape whatever a terminal or a line-based log would act on instead of showing."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> Iterator[str]:
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def rfc3339(moment: float) -> str:
    return f"{_whole_seconds(int(moment))}.{int(moment % 1 * 1000):03}Z"


@lru_cache(maxsize=1)
def _whole_seconds(moment: int) -> str:
    return utc(moment, "%Y-%m-%dT%H:%M:%S")


def utc(moment: float, form: str = "%Y-%m-%d %H:%M:%S UTC") -> str:
    return time.strftime(form, time.gmtime(moment))


def unix_time(text: str) -> float:
    """Undo `rfc3339`."""
    return datetime.fromisoformat(text).timestamp()
