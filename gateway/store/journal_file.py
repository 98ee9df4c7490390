"""The journal's SQLite file, and the small files beside it that say whether it can be relied on.

SQLite takes an empty file for a new database, and a damaged WAL for a shorter one. So each transaction also
stores its number, and a checksum of all rows, in the table `stamp`. After the commit the number is copied to
`journal.db-writes`. A crash or a power cut can leave that copy behind, but only damage can leave it ahead.

Everything here blocks.
"""

import os
import sqlite3
import threading
import zlib
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path

import attrs

from gateway.errors import Failure
from gateway.store.journal_format import FORMAT_VERSION
from gateway.store.state_dir import StateDir

OWED, QUARANTINED, NOTICES = "owed", "quarantined", "notices"
_TABLES = {OWED: 1, QUARANTINED: 1, NOTICES: 4}  # and the first format that has each
Key = tuple[str, str]  # the table, and the row's key in it
_BUSY_TIME = 0.5
_FIRST_MARKED_FORMAT = 3
_FIRST_STAMPED_FORMAT = 4
_DIGITS = 18  # always as many, so that the count is overwritten in place, which a full disk allows
_SQLITE_HEADER = b"SQLite format 3\0"


@attrs.frozen
class Contents:
    """A journal as it was found."""

    version: int = FORMAT_VERSION
    rows: dict[Key, str] = attrs.Factory(dict)
    doubt: str | None = None  # why it may lack something that the last gateway knew about its lines
    writes: int = 0  # the number of its last transaction


