"""The phases of a session, and every way from one to the next.

RELAYING     bytes cross both ways, and the clocks run
HALF_CLOSED  the client has left and owes no logout; the host has its EOF, and may still answer
FLUSHING     no logout is owed and the host is heard no more; the client gets what is queued for it
LOGGING_OUT  the enforcer has the host's connection; the client only waits for the outcome
LINGERING    the session is over and counted; each peer gets its last bytes and an orderly close
CLOSED       both sockets are closed
"""

from enum import StrEnum, auto


class Phase(StrEnum):
    """Where a session is in its life. `Session._enter` is the only way to change it."""

    RELAYING = auto()
    HALF_CLOSED = auto()
    FLUSHING = auto()
    LOGGING_OUT = auto()
    LINGERING = auto()
    CLOSED = auto()


# A logout after RELAYING has ended without one is an operator's, or is owed since a reload.
# Any phase may also lead straight to CLOSED: when both peers are done, or the session's task is cancelled.
TRANSITIONS = {
    Phase.RELAYING: {Phase.HALF_CLOSED, Phase.FLUSHING, Phase.LOGGING_OUT},
    Phase.HALF_CLOSED: {Phase.FLUSHING, Phase.LINGERING, Phase.LOGGING_OUT},
    Phase.FLUSHING: {Phase.LINGERING, Phase.LOGGING_OUT},
    Phase.LOGGING_OUT: {Phase.LINGERING},
    Phase.LINGERING: set(),
    Phase.CLOSED: set(),
}


def may_follow(phase: Phase, following: Phase) -> bool:
    return following is Phase.CLOSED or following in TRANSITIONS[phase]
