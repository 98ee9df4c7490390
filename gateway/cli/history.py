"""The `history` command: who was logged in, and how each session ended."""

import gc
import json
import resource
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from itertools import islice
from pathlib import Path

from gateway.cli.output import AddCommand, complain, moment, person, with_json
from gateway.config.values import TIME_FORMS, nearest, show
from gateway.device.outcome import Outcome
from gateway.store.history import (
    AuditEntry,
    SessionQuery,
    SessionRecord,
    find_log,
    log_time,
    read_entries,
    sessions,
    with_rotated,
)
from gateway.text import printable, spell_duration

_HEADER = "SESSION HOST CLIENT PERSON USER STARTED ENDED ENDING REASON OUTCOME DETAIL".split()
# Rows are printed this many at a time, and the columns widen as they must.
_PAGE = 2000
_WIDEST_COLUMN = 64


def add_commands(add: AddCommand) -> None:
    command = add(history, "list past and present sessions from the audit log, oldest first")
    command.epilog = f"A TIME is {TIME_FORMS}."
    command.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="logs, gzipped or not, or - for standard input; else the config's log and its rotated files",
    )
    command.add_argument("--host", metavar="NAME", help="only those of one host or line")
    command.add_argument("--session", type=str.strip, metavar="ID", help="only that one")
    command.add_argument("--user", metavar="NAME", help="only those in which this user logged in")
    command.add_argument(
        "--person", type=person, metavar="NAME", help="only those of this account or certificate"
    )
    command.add_argument("--at", type=_time, metavar="TIME", help="only those that were open then")
    command.add_argument(
        "--since", type=_time, metavar="TIME", help="only those that were open then or later"
    )
    command.add_argument("--until", type=_time, metavar="TIME", help="only those that had started by then")
    command.add_argument(
        "--outcome",
        type=str.lower,
        choices=[outcome.value for outcome in Outcome],
        help="only those whose last logout ended so",
    )
    with_json(command)


def _time(text: str) -> str:
    return log_time(moment(text))


def history(args: Namespace) -> int:
    if [] in (args.at, args.since, args.until):  # how Python 3.11's argparse reads `--since=--`
        args.parser.error("--at, --since and --until each need a value")
    if args.since and args.until and args.since > args.until:
        args.parser.error(f"--since ({args.since}) is later than --until ({args.until}); swap them")
    since = max(filter(None, (args.since, args.at)), default=None)
    until = min(filter(None, (args.until, args.at)), default=None)
    paths = args.files or with_rotated(find_log(args.config))
    _allow_many_files()
    query = SessionQuery(args.host, args.user, since, until, args.outcome, args.session, args.person)
    log = read_entries(paths, complain)
    records = filter(query.picks, sessions(log if args.host is None else _warn_if_unknown(args.host, log)))
    gc.disable()  # records form no cycles, and looking for some takes a tenth of the time
    try:
        (_print_json if args.json else _print_table)(records)
    finally:
        gc.enable()
    return 0


def _warn_if_unknown(name: str, log: Iterable[AuditEntry]) -> Iterator[AuditEntry]:
    """Pass the entries on, and warn if none has that host or line: no rows would look like no sessions."""
    seen: set[str] = set()
    for entry in log:
        if name not in seen and entry["event"] != "admin":  # which may have a name that an operator mistyped
            seen.update(filter(None, (entry.get("host"), entry.get("line"))))
        yield entry
    if name not in seen:
        hint = f"; {printable(nearest(name, sorted(seen)))}" if seen else ""
        complain(f"warning: the log has no host or line named {show(name)}{hint}")


def _allow_many_files() -> None:
    """Raise the limit on open files, since years of daily rotation are more than the usual one."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _print_json(records: Iterator[SessionRecord]) -> None:
    """Print an array, with one object on each line."""
    opening = "["
    while page := [record.as_json() for record in islice(records, _PAGE)]:
        # One call for a page takes half the time. No string can hold this separator, as its quotes are bare.
        objects = json.dumps(page)[1:-1].replace('}, {"session": ', '},\n  {"session": ')
        print(f"{opening}\n  {objects}", end="")
        opening = ","
    print("[]" if opening == "[" else "\n]")


def _print_table(records: Iterator[SessionRecord]) -> None:
    widths = [0] * len(_HEADER)
    page: list[Sequence[str]] = [_HEADER, *map(_cells, islice(records, _PAGE))]
    while page:
        needed = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*page, strict=True)]
        widths = list(map(max, widths, needed))
        layout = "  ".join(f"%-{width}s" for width in widths)
        print("\n".join([(layout % tuple(row)).rstrip() for row in page]))
        page = list(map(_cells, islice(records, _PAGE)))


def _cells(record: SessionRecord) -> Sequence[str]:
    cells = (
        record.session,
        record.line or record.host or "-",
        record.client or "-",
        record.person or "-",
        record.user or "-",
        _local(record.started),
        _local(record.ended),
        record.ending or _state(record),
        record.reason or "-",
        record.outcome or "-",
        _detail(record),
    )
    return cells if "".join(cells).isprintable() else [printable(cell) for cell in cells]


def _state(record: SessionRecord) -> str:
    if record.is_waiting:
        return "working"
    return "held" if record.held and not record.outcome else "open"


def _detail(record: SessionRecord) -> str:
    parts = []
    if limit := record.limit_reached():
        parts.append(f"the limit was {spell_duration(limit)}")
    if record.operator:
        parts.append(f"by {record.operator}")
    if record.note:
        parts.append(record.note)
    if record.earlier_users:
        parts.append(f"earlier: {', '.join(record.earlier_users)}")
    if record.resumes:
        parts.append(f"resumes {record.resumes}")
    if record.held:
        parts.append(f"held from {_local(record.held)}")
    if record.working:
        waits = "its logout has waited" if record.is_waiting else "waited"
        parts.append(f"{waits} for a command from {_local(record.working)}")
    if len(record.logouts) > 1:
        parts.append(f"{len(record.logouts)} logouts")
    if record.detail:
        parts.append(record.detail)
    return "; ".join(parts)


def _local(time: str | None) -> str:
    """Write a time of the log in local time, to the second."""
    try:
        return _local_minute(time[:16]) + time[16:19] if time else "-"
    except (ValueError, OverflowError, OSError):  # at the calendar's very ends
        return str(time)


@lru_cache(maxsize=1024)
def _local_minute(minute: str) -> str:
    return datetime.fromisoformat(f"{minute}Z").astimezone().isoformat(" ")[:16]
