"""Reads the audit log and its rotated files, and turns their entries into one record for each session.

No record is final until the log ends, since a quarantined line's logout can come months after its session.
So the records wait in a temporary SQLite table, and only the most recent are in memory.
"""

import gzip
import heapq
import io
import json
import marshal
import os
import re
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import attrs

from gateway.config.access import person_name
from gateway.config.source import find_state_dir, parse, read_text
from gateway.errors import ConfigError, Failure
from gateway.telnet.reasons import Reason

# One line of the log. It has an `event`, and a `time` as `log_time` writes it.
AuditEntry = dict[str, Any]
# An entry in which one of these is neither text nor null is damaged.
_TEXT_FIELDS = frozenset(
    "event session host client reason user outcome line operator note detail resumes "
    "person certificate".split()
)
_LOG_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z")
_decode_json = json.JSONDecoder().raw_decode  # quicker than json.loads on lines this short

STANDARD_INPUT = Path("-")
LONGEST_LINE = 1 << 20
_MOST_REPORTS = 20
_GZIP_MARK = b"\x1f\x8b"
_OTHER_MARKS = {b"BZh": "bzip2", b"\xfd7zXZ\0": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_COMPRESSED = r"(?:\.(?:gz|bz2|xz|zst))?"


# The files.


def find_log(config: Path) -> Path:
    """Read where the log is, and no other key: an auditor may have no right to the certificates."""
    instead = "name the log's files: telnet-gateway history FILE..."
    try:
        table = parse(read_text(config), str(config)).get("gateway")
    except ConfigError as error:
        raise ConfigError(*error.faults, f"or {instead}") from None
    keys = table if isinstance(table, dict) else {}
    if "audit" not in keys and "state_dir" in keys:
        return find_state_dir(config) / "audit.jsonl"
    audit = keys.get("audit", "-")
    if audit == "-":
        raise ConfigError(f"{config}: gateway.audit: the log goes to standard output, so {instead}")
    if not isinstance(audit, str) or not audit or "\0" in audit:
        raise ConfigError(f"{config}: gateway.audit: is not a file's name; correct it, or {instead}")
    return config.absolute().parent / os.path.expanduser(audit)


def with_rotated(log: Path) -> list[Path]:
    """Find the log, and the files that logrotate has made of it, by number or by date."""
    name, stem, extension = map(re.escape, (log.name, log.stem, log.suffix))
    after_name = rf"{name}(?:[-._]?\d[-._\dT]*(?:\.backup)?)?"
    before_extension = rf"{stem}(?:\.\d+|[-._]\d{{4}}-?\d\d[-._\dT]*){extension}"
    pattern = re.compile(rf"(?:{after_name}|{before_extension}){_COMPRESSED}")
    try:
        found = [path for path in log.parent.iterdir() if pattern.fullmatch(path.name) and path.is_file()]
    except FileNotFoundError:
        found = []
    except OSError as error:
        raise Failure(_cannot_read(log.parent, error)) from None
    if not found:
        raise Failure(f"there is no audit log file at {log}; if it is kept elsewhere, name its files")
    return found


def read_entries(paths: list[Path], complain: Callable[[str], None]) -> Iterator[AuditEntry]:
    """Merge the files by time. Damage is reported and skipped.

    Every file is opened first, so a rotation meanwhile loses nothing.
    """
    damaged = 0

    def entries_of(path: Path, file: io.BufferedReader) -> Iterator[AuditEntry]:
        nonlocal damaged
        number = 0
        try:
            for number, line in enumerate(_lines(_unpacked(file, path)), 1):
                if entry := _parse(line):
                    yield entry
                elif line.strip() or len(line) > LONGEST_LINE:
                    damaged += 1
                    if damaged <= _MOST_REPORTS:
                        complain(f"{path}: line {number} is damaged, and was skipped")
        except (EOFError, zlib.error, gzip.BadGzipFile):
            complain(f"{path}: is cut short or damaged after line {number}; the rest was skipped")
        except OSError as error:
            raise Failure(_cannot_read(path, error)) from None

    with ExitStack() as stack:
        files = [entries_of(path, stack.enter_context(_open(path))) for path in _oldest_first(paths)]
        yield from heapq.merge(*files, key=itemgetter("time"))
    if damaged > _MOST_REPORTS:
        complain(f"in all, {damaged} damaged lines were skipped")


def log_time(moment: datetime) -> str:
    """Write a time in the log's form, which sorts as the times do: 2026-03-01T14:00:00.000Z."""
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _parse(line: bytes) -> AuditEntry | None:
    """Return None for a damaged line."""
    if len(line) > LONGEST_LINE:
        return None
    try:
        text = line.decode().lstrip("\0\ufeff").strip()  # a power cut can leave NULs
        entry, end = _decode_json(text)
        moment = datetime.fromisoformat(entry["time"])
        if not _LOG_TIME.fullmatch(entry["time"]):
            entry["time"] = log_time(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        return None
    for field, value in entry.items():
        if type(value) is not str and value is not None and field in _TEXT_FIELDS:
            return None
    return entry if entry.get("event") and end == len(text) else None


def _lines(file: io.BufferedIOBase) -> Iterator[bytes]:
    """Yield each line. Of one that is too long, yield only enough to show that."""
    pieces = iter(partial(file.readline, LONGEST_LINE + 1), b"")
    for line in pieces:
        yield line
        while len(line) > LONGEST_LINE and not line.endswith(b"\n"):
            line = next(pieces, b"")


def _oldest_first(paths: list[Path]) -> list[Path]:
    """Sort files by the age that their names suggest. That orders only entries of the same time."""

    def age(path: Path) -> tuple[int, int, str]:
        if number := re.search(r"\.(\d{1,5})(?:\.\D\w*)*$", path.name):
            return 0, -int(number[1]), path.name
        return (1 if re.search(r"\d{4}", path.name) else 2), 0, path.name

    return sorted(dict.fromkeys(paths), key=age)


def _open(path: Path) -> io.BufferedReader:
    try:
        return open(0, "rb", closefd=False) if path == STANDARD_INPUT else path.open("rb")
    except OSError as error:
        raise Failure(_cannot_read(path, error)) from None


def _unpacked(file: io.BufferedReader, path: Path) -> io.BufferedIOBase:
    head = file.peek()
    for mark, program in _OTHER_MARKS.items():
        if head.startswith(mark):
            raise Failure(f"{path} is compressed with {program}; unpack it, or compress it with gzip")
    return gzip.GzipFile(fileobj=file) if head.startswith(_GZIP_MARK) else file


def _cannot_read(path: Path, error: OSError) -> str:
    advice = "; run this as root or as the gateway's user" if isinstance(error, PermissionError) else ""
    return f"cannot read {path}: {error.strerror}{advice}"


# The sessions.

RECORDS_IN_MEMORY = 20_000
_SESSION_EVENTS = frozenset({"connect", "login", "warning", "held", "working", "logout", "close"})
# A logout for one of these reasons may be the work of a later run of the gateway.
_LATE_REASONS = frozenset({Reason.RECOVERY.value, Reason.ADMIN.value})
_LOGOUT_FIELDS = ("time", "user", "reason", "outcome")
_MOST_KEPT = 1000  # of one session's users, and of its logouts
_SHOWN_IF_SET = "detail line certificate earlier_users held working resumes operator note".split()


@attrs.define
class SessionRecord:
    """One session, as far as the log shows it. Times are text, as in the log."""

    session: str
    first_seen: str
    host: str | None
    line: str | None
    client: str | None
    person: str | None = None
    certificate: str | None = None
    user: str | None = None
    earlier_users: list[str] = attrs.Factory(list)  # those who logged in on the connection before `user`
    started: str | None = None
    ended: str | None = None
    ending: str | None = None
    held: str | None = None  # when its client was lost, and its line was kept for it
    working: str | None = None  # when a logout first waited for a command
    is_waiting: bool = False  # no logout has followed that wait, which may outlast the session
    resumes: str | None = None  # the session whose held line it took over
    reason: str | None = None  # of the first logout or wait: later ones only finish its work
    outcome: str | None = None  # of the last logout
    detail: str | None = None  # of the last logout
    logouts: list[dict[str, str | None]] = attrs.Factory(list)
    operator: str | None = None
    note: str | None = None
    idle_limit: float | None = None

    def add(self, entry: AuditEntry) -> None:
        """Update the record with the session's next entry."""
        self.certificate = self.certificate or entry.get("certificate")
        self.person = self.person or entry.get("person") or self.certificate  # 0.3.0 wrote no `person`
        if (user := entry.get("user")) and user != self.user:
            if self.user:
                others = [name for name in (*self.earlier_users, self.user) if name != user]
                self.earlier_users = others[-_MOST_KEPT:]
            self.user = user
        match entry["event"]:
            case "connect":
                self.started, self.resumes = entry["time"], entry.get("resumes")
                self.idle_limit = _seconds(entry.get("idle_limit_seconds"))
            case "close":
                self.ended, self.ending = entry["time"], entry.get("reason") or "unknown"
                if not self.started and (seconds := _seconds(entry.get("seconds"))) is not None:
                    with suppress(OverflowError):  # its `connect` was rotated away
                        self.started = log_time(datetime.fromisoformat(entry["time"]) - timedelta(0, seconds))
            case "logout":
                self._add_logout(entry)
            case "held":
                self.held = entry["time"]
            case "working":
                self.working, self.is_waiting = self.working or entry["time"], True
                self.reason = self.reason or entry.get("reason")

    def _add_logout(self, entry: AuditEntry) -> None:
        logout = {field: entry.get(field) or None for field in _LOGOUT_FIELDS}
        self.is_waiting = False
        if logout in self.logouts:  # an entry may be in the log twice
            return
        self.logouts = [*self.logouts, logout][-_MOST_KEPT:]
        self.reason = self.reason or logout["reason"]
        self.outcome, self.detail = logout["outcome"], entry.get("detail")
        if entry.get("operator") or entry.get("note"):
            self.operator, self.note = entry.get("operator"), entry.get("note")

    def end_without_close(self, end_of_its_run: str | None) -> None:
        """Work out how the session ended, if it did, when the whole log has no `close` for it."""
        if not self.started and self.line and self.reason in _LATE_REASONS:
            # All but a quarantined line's late logout was rotated away.
            self.ended, self.ending = self.first_seen, "unknown"
        elif end_of_its_run:
            self.ended, self.ending = end_of_its_run, "crash"

    def limit_reached(self) -> float | None:
        """Return the idle limit in seconds, if that is why the session was logged out."""
        return self.idle_limit if self.reason == "idle" else None

    def as_json(self) -> dict[str, object]:
        """Return the session's row of `history --json`."""
        fields: dict[str, object] = {
            "session": self.session,
            "host": self.host or None,
            "client": self.client or None,
            "person": self.person or None,
            "user": self.user,
            "started": self.started,
            "ended": self.ended,
            "ending": self.ending,
            "reason": self.reason or None,
            "outcome": self.outcome,
        }
        for name in _SHOWN_IF_SET:
            if value := getattr(self, name):
                fields[name] = value
        if len(self.logouts) > 1:
            fields["logouts"] = self.logouts
        if limit := self.limit_reached():
            fields["idle_limit_seconds"] = int(limit) if limit == int(limit) else limit
        return fields


def _seconds(value: object) -> float | None:
    return value if isinstance(value, int | float) and 0 <= value < 10**10 else None


@attrs.frozen
class SessionQuery:
    """Picks the sessions that match every field that is set, and were open at some time in the span."""

    host: str | None = None  # a host's name, or a line's
    user: str | None = None  # any name that logged in on the connection
    since: str | None = None
    until: str | None = None
    outcome: str | None = None
    session: str | None = None
    person: str | None = None  # as `person_name` spells it

    def picks(self, record: SessionRecord) -> bool:
        return (
            self.host in (None, record.host, record.line)
            and self.user in (None, record.user, *record.earlier_users)
            and (self.person is None or self.person == person_name(record.person or ""))
            and self.outcome in (None, record.outcome)
            and self.session in (None, record.session)
            and (self.since is None or not record.ended or record.ended >= self.since)
            and (self.until is None or not record.started or record.started <= self.until)
        )


def sessions(entries: Iterable[AuditEntry]) -> Iterator[SessionRecord]:
    """Yield every session that the entries name, oldest first."""
    runs = _Runs()
    try:
        with closing(sqlite3.connect("")) as database:  # a temporary file, which has no name
            table = _SessionTable(database)
            for entry in entries:
                if entry.get("session") and entry["event"] in _SESSION_EVENTS:
                    table.record_for(entry).add(entry)
                    runs.add_session_entry(entry)
                else:
                    runs.add_other_entry(entry)
            for record in table.oldest_first():
                if not record.ending:
                    record.end_without_close(runs.end_of(record.session))
                yield record
    except sqlite3.OperationalError as error:
        raise Failure(
            f"cannot keep the sessions in a temporary file: {error}; set TMPDIR to a directory with room"
        ) from None


_QUICK_MARSHAL = 2  # later versions look for repeated objects
_HASHES = 1 << 23
_values_of = attrgetter(*attrs.fields_dict(SessionRecord))


class _SessionTable:
    """The records, by session. A row holds a record's fields in one value, so a new field needs no column."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._in_memory: dict[str, SessionRecord] = {}
        self._hashes_seen = bytearray(_HASHES)  # so that a new session seldom costs a query
        database.executescript("""
            PRAGMA journal_mode = OFF;
            PRAGMA temp_store = FILE;
            BEGIN;
            CREATE TABLE sessions (session BLOB UNIQUE, time TEXT, record BLOB);
        """)

    def record_for(self, entry: AuditEntry) -> SessionRecord:
        """Find or begin the entry's record. It may be changed until the next call."""
        session = entry["session"]
        if record := self._in_memory.get(session):
            return record
        if len(self._in_memory) >= RECORDS_IN_MEMORY:
            self._write_out()
        slot, query = hash(session) % _HASHES, "SELECT record FROM sessions WHERE session = ?"
        if self._hashes_seen[slot] and (row := self._database.execute(query, [_key(session)]).fetchone()):
            record = SessionRecord(*marshal.loads(row[0]))
        else:
            record = SessionRecord(
                session, entry["time"], entry.get("host"), entry.get("line"), entry.get("client")
            )
        self._in_memory[session], self._hashes_seen[slot] = record, True
        return record

    def oldest_first(self) -> Iterator[SessionRecord]:
        self._write_out()
        for (data,) in self._database.execute("SELECT record FROM sessions ORDER BY time, rowid"):
            yield SessionRecord(*marshal.loads(data))

    def _write_out(self) -> None:
        self._database.executemany(
            "INSERT INTO sessions VALUES (?, ?, ?) "
            "ON CONFLICT (session) DO UPDATE SET time = excluded.time, record = excluded.record",
            (
                (
                    _key(record.session),
                    record.started or record.first_seen,
                    marshal.dumps(_values_of(record), _QUICK_MARSHAL),
                )
                for record in self._in_memory.values()
            ),
        )
        self._in_memory.clear()


def _key(session: str) -> bytearray:
    """Turn an id into bytes, since JSON allows a lone surrogate and SQLite's text does not.

    A bytearray is quicker to bind than bytes.
    """
    return bytearray(session, "utf-8", "surrogatepass")


class _Runs:
    """Works out when each run of the gateway was over, and with it the sessions that it never closed.

    A session's id is its run's, a hyphen, and a number. A run is over at the next `start` after its last
    entry. Logs without `start` events show a restart only by an id of another run, or by a logout of
    recovery. An `upgrade` ends no run, even if new sessions get another id from then on.
    """

    def __init__(self) -> None:
        self._restarts: list[str] = []  # their times
        self._restarts_before: dict[str, int] = {}  # how many of them came before each run's last entry
        self._recovered: dict[str, str] = {}  # when a later run first recovered one of this run's logouts
        self._has_starts = False
        self._expects_new_id = False  # no new run's session has followed the last `start` or `upgrade` yet

    def add_other_entry(self, entry: AuditEntry) -> None:
        if entry["event"] == "start":
            self._restarts.append(entry["time"])
            self._has_starts = self._expects_new_id = True
        elif entry["event"] == "upgrade":
            self._expects_new_id = True

    def add_session_entry(self, entry: AuditEntry) -> None:
        run = entry["session"].rpartition("-")[0]
        if entry["event"] in ("logout", "working") and entry.get("reason") in _LATE_REASONS:
            # A line's logout of recovery may be a retry within the same run.
            if entry["reason"] == Reason.RECOVERY and not entry.get("line") and not self._has_starts:
                self._recovered.setdefault(run, entry["time"])
            return
        if run not in self._restarts_before:
            if not self._expects_new_id:
                self._restarts.append(entry["time"])
            self._expects_new_id = False
        self._restarts_before[run] = len(self._restarts)
        self._recovered.pop(run, None)

    def end_of(self, session: str) -> str | None:
        """Return the time by which that session's run was over, or None if it may still be running."""
        run = session.rpartition("-")[0]
        index = self._restarts_before.get(run, 0)
        signs = self._restarts[index : index + 1]
        if run in self._recovered:
            signs.append(self._recovered[run])
        return min(signs, default=None)
