"""The journal of owed logouts and quarantined lines.

Callers change the wanted rows at once. One task brings the file up to date, in a thread of its own, with
many changes to a transaction. Changes that fail are kept, and tried again.
"""

import sqlite3
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeVar

import trio

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.enforce import journal_format
from gateway.enforce.journal_file import OWED, QUARANTINED, JournalError, JournalFile, Key
from gateway.enforce.records import Debt, Quarantine
from gateway.state_dir import StateDirError

T = TypeVar("T")
# The longest that a session or a logout waits for the disk. A write that takes longer is a fault.
_PATIENCE = 1.0
# How soon a failed write is tried again, and a file that was removed is noticed.
_INTERVAL = 2.0
_LAST_WRITE_TIME = 5.0


class Journal:
    """What must outlast a crash. The enforcer writes its debts, and `Lines` its quarantines."""

    def __init__(
        self, file: JournalFile | None, hosts: Mapping[str, Host], on_error: Callable[[str], None]
    ) -> None:
        """Read the journal, or raise JournalError. Without a file, nothing is stored."""
        self._file = file
        self._on_error = on_error
        self._rows: dict[Key, str] = {}
        self._changed: set[Key] = set()
        self._is_open = False  # the file is in this format, and lacks only the rows in `_changed`
        self._failing = False
        self._wake, self._written = trio.Event(), trio.Event()
        self._being_written: trio.Event | None = None
        self._thread = trio.CapacityLimiter(1)  # its own, so that it never queues behind other work
        self.debts, self.quarantines = _read(file, hosts) if file else ([], [])  # as found at the start
        for debt in self.debts:
            self.owe(debt)
        for quarantine in self.quarantines:
            self.quarantine(quarantine)

    def owe(self, debt: Debt) -> None:
        self._set((OWED, debt.job.session), journal_format.write_debt(debt))

    def settle(self, session: str) -> None:
        self._delete((OWED, session))

    def quarantine(self, quarantine: Quarantine) -> None:
        self._set((QUARANTINED, str(quarantine.job.connect)), journal_format.write_quarantine(quarantine))

    def lift(self, line: Address) -> None:
        self._delete((QUARANTINED, str(line)))

    def _set(self, key: Key, value: str) -> None:
        if self._file and self._rows.get(key) != value:
            self._rows[key] = value
            self._changed.add(key)
            self._wake.set()

    def _delete(self, key: Key) -> None:
        if self._rows.pop(key, None) is not None:
            self._changed.add(key)
            self._wake.set()

    async def durable(self) -> None:
        """Wait until the changes so far are on disk, unless that is failing or slow."""
        written = self._written if self._changed else self._being_written
        if written is not None and not self._failing:
            with trio.move_on_after(_PATIENCE):
                await written.wait()

    async def run(self) -> None:
        if not (file := self._file):
            return
        try:
            while True:
                await self._flush(file)
                if self._failing:
                    await trio.sleep(_INTERVAL)
                else:
                    with trio.move_on_after(_INTERVAL):
                        await self._wake.wait()
        finally:
            with trio.move_on_after(_LAST_WRITE_TIME, shield=True), suppress(sqlite3.Error):
                await self._flush(file)
                await self._in_thread(file.close)

    async def _flush(self, file: JournalFile) -> None:
        keys, self._being_written = self._changed, self._written
        self._changed, self._wake, self._written = set(), trio.Event(), trio.Event()
        done = False
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._complain_if_slow, file)
                done = await self._write(file, keys)
                nursery.cancel_scope.cancel()
        finally:
            self._failing = not done
            if not done:
                self._changed |= keys
            self._being_written.set()
            self._being_written = None

    async def _write(self, file: JournalFile, keys: set[Key]) -> bool:
        try:
            if self._is_open:
                changes = {key: self._rows.get(key) for key in keys}
                self._is_open = await self._in_thread(lambda: file.update(changes))
                if not self._is_open:
                    self._on_error(f"the journal {file.path} was removed, and is being made again")
            if not self._is_open:
                rows = self._rows.copy()
                await self._in_thread(lambda: file.replace(rows))
                self._is_open = True
        except (sqlite3.Error, OSError, StateDirError) as error:
            self._on_error(f"cannot write the journal {file.path}: {error}")
            return False
        return True

    async def _complain_if_slow(self, file: JournalFile) -> None:
        await trio.sleep(_PATIENCE)
        self._failing = True
        self._on_error(f"a write to the journal {file.path} is slow: it has taken over 1 second")

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await trio.to_thread.run_sync(work, limiter=self._thread, abandon_on_cancel=True)


def _read(file: JournalFile, hosts: Mapping[str, Host]) -> tuple[list[Debt], list[Quarantine]]:
    try:
        contents = file.read()
        owed = [value for (table, _), value in contents.rows.items() if table == OWED]
        quarantined = {key: value for (table, key), value in contents.rows.items() if table == QUARANTINED}
        if contents.version == 1:
            return (
                [journal_format.read_debt_v1(value, hosts) for value in owed],
                [journal_format.read_quarantine_v1(name, why) for name, why in quarantined.items()],
            )
        return (
            [journal_format.read_debt(value) for value in owed],
            [journal_format.read_quarantine(value) for value in quarantined.values()],
        )
    except (sqlite3.Error, OSError, ValueError, TypeError, KeyError) as error:
        if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
            mend = "stop the program that has it open"
        else:
            mend = "if it is corrupt, check by hand that no job is left on your hosts, then move it away"
        raise JournalError(
            f"cannot read the journal {file.path}: {error}. It is left as it is; {mend}"
        ) from None
