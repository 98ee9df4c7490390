"""The answer to the command `status`."""

import attrs

from gateway import __version__
from gateway.admin.messages import Reply
from gateway.observe.audit import rfc3339
from gateway.pace import for_each
from gateway.status.concerns import Concern, find_concerns
from gateway.status.recent import HOUR
from gateway.status.snapshot import RunningGateway, count_states, take_snapshot


async def report_status(gateway: RunningGateway) -> Reply:
    """As `status --json` prints it."""
    now = await take_snapshot(gateway)
    page = now.config.status.listen
    return {
        "version": __version__,
        "state": "serving" if now.is_serving else "stopping",
        "started": rfc3339(now.recent.started),
        "uptime_seconds": round(now.uptime, 3),
        "sessions": len(now.sessions),
        "sessions_past_limit": sum(session["past_limit"] for session in now.sessions),
        "lines": count_states(now.servers),
        "logouts_last_hour": now.recent.outcomes_between(now.time - HOUR, now.time),
        "attention": await for_each(await find_concerns(now), _describe),
        "page": f"http://{page}/" if page else None,
    }


def _describe(concern: Concern) -> Reply:
    return {
        "kind": concern.kind,
        "title": concern.title,
        "detail": concern.detail,
        "names": concern.names,
        "since": concern.since and rfc3339(concern.since),
        "steps": [attrs.asdict(step) for step in concern.steps],
    }
