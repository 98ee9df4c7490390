"""What a logout is about, and what came of it."""

from typing import NamedTuple

from gateway.config.settings import Address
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
