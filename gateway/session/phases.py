"""The phases of a session, and every way from one to the next.

RELAYING     bytes cross both ways, and the clocks run
HALF_CLOSED  the client has left and owes no logout; the host has its EOF, and may still answer
FLUSHING     no logout is owed and the host has no more to say; the client gets what is queued for it
LOGGING_OUT  the enforcer has the host's connection; the client only waits for the outcome
LINGERING    the session is over and counted; each peer gets its last bytes and an orderly close
CLOSED       both sockets are closed
"""

from enum import Enum, auto


class Phase(Enum):
    """Where a session is in its life. `Session._enter` is the only way to change it."""

    RELAYING = auto()
    HALF_CLOSED = auto()
    FLUSHING = auto()
    LOGGING_OUT = auto()
    LINGERING = auto()
    CLOSED = auto()


# Any phase may also lead straight to CLOSED, when the session's task is cancelled or fails.
TRANSITIONS = {
    Phase.RELAYING: {Phase.HALF_CLOSED, Phase.FLUSHING, Phase.LOGGING_OUT},
    Phase.HALF_CLOSED: {Phase.FLUSHING, Phase.LOGGING_OUT},  # a logout here is an operator's
    Phase.FLUSHING: {Phase.LINGERING, Phase.LOGGING_OUT},  # and here
    Phase.LOGGING_OUT: {Phase.LINGERING},
    Phase.LINGERING: set(),
    Phase.CLOSED: set(),
}


def may_follow(phase: Phase, following: Phase) -> bool:
    return following is Phase.CLOSED or following in TRANSITIONS[phase]
