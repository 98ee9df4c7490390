"""The phases of a session, and every way from one to the next.

RELAYING     bytes cross both ways, and the clocks run
HELD         the client has gone, and may return within `logout.grace`; the host is read, and the clocks run
HALF_CLOSED  the client has left and owes no logout; the host has its EOF, and may still answer
FLUSHING     no logout is owed and the host is heard no more; the client gets what is queued for it
LOGGING_OUT  the logout has the host's connection; the client only waits for the outcome
LINGERING    the session is over and counted; each peer gets its last bytes and an orderly close
CLOSED       both sockets are closed
"""

from enum import StrEnum, auto


class Phase(StrEnum):
    """Where a session is in its life. `Session._enter` is the only way to change it."""

    RELAYING = auto()
    HELD = auto()
    HALF_CLOSED = auto()
    FLUSHING = auto()
    LOGGING_OUT = auto()
    LINGERING = auto()
    CLOSED = auto()


# The phases in which the session has not begun to end.
LIVE = (Phase.RELAYING, Phase.HELD)
# A logout after a session has begun to end without one is an operator's, or is owed since a reload.
# A logout leads back to RELAYING only with `logout.keep_connection`.
# Any phase may also lead straight to CLOSED: when both peers are done, or the session's task is cancelled.
TRANSITIONS = {
    Phase.RELAYING: {Phase.HELD, Phase.HALF_CLOSED, Phase.FLUSHING, Phase.LOGGING_OUT},
    Phase.HELD: {Phase.RELAYING, Phase.LOGGING_OUT},
    Phase.HALF_CLOSED: {Phase.FLUSHING, Phase.LINGERING, Phase.LOGGING_OUT},
    Phase.FLUSHING: {Phase.LINGERING, Phase.LOGGING_OUT},
    Phase.LOGGING_OUT: {Phase.LINGERING, Phase.RELAYING},
    Phase.LINGERING: set(),
    Phase.CLOSED: set(),
}


def may_follow(phase: Phase, following: Phase) -> bool:
    return following is Phase.CLOSED or following in TRANSITIONS[phase]
