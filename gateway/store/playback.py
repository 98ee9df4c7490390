"""Reads recordings back, while a gateway writes them or without one: a line's, a host's or a session's.

Files are chosen by their names, and no file stays open, so a host may have a thousand lines.
"""

import heapq
import io
import json
import os
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast
from urllib.parse import unquote

from gateway.config.values import nearest, show
from gateway.errors import Failure
from gateway.store.recording_format import (
    FOLDER,
    SETTINGS,
    EntryKind,
    RecordedEntry,
    Segment,
    decode,
    folder_of,
    segments_in,
)
from gateway.text import printable

_SLACK = 1.0  # in a flood, a file's name may be a little later than its first entry
_WRITE_TIME = 0.05  # an entry that stays unfinished for this long is torn
_POLL_TIME, _NEW_PORTS_TIME = 0.2, 5.0
_WRITING_DELAY = 2.0  # by then the recorder has written what it gathered
_SMALLEST_BISECTION = 16 << 10
_MOST_GAPS_HELD = 100


class Selection(NamedTuple):
    """Which recordings are to be read, and over what time."""

    folders: dict[Path, str]  # each with the name of its port
    host: str | None = None  # whose further ports may begin to record
    session: str | None = None
    since: float = -inf
    until: float = inf


Played = tuple[str, RecordedEntry]  # with the name of its port
CAUGHT_UP: Played = ("", RecordedEntry(0.0, -1, "", b""))


def select_line(state_dir: Path, line: str) -> Selection:
    folder = folder_of(state_dir, line)
    if not _segments(folder):
        raise Failure(f"nothing is recorded of {printable(line)}; its record.when may be off")
    return Selection({folder: line})


def select(state_dir: Path, name: str) -> Selection:
    """Find the recording of a line, a host or a session, or raise Failure."""
    root = state_dir / FOLDER
    ports = _ports_in(root)
    if folders := {folder: line for folder, host, line in ports if name in (host, line)}:
        if not any(map(_segments, folders)):
            raise Failure(f"no recording of {printable(name)} is left; see record.keep and record.max_size")
        is_line = list(folders.values()) == [name]
        return Selection(folders, host=None if is_line else name)
    for folder, _, line in ports:
        if any(_has_session(segment, name) for segment in _segments(folder)):
            folders[folder] = line
    if folders:
        return Selection(folders, session=name)
    if not ports:
        raise Failure(f"there are no recordings in {state_dir}; set record.when for a host to make them")
    names = sorted({each for _, host, line in ports for each in (host, line)})
    raise Failure(f"no line, host or session named {show(name)} has a recording; {nearest(name, names)}")


def _ports_in(root: Path) -> list[tuple[Path, str, str]]:
    """Return each folder, with its host and line. If its settings are damaged, its name stands in."""
    try:
        folders = sorted(path for path in root.iterdir() if path.is_dir())
    except FileNotFoundError:
        return []
    except OSError as error:
        raise Failure(f"cannot read {root}: {error.strerror}; run this as the gateway's user") from None
    ports = []
    for folder in folders:
        try:
            stored = json.loads((folder / SETTINGS).read_bytes())
            ports.append((folder, str(stored["host"]), str(stored["line"])))
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            ports.append((folder, unquote(folder.name), unquote(folder.name)))
    return ports


def _segments(folder: Path) -> list[Segment]:
    try:
        return segments_in(folder)
    except FileNotFoundError:
        return []


def _has_session(segment: Segment, session: str) -> bool:
    try:
        return session in segment.ids.read_text(errors="replace").split()
    except OSError:
        return False


def play(selection: Selection, *, follow: bool = False) -> Iterator[Played | None]:
    """Yield the entries by time. An entry of kind DAMAGE has a sentence about what could not be read.

    None stands for an entry that was passed over, so that no step takes long. While following,
    `CAUGHT_UP` comes before each wait.
    """
    readers = {folder: _PortReader(folder, line, selection) for folder, line in selection.folders.items()}
    ports_found_at = time.monotonic()
    while True:
        is_last = not follow or time.time() > selection.until + _WRITING_DELAY
        streams = [reader.read(is_last=is_last) for reader in readers.values()]
        for line, entry in heapq.merge(*streams, key=lambda played: played[1].time):
            is_wanted = entry.kind == EntryKind.DAMAGE or selection.since <= entry.time <= selection.until
            yield (line, entry) if is_wanted else None
        if is_last:
            return
        yield CAUGHT_UP
        time.sleep(_POLL_TIME)
        if selection.host and time.monotonic() > ports_found_at + _NEW_PORTS_TIME:
            ports_found_at = time.monotonic()
            for folder, host, line in _ports_in(next(iter(readers)).parent):
                if host == selection.host and folder not in readers:
                    readers[folder] = _PortReader(folder, line, selection)


class _File:
    """What `decode` needs of a file, with no descriptor between two reads."""

    def __init__(self, path: Path) -> None:
        self.path, self._position = path, 0

    def read(self, size: int) -> bytes:
        with self.path.open("rb", buffering=0) as file:
            data = os.pread(file.fileno(), size, self._position)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> None:
        self._position = offset + (self._position if whence == io.SEEK_CUR else 0)

    def tell(self) -> int:
        return self._position

    def entries(self, segment: Segment, *, is_growing: bool) -> Iterator[RecordedEntry]:
        return decode(cast(BinaryIO, self), segment, is_growing=is_growing)


