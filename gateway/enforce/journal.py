"""The SQLite journal of owed logouts and quarantined lines.

Callers change the wanted state at once; one task brings the file up to date, in a thread, many changes to a
transaction. Changes that fail are kept, and tried again.
"""

import json
import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import trio

from gateway.config.address import Address
from gateway.enforce.job import Job

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS owed (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS quarantined (key TEXT PRIMARY KEY, value TEXT NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
# The longest that a session or a logout waits for the disk.
_PATIENCE = 1.0
_RETRY = 2.0
_Key = tuple[str, str]  # the table, and a session or a host


class JournalError(Exception):
    """The journal cannot be read."""


class Journal:
    """What must outlast a crash. The enforcer is its only writer."""

    def __init__(self, path: Path | None, on_error: Callable[[str], None]) -> None:
        """Read the journal, or raise JournalError. Without a path, nothing is stored."""
        self._path = path
        self._on_error = on_error
        self._database: sqlite3.Connection | None = None
        self._changes: dict[_Key, str | None] = {}  # None deletes
        self._wake, self._written = trio.Event(), trio.Event()
        self._being_written: trio.Event | None = None
        self._failing = False
        self.owed, self.quarantined = _read(path) if path else ([], {})  # as they were at the start
        # What the file holds, or may after the write that is under way.
        self._stored = {("owed", job.session) for job in self.owed} | {
            ("quarantined", h) for h in self.quarantined
        }

    def owe(self, job: Job) -> None:
        self._change(("owed", job.session), _row_of(job))

    def settle(self, job: Job) -> None:
        self._change(("owed", job.session), None)

    def quarantine(self, host: str, why: str | None) -> None:
        """Record a quarantine, or for None its release."""
        self._change(("quarantined", host), why)

    def _change(self, key: _Key, value: str | None) -> None:
        if value is None and key not in self._stored:
            self._changes.pop(key, None)
        elif self._path:
            self._changes[key] = value
            self._wake.set()

    async def durable(self) -> None:
        """Wait until the changes so far are on disk, unless that is failing or slow."""
        written = self._written if self._changes else self._being_written
        if written is not None and not self._failing:
            with trio.move_on_after(_PATIENCE):
                await written.wait()

    async def run(self) -> None:
        try:
            while self._path:
                await self._flush()
                if self._failing:
                    await trio.sleep(_RETRY)
                else:
                    await self._wake.wait()
        finally:
            with trio.CancelScope(shield=True):
                if self._changes:
                    await self._flush()
                if self._database:
                    await trio.to_thread.run_sync(self._database.close)

    async def _flush(self) -> None:
        await (
            trio.lowlevel.checkpoint()
        )  # a cancellation comes before the changes are taken, or after they are safe
        changes, written = self._changes, self._written
        self._changes, self._wake, self._written = {}, trio.Event(), trio.Event()
        self._being_written = written
        new = changes.keys() - self._stored
        self._stored |= new
        try:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._write, changes)
        except (sqlite3.Error, OSError) as error:
            self._on_error(f"cannot write the journal {self._path}: {error}")
            self._failing = True
            self._stored -= new
            changes, self._changes = changes | self._changes, {}
            for key, value in changes.items():
                self._change(key, value)
        else:
            self._failing = False
            self._stored -= {key for key, value in changes.items() if value is None}
        self._being_written = None
        written.set()

    def _write(self, changes: dict[_Key, str | None]) -> None:
        database = self._database = self._database or self._open()
        with database:
            for (table, key), value in changes.items():
                if value is None:
                    database.execute(f"DELETE FROM {table} WHERE key = ?", (key,))
                else:
                    database.execute(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", (key, value))

    def _open(self) -> sqlite3.Connection:
        assert self._path
        os.close(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600))  # SQLite would let others read it
        database = sqlite3.connect(self._path, timeout=_PATIENCE / 2, check_same_thread=False)
        try:
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            database.executescript(_SCHEMA)
        except sqlite3.Error:
            database.close()
            raise
        return database


def _row_of(job: Job) -> str:
    return json.dumps(
        {
            "session": job.session,
            "host": job.host,
            "client": job.client,
            "started": job.started,
            "source": list(job.source),
            "target": list(job.target),
        }
    )


def _job_of(value: str) -> Job:
    """Fields that this release does not know are ignored."""
    row = json.loads(value)
    return Job(
        session=row["session"],
        host=row["host"],
        client=row["client"],
        started=row["started"],
        source=Address(*row["source"]),
        target=Address(*row["target"]),
    )


def _read(path: Path) -> tuple[list[Job], dict[str, str]]:
    try:
        if not path.exists() or not path.stat().st_size:
            return [], {}
        try:
            return _load(path, "ro")
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith(("SQLITE_IOERR_SHM", "SQLITE_FULL", "SQLITE_READONLY_")):
                raise
            return _load(path, "rw")
    except (sqlite3.Error, OSError, ValueError, TypeError, KeyError) as error:
        locked = getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")
        mend = (
            "stop the program that has it open"
            if locked
            else "if it is corrupt, check by hand that no job is left on your hosts, then move it away"
        )
        raise JournalError(f"cannot read the journal {path}: {error}. It is left as it is; {mend}") from None


def _load(path: Path, mode: str) -> tuple[list[Job], dict[str, str]]:
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode={mode}", uri=True, timeout=2)) as database:
        if mode == "rw":  # on a full disk there is no room for the index that sharing a WAL needs
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise JournalError(
                f"the journal {path} has version {version}, which is newer than this gateway's "
                f"{FORMAT_VERSION}. It is left as it is; run the newer gateway"
            )
        if version < 1:
            if database.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise ValueError("it is another program's database")
            return [], {}
        if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise ValueError("it is corrupt")
        owed = [_job_of(value) for (value,) in database.execute("SELECT value FROM owed")]
        return owed, dict(database.execute("SELECT key, value FROM quarantined"))
