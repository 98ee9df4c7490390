"""What the protocol tells the relay to do. Plain `bytes` are a command too: pass this on."""

import attrs

from gateway.telnet.reasons import Reason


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


Command = bytes | TellClient | TellHost | ShowText | PassSynch | Unread | LogOut
