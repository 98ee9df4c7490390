"""Keeps a live login's row in the journal up to date, with what its screen shows and with the config.

A line needs a logout once a key was typed. Before, it needs a quarantine if it shows a login. The screens are
looked at by a timer, so that a keystroke pays nothing for the journal or for `identify`.
"""

from typing import TYPE_CHECKING

import attrs
import trio

from gateway.config.settings import Host
from gateway.device.terminal import PAUSE
from gateway.line.login import Login
from gateway.pace import for_each
from gateway.telnet.reasons import Cause, Reason

if TYPE_CHECKING:
    from gateway.line.line import Line

_INTERVAL = 0.2
# A screen that has changed is looked at for this long, since a prompt counts only once it has stood.
_REVIEW_TIME = 1.0
_REPLY_TIME = 0.05  # a command that is over within this time is not worth a write to the journal


async def follow_screens(lines: "set[Line]") -> None:
    """Look at each screen that has changed, for ever. Lines join and leave the set meanwhile."""
    while True:
        since = trio.current_time() - _REVIEW_TIME
        await trio.sleep(_INTERVAL)
        changed = [line for line in lines if line.connection and line.connection.leg.heard_at > since]
        await for_each(changed, _follow_screen)


def _follow_screen(line: "Line") -> None:
    login, connection, now = line.login, line.connection, trio.current_time()
    if not (login and connection and line.is_live):
        return
    try:
        if now >= connection.terminal.typed_at + _REPLY_TIME:
            login.follow_screen(connection, is_final=False)
        if login.job.exclusive and now >= connection.leg.heard_at + PAUSE:
            _record_or_forget(line, login)
            if not line.writer and connection.terminal.is_logged_out(now):
                line.end(Cause.CLIENT_LEFT, "the login ended while the line was held")
    except Exception as error:
        line.fail(error)


def note_last_screen(line: "Line", login: Login) -> None:
    """Read the screen once more as a session ends."""
    if line.connection and line.session:
        with line.services.observer.catching_faults(
            f"session {login.job.session}"
        ):  # it still needs its logout
            login.follow_screen(line.connection, is_final=True)


def _record_or_forget(line: "Line", login: Login) -> None:
    if not line.may_be_logged_in():
        login.forget()
    elif not login.pending:
        line.record_login(line.settings, may_type=line.has_typed)


def follow_config(line: "Line") -> None:
    """Follow a reload, which may have made a session's port exclusive or given its line a login."""
    login = line.login
    assert login
    if not login.job.exclusive:
        if port := line.lines.port_taken_by(login.job):
            _become_exclusive(line, login, port)
    elif line.is_live:
        _record_or_forget(line, login)


def as_exclusive(own: Host, port: Host) -> Host:
    """Return the settings of a session whose port a reload has made exclusive."""
    logout = attrs.evolve(port.logout, keep_connection=False, grace=0.0)  # it was not set up for those
    return attrs.evolve(own, exclusive=True, logout=logout)


def _become_exclusive(line: "Line", login: Login, port: Host) -> None:
    login.host, login.job = as_exclusive(login.host, port), attrs.evolve(login.job, exclusive=True)
    login.is_accounted_for = bool(login.logout and login.logout.result)
    line.lines.name(line, {})
    line.lines.note_target(line, login.job.target)
    line.lines.reviewed.add(line)
    line.update_state()
    if line.has_typed and line.may_be_logged_in() and not login.is_accounted_for:
        line.record_login(login.host)
        if not (line.is_live or login.logout):
            line.log_out(Reason.DISCONNECT)