class _SessionFilter:
    """Picks a session's entries, and the port's gaps that fall within it.

    After its end a recovery may use its id again, so a gap then counts only if more of the session follows.
    """

    def __init__(self, session: str) -> None:
        self.session = session
        self._has_begun = self._has_ended = False
        self._held: deque[RecordedEntry] = deque(maxlen=_MOST_GAPS_HELD)

    @property
    def is_open(self) -> bool:
        return self._has_begun and not self._has_ended

    def pick(self, entry: RecordedEntry) -> list[RecordedEntry]:
        if entry.session == self.session:
            picked = [*self._held, entry]
            self._held.clear()
            self._has_begun = True
            self._has_ended |= entry.kind == EntryKind.END
            return picked
        if entry.kind in (EntryKind.GAP, EntryKind.CRASH) and self.is_open:
            self._has_ended = entry.kind == EntryKind.CRASH
            return [entry]
        if entry.kind in (EntryKind.GAP, EntryKind.CRASH) and self._has_begun:
            self._held.append(entry)
        return []


class _PortReader:
    """A place in one port's files."""

    def __init__(self, folder: Path, line: str, selection: Selection) -> None:
        self._folder, self._line, self._selection = folder, line, selection
        self._filter = _SessionFilter(selection.session) if selection.session else None
        self._segment: Segment | None = None
        self._file: _File | None = None  # that segment's, while it may have more
        self._listed_at = -inf
        self._time = 0.0  # of the last entry

    def read(self, *, is_last: bool) -> Iterator[Played]:
        """Yield what has been written since the last call."""
        for name in self._new_files():
            yield from self._read_file(is_growing=False)  # it was complete before the next was made
            is_first, self._segment = not self._segment, Segment.named(self._folder, *name)
            self._file, self._time = _File(self._segment.path), self._segment.start / 1000
            if is_first and not self._filter:
                self._skip_to_since(self._file, self._segment)
        yield from self._read_file(is_growing=True)
        if is_last and self._has_torn_end():
            yield from self._read_file(is_growing=False)

    def _new_files(self) -> list[tuple[int, int]]:
        """Return the start and salt of each file not yet read, and no more, as there may be 100,000."""
        with suppress(FileNotFoundError):
            if self._folder.stat().st_mtime + _SLACK < self._listed_at <= time.time():
                return []
        self._listed_at, segments = time.time(), _segments(self._folder)
        if self._segment:
            segments = [each for each in segments if each > self._segment]
        else:
            segments = segments[self._first_wanted(segments) :]
        return [each[:2] for each in segments if each.start / 1000 <= self._selection.until + _SLACK]

    def _first_wanted(self, segments: list[Segment]) -> int:
        """Find the file to begin with. A session's last one before `since` says if it is still open."""
        since, session = (self._selection.since - _SLACK) * 1000, self._selection.session
        first = max(bisect_left(segments, since, key=lambda each: each.start) - 1, 0)
        earlier = range(min(first, len(segments) - 1), -1, -1) if session else ()
        return next((index for index in earlier if _has_session(segments[index], session or "")), first)

    def _skip_to_since(self, file: _File, segment: Segment) -> None:
        """Bisect the file. A session's is read from its start, which shows whether the session is open."""
        start = 0
        with suppress(OSError):
            low, high = 0, segment.path.stat().st_size
            while high - low > _SMALLEST_BISECTION and self._time < self._selection.since:
                file.seek(middle := (low + high) // 2)
                entries, skipped = file.entries(segment, is_growing=True), 0
                if (entry := next(entries, None)) and entry.kind == EntryKind.DAMAGE:
                    skipped, entry = int(entry.data), next(entries, None)
                if entry and entry.time < self._selection.since - _SLACK:
                    low, start = middle, middle + skipped
                else:
                    high = middle
        file.seek(start)

    def _read_file(self, *, is_growing: bool) -> Iterator[Played]:
        file, segment, picker = self._file, self._segment, self._filter
        if not (file and segment):
            return
        if picker and not (picker.is_open or _has_session(segment, picker.session)):
            return
        try:
            for entry in file.entries(segment, is_growing=is_growing):
                self._time = entry.time
                if entry.kind == EntryKind.DAMAGE:
                    yield self._damage(f"{file.path.name} is damaged: {int(entry.data)} bytes are skipped")
                elif entry.time > self._selection.until + _SLACK:
                    self._file = None
                    return
                elif picker:
                    yield from [(self._line, each) for each in picker.pick(entry)]
                else:
                    yield self._line, entry
        except OSError as error:
            self._file = None
            is_gone = isinstance(error, FileNotFoundError)
            cause = "was removed meanwhile" if is_gone else f"cannot be read ({error.strerror})"
            yield self._damage(f"{file.path.name} {cause}, so output may be missing")

    def _damage(self, text: str) -> Played:
        return self._line, RecordedEntry(self._time, EntryKind.DAMAGE, "", text.encode())

    def _has_torn_end(self) -> bool:
        """Return whether the file ends in part of an entry, which no write is about to finish."""
        with suppress(OSError):
            if self._file and (status := self._file.path.stat()).st_size > self._file.tell():
                if abs(time.time() - status.st_mtime) < _WRITING_DELAY:
                    time.sleep(_WRITE_TIME)
                return self._file.path.stat().st_size == status.st_size
        return False
