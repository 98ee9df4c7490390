"""The admin commands that only look: `sessions` and `lines`."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import trio

from gateway.admin.messages import Reply
from gateway.config.settings import Host
from gateway.enforce.line import Line, Purpose
from gateway.enforce.lines import Lines
from gateway.enforce.records import Quarantine
from gateway.enforce.recovery import Recovery
from gateway.observe.audit import rfc3339
from gateway.protocol.words import LineState

T = TypeVar("T")
R = TypeVar("R")
_BATCH = 50  # so many items are done before other tasks get a turn


async def for_each(items: Iterable[T], act: Callable[[T], R]) -> list[R]:
    """Return the results. There may be thousands, so users are served in between."""
    results = []
    for item in items:
        results.append(act(item))
        if len(results) % _BATCH == 0:
            await trio.lowlevel.checkpoint()
    return results


def describe_line(door: Host, lines: Lines, recovery: Recovery) -> Reply:
    """The line as a caller of this port meets it."""
    line, quarantine = lines.at(door.connect), lines.refusing(door)
    state, since = line.state, line.since
    if state in (LineState.FREE, LineState.QUARANTINED):
        state = LineState.QUARANTINED if quarantine else LineState.FREE
        since = quarantine.since if quarantine else since
    occupant = line.occupant
    return {
        "line": door.line,
        "host": door.name,
        "connect": str(door.connect),
        "description": door.description,
        "state": state,
        "since": rfc3339(since),
        "detail": _detail(line, quarantine, recovery),
        "session": occupant.job.session if occupant else None,
        "client": occupant.job.client if occupant else None,
        "user": occupant.job.user if occupant else None,
        "idle_seconds": round(occupant.idle_seconds, 3) if occupant else None,
    }


def _detail(line: Line, quarantine: Quarantine | None, recovery: Recovery) -> str | None:
    if line.is_held_for(Purpose.LISTENING):
        return "the device seems to be restarting, so the logout only listens"
    if not quarantine:
        return None
    if line.state is LineState.BUSY:
        return "an operator let this caller in; the logout at its end decides the quarantine"
    where = (
        "" if quarantine.job.connect == line.address else f"at its former address {quarantine.job.connect}: "
    )
    what_next = "; the gateway will try again" if recovery.will_retry(quarantine) else ""
    return f"{where}{quarantine.detail}{what_next}"
