"""What happens in the gateway, as its observers hear of it. Only `user` is text from a session."""

from enum import StrEnum, auto

import attrs


class EventKind(StrEnum):
    """What happened."""

    CONNECT = auto()
    REFUSE = auto()
    UNREACHABLE = auto()
    WARNING = auto()
    WARNING_REPLY = auto()
    WARNING_LIFTED = auto()
    REQUEST_REFUSED = auto()
    ANOMALY = auto()
    LOGOUT_BEGAN = auto()
    ATTEMPT = auto()
    LOGOUT = auto()
    HELD = auto()
    WORKING = auto()
    WATCH = auto()
    UNWATCH = auto()
    TAKE = auto()
    LOG = auto()
    CLOSE = auto()
    ADMIN = auto()
    RELOAD = auto()
    LOGIN = auto()
    START = auto()
    STOP = auto()
    UPGRADE = auto()


@attrs.define
class Event:
    """One thing that happened. Each kind fills in the fields that apply."""

    kind: EventKind
    session: str | None = None
    host: str | None = None
    client: str | None = None
    reason: str | None = None
    method: str | None = None
    outcome: str | None = None
    detail: str | None = None
    seconds: float | None = None
    line: str | None = None
    user: str | None = None
    certificate: str | None = None
    person: str | None = None
    target: str | None = None
    idle_limit_seconds: float | None = None  # infinite where there is no limit
    idle_seconds: float | None = None
    operator: str | None = None
    note: str | None = None
    text: str | None = None
    config_sha256: str | None = None
    resumes: str | None = None  # the session whose held line this one takes over
    grace_seconds: float | None = None
    patience_seconds: float | None = None
    device_is_off: bool | None = None  # so its unconfirmed logout has left no job
    count: int | None = None  # how many refusals this one stands for


class LineState(StrEnum):
    """What a caller of a line would meet. `line/line.py` has the transitions."""

    FREE = "free"
    BUSY = "busy"
    HELD = "held"
    WORKING = "working"
    LOGGING_OUT = "logging_out"
    QUARANTINED = "quarantined"
