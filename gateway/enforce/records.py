"""What must outlast a crash: the logouts that are owed, and the lines that are quarantined."""

import attrs

from gateway.dialogue.clues import Clues
from gateway.enforce.job import Job


@attrs.frozen
class Debt:
    """A logout that has begun, or that will be due when its session ends."""

    job: Job
    clues: Clues = attrs.Factory(Clues)
    lifts_quarantine: bool = False  # it began on a line that was quarantined, and is that line's check


@attrs.frozen
class Quarantine:
    """Why a line may still be logged in, and what the next attempt on it must know."""

    job: Job  # its `connect` is the line
    names: frozenset[str]  # the ports of these names refuse callers too, wherever they lead now
    since: float  # Unix time
    detail: str
    clues: Clues = attrs.Factory(Clues)
    retry: bool = False  # the gateway may try again unasked
    typed_attempts: int = 0
