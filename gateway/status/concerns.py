"""What needs a person, and the commands that deal with it.

Each function finds one kind. `_FINDERS` has them in the order in which they are shown, the worst first.
"""

import math
import shlex
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Sequence
from enum import StrEnum, auto
from pathlib import Path

import attrs

from gateway.admin.command_line import command_line
from gateway.lines.journal_format import UNKNOWN_PORT
from gateway.lines.line import LineState
from gateway.logout.outcome import Outcome
from gateway.pace import for_each, give_way
from gateway.status.recent import DAY, HOUR, Entry
from gateway.status.snapshot import ConsoleServer, Row, Snapshot
from gateway.status.times import unix_time
from gateway.text import count_of

# With more quarantined lines than this, a console server is one concern, and not each of its lines.
_MOST_LINES_APART = 5
_NAMES_SHOWN = 8
# These two are the same as in the Prometheus alerts.
_CERTIFICATE_NOTICE = 14 * DAY
_NEARLY_FULL = 0.8


class Kind(StrEnum):
    """What is the matter."""

    JOURNAL = auto()
    AUDIT = auto()
    QUARANTINED = auto()
    NOT_CONFIRMED = auto()
    ORPHANED_QUARANTINE = auto()
    UNREACHABLE = auto()
    RELOAD_FAILED = auto()
    SESSION_LIMIT = auto()
    CERTIFICATE = auto()
    INTERNAL_ERROR = auto()


@attrs.frozen
class Step:
    """A command, and what it is for."""

    purpose: str
    command: str


@attrs.frozen
class Concern:
    """One thing that needs a person."""

    kind: Kind
    title: str
    detail: str
    steps: list[Step]
    names: list[str] = attrs.Factory(list)  # of the lines or hosts that it is about
    since: float | None = None  # Unix time


async def find_concerns(now: Snapshot) -> list[Concern]:
    found = []
    for finder in _FINDERS:
        async for concern in finder(now):
            found.append(concern)
            await give_way()
    return found


async def _failed_writes(now: Snapshot) -> AsyncIterator[Concern]:
    config = now.config
    if now.journal_is_failing:
        _, problem = now.last_problems.get("journal", (0, "the log has the cause"))
        steps = [_look_at_disk(config.state_dir)]
        detail = f"{problem}. The gateway catches up once it can write."
        yield Concern(Kind.JOURNAL, "The journal cannot be written", detail, steps)
    when, problem = now.last_problems.get("audit", (0, ""))
    if when > now.time - HOUR:
        steps = [_look_at_disk(config.audit.parent) if config.audit else _READ_THE_LOG]
        yield Concern(Kind.AUDIT, "A write to the audit log failed", problem, steps, since=when)


async def _quarantined_lines(now: Snapshot) -> AsyncIterator[Concern]:
    for server in now.servers:
        if server.counts[LineState.QUARANTINED]:
            ports = [port for port, state in server.lines if state is LineState.QUARANTINED]
            lines = [
                line for line in await for_each(ports, now.describe) if line["state"] is LineState.QUARANTINED
            ]
            if len(lines) > _MOST_LINES_APART:
                yield _many_quarantined(now, server, lines)
            else:
                for line in lines:
                    yield _one_quarantined(now, line)
        await give_way()


def _one_quarantined(now: Snapshot, line: Row) -> Concern:
    name = line["line"]
    steps = [
        _step(
            now, "Log it out again, which frees it if that is confirmed", "logout", "--host", name, "--trace"
        )
    ]
    if now.config.hosts[name].logout.keep_trace:
        steps.append(_step(now, "See what its screen showed", "trace", name))
    steps.append(
        _step(
            now,
            "Or let yourself in to look, where ADDRESS is your IP address",
            "release",
            name,
            "--to",
            "ADDRESS",
        )
    )
    title = f"{name} is quarantined, and refuses callers"
    detail = f"Its last logout was not confirmed ({line['detail']}), so it may still be logged in."
    return Concern(Kind.QUARANTINED, title, detail, steps, [name], unix_time(line["since"]))


def _many_quarantined(now: Snapshot, server: ConsoleServer, lines: list[Row]) -> Concern:
    """`logout --host` of the table is never advised: it would end the sessions on its other lines too."""
    names = [line["line"] for line in lines]
    only = ["--host", server.name] if server.name in now.config.ranges else []
    steps = [
        _step(now, "See why each one is", "lines", *only, "--state", "quarantined"),
        _step(
            now,
            "Log one out again, which frees it if that is confirmed",
            "logout",
            "--host",
            names[0],
            "--trace",
        ),
    ]
    title = f"{len(lines)} lines of {server.name} are quarantined: {_some_of(names)}"
    since = unix_time(min(line["since"] for line in lines))
    detail = f"Their last logouts were not confirmed ({names[0]}: {lines[0]['detail']})."
    return Concern(Kind.QUARANTINED, title, detail, steps, names, since)


