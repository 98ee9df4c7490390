"""All that a `TelnetFilter` returns to the relay: commands to carry out, and events that have happened."""

import attrs

from gateway.telnet.parser import Anomaly
from gateway.telnet.reasons import Reason, WarningReason, WarningReply

# Commands. Plain `bytes` are one too: pass this on to the other peer.


@attrs.frozen
class TellClient:
    """Send the client a Telnet command of the gateway's own. It cannot be dropped."""

    data: bytes


@attrs.frozen
class TellHost:
    """Send the host a Telnet command of the gateway's own. It cannot be dropped."""

    data: bytes


@attrs.frozen
class ShowText:
    """Send the client text of the gateway's own, unless the client has stopped reading."""

    data: bytes


@attrs.frozen
class PassSynch:
    """Pass on IAC DM as urgent data."""


@attrs.frozen
class Unread:
    """Feed these bytes again, before any others from the same side, once other sessions have had a turn."""

    data: bytes


@attrs.frozen
class LogOut:
    """End the session, and the user's job."""

    reason: Reason


# Events


@attrs.frozen
class FirstKeyTyped:
    """The bytes that are passed on next are the first that may start a job."""


@attrs.frozen
class DeadlineMoved:
    """The filter's deadline may be sooner than it was."""


@attrs.frozen
class RepliesHeld:
    """More of the gateway's replies wait behind an open subnegotiation. They must not pile up."""


@attrs.frozen
class Warned:
    """The user was warned of a coming logout."""

    reason: WarningReason


@attrs.frozen
class WarningLifted:
    """Activity has lifted the idle warning."""


@attrs.frozen
class RequestRefused:
    """The client asked for a logout, and was told WONT."""


@attrs.frozen
class EncryptionStarted:
    """Ciphertext follows, which the gateway cannot read."""


# The protocol returns commands and events in one list, since their order matters.
_Command = bytes | TellClient | TellHost | ShowText | PassSynch | Unread | LogOut
_Warning = Warned | WarningLifted | WarningReply
_Event = FirstKeyTyped | DeadlineMoved | RepliesHeld | RequestRefused | EncryptionStarted | Anomaly | _Warning
Output = _Command | _Event
