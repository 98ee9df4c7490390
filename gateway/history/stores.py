"""Temporary files for the records that memory cannot hold. None has a name, so none outlives the command."""

import marshal
import sqlite3
import tempfile
from collections.abc import Collection, Iterable, Iterator
from itertools import starmap
from operator import attrgetter
from typing import Any

import attrs

from gateway.history.record import Record

_values_of = attrgetter(*(field.name for field in attrs.fields(Record)))
_QUICKEST_MARSHAL = 2  # later versions look for repeated objects
_STRAYS_IN_MEMORY = 10_000
_MARKS = 1 << 23


class Spool:
    """Records in the order in which they were added, a batch at a time. The ledger owns it."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (`close` closes it)
        self._ids: list[slice] = []  # where each batch's are in the file
        self._records: list[slice] = []

    def add(self, batch: dict[str, Record]) -> None:
        self._ids.append(self._write(list(batch)))
        self._records.append(self._write(list(map(_values_of, batch.values()))))

    def ids(self) -> Iterator[list[str]]:
        return map(self._read, self._ids)

    def batches(self) -> Iterator[Iterable[Record]]:
        return (starmap(Record, self._read(place)) for place in self._records)

    def close(self) -> None:
        self._file.close()

    def _write(self, values: list[Any]) -> slice:
        start = self._file.tell()
        return slice(start, start + self._file.write(marshal.dumps(values, _QUICKEST_MARSHAL)))

    def _read(self, place: slice) -> Any:
        self._file.seek(place.start)
        return marshal.loads(self._file.read(place.stop - place.start))


class Strays:
    """Records by their session's id, in SQLite. That is slower than the spool. The ledger owns it.

    Each is a late part of a record in the spool, which then claims it, or a session that the spool lacks.
    """

    def __init__(self) -> None:
        self._waiting: dict[str, Record] = {}
        # By an id's hash: most ids have no stray, and this spares them a query.
        self._marks = bytearray(_MARKS)
        self._database = sqlite3.connect("")
        self._database.create_function("absorb", 2, _absorb)
        self._database.executescript("""
            PRAGMA journal_mode = OFF;
            PRAGMA temp_store = FILE;
            CREATE TABLE strays (session UNIQUE, started, first_seen, record, is_claimed DEFAULT FALSE);
        """)

    def waiting(self, session: str) -> Record | None:
        return self._waiting.get(session)

    def add(self, record: Record) -> None:
        """The record may still change, until the next one is added."""
        if len(self._waiting) >= _STRAYS_IN_MEMORY:
            self.store()
        self._waiting[record.session] = record
        self._marks[hash(record.session) % _MARKS] = 1

    def store(self) -> None:
        self._database.executemany(
            """INSERT INTO strays (session, started, first_seen, record) VALUES (?, ?, ?, ?)
               ON CONFLICT (session) DO UPDATE
               SET started = coalesce(started, excluded.started), record = absorb(record, excluded.record)""",
            (
                (_key(each.session), each.started or None, each.first_seen, _pack(each))
                for each in self._waiting.values()
            ),
        )
        self._waiting = {}

    def claim(self, sessions: Collection[str]) -> None:
        self._database.executemany(
            "UPDATE strays SET is_claimed = TRUE WHERE session = ?",
            [(_key(session),) for session in self._marked(sessions)],
        )

    def among(self, sessions: Collection[str]) -> dict[str, Record]:
        found = {}
        for session in self._marked(sessions):
            for (record,) in self._database.execute(
                "SELECT record FROM strays WHERE session = ?", (_key(session),)
            ):
                found[session] = _unpack(record)
        return found

    def unclaimed(self) -> Iterator[Record]:
        """Oldest first."""
        query = "SELECT record FROM strays WHERE NOT is_claimed ORDER BY coalesce(started, first_seen), rowid"
        return (_unpack(record) for (record,) in self._database.execute(query))

    def close(self) -> None:
        self._database.close()

    def _marked(self, sessions: Collection[str]) -> list[str]:
        marks = self._marks
        return [session for session in sessions if marks[hash(session) % _MARKS]]


def _key(session: str) -> bytes:
    return session.encode(errors="surrogatepass")  # JSON can hold half of a pair


def _pack(record: Record) -> bytes:
    return marshal.dumps(_values_of(record), _QUICKEST_MARSHAL)


def _unpack(packed: bytes) -> Record:
    return Record(*marshal.loads(packed))


def _absorb(earlier: bytes, later: bytes) -> bytes:
    record = _unpack(earlier)
    record.absorb(_unpack(later))
    return _pack(record)
