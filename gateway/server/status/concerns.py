"""What needs a person, and the commands that deal with it.

Each function finds one kind. `find_concerns` has them in the order in which they are shown, the worst first.
"""

import math
import os
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import attrs

from gateway import __version__
from gateway.config.settings import Host
from gateway.device.outcome import Outcome
from gateway.pace import for_each, give_way
from gateway.server.admin.client import Reply
from gateway.server.admin.command_line import command_line
from gateway.server.status.recent import DAY, HOUR
from gateway.server.status.snapshot import Snapshot, count_states
from gateway.store.journal_format import UNKNOWN_PORT
from gateway.store.records import Job, Notice, Quarantine
from gateway.text import count_of, rfc3339, some_of

# With more quarantined lines than this, a console server is one concern, and not each of its lines.
_MOST_LINES_APART = 5
_MOST_IDS_IN_A_COMMAND, _USERS_SHOWN = 8, 100
_SERVER_IS_DOWN = "cannot reconnect to the line"  # in the detail of a logout
# These two are the same as in the Prometheus alerts.
_CERTIFICATE_NOTICE = 14 * DAY
_NEARLY_FULL = 0.8


@attrs.frozen
class Advice:
    """A command, and what it is for."""

    purpose: str
    command: str


_READ_THE_LOG = Advice("Read the gateway's log", "journalctl -u telnet-gateway")


@attrs.frozen
class Concern:
    """One thing that needs a person."""

    kind: str  # scripts rely on these words
    title: str
    detail: str
    steps: list[Advice]
    names: list[str] = attrs.Factory(list)  # of the lines or hosts that it is about
    since: float | None = None  # Unix time


async def find_concerns(now: Snapshot) -> list[Concern]:
    found = []
    for concern in chain(
        _failed_writes(now),
        _quarantined_lines(now),
        _jobs_left_behind(now),
        _orphaned_quarantines(now),
        _unreachable_lines(now),
        _unreachable_hosts(now),
        _of_the_gateway(now),
        _expiring_certificates(now),
    ):
        found.append(concern)
        await give_way()
    return found


def _failed_writes(now: Snapshot) -> Iterator[Concern]:
    config, last_problems = now.config, now.gateway.observer.last_problems
    if now.gateway.journal.is_failing:
        _, problem = last_problems.get("journal", (0, "the log has the cause"))
        steps = [_look_at_disk(config.state_dir)]
        detail = f"{problem}. The gateway catches up once it can write."
        yield Concern("journal", "The journal cannot be written", detail, steps)
    when, problem = last_problems.get("audit", (0, ""))
    if when > now.time - HOUR:
        steps = [_look_at_disk(config.audit.parent) if config.audit else _READ_THE_LOG]
        yield Concern("audit", "A write to the audit log failed", problem, steps, since=when)
    if problems := now.gateway.recorder.problems:
        names = sorted(problems)
        title = f"The recording of {some_of(names)} cannot be written"
        detail = f"Output is being lost: {problems[names[0]]}. Sessions go on."
        yield Concern("recording", title, detail, [_look_at_disk(config.state_dir)], names)


def _quarantined_lines(now: Snapshot) -> Iterator[Concern]:
    for server in filter(now.quarantined.get, now.servers):
        if len(lines := now.quarantined[server]) > _MOST_LINES_APART:
            yield _many_quarantined(now, server, lines)
        else:
            yield from (_one_quarantined(now, port, quarantine) for port, quarantine in lines)


def _one_quarantined(now: Snapshot, port: Host, quarantine: Quarantine) -> Concern:
    name, job = port.line, quarantine.job
    detail = (
        f"Its last logout was not confirmed ({now.describe(port)['detail']}), "
        f"so {_who(job)} may still be logged in."
    )
    when = ""
    if _SERVER_IS_DOWN in quarantine.detail:
        detail += f" Its console server did not answer at {job.connect}: bring the server back."
        when = "Once the server is back"
    if now.gateway.lines.will_heal(quarantine):
        detail += " The gateway frees the line by itself once it sees that the login has ended."
        when = "If it stays quarantined"
    purpose = f"{when}, log it out again" if when else "Log it out again"
    purpose += ", which frees it if that ends the login"
    steps = _steps(now, purpose, "logout", "--host", name, "--trace")
    if port.logout.keep_trace:
        steps += _steps(now, "See what its screen showed", "trace", name)
    if job.is_owned:
        detail += f" {job.person} may return to that login, until an operator logs it out or releases it."
    elif job.person:
        steps += _steps(now, f"Or let {job.person} back in", "release", name, "--to", job.person)
    if job.person or not port.listen:
        who, meaning = "PERSON", "your account or your certificate's subject"
    else:
        who, meaning = "ADDRESS", "your IP address"
    steps += _steps(
        now, f"Or let yourself in to look, where {who} is {meaning}", "release", name, "--to", who
    )
    title = f"{name} is quarantined, and refuses callers"
    return Concern("quarantined", title, detail, steps, [name], quarantine.since)


