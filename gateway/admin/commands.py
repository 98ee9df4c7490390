"""What each admin command does inside the gateway."""

from typing import Any

from gateway.admin.messages import LONGEST_MESSAGE, BadRequest, Request
from gateway.config.values import nearest
from gateway.enforce.connection import Trace
from gateway.enforce.job import Result
from gateway.observe.events import Event, EventKind
from gateway.protocol.words import Outcome, printable
from gateway.server import Gateway, ReloadError
from gateway.session.session import Session

Reply = dict[str, Any]


async def carry_out(request: Request, gateway: Gateway, user: int) -> Reply:
    sessions = [each for each in gateway.sessions if request.host in (None, each.job.host)]
    if request.command == "sessions":
        return {"sessions": [session.summary() for session in sessions]}
    if request.host is not None and request.host not in gateway.config.hosts and not sessions:
        raise BadRequest(
            f"there is no host {request.host[:100]}; {nearest(request.host, gateway.config.hosts)}"
        )
    text = printable(request.text)
    if len(text.encode()) > LONGEST_MESSAGE:
        raise BadRequest(f"the message is longer than {LONGEST_MESSAGE} bytes; shorten it")

    target = " --all" if request.all else "".join(f" {id[:40]}" for id in request.ids[:20])
    detail = f"{request.command}{target} by uid {user}"
    gateway.observer.emit(Event(EventKind.ADMIN, host=request.host, reason=request.command, detail=detail))
    match request.command:
        case "logout":
            return await _log_out(request, sessions)
        case "message":
            return {"told": sum(session.tell(text) for session in sessions), "sessions": len(sessions)}
        case "release":
            return {"released": await gateway.enforcer.release(request.host or "")}
        case "reload":
            try:
                await gateway.reload()
            except ReloadError as error:
                return {
                    "hosts": len(gateway.config.tables),
                    "faults": error.faults,
                    "bad_file": error.bad_file,
                }
            return {"hosts": len(gateway.config.tables), "faults": []}


async def _log_out(request: Request, sessions: list[Session]) -> Reply:
    live = {session.job.session: session for session in sessions}
    ids = list(live) if request.all or request.host is not None else list(dict.fromkeys(request.ids))
    traces = {id: Trace() if request.trace else None for id in ids if id in live}
    for id, trace in traces.items():
        live[id].force_logout(trace)
    logouts = []
    for id, trace in traces.items():
        session = live[id]
        await session.finished.wait()
        result = session.result or Result(Outcome.FAILED, "internal error")
        logouts.append(
            {
                "id": id,
                "host": session.job.host,
                "outcome": result.outcome,
                "method": result.method,
                "detail": result.detail,
            }
            | ({"trace": trace.entries} if trace else {})
        )
    return {"logouts": logouts, "unknown": [id for id in ids if id not in live]}
