"""What a caller meets at an exclusive line.

free         it is let in
busy         it is told since when, and how long the holder has been idle. Only a person is told who that is
held         the same
working      the same
logging_out  it waits for the outcome, for up to `connect_timeout`; what it types is kept
quarantined  it is refused, unless an operator has invited it

A login's owner may return to it in any of these states but `logging_out`. With the right to take the line, a
person may have the holder logged out.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import attrs
import trio

from gateway.config.access import Identity
from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.device.state import DeviceFacts
from gateway.line.line import Line
from gateway.line.lines import Lines
from gateway.line.login import Login
from gateway.net.admission import Refusal, Refused
from gateway.observe.events import EventKind, LineState
from gateway.server.caller import Caller
from gateway.store.records import LogoutOrder
from gateway.telnet.reasons import Reason
from gateway.text import printable, spell_duration, utc

INVITATION_TIME = 300.0
# Only one of them can get the line, and each holds one of the gateway's places.
_MOST_WAITERS = 16
_DEPARTURE_TIME = 1.0
_TAKE_GRACE = 5.0  # beyond the methods' own time
_LOGGING_OUT_TEXT = "This line is busy: its last session is still being logged out. Try again later."


@attrs.frozen
class Invitation:
    """An operator's leave for one caller to enter a quarantined line."""

    client: str  # an IP address or a person
    expires: float


class LineAccess:
    """Gives each line to one caller at a time. The reception asks it, and operators leave invitations."""

    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        self.invitations: dict[Address, Invitation] = {}
        self._takers: dict[Address, Caller] = {}  # for whom each of these lines is being logged out

    def invite(self, port: Host, client: str) -> bool:
        """Return whether the line needs an invitation: it is quarantined, or waiting out a restart."""
        if not self._lines.refusing(port) and not self._lines.met_at(port).is_listening:
            return False
        self.invitations[port.connect] = Invitation(client, trio.current_time() + INVITATION_TIME)
        return True

    def invited(self, port: Host) -> str | None:
        """Return the IP address or the person that an operator has invited, while that lasts."""
        invitation = self.invitations.get(port.connect)
        return invitation.client if invitation and trio.current_time() < invitation.expires else None

    def _is_invited(self, caller: Caller) -> bool:
        identity, invited = caller.identity, self.invited(caller.host)
        address = None if identity.address.is_socket else identity.address.host
        return invited is not None and invited in (identity.person, address)

    def use_invitation(self, port: Host) -> None:
        self.invitations.pop(port.connect, None)

    async def notice_departure(self, port: Host) -> None:
        """Wait until the close of a holder who has just left has been read.

        A program that closes and calls again at once may be accepted before that.
        """
        line = self._lines.met_at(port)
        with trio.move_on_after(_DEPARTURE_TIME):
            while line.state is LineState.BUSY and line.writer and line.writer.leg.peer_has_left:
                await line.wait_for_change()

    # Returning

    async def find_own_login(self, caller: Caller) -> Line | None:
        """Return the line whose login this caller may go on with, if there is one.

        An account may replace its own connection. An address or a certificate may stand for several
        programs, so its old connection must be dead.
        """
        for line in self._lines.behind(caller.host):
            if line.login and _is_own(line.login, caller):
                if line.writer and not (caller.identity.account or line.writer.leg.ended):
                    await line.writer.lose_if_dead()
                if _is_open_to(line, caller):
                    await caller.shake_hands()
                    return line if _is_open_to(line, caller) else None
        return None

    def owns_quarantine(self, caller: Caller) -> bool:
        quarantined = self._lines.quarantined_behind(caller.host)
        jobs = [line.quarantine.job for line in quarantined if line.quarantine]
        return bool(jobs) and all(job.is_owned_by(caller.identity) for job in jobs)

    # Taking turns

    async def wait_for_logout(self, caller: Caller) -> None:
        """Keep a caller waiting while the line is being logged out, for up to `connect_timeout`."""
        port = caller.host
        if self._lines.met_at(port).state is not LineState.LOGGING_OUT:
            return
        await caller.shake_hands()
        with caller.answered_meanwhile(), trio.move_on_after(port.connect_timeout):
            while (line := self._lines.met_at(port)).state is LineState.LOGGING_OUT:
                if line.waiters >= _MOST_WAITERS:
                    return
                if line.is_listening and self._is_invited(caller):
                    line.interrupt_logout()
                await line.wait_for_change()

    def check_turn(self, caller: Caller) -> None:
        """Raise Refused unless the caller could have the line now."""
        port = caller.host
        line, holder = self._lines.met_at(port), self._lines.holder_of(port)
        if (taker := self._takers.get(port.connect, caller)) is not caller:
            text = _with_holder("This line is busy. Try again later.", taker.identity.person, caller.identity)
            raise Refused(Refusal.BUSY, "another caller is taking the line", text)
        if line.state is LineState.LOGGING_OUT:
            text = _with_holder(_LOGGING_OUT_TEXT, holder, caller.identity)
            raise Refused(Refusal.BUSY, "the last session's logout is still running", text)
        if line.is_in_use:
            text = _with_holder(_busy_text(line), holder, caller.identity)
            raise Refused(Refusal.BUSY, "another caller has the line", text)
        if self._lines.refusing(port) and not (self._is_invited(caller) or self.owns_quarantine(caller)):
            refused = Refused(Refusal.QUARANTINED, "the last logout was not confirmed")
            raise Refused(refused.reason, refused.detail, _with_holder(refused.text, holder, caller.identity))

    async def claim(self, caller: Caller) -> Line:
        """Return the line to reserve at once, or raise Refused. It may have changed during the handshake."""
        await self.wait_for_logout(caller)
        self.check_turn(caller)
        for line in self._lines.behind(caller.host):
            line.stop_dialling()
        return self._lines.at(caller.host.connect)

    def check_target(self, port: Host, target: Address) -> None:
        """Raise Refused if the call has reached a line that is taken under another name and address."""
        if port.connect_tls:
            return  # the name in its handshake may choose among devices
        for line in self._lines.link(port, target):
            if line.is_in_use:
                raise Refused(Refusal.BUSY, f"another caller has the line, as {line.address}")
            if port.logout.quarantine:
                raise Refused(Refusal.QUARANTINED, f"the last logout was not confirmed, at {line.address}")

    def facts_for(self, caller: Caller) -> DeviceFacts | None:
        """Return what the next session must know, so that an inner login cannot lift a quarantine."""
        quarantines = (line.quarantine for line in self._lines.behind(caller.host))
        facts = next((quarantine.facts for quarantine in quarantines if quarantine), None)
        return facts if not facts or self.owns_quarantine(caller) else facts.for_operator()

    # Taking over

    @contextmanager
    def next_in_turn(self, caller: Caller) -> Iterator[None]:
        """Keep the line for one who takes it, until they are seated or refused."""
        if caller.host.connect in self._takers:
            self.check_turn(caller)
        self._takers[caller.host.connect] = caller
        try:
            yield
        finally:
            del self._takers[caller.host.connect]

    async def log_holder_out(self, caller: Caller) -> str:
        """Return the login prompt that the line then stands at, or raise Refused."""
        port, identity = caller.host, caller.identity
        line, holder = self._lines.met_at(port), self._lines.holder_of(port)
        if line.login and line.is_working():
            text = _with_holder("A command is working on this line, so it cannot be taken.", holder, identity)
            raise Refused(Refusal.BUSY, "a command is working", text)
        if self._lines.quarantined_behind(port) and not self.owns_quarantine(caller):
            text = _with_holder("This line is quarantined, so it cannot be taken.", holder, identity)
            raise Refused(Refusal.QUARANTINED, "the last logout was not confirmed", text)

        order = LogoutOrder(Reason.TAKEN, operator=identity.person, note=caller.note)
        if not line.login and line.quarantine and not line.is_reserved:
            job, facts = line.quarantine.job.renamed(port), line.quarantine.facts
            line.begin_logout(Login(job, port, self._lines.services, facts), order)
        if not (login := line.login):
            return ""
        event = login.job.event(EventKind.TAKE, detail=f"from {holder}" if holder else None)
        event.client, event.person, event.note = str(identity.address), identity.person, caller.note
        event.user = event.certificate = None
        self._lines.services.observer.emit(event)
        logout = line.order_logout(order)
        with trio.move_on_after(port.logout.timeout * len(port.logout.methods) + _TAKE_GRACE):
            await logout.finished.wait()
        if not (logout.finished.is_set() and (result := logout.result)):
            raise Refused(Refusal.BUSY, "the holder's logout is still running", _LOGGING_OUT_TEXT)
        if not (result.leaves_no_login or result.device_is_off):
            text = "The holder's logout was not confirmed, so this line cannot be taken. Ask an operator."
            raise Refused(Refusal.QUARANTINED, "the holder's logout was not confirmed", text)
        return logout.login_prompt


