"""The values that describe a logout, and those that the journal keeps through a crash."""

import time
from collections.abc import Mapping

import attrs

from gateway.config.access import Identity
from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.device.outcome import Method, Outcome
from gateway.device.state import DeviceFacts
from gateway.observe.events import Event, EventKind
from gateway.telnet.reasons import Reason

NOWHERE = Address("0.0.0.0", 0)


def line_label(host: str, line: str, *, exclusive: bool) -> str | None:
    """Return what events call a port: its own name, if it is exclusive or one of a range."""
    return line if exclusive or line != host else None


def caller_event(
    kind: EventKind, caller: Identity, port: Host | None, reason: str | None = None, detail: str | None = None
) -> Event:
    """Make an event about a caller who has no session, such as one who is refused or only watches."""
    event = Event(kind, client=str(caller.address), reason=reason, detail=detail, person=caller.person)
    if port:
        event.host, event.line = port.name, line_label(port.name, port.line, exclusive=port.exclusive)
    return event


@attrs.frozen
class Job:
    """Whose login it is and where: all that is needed to end it and to report that, even after a crash."""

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
    person: str | None = None
    is_owned: bool = False  # that person may return to the login

    @classmethod
    def of_line(cls, port: Host, session: str) -> "Job":
        """Make a job for whatever may be logged in on a line, from a session that is not known."""
        return cls(session, port.name, port.line, port.connect, True, "", time.time(), NOWHERE, port.connect)

    @property
    def line_name(self) -> str | None:
        return line_label(self.host, self.line, exclusive=self.exclusive)

    @property
    def client_address(self) -> Address:
        """The address in whose name the gateway dials."""
        return Address.parse(self.client) if self.client else self.source

    def is_owned_by(self, caller: Identity) -> bool:
        return self.is_owned and (self.person, self.certificate) == (caller.person, caller.certificate)

    def disowned(self) -> "Job":
        return attrs.evolve(self, is_owned=False)

    def renamed(self, port: Host) -> "Job":
        """Return the job under the names that its port has now."""
        return attrs.evolve(self, host=port.name, line=port.line, exclusive=port.exclusive)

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
            person=self.person,
        )

    def logout_event(self, order: "LogoutOrder", result: "LogoutResult", seconds: float) -> Event:
        return attrs.evolve(
            self.event(EventKind.LOGOUT, order.reason, result.detail),
            method=result.method,
            outcome=result.outcome,
            seconds=round(seconds, 3),
            idle_seconds=order.idle_seconds,
            operator=order.operator,
            note=order.note,
            device_is_off=result.device_is_off or None,
        )


@attrs.frozen
class LogoutOrder:
    """Why a job is to be ended."""

    reason: Reason
    idle_seconds: float | None = None  # of an idle logout
    operator: str | None = None  # who forced it
    note: str | None = None  # and their reason


@attrs.frozen
class LogoutResult:
    """What came of one method, or of a whole logout."""

    outcome: Outcome
    detail: str
    method: Method | None = None
    retry: bool = False  # the line could not be reached, or hung up midway, so a later attempt may succeed
    login_ended: bool = False  # if it is not `confirmed` all the same, only a job may be left
    device_is_off: bool = False  # so its line stays as the caller found it

    @property
    def leaves_no_login(self) -> bool:
        return self.login_ended or self.outcome is Outcome.CONFIRMED


INTERNAL_ERROR = LogoutResult(Outcome.FAILED, "internal error")
# Whatever runs on a line is not the job of a caller who typed nothing, and a key could harm it.
NOTHING_TYPED = LogoutResult(Outcome.CONFIRMED, "the caller typed nothing, so no key was sent")
OWNER_ONLY_LOOKED = LogoutResult(
    Outcome.UNCONFIRMED, "the caller's earlier login may be alive, but they typed nothing, so no key was sent"
)
DEVICE_IS_OFF = LogoutResult(
    Outcome.UNCONFIRMED,
    "the device sent nothing after the caller's first key, so it is taken to be off",
    device_is_off=True,
)
ONLY_WATCHED = LogoutResult(
    Outcome.UNCONFIRMED,
    "the device stands at a command prompt, but the caller typed nothing, so no key was sent",
)


# The ports that may lead to a line's device: each one's name, and the `connect` that it last had.
PortNames = Mapping[str, Address]


@attrs.frozen
class PendingLogout:
    """A logout that has begun, or that will be due when its session ends."""

    job: Job
    facts: DeviceFacts = attrs.Factory(DeviceFacts)
    names: PortNames = attrs.Factory(dict)  # of a line
    lifts_quarantine: bool = False  # it began on a line that was quarantined, and is that line's check
    may_type: bool = True  # false for a login that its caller only looked at
    working_since: float | None = None  # Unix time; of a logout that waits for a command
    may_be_called_off: bool = True  # by its owner's first key

    @property
    def can_only_be_reported(self) -> bool:
        """Whether its methods need the session's own connection, which a crash closes."""
        return not self.job.exclusive and not self.may_type


@attrs.frozen
class Quarantine:
    """Why a line may still be logged in, and what the next attempt on it must know."""

    job: Job  # its `connect` is the line
    since: float  # Unix time
    detail: str
    names: PortNames = attrs.Factory(dict)
    facts: DeviceFacts = attrs.Factory(DeviceFacts)
    retry: bool = False  # the script was cut off, so a new connection is reason enough to try again
    typed_attempts: int = 0
    listens: bool = False  # false where nothing is known of the login, or someone else is on the device
    may_type: bool = False  # false for a login that its caller only looked at


@attrs.frozen
class Notice:
    """A job that may be left on a host, since its logout was not confirmed."""

    session: str
    host: str
    line: str  # the port's name, which is the host's unless it is one of a range
    client: str
    user: str | None
    time: float  # of the logout's end, in Unix time
    outcome: Outcome
    detail: str
    dropped: int = 0  # how many older notices of its host there was no room for
    person: str | None = None
