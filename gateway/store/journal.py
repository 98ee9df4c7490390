"""The journal of pending logouts, quarantined lines, and notices of jobs that may be left.

Callers change the wanted rows at once. One task brings the file up to date, in a thread of its own, with
many changes to a transaction. Changes that fail are kept, and tried again.

While a row about a line is missing from the file, the journal is marked as incomplete. A start that finds it
so, or finds it damaged, quarantines the lines.
"""

import logging
import secrets
import sqlite3
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeVar

import trio
from attrs import evolve

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.errors import Failure
from gateway.observe.log import ALWAYS
from gateway.store import journal_format
from gateway.store.journal_file import NOTICES, OWED, QUARANTINED, JournalFile, Key
from gateway.store.records import Job, Notice, PendingLogout, Quarantine
from gateway.store.state_dir import StateDirError

_log = logging.getLogger(__name__)
T = TypeVar("T")
# The longest that a session or a logout waits for the disk. A write that takes longer is a fault.
_PATIENCE = 1.0
# How soon a failed write is tried again, and a file that was removed is noticed.
_INTERVAL = 2.0
_LAST_WRITE_TIME = 5.0


class Journal:
    """Keeps what must outlast a crash.

    A `Login` writes its pending logout, `Lines` the quarantines, and `Notices` the rest.
    """

    def __init__(
        self, file: JournalFile | None, hosts: Mapping[str, Host], on_error: Callable[[str], None]
    ) -> None:
        """Read the journal, or raise Failure. Without a file, nothing is stored."""
        self.is_failing = False
        self._file = file
        self._on_error = on_error
        self._rows: dict[Key, str] = {}
        self._changed: set[Key] = set()
        self._missing: set[Key] = set()  # the rows about lines that the file lacks
        self._is_open = False  # the file is in this format, and lacks only the rows in `_changed`
        self._marked_complete: bool | None = None  # None while that is not known
        self._marking = trio.Lock()
        self._wake, self._written = trio.Event(), trio.Event()
        self._being_written: trio.Event | None = None
        # Their own, so that neither queues behind other work.
        self._write_thread, self._mark_thread = trio.CapacityLimiter(1), trio.CapacityLimiter(1)

        found = _read(file, hosts) if file else ([], [], [], None)
        self.pending_logouts, self.quarantines, self.notices, doubt = found
        self._keep_logins()
        for notice in self.notices:
            self.keep_notice(notice)
        self._missing.clear()
        if doubt:
            self._doubt_every_line(hosts, f"{doubt}, so a login may have gone unrecorded")

    def _doubt_every_line(self, hosts: Mapping[str, Host], why: str) -> None:
        """Quarantine each line, unless it is so already or has a pending logout that will check it.

        No owner may return to a login, since a later caller's may have taken its place.
        """
        _log.warning("%s; every line is quarantined", why, extra=ALWAYS)
        self.pending_logouts = [evolve(each, job=each.job.disowned()) for each in self.pending_logouts]
        self.quarantines = [evolve(each, job=each.job.disowned()) for each in self.quarantines]
        known = {each.job.connect for each in self.quarantines}
        known |= {pending.job.connect for pending in self.pending_logouts if pending.job.exclusive}
        for port in hosts.values():
            if port.exclusive and port.logout.quarantine and port.connect not in known:
                known.add(port.connect)
                job = Job.of_line(port, f"unknown-{secrets.token_hex(5)}")
                self.quarantines.append(Quarantine(job, time.time(), why, {port.line: port.connect}))
        self._keep_logins()

    def _keep_logins(self) -> None:
        for pending in self.pending_logouts:
            self.record(pending)
        for quarantine in self.quarantines:
            self.quarantine(quarantine)

    def record(self, pending: PendingLogout) -> None:
        if self._file:
            self._set(
                (OWED, pending.job.session),
                journal_format.write_pending(pending),
                of_line=pending.job.exclusive,
            )

    def clear(self, session: str) -> None:
        self._delete((OWED, session))

    def quarantine(self, quarantine: Quarantine) -> None:
        if self._file:
            key = (QUARANTINED, str(quarantine.job.connect))
            self._set(key, journal_format.write_quarantine(quarantine), of_line=True)

    def lift(self, line: Address) -> None:
        self._delete((QUARANTINED, str(line)))

    def keep_notice(self, notice: Notice) -> None:
        if self._file:
            self._set((NOTICES, notice.session), journal_format.write_notice(notice), of_line=False)

    def clear_notice(self, session: str) -> None:
        self._delete((NOTICES, session))

    def _set(self, key: Key, value: str, *, of_line: bool) -> None:
        if self._rows.get(key) != value:
            self._rows[key] = value
            self._changed.add(key)
            if of_line:
                self._missing.add(key)
            self._wake.set()

    def _delete(self, key: Key) -> None:
        if self._rows.pop(key, None) is not None:
            self._changed.add(key)
            self._missing.discard(key)
            self._wake.set()

    @property
    def is_written(self) -> bool:
        return not self._changed and self._being_written is None and bool(self._marked_complete)

    async def durable(self) -> bool:
        """Wait until the changes so far are on disk, or else the journal is marked as incomplete.

        Return False if neither could be done, so that a crash now would leave a line unguarded.
        """
        written = self._written if self._changed else self._being_written
        if written is None:
            return True
        if not self.is_failing:
            with trio.move_on_after(_PATIENCE):
                await written.wait()
            if written.is_set() and not self.is_failing:
                return True
        await self._update_mark()
        return not self._missing or self._marked_complete is False

    async def run(self) -> None:
        if not (file := self._file):
            return
        try:
            while True:
                await self._flush(file)
                if self.is_failing:
                    await trio.sleep(_INTERVAL)
                else:
                    with trio.move_on_after(_INTERVAL):
                        await self._wake.wait()
        finally:
            with trio.move_on_after(_LAST_WRITE_TIME, shield=True), suppress(sqlite3.Error):
                await self._flush(file)
                await _in_thread(file.close, self._write_thread)

    async def _flush(self, file: JournalFile) -> None:
        """Write the changed rows in one transaction, and wake all who wait for them."""
        keys, self._being_written = self._changed, self._written
        self._changed, self._wake, self._written = set(), trio.Event(), trio.Event()
        done = False
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._complain_if_slow, file)
                done = await self._write(file, keys)
                nursery.cancel_scope.cancel()
        finally:
            self.is_failing = not done
            if done:
                self._missing &= self._changed
            else:
                self._changed |= keys
            self._being_written.set()
            self._being_written = None
        if not done or not self._missing:
            await self._update_mark()

    async def _write(self, file: JournalFile, keys: set[Key]) -> bool:
        try:
            if self._is_open:
                changes = {key: self._rows.get(key) for key in keys}
                self._is_open = await _in_thread(partial(file.update, changes), self._write_thread)
                if not self._is_open:
                    self._missing, self._marked_complete = set(self._rows), None
                    self._on_error(f"the journal {file.path} was removed, and is being made again")
            if not self._is_open:
                await self._update_mark()  # first, or a crash could leave a sound journal without its mark
                await _in_thread(partial(file.replace, self._rows.copy()), self._write_thread)
                self._is_open = True
        except (sqlite3.Error, OSError, StateDirError) as error:
            self._on_error(f"cannot write the journal {file.path}: {error}")
            return False
        return True

    async def _complain_if_slow(self, file: JournalFile) -> None:
        await trio.sleep(_PATIENCE)
        self.is_failing = True
        self._on_error(f"a write to the journal {file.path} is slow: it has taken over 1 second")
        await self._update_mark()

    async def _update_mark(self) -> None:
        """Mark the journal as complete or incomplete, if that has changed."""
        if not (file := self._file) or self._marked_complete == (not self._missing):
            return
        with trio.move_on_after(_PATIENCE):
            async with self._marking:
                complete = not self._missing
                if self._marked_complete != complete:
                    self._marked_complete = None
                    try:
                        await _in_thread(partial(file.mark, complete=complete), self._mark_thread)
                        self._marked_complete = complete
                    except (OSError, StateDirError) as error:
                        if not complete:
                            self._on_error(f"no new session's keys reach a line for now: {error}")


async def _in_thread(work: Callable[[], T], thread: trio.CapacityLimiter) -> T:
    return await trio.to_thread.run_sync(work, limiter=thread, abandon_on_cancel=True)


def _read(
    file: JournalFile, hosts: Mapping[str, Host]
) -> tuple[list[PendingLogout], list[Quarantine], list[Notice], str | None]:
    """Return the pending logouts, quarantines and notices, and any doubt that they are complete."""
    try:
        contents = file.read()
        pending_logouts, quarantines, notices = [], [], []
        for (table, key), value in contents.rows.items():
            if table == OWED:
                pending_logouts.append(journal_format.read_pending(value, contents.version, hosts))
            elif table == NOTICES:
                notices.append(journal_format.read_notice(value))
            else:
                quarantines.append(journal_format.read_quarantine(key, value, contents.version))
        return pending_logouts, quarantines, notices, contents.doubt
    except (sqlite3.Error, OSError, ValueError, TypeError, KeyError) as error:
        if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
            remedy = "stop the program that has it open"
        else:
            remedy = "if it is corrupt, check by hand that no job is left on your hosts, then move it away"
        raise Failure(
            f"cannot read the journal {file.path}: {error}. It is left as it is; {remedy}"
        ) from None
