"""What each admin command does inside the gateway."""

from typing import Any

from gateway.admin.messages import LONGEST_MESSAGE, BadRequest, Request
from gateway.config.values import nearest
from gateway.enforce.connection import Trace
from gateway.observe.events import Event, Kind
from gateway.protocol.words import printable
from gateway.server import Gateway, ReloadError
from gateway.session import Session, Shared

Reply = dict[str, Any]


async def carry_out(request: Request, gateway: Gateway, user: int) -> Reply:
    shared = gateway.shared
    sessions = [each for each in shared.sessions.values() if request.host in (None, each.job.host)]
    if request.command == "sessions":
        return {"sessions": [session.summary() for session in sessions]}
    if request.host is not None and request.host not in shared.config.hosts and not sessions:
        raise BadRequest(
            f"there is no host {request.host[:100]}; {nearest(request.host, shared.config.hosts)}"
        )
    text = printable(request.text)
    if len(text.encode()) > LONGEST_MESSAGE:
        raise BadRequest(f"the message is longer than {LONGEST_MESSAGE} bytes; shorten it")

    target = " --all" if request.all else "".join(f" {id[:40]}" for id in request.ids[:20])
    detail = f"{request.command}{target} by uid {user}"
    shared.observer.emit(Event(Kind.ADMIN, host=request.host, reason=request.command, detail=detail))
    match request.command:
        case "logout":
            return await _log_out(request, shared, sessions)
        case "message":
            return {"told": sum(session.tell(text) for session in sessions), "sessions": len(sessions)}
        case "release":
            return {"released": await shared.enforcer.release(request.host or "")}
        case "reload":
            try:
                await gateway.reload()
            except ReloadError as error:
                return {"hosts": len(shared.config.hosts), "faults": error.faults, "bad_file": error.bad_file}
            return {"hosts": len(shared.config.hosts), "faults": []}


async def _log_out(request: Request, shared: Shared, sessions: list[Session]) -> Reply:
    live = {session.job.session: session for session in sessions if session.state != "closing"}
    ids = list(live) if request.all or request.host is not None else list(dict.fromkeys(request.ids))
    traces = {id: Trace() if request.trace else None for id in ids if id in live}
    for id, trace in traces.items():
        live[id].log_out(trace)
    logouts = []
    for id, trace in traces.items():
        session = live[id]
        await session.finished.wait()
        outcome, detail, method = session.result or ("failed", "internal error", None)
        logouts.append(
            {"id": id, "host": session.job.host, "outcome": outcome, "method": method, "detail": detail}
            | ({"trace": trace.entries} if trace else {})
        )
    return {"logouts": logouts, "unknown": [id for id in ids if id not in live]}
