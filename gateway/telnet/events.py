"""What the protocol tells the relay has happened."""

import attrs

from gateway.telnet.commands import Command
from gateway.telnet.reasons import WarningReason, WarningReply
from gateway.telnet.rewriter import Anomaly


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


Happening = (
    FirstKeyTyped
    | DeadlineMoved
    | RepliesHeld
    | Warned
    | WarningLifted
    | RequestRefused
    | EncryptionStarted
    | WarningReply
    | Anomaly
)
# The protocol returns both kinds in one list, since their order matters.
Output = Command | Happening
