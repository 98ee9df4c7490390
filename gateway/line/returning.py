"""An owner's return to a login that is held, is working, or still has their older connection.

To return is no activity. Where a logout waits for a command, the owner's first key calls it off, unless it is
for the time limit.
"""

from typing import TYPE_CHECKING

import attrs
import trio

from gateway.line.attachment import WAITS_FOR_WORK, Arrival, Attachment, Role
from gateway.line.login import Login, Session
from gateway.line.logout import Logout
from gateway.store.records import LogoutOrder
from gateway.telnet.reasons import CloseReason, Ending, Reason

if TYPE_CHECKING:
    from gateway.line.line import Line


def resume(line: "Line", arrival: Arrival) -> None:
    """Give the login to the caller, as a new session, in place of any that it has."""
    login, address = line.login, arrival.identity.address
    assert login
    try:
        earlier_id = login.job.session
        if line.session:
            _close_former(line, line.session, arrival)
        else:  # the gateway has started since
            login.clocks.has_typed = True
            login.count_time_from_start()
        line.services.places.claim_again(arrival.place, login.host, address)
        login.job = attrs.evolve(login.job, session=arrival.session, client=str(address))
        session = line.seat(login, arrival.identity, arrival.place)
        session.began = trio.current_time()
        session.open(resumes=earlier_id)
        if login.pending:
            login.store(attrs.evolve(login.pending, job=login.job))
        writer = line.welcome(arrival, line.readers.take_missed(), is_late=True)
        if login.logout:
            _join_wait(writer, login.logout)
        line.go_on()
    except Exception as error:
        arrival.leg.close()
        line.fail(error)
    line.wake()


def _close_former(line: "Line", former: Session, arrival: Arrival) -> None:
    if line.writer and not line.writer.misses_output:
        line.readers.count_as_missed(line.writer)
    line.let_client_go("This connection is closed: you have connected to the line from elsewhere.")
    former.ending = Ending(CloseReason.RESUMED)
    former.detail = f"session {arrival.session} has taken over its line"
    line.services.sessions.remove(former)
    former.close()
    line.services.places.release(former.place)


def _join_wait(writer: Attachment, logout: Logout) -> None:
    """Let the owner see the command that the logout waits for."""
    writer.session.ending, logout.has_told_client = Ending(CloseReason.LOGOUT, logout.order.reason), False
    writer.session.login.clocks.announce_next_key()
    if logout.may_be_called_off:
        writer.role = Role.RETURNED
        writer.tell_person("A command is working. Press a key, or you will be logged out when it ends.")
    else:
        writer.role = Role.VIEWER
        writer.tell_of_wait(logout, WAITS_FOR_WORK)


def call_off_logout(line: "Line", login: Login) -> None:
    """Drop a logout that waited for a command, since the owner has pressed a key."""
    assert line.session and line.writer
    login.logout = line.session.ending = line.session.detail = None
    line.writer.role = Role.WRITER
    line.record_login(line.settings)
    line.wake()


def time_ran_out(line: "Line", logout: Logout) -> None:
    """Make a waiting logout final, since `max_duration` has passed."""
    logout.may_be_called_off = False
    if line.writer and line.writer.role is Role.RETURNED:
        logout.order = LogoutOrder(Reason.MAX_DURATION)
        line.follow_logout(logout)
        line.writer.tell_of_wait(logout, WAITS_FOR_WORK)
