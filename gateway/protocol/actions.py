"""What the protocol asks of the code that owns the sockets. Plain `bytes` mean: pass this on."""

from enum import Enum, auto

import attrs

from gateway.protocol.words import Anomaly, Reason, Reply, WarningReason


@attrs.frozen
class TellClient:
    """Send the gateway's own bytes."""

    data: bytes


@attrs.frozen
class TellHost:
    data: bytes


@attrs.frozen
class Unread:
    """Feed these bytes again, before any others from the same side, once other sessions have had a turn."""

    data: bytes


@attrs.frozen
class LogOut:
    reason: Reason


@attrs.frozen
class Warned:
    reason: WarningReason


class Notice(Enum):
    SYNCH = auto()  # pass on IAC DM as urgent data
    FIRST_INPUT = auto()  # what is passed on next may start a job
    DEADLINE_MOVED = auto()
    REPLIES_HELD = auto()  # they wait behind an open subnegotiation, and must not pile up
    WARNING_LIFTED = auto()
    REQUEST_REFUSED = auto()
    ENCRYPTION_STARTED = auto()


Action = bytes | TellClient | TellHost | Unread | LogOut | Warned | Notice | Reply | Anomaly