async def _jobs_left_behind(now: Snapshot) -> AsyncIterator[Concern]:
    """Where a failed logout quarantines the line, the quarantine stands for it."""
    by_host = defaultdict(list)
    for logout in list(now.recent.not_confirmed.values()):
        port = now.config.hosts.get(logout.line)
        if logout.time > now.time - DAY and port and not (port.exclusive and port.logout.quarantine):
            by_host[logout.host].append(logout)
        await give_way()
    for host, logouts in by_host.items():
        last = _latest(logouts)
        words = ["history", "--host", host, "--outcome", last.outcome, "--since", "24h"]
        steps = [_step(now, "See whose jobs to end on the host", *words)]
        if now.config.hosts[last.line].logout.keep_trace:
            steps.append(_step(now, "See what the screen showed", "trace", last.session))
        whose = f"{last.user}'s job" if last.user else "A job"
        title = f"{whose} may be left on {last.line}"
        names = [logout.line for logout in logouts]
        detail = (
            f"Its logout {'failed' if last.outcome == Outcome.FAILED else 'is unconfirmed'} ({last.detail})."
        )
        yield Concern(Kind.NOT_CONFIRMED, title, detail, steps, names, last.time)


async def _orphaned_quarantines(now: Snapshot) -> AsyncIterator[Concern]:
    if not now.orphans:
        return
    names = sorted(quarantine.job.line for quarantine in now.orphans)
    first = min(now.orphans, key=lambda quarantine: quarantine.job.line)
    title = f"No table leads to the quarantined {'line' if len(names) == 1 else 'lines'} {_some_of(names)}"
    detail = f"{first.job.line} may still be logged in ({first.detail})."
    # Another table may have its name by now. A quarantine from journal format 1 has nothing but the name.
    line = first.job.line if first.job.connect.port == UNKNOWN_PORT else str(first.job.connect)
    steps = [_step(now, "Put its table back, or forget the line", "release", line)]
    yield Concern(Kind.ORPHANED_QUARANTINE, title, detail, steps, names, first.since)


async def _unreachable_hosts(now: Snapshot) -> AsyncIterator[Concern]:
    by_host = defaultdict(list)
    for call in list(now.recent.unreachable.values()):
        if call.time > now.time - HOUR and call.line in now.config.hosts:
            by_host[call.host].append(call)
        await give_way()
    for calls in by_host.values():
        last, names = _latest(calls), [call.line for call in calls]
        steps = [_step(now, "Bring the host back, or see where its table leads", "check")]
        title = f"Callers could not reach {_some_of(names)}"
        yield Concern(Kind.UNREACHABLE, title, last.detail, steps, names, last.time)


async def _of_the_gateway(now: Snapshot) -> AsyncIterator[Concern]:
    if reload := now.recent.failed_reload:
        title = "The last reload failed, so the config before it still runs"
        steps = [_step(now, "Mend the file, then load it", "reload")]
        yield Concern(Kind.RELOAD_FAILED, title, reload.detail, steps, since=reload.time)
    if len(now.sessions) > _NEARLY_FULL * now.session_limit:
        title = f"Sessions are near their limit: {len(now.sessions)} of {now.session_limit}"
        detail = "Past gateway.max_sessions, or the descriptor limit, callers are refused."
        yield Concern(
            Kind.SESSION_LIMIT, title, detail, [_step(now, "Look for a client with many", "sessions")]
        )
    when, where = now.last_problems.get("internal", (0, ""))
    if when > now.time - HOUR:
        detail = f"It was in {where}. Please report it."
        yield Concern(
            Kind.INTERNAL_ERROR, "The gateway had an internal error", detail, [_READ_THE_LOG], since=when
        )


async def _expiring_certificates(now: Snapshot) -> AsyncIterator[Concern]:
    tables: defaultdict[float, dict[str, None]] = defaultdict(dict)  # by when their certificate expires
    for port in now.config.hosts.values():
        if port.tls and port.tls.expires < now.time + _CERTIFICATE_NOTICE:
            tables[port.tls.expires][port.name] = None
        await give_way()
    for expires, names in tables.items():
        days = math.ceil((expires - now.time) / DAY)
        state = f"expires within {count_of(days, 'day')}" if days > 0 else "has expired"
        title = f"The certificate of {_some_of(list(names))} {state}"
        steps = [_step(now, "Replace its files, then load them", "reload")]
        yield Concern(
            Kind.CERTIFICATE, title, "Clients refuse a certificate that has expired.", steps, list(names)
        )


_FINDERS = (
    _failed_writes,
    _quarantined_lines,
    _jobs_left_behind,
    _orphaned_quarantines,
    _unreachable_hosts,
    _of_the_gateway,
    _expiring_certificates,
)
_READ_THE_LOG = Step("Read the gateway's log", "journalctl -u telnet-gateway")


def _step(now: Snapshot, purpose: str, *words: str) -> Step:
    return Step(purpose, command_line(now.config.path, *words))


def _look_at_disk(path: Path | None) -> Step:
    return Step("See whether the disk is full", shlex.join(["df", "-h", str(path)]))


def _latest(entries: Iterable[Entry]) -> Entry:
    return max(entries, key=lambda entry: entry.time)


def _some_of(names: Sequence[str]) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