def _many_quarantined(now: Snapshot, server: str, lines: list[tuple[Host, Quarantine]]) -> Concern:
    """Make one concern of a console server's lines.

    `logout --host` of the table is never advised, as it would end the sessions on its other lines too.
    """
    names, quarantines = [port.line for port, _ in lines], [quarantine for _, quarantine in lines]
    only = ["--host", server] if server in now.config.ranges else []
    steps = _steps(now, "See why each one is", "lines", *only, "--state", "quarantined")
    purpose = "Log one out again, which frees it if that ends the login"
    steps += _steps(now, purpose, "logout", "--host", names[0], "--trace")
    title = f"{len(lines)} lines of {server} are quarantined: {some_of(names)}"
    detail = (
        f"Their last logouts were not confirmed ({names[0]}: {quarantines[0].detail}), "
        f"so {_all_who(each.job for each in quarantines)} may still be logged in."
    )
    if down := sum(_SERVER_IS_DOWN in each.detail for each in quarantines):
        detail += f" The console server did not answer on {count_of(down, 'line')}: bring the server back."
    if watched := sum(map(now.gateway.lines.will_heal, quarantines)):
        detail += f" The gateway keeps watching {watched} of them, and frees each once its login has ended."
    return Concern("quarantined", title, detail, steps, names, min(each.since for each in quarantines))


def _jobs_left_behind(now: Snapshot) -> Iterator[Concern]:
    by_host = defaultdict(list)
    for notice in now.gateway.notices:
        if now.config.state_dir or notice.time > now.time - DAY:  # no command could clear it
            by_host[notice.host].append(notice)
    for host, notices in by_host.items():
        yield _jobs_left_on(now, host, notices)


def _jobs_left_on(now: Snapshot, host: str, notices: list[Notice]) -> Concern:
    last, dropped = notices[-1], sum(notice.dropped for notice in notices)
    names = list(dict.fromkeys(notice.line for notice in notices))
    if len(notices) + dropped == 1:
        whose = f"{name}'s job" if (name := last.person or last.user) else "A job"
        title = f"{whose} may be left on {last.line}"
        ended = "failed" if last.outcome is Outcome.FAILED else "is unconfirmed"
        detail = f"The logout of {_who(last)} {ended} ({last.detail})."
    else:
        title = f"{len(notices) + dropped} jobs may be left on {names[0] if len(names) == 1 else host}"
        outcomes = Counter(notice.outcome for notice in notices)
        counts = [f"{count} {outcome}" for outcome, count in sorted(outcomes.items())]
        counts += [f"{dropped} more that only the audit log has"] if dropped else []
        detail = (
            f"The logouts of {_all_who(notices)} were not confirmed: {', '.join(counts)} "
            f"(the last: {last.detail})."
        )
    steps = _steps(now, "See whose jobs to end on the host", "notices", "--host", host)
    port = now.config.hosts.get(last.line)
    if port and port.logout.keep_trace:
        steps += _steps(now, "See what the screen showed", "trace", last.session)
    # By id where that is short enough, so that a notice which came later is not cleared unseen.
    which = (
        [notice.session for notice in notices] if len(notices) <= _MOST_IDS_IN_A_COMMAND else ["--host", host]
    )
    steps += _steps(now, "Once no job is left, clear this", "clear", *which)
    return Concern("not_confirmed", title, detail, steps, names, last.time)


def _orphaned_quarantines(now: Snapshot) -> Iterator[Concern]:
    if not (orphans := now.gateway.lines.orphans()):
        return
    names = sorted(quarantine.job.line for quarantine in orphans)
    first = min(orphans, key=lambda quarantine: quarantine.job.line)
    title = f"No table leads to the quarantined {'line' if len(names) == 1 else 'lines'} {some_of(names)}"
    detail = f"On {first.job.line}, {_who(first.job)} may still be logged in ({first.detail})."
    # Another table may have its name by now. A quarantine from journal format 1 has nothing but the name.
    line = first.job.line if first.job.connect.port == UNKNOWN_PORT else str(first.job.connect)
    steps = _steps(now, "Put its table back, or forget the line", "release", line)
    yield Concern("orphaned_quarantine", title, detail, steps, names, first.since)


