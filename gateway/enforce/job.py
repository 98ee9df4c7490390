"""What a logout is about, why it happens, and what came of it."""

import attrs

from gateway.config.address import Address
from gateway.observe.events import Event, EventKind
from gateway.protocol.words import Method, Outcome, Reason


@attrs.frozen
class Job:
    """All that is needed to end a session's job and to report that, even after a crash."""

    session: str
    host: str  # the name of its table
    line: str  # the name of its port, which differs only in a range
    connect: Address  # where the session went, as the config had it then
    exclusive: bool
    client: str
    started: float  # Unix time
    source: Address  # the gateway's end of the host connection, by which the host knows the session
    target: Address  # the host's end
    user: str | None = None  # with `identify`; the only text here that came from the session
    certificate: str | None = None

    @property
    def line_name(self) -> str | None:
        """The port's name, if it is exclusive or one of a range."""
        return self.line if self.exclusive or self.line != self.host else None

    def event(self, kind: EventKind, reason: str | None = None, detail: str | None = None) -> Event:
        return Event(
            kind,
            self.session or None,
            self.host,
            self.client or None,
            reason,
            detail=detail,
            line=self.line_name,
            user=self.user,
            certificate=self.certificate,
        )


@attrs.frozen
class Order:
    """Why a job is to be ended."""

    reason: Reason
    idle_seconds: float | None = None  # of an idle logout
    operator: str | None = None  # who forced it
    note: str | None = None  # and their reason


@attrs.frozen
class Result:
    """What came of one method, or of a whole logout."""

    outcome: Outcome
    detail: str
    method: Method | None = None
    retry: bool = False  # the line could not be reached, or hung up midway, so a later attempt may succeed