class JournalFile:
    """The journal owns it, and writes to it from a thread."""

    def __init__(self, state_dir: StateDir) -> None:
        self.path = state_dir.path / "journal.db"
        # A file can be removed even from a full disk, so from format 3 on, the lack of this one is a warning.
        self._complete = state_dir.path / "journal.db-complete"
        # This one is the warning where no journal of that format could be written yet.
        self._incomplete = state_dir.path / "journal.db-incomplete"
        self._needs_mark = False  # the journal on disk is in such a format
        self._counter = state_dir.path / "journal.db-writes"
        self._writes = 0  # the highest number that a transaction has had
        self._checksums: dict[Key, int] = {}  # of the rows on disk
        self._checksum = 0  # of them all
        self._is_corrupt = False
        self._state_dir = state_dir
        self._database: sqlite3.Connection | None = None
        self._inodes: tuple[int, ...] = ()
        self._lock = threading.Lock()  # a write that hung may still be running

    def read(self) -> Contents:
        """Raise sqlite3.Error, OSError, ValueError or Failure. The file is not changed."""
        self._writes = counted = self._read_counter()
        # Release 0.3.0 kept no count, so its mark is the only sign that there was a journal.
        was_written = counted > 0 or (self._complete.exists() and not self._counter.exists())
        try:
            contents = self._read_any_way()
        except (sqlite3.DatabaseError, ValueError) as error:
            if not (was_written and self._is_damage(error)):
                raise
            self._is_corrupt = True
            return Contents(doubt="the journal was corrupt, and is kept as journal.db-corrupt")
        if contents is None:
            contents = Contents(doubt="the journal was removed or emptied" if was_written else None)
        elif contents.writes < counted:
            lost = "the journal has lost its latest writes: it was damaged, or replaced by an older copy"
            contents = attrs.evolve(contents, doubt=lost)
        self._writes = max(counted, contents.writes)
        if self._incomplete.exists() or (self._needs_mark and not self._complete.exists()):
            unwritten = "the journal could not be written in the last run, or was restored from a copy"
            return attrs.evolve(contents, doubt=contents.doubt or unwritten)
        return contents

    def _read_counter(self) -> int:
        try:
            with self._counter.open("rb") as file:
                digits = file.read(_DIGITS)
        except FileNotFoundError:
            return 0
        return int(digits) if digits.isdigit() else 0  # a power cut may leave a new file empty, or zeroed

    def _is_damage(self, error: Exception) -> bool:
        """Whether the fault is in the journal's bytes. A lock, a bad disk and a foreign file are not."""
        name = getattr(error, "sqlite_errorname", None)
        if name and not name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
            return False
        with self.path.open("rb") as file:
            return _SQLITE_HEADER.startswith(file.read(len(_SQLITE_HEADER)))

    def _read_any_way(self) -> Contents | None:
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        try:
            return self._read("ro")
        except sqlite3.OperationalError as error:
            name = getattr(error, "sqlite_errorname", "")
            if not name.startswith(("SQLITE_IOERR_SHM", "SQLITE_FULL", "SQLITE_READONLY_")):
                raise
            return self._read("rw")

    def _read(self, mode: str) -> Contents | None:
        """Read every row, in whichever format the file has. Return None for an empty database."""
        uri = f"{self.path.absolute().as_uri()}?mode={mode}"
        with closing(sqlite3.connect(uri, uri=True, timeout=2)) as database:
            if mode == "rw":  # on a full disk there is no room for the index that sharing a WAL needs
                database.execute("PRAGMA locking_mode = EXCLUSIVE")
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > FORMAT_VERSION:
                raise Failure(
                    f"the journal {self.path} has version {version}, which is newer than this gateway's "
                    f"{FORMAT_VERSION}. It is left as it is; run the newer gateway"
                )
            if version < 1:
                if database.execute("SELECT 1 FROM sqlite_master").fetchone():
                    raise ValueError("it is another program's database")
                return None
            if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise ValueError("it is corrupt")
            rows = {
                (table, key): value
                for table in _TABLES
                if version >= _TABLES[table]
                for key, value in database.execute(f"SELECT key, value FROM {table}")
            }
            self._needs_mark = version >= _FIRST_MARKED_FORMAT
            writes = _verify_stamp(database, rows) if version >= _FIRST_STAMPED_FORMAT else 0
            return Contents(version, rows, writes=writes)

    def mark(self, *, complete: bool) -> None:
        """Tell the next start whether it can rely on the journal, or raise OSError or StateDirError."""
        self._state_dir.ensure()
        if complete:
            if not self._complete.exists():
                self._counter.touch(0o600)  # first, or the mark would pass for one of release 0.3.0
            self._complete.touch(0o600)
            self._incomplete.unlink(missing_ok=True)
            return
        self._complete.unlink(missing_ok=True)
        if not (self._needs_mark and self.path.exists()):
            self._incomplete.touch(0o600)
        with suppress(OSError):  # only a power cut needs this, and a full disk may refuse it
            self._state_dir.sync()

    def update(self, changes: Mapping[Key, str | None]) -> bool:
        """Write rows, and delete those that are None. Return False if the file has been removed."""
        with self._lock:
            if not self._database or not self._is_in_place():
                return False
            if changes:
                self._commit(self._database, changes)
            return True

    def replace(self, rows: Mapping[Key, str]) -> None:
        """Open the file afresh, and make it hold just these rows, in this format: all of that, or nothing."""
        with self._lock:
            self._close()
            self._state_dir.ensure()
            if self._is_corrupt:
                self._set_aside()
            if not self.path.exists():  # not otherwise: closing any descriptor drops SQLite's locks on it
                os.close(os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600))  # SQLite would let others read
            database = sqlite3.connect(self.path, timeout=_BUSY_TIME, check_same_thread=False)
            try:
                database.execute("PRAGMA journal_mode = WAL")
                database.execute("PRAGMA synchronous = FULL")
                database.execute("BEGIN IMMEDIATE")
                database.execute("CREATE TABLE IF NOT EXISTS stamp (writes INTEGER, checksum INTEGER)")
                database.execute("DELETE FROM stamp")
                database.execute("INSERT INTO stamp VALUES (0, 0)")
                for table in _TABLES:
                    database.execute(
                        f"CREATE TABLE IF NOT EXISTS {table} (key TEXT PRIMARY KEY, value TEXT NOT NULL)"
                    )
                    database.execute(f"DELETE FROM {table}")
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                self._checksums, self._checksum = {}, 0
                self._commit(database, rows)
                self._inodes = self._find_inodes()
            except BaseException:
                database.close()
                raise
            self._database, self._needs_mark = database, True

    def _set_aside(self) -> None:
        for suffix in ("", "-wal", "-shm"):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").replace(f"{self.path}-corrupt{suffix}")
        self._is_corrupt = False

    def _commit(self, database: sqlite3.Connection, changes: Mapping[Key, str | None]) -> None:
        checksum, self._writes = self._checksum, self._writes + 1
        new = {key: _checksum_of(*key, value) for key, value in changes.items() if value is not None}
        with database:
            for key, value in changes.items():
                _write(database, key, value)
                checksum ^= self._checksums.get(key, 0) ^ new.get(key, 0)
            stamp = self._writes, checksum ^ _checksum_of(self._writes)
            database.execute("UPDATE stamp SET writes = ?, checksum = ?", stamp)
        for key in changes:
            self._checksums.pop(key, None)
        self._checksums |= new
        self._checksum = checksum
        with suppress(OSError):  # the journal itself is sound, and the next write tries again
            self._write_counter()

    def _write_counter(self) -> None:
        fd = os.open(self._counter, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            os.write(fd, b"%0*d\n" % (_DIGITS, self._writes))
        finally:
            os.close(fd)

    def close(self) -> None:
        with self._lock:
            self._close()

    def _close(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    def _find_inodes(self) -> tuple[int, ...]:
        return os.stat(self.path).st_ino, os.stat(f"{self.path}-wal").st_ino

    def _is_in_place(self) -> bool:
        try:
            return self._find_inodes() == self._inodes
        except FileNotFoundError:
            return False


def _write(database: sqlite3.Connection, row: Key, value: str | None) -> None:
    table, key = row
    if value is None:
        database.execute(f"DELETE FROM {table} WHERE key = ?", (key,))
    else:
        database.execute(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", (key, value))


def _checksum_of(*fields: object) -> int:
    return zlib.crc32(" ".join(map(str, fields)).encode())


def _verify_stamp(database: sqlite3.Connection, rows: Mapping[Key, str]) -> int:
    """Return the number of the last transaction, or raise ValueError if the rows are not what it left."""
    [(writes, stored)] = database.execute("SELECT writes, checksum FROM stamp")
    checksum = _checksum_of(writes)
    for key, value in rows.items():
        checksum ^= _checksum_of(*key, value)
    if checksum != stored:
        raise ValueError("its rows do not match their checksum")
    return int(writes)
