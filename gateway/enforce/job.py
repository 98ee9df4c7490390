"""What a logout is about, and what came of it."""

from typing import NamedTuple

from gateway.config.settings import Address
from gateway.observe.events import Event, Kind
from gateway.observe.observer import Observer
from gateway.protocol.words import Method, Outcome


class Job(NamedTuple):
    """All that is needed to end a session's job, even after a crash. No peer typed any of it."""

    session: str
    host: str
    client: str
    started: float  # Unix time
    source: Address  # the gateway's end of the host connection, by which the host knows the session
    target: Address  # the host's end


class Result(NamedTuple):
    outcome: Outcome
    detail: str
    method: Method | None = None


def report(
    observer: Observer,
    job: Job,
    kind: Kind,
    reason: str | None = None,
    *,
    result: Result | None = None,
    detail: str | None = None,
    seconds: float | None = None,
) -> None:
    """Emit an event about a job. A result brings its own detail."""
    outcome, detail, method = result or (None, detail, None)
    took = None if seconds is None else round(seconds, 3)
    observer.emit(Event(kind, job.session, job.host, job.client, reason, method, outcome, detail, took))
