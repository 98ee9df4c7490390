"""Durations, counts and untrusted text, written for people."""


def spell_duration(seconds: float) -> str:
    """Write a duration for people: "1 minute 30 seconds"."""
    if seconds < 0.95:
        return f"{max(seconds, 0):.2g} seconds"
    minutes, whole_seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    parts = ((hours, "hour"), (minutes, "minute"), (whole_seconds, "second"))
    return " ".join(count_of(count, unit) for count, unit in parts if count)


def count_of(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """Escape whatever a terminal or a line-based log would act on instead of showing."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
