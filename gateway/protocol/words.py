"""The vocabulary that code, config, metrics and the audit log share."""

from enum import StrEnum, auto


class Reason(StrEnum):
    """Why a logout happens."""

    REQUESTED = auto()
    IDLE = auto()
    MAX_DURATION = auto()
    DISCONNECT = auto()
    ADMIN = auto()
    SHUTDOWN = auto()
    RECOVERY = auto()


class Method(StrEnum):
    """A way to end a job."""

    COMMAND = auto()
    SCRIPT = auto()
    NATIVE = auto()


class Outcome(StrEnum):
    """What is known of a job after its logout."""

    CONFIRMED = auto()
    UNCONFIRMED = auto()
    FAILED = auto()


class WarningReason(StrEnum):
    """Which logout a warning announces."""

    IDLE = auto()
    MAX_DURATION = auto()
    HOST = auto()


class WarningReply(StrEnum):
    """A client's answer to a warning."""

    DO = auto()
    DONT = auto()


class CloseReason(StrEnum):
    """How a session ended."""

    LOGOUT = auto()
    DETACH = auto()
    HOST_CLOSED = auto()
    ERROR = auto()


class LineState(StrEnum):
    """See `enforce/line.py` for the transitions."""

    FREE = auto()
    BUSY = auto()
    LOGGING_OUT = auto()
    QUARANTINED = auto()


class Refusal(StrEnum):
    """Why a caller was not let in."""

    DENIED = auto()
    LIMIT = auto()
    BUSY = auto()
    QUARANTINED = auto()
    TLS = auto()
    PROXY_HEADER = auto()


class Anomaly(StrEnum):
    """Telnet that a peer should not have sent."""

    UNKNOWN_COMMAND = auto()
    STRAY_SE = auto()
    UNTERMINATED_SUBNEGOTIATION = auto()
    HIDDEN_SUBNEGOTIATION = auto()
    TRUNCATED_COMMAND = auto()
    ENCRYPTION = auto()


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
