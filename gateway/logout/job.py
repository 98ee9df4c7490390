"""What a logout is about, why it happens, and what came of it."""

import time

import attrs

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.logout.outcome import Method, Outcome
from gateway.observe.events import Event, EventKind
from gateway.telnet.reasons import Reason

NOWHERE = Address("0.0.0.0", 0)


def line_label(host: str, line: str, *, exclusive: bool) -> str | None:
    """What events call a port: its own name, if it is exclusive or one of a range."""
    return line if exclusive or line != host else None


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
    fingerprint: str | None = None  # of the host's `logout` table, as the session began

    @classmethod
    def of_line(cls, port: Host, session: str) -> "Job":
        """Whatever may be logged in on a line, from a session that the gateway does not know."""
        return cls(session, port.name, port.line, port.connect, True, "", time.time(), NOWHERE, port.connect)

    @property
    def line_name(self) -> str | None:
        return line_label(self.host, self.line, exclusive=self.exclusive)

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


INTERNAL_ERROR = Result(Outcome.FAILED, "internal error")
# Whatever runs on a line is not the job of a caller who typed nothing, and a key could harm it.
NOTHING_TYPED = Result(Outcome.CONFIRMED, "the caller typed nothing, so no key was sent")
ONLY_WATCHED = Result(
    Outcome.UNCONFIRMED,
    "the device stands at a command prompt, but the caller typed nothing, so no key was sent",
)