def _unreachable_lines(now: Snapshot) -> Iterator[Concern]:
    for lines in now.unreachable.values():
        names, (first, error) = [port.line for port, _ in lines], lines[0]
        title = f"{some_of(names)} cannot be reached, so nothing is recorded"
        detail = f"At {first.connect}: {error}. The gateway keeps dialling."
        steps = _steps(now, "Bring the console server back, and see each line", "lines", "--host", first.name)
        yield Concern("line_unreachable", title, detail, steps, names)


def _unreachable_hosts(now: Snapshot) -> Iterator[Concern]:
    by_host = defaultdict(list)
    for call in now.recent.unreachable.values():
        if call.time > now.time - HOUR and call.line in now.config.hosts:
            by_host[call.host].append(call)
    for calls in by_host.values():
        last, names = max(calls, key=lambda call: call.time), [call.line for call in calls]
        steps = _steps(now, "Bring the host back, or see where its table leads", "check")
        title = f"Callers could not reach {some_of(names)}"
        yield Concern("unreachable", title, last.detail, steps, names, last.time)


def _of_the_gateway(now: Snapshot) -> Iterator[Concern]:
    if reload := now.recent.failed_reload:
        title = "The last reload failed, so the config before it still runs"
        steps = _steps(now, "Fix the file, then load it", "reload")
        yield Concern("reload_failed", title, reload.detail, steps, since=reload.time)
    if len(now.sessions) > _NEARLY_FULL * now.gateway.places.limit:
        title = f"Sessions are near their limit: {len(now.sessions)} of {now.gateway.places.limit}"
        detail = "Past gateway.max_sessions, or the descriptor limit, callers are refused."
        yield Concern("session_limit", title, detail, _steps(now, "Look for a client with many", "sessions"))
    when, where = now.gateway.observer.last_problems.get("internal", (0, ""))
    if when > now.time - HOUR:
        detail = f"It was in {where}. Please report it."
        yield Concern(
            "internal_error", "The gateway had an internal error", detail, [_READ_THE_LOG], since=when
        )


def _expiring_certificates(now: Snapshot) -> Iterator[Concern]:
    for expires, names in now.certificates.items():
        if expires >= now.time + _CERTIFICATE_NOTICE:
            continue
        days = math.ceil((expires - now.time) / DAY)
        state = f"expires within {count_of(days, 'day')}" if days > 0 else "has expired"
        title = f"The certificate of {some_of(names)} {state}"
        steps = _steps(now, "Replace its files, then load them", "reload")
        yield Concern(
            "certificate", title, "Clients refuse a certificate that has expired.", steps, list(names)
        )


def _steps(now: Snapshot, purpose: str, command: str, *words: str) -> list[Advice]:
    """Advise a command, unless it cannot work: without `state_dir`, only a signal reaches the gateway."""
    config = now.config
    if config.state_dir or (config.path and command == "check"):
        return [Advice(purpose, command_line(config.path, command, *words))]
    if config.path and command == "reload":
        return [Advice(purpose, f"kill -HUP {os.getpid()}")]
    return []


def _who(caller: Job | Notice) -> str:
    if caller.person:
        return f"{caller.person} as {caller.user}" if caller.user else caller.person
    if not caller.client:
        return "someone"
    return f"{caller.user or 'the caller'} from {_address_of(caller)}"


def _all_who(callers: Iterable[Job | Notice]) -> str:
    names = dict.fromkeys(
        caller.person or caller.user or _address_of(caller) or "someone" for caller in callers
    )
    return some_of(names, _USERS_SHOWN)


def _address_of(caller: Job | Notice) -> str:
    return caller.client.rpartition(":")[0].strip("[]")


def _look_at_disk(path: Path | None) -> Advice:
    return Advice("See whether the disk is full", shlex.join(["df", "-h", str(path)]))


async def report_status(now: Snapshot) -> Reply:
    """Return the status as `status --json` prints it."""
    page = now.config.status.listen
    return {
        "version": __version__,
        "state": "serving" if now.gateway.is_serving else "stopping",
        "started": rfc3339(now.recent.started),
        "uptime_seconds": round(now.uptime, 3),
        "sessions": len(now.sessions),
        "sessions_past_limit": sum(session["past_limit"] for session in now.sessions),
        "working": now.working,
        "lines": count_states(now.servers.values()),
        "logouts_last_hour": now.last_hour,
        "attention": await for_each(await find_concerns(now), _describe),
        "page": f"http://{page}/" if page else None,
    }


def _describe(concern: Concern) -> Reply:
    return {
        "kind": concern.kind,
        "title": concern.title,
        "detail": concern.detail,
        "names": concern.names,
        "since": concern.since and rfc3339(concern.since),
        "steps": [attrs.asdict(step) for step in concern.steps],
    }
