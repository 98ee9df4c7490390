"""Why a session is warned, logged out or closed. Metrics and the audit log use these words."""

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
    RESUMED = auto()  # its line was held, and a new session has taken over its job
