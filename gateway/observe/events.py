"""What happens in the gateway, as its observers hear of it. No event holds what a user typed or saw."""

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
    CLOSE = auto()
    ADMIN = auto()
    RELOAD = auto()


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
