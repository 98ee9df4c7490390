"""Times, as the status reads and writes them."""

from datetime import datetime


def rough_duration(seconds: float) -> str:
    """To about two figures: "45 s", "12 min", "3 h 5 min", "2 d 4 h"."""
    minutes, whole_seconds = divmod(max(int(seconds), 0), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days} d {hours} h"
    if hours:
        return f"{hours} h {minutes} min"
    return f"{minutes} min" if minutes else f"{whole_seconds} s"


def unix_time(rfc3339: str) -> float:
    return datetime.fromisoformat(rfc3339).timestamp()