def _is_own(login: Login, caller: Caller) -> bool:
    """Return whether a login is this caller's.

    One without a person is kept for its address, by `logout.grace`, and never goes to a person.
    """
    job, identity = login.job, caller.identity
    if caller.host.protocol != login.host.protocol:
        return False
    if job.person or identity.person:
        return job.is_owned_by(identity)
    return bool(login.host.logout.grace and job.client) and identity.address.host == job.client_address.host


def _is_open_to(line: Line, caller: Caller) -> bool:
    """Return whether the caller may take up its own login on this line at this moment."""
    login, writer, identity = line.login, line.writer, caller.identity
    if not (login and _is_own(login, caller) and line.connection and not line.connection.is_gone):
        return False
    if writer and not (identity.account or writer.leg.ended):
        return False
    if line.state is LineState.WORKING:
        return bool(identity.person)
    return line.state in (LineState.BUSY, LineState.HELD)


def _busy_text(line: Line) -> str:
    since = utc(line.since)
    if line.state is LineState.WORKING:
        return f"This line is busy: a command has been working since {since}. Try again later."
    idle = spell_duration(int(line.session.idle_seconds) if line.session else 0)
    return f"This line has been busy since {since}, and its user idle for {idle}. Try again later."


def _with_holder(text: str | None, holder: str | None, caller: Identity) -> str | None:
    return f"{text} It is held by {printable(holder)}." if holder and caller.person else text
