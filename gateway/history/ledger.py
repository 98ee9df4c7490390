"""Gathers a log's entries into one record for each session, in bounded memory.

No record is final until the log ends, since a quarantined line's logout can come months after its session.
But most sessions begin in order and end soon. So the latest stay in memory, and then go to the spool, already
sorted. An entry that finds no record in memory makes a stray, which is joined to the spool at the end.
"""

import heapq
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing

from gateway.history.files import HistoryError
from gateway.history.parsing import Entry
from gateway.history.record import SESSION_EVENTS, Record
from gateway.history.runs import Runs
from gateway.history.stores import Spool, Strays

BATCH = 20_000  # sessions; two batches are in memory


def sessions(blocks: Iterable[list[Entry]]) -> Iterator[Record]:
    """Every session that the entries name, oldest first."""
    try:
        with closing(Spool()) as spool, closing(Strays()) as strays:
            ledger = _Ledger(spool, strays)
            for entries in blocks:
                ledger.read(entries)
            yield from ledger.finish()
    except (OSError, sqlite3.OperationalError) as error:
        raise HistoryError(
            f"cannot keep the sessions in a temporary file: {error}; set TMPDIR to a directory with room"
        ) from None


class _Ledger:
    """The records of one `history` command, which owns it."""

    def __init__(self, spool: Spool, strays: Strays) -> None:
        self._spool = spool
        self._strays = strays
        self._runs = Runs()
        self._older: dict[str, Record] = {}
        self._newer: dict[str, Record] = {}
        self._latest_start = ""

    def read(self, entries: list[Entry]) -> None:
        self._runs.read(entries)
        older, newer = self._older, self._newer
        for entry in entries:
            if (session := entry.session) and entry.event in SESSION_EVENTS:
                record = newer.get(session) or older.get(session) or self._begin_record(entry)
                record.add(entry)
        if len(newer) >= BATCH:
            self._spool_older()

    def finish(self) -> Iterator[Record]:
        self._spool_older()
        self._spool_older()
        self._strays.store()
        for ids in self._spool.ids():
            self._strays.claim(ids)
        return heapq.merge(self._unclaimed(), self._spooled(), key=Record.place_in_time)

    def _begin_record(self, entry: Entry) -> Record:
        if entry.event == "connect" and entry.time >= self._latest_start:
            self._latest_start = entry.time
            record = self._newer[entry.session] = Record.about(entry)
        elif waiting := self._strays.waiting(entry.session):
            record = waiting
        else:
            record = Record.about(entry)
            self._strays.add(record)
        return record

    def _spool_older(self) -> None:
        self._spool.add(self._older)
        self._older, self._newer = self._newer, {}

    def _spooled(self) -> Iterator[Record]:
        for ids, records in zip(self._spool.ids(), self._spool.batches(), strict=True):
            late_parts = self._strays.among(ids)
            for record in records:
                if record.session in late_parts:
                    record.absorb(late_parts[record.session])
                if not record.ending:
                    record.end_without_close(self._runs.end_of(record.session))
                yield record

    def _unclaimed(self) -> Iterator[Record]:
        for record in self._strays.unclaimed():
            if not record.ending:
                record.end_without_close(self._runs.end_of(record.session))
            yield record
