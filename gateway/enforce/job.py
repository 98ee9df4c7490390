"""What a logout is about, and what came of it."""

import attrs

from gateway.config.address import Address
from gateway.observe.events import Event, EventKind
from gateway.observe.observer import Observer
from gateway.protocol.words import Method, Outcome


@attrs.frozen
class Job:
    """All that is needed to end a session's job, even after a crash. No peer typed any of it."""

    session: str
    host: str
    client: str
    started: float  # Unix time
    source: Address  # the gateway's end of the host connection, by which the host knows the session
    target: Address  # the host's end


@attrs.frozen
class Result:
    """What came of one method, or of a whole logout."""

    outcome: Outcome
    detail: str
    method: Method | None = None
    retry: bool = False  # the line could not be reached, or hung up midway, so a later attempt may succeed


def report(
    observer: Observer,
    job: Job,
    kind: EventKind,
    reason: str | None = None,
    *,
    result: Result | None = None,
    detail: str | None = None,
    seconds: float | None = None,
) -> None:
    """Emit an event about a job. A result brings its own detail."""
    outcome, detail, method = (
        (result.outcome, result.detail, result.method) if result else (None, detail, None)
    )
    took = None if seconds is None else round(seconds, 3)
    observer.emit(Event(kind, job.session, job.host, job.client, reason, method, outcome, detail, took))
