"""The admin command `logout`: it forces logouts, and waits for their outcomes."""

import trio

from gateway.admin.messages import Reply, Request
from gateway.admin.selection import Selection
from gateway.config.settings import Host
from gateway.enforce.connection import Trace
from gateway.enforce.job import Job, Order, Result
from gateway.enforce.lines import Lines
from gateway.enforce.records import Quarantine
from gateway.enforce.recovery import Recovery
from gateway.session.session import Session

# Logouts begin this far apart. A thousand at once would hold up everyone's typing.
_SPACING = 0.002


async def log_out(
    request: Request, order: Order, chosen: Selection, lines: Lines, recovery: Recovery
) -> Reply:
    live = {each.job.session: each for each in chosen.sessions if request.user in (None, each.job.user)}
    is_by_id = not request.all and request.host is None and request.user is None
    ids = list(dict.fromkeys(request.ids)) if is_by_id else list(live)
    sessions = [live[id] for id in ids if id in live]
    quarantines = (
        _quarantines(chosen.doors, lines) if request.host is not None and request.user is None else []
    )
    rows: dict[int, Reply] = {}

    async def of_session(number: int, session: Session, trace: Trace | None) -> None:
        if result := await session.force_logout(order, trace):
            rows[number] = _row(session.job, session.job.line_name, result, trace)

    async def of_line(number: int, door: Host, quarantine: Quarantine, trace: Trace | None) -> None:
        result = await recovery.log_out_afresh(quarantine, door, order, trace)
        rows[number] = _row(quarantine.job, door.line, result, trace) | {"host": door.name}

    async with trio.open_nursery() as nursery:
        for number, session in enumerate(sessions):
            nursery.start_soon(of_session, number, session, Trace() if request.trace else None)
            await trio.sleep(_SPACING)
        for number, (door, quarantine) in enumerate(quarantines, len(sessions)):
            nursery.start_soon(of_line, number, door, quarantine, Trace() if request.trace else None)
            await trio.sleep(_SPACING)
    answered = {row["id"] for row in rows.values()}
    return {
        "logouts": [rows[number] for number in sorted(rows)],
        "unknown": [id for id in dict.fromkeys(request.ids) if id not in answered],
    }


def _quarantines(doors: list[Host], lines: Lines) -> list[tuple[Host, Quarantine]]:
    """Each line once. One that has a session is left to that session's logout."""
    found = {line: door for door in doors for line in lines.quarantined_behind(door)}
    return [(door, line.quarantine) for line, door in found.items() if line.quarantine and not line.occupant]


def _row(job: Job, line: str | None, result: Result, trace: Trace | None) -> Reply:
    row: Reply = {"id": job.session, "host": job.host}
    if line:
        row["line"] = line
    row |= {"outcome": result.outcome, "method": result.method, "detail": result.detail}
    if trace:
        row["trace"] = trace.entries
    return row
