"""Records what hosts print. A `Recording` only gathers; a thread writes, so no session waits for the disk."""

import json
import logging
import os
import random
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from math import inf
from pathlib import Path

import trio

from gateway.config.settings import Host, RecordSettings
from gateway.observe.events import Event, EventKind
from gateway.store.recording_format import (
    FILE_NAME,
    FOLDER,
    HEADING,
    LONGEST_DATA,
    SETTINGS,
    EntryKind,
    Segment,
    encode,
    folder_of,
)
from gateway.text import rfc3339

_log = logging.getLogger(__name__)
_INTERVAL = 0.65  # with the pump's sweep, a crash loses less than a second
_TRIM_TIME = 0.05  # of each interval, so that a thousand full folders delay no write
_HURRY_AT, _MOST_OF_ONE, _MOST_OF_ALL = 1 << 20, 16 << 20, 64 << 20  # bytes that wait for the disk
_ENTRY_SIZE = 128  # what an entry takes in memory, beside its data
_LARGEST_FILE, _FILES_TO_A_LIMIT, _LONGEST_FILE_TIME = 1 << 20, 8, 86400.0
_MOST_RESERVED = 256 << 20  # so much of the disk, or a third of a small one, is left to the journal
_ROOM_TO_RESUME = 32 << 10
_RUNNING = "running"  # a file that a stop removes
_Gathered = list[tuple[float, int, str, bytes]]


class Recording:
    """One port's entries, until the recorder takes them."""

    def __init__(self, recorder: "Recorder", port: Host, folder: "_Folder") -> None:
        self.port, self.folder = port, folder
        self.gathered: _Gathered = []
        self.size = 0
        self._recorder = recorder
        self._is_overflowing = False

    @property
    def is_behind(self) -> bool:
        return self.size > 2 * _HURRY_AT

    def add(self, data: bytes, session: str) -> None:
        recorder = self._recorder
        if self.size > _MOST_OF_ONE or recorder.waiting > _MOST_OF_ALL:
            if not self._is_overflowing:
                self._is_overflowing = True
                self.mark("output is missing from here on: the disk does not keep up", kind=EntryKind.GAP)
                recorder.report(f"{self.port.line}: the disk does not keep up")
            return
        self._is_overflowing = False
        self.gathered.append((time.time(), 0, session, data))
        self.size += (size := len(data) + _ENTRY_SIZE)
        recorder.waiting += size
        recorder.due.add(self)
        if self.size > _HURRY_AT:
            recorder.hurry.set()

    def mark(self, text: str, session: str = "", kind: EntryKind = EntryKind.MARK) -> None:
        if self.size < 2 * _MOST_OF_ONE:
            data = text.encode(errors="replace")[:LONGEST_DATA]
            self.gathered.append((time.time(), kind, session, data))
            self.size += len(data)
            self._recorder.waiting += len(data)
            self._recorder.due.add(self)


class Recorder:
    """Has every port's recording, and writes them out. The gateway has one."""

    def __init__(self, state_dir: Path | None, on_error: Callable[[str], None]) -> None:
        self.due: set[Recording] = set()
        self.waiting = 0
        self.hurry = trio.Event()
        self.report = on_error
        self._state_dir = state_dir
        self._recordings: dict[str, Recording] = {}
        self._folders: dict[Path, _Folder] = {}  # also those of ports that have left the config
        self._batches: deque[tuple[_Folder, _Gathered]] = deque()
        self._writing = threading.Lock()
        self._thread = trio.CapacityLimiter(1)
        self._ports: Mapping[str, Host] = {}
        self._is_marked_running = False

    def of(self, port: Host) -> Recording | None:
        if port.record.when == "off" or not self._state_dir:
            return None
        if not (recording := self._recordings.get(port.line)):
            recording = self._recordings[port.line] = Recording(self, port, self._folder_of(port))
        recording.port = port
        return recording

    def _folder_of(self, port: Host) -> "_Folder":
        assert self._state_dir
        path = folder_of(self._state_dir, port.line)
        folder = self._folders.setdefault(path, _Folder(path))
        folder.use(port.name, port.line, port.record)
        return folder

    def configure(self, ports: Mapping[str, Host]) -> None:
        """Apply each port's limits to its files, also to those of a port that records no more."""
        self._ports = ports
        for folder in list(self._folders.values()):
            if port := ports.get(folder.line):
                folder.use(port.name, port.line, port.record)

    @property
    def problems(self) -> dict[str, str]:
        """Why each port that cannot be recorded cannot."""
        return {
            name: each.folder.problem
            for name, each in self._recordings.items()
            if each.folder.problem and name in self._ports and self._ports[name].record.when != "off"
        }

    async def run(self, *, is_upgrade: bool, task_status: trio.TaskStatus[None]) -> None:
        """Write what has gathered every moment, and remove what has expired."""
        if not self._state_dir:
            task_status.started()
            return
        root = self._state_dir / FOLDER
        folders, has_crashed = await trio.to_thread.run_sync(_find_folders, root, limiter=self._thread)
        self._folders = {folder.path: folder for folder in folders} | self._folders
        self._ports_found(has_crashed=has_crashed and not is_upgrade)
        task_status.started()
        due_at = trio.current_time() + _INTERVAL
        try:
            while True:
                with trio.move_on_at(due_at):
                    await self.hurry.wait()
                self.hurry, now, due_at = trio.Event(), time.time(), trio.current_time() + _INTERVAL
                self.due.update(each for each in self._recordings.values() if each.folder.problem)
                taken = self._take()
                expired = [folder for folder in self._folders.values() if now >= folder.expires_at]
                if self._batches or expired:
                    await trio.to_thread.run_sync(
                        self._write, expired, limiter=self._thread, abandon_on_cancel=True
                    )
                self.waiting -= taken
        finally:
            if self.flush():
                with suppress(OSError):
                    (root / _RUNNING).unlink()

    def _ports_found(self, *, has_crashed: bool) -> None:
        self.configure(self._ports)
        for folder in self._folders.values() if has_crashed else ():
            if (port := self._ports.get(folder.line)) and (recording := self.of(port)):
                recording.mark(
                    "output may be missing: the gateway went down, and has started again",
                    kind=EntryKind.CRASH,
                )

    def flush(self, patience: float = 2.0) -> bool:
        """Block until all is written, before the program ends. Return False if that takes too long."""
        self.waiting -= self._take()
        if self._batches or self._writing.locked():
            writer = threading.Thread(target=self._write, args=([],), daemon=True)
            writer.start()
            writer.join(patience)
            return not writer.is_alive()
        return True

    def _take(self) -> int:
        due, self.due, taken = self.due, set(), 0
        for recording in due:
            self._batches.append((recording.folder, recording.gathered))
            taken += recording.size
            recording.gathered, recording.size = [], 0
        return taken

    def _write(self, expired: "list[_Folder]") -> None:
        """Trim the expired folders, and write the batches. This runs in a thread."""
        assert self._state_dir
        with self._writing:
            trims_end_at = time.monotonic() + _TRIM_TIME
            for folder in expired:
                folder.trim()
                if time.monotonic() > trims_end_at:
                    break
            room = _room_on(self._state_dir) if self._batches else 0
            while self._batches:
                folder, gathered = self._batches.popleft()
                had_problem = folder.problem
                room -= folder.write(gathered, room)
                if folder.problem and not had_problem:
                    self.report(f"{folder.line}: {folder.problem}")
                if not self._is_marked_running:
                    with suppress(OSError):
                        (self._state_dir / FOLDER / _RUNNING).touch(0o600)
                        self._is_marked_running = True

    def mark_event(self, port: Host, event: Event) -> None:
        if (text := _describe(event)) and (recording := self.of(port)):
            recording.mark(
                text, event.session or "", EntryKind.END if event.kind is EventKind.CLOSE else EntryKind.MARK
            )


def _describe(event: Event) -> str | None:
    """Return the text of an event's mark, if it gets one."""
    who = event.person or event.client or "a caller"
    match event.kind:
        case EventKind.CONNECT:
            return f"{who} attached, as session {event.session}"
        case EventKind.HELD:
            return f"{who} left, and the line is held"
        case EventKind.CLOSE:
            return f"{who} left: session {event.session} has ended ({event.reason})"
        case EventKind.WORKING:
            return f"a logout ({event.reason}) waits for a command"
        case EventKind.LOGOUT_BEGAN:
            return "a logout begins"
        case EventKind.LOGOUT:
            return f"logout ({event.reason}): {event.outcome}; {event.detail}"
        case EventKind.WATCH:
            return f"{who} began to watch"
        case EventKind.UNWATCH:
            return f"{who} stopped watching"
        case EventKind.TAKE:
            return f"{who} takes the line"
    return None


def _room_on(disk: Path) -> float:
    """Return how many bytes recordings may still take, before the journal's reserve."""
    try:
        status = os.statvfs(disk)
    except OSError:
        return inf  # the write will say what is wrong
    return status.f_bavail * status.f_frsize - min(_MOST_RESERVED, status.f_blocks * status.f_frsize // 3)


def _find_folders(root: Path) -> "tuple[list[_Folder], bool]":
    """Find the ports' folders, and whether the last gateway that recorded here crashed."""
    folders = []
    for settings in root.glob(f"*/{SETTINGS}"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored, folder = json.loads(settings.read_bytes()), _Folder(settings.parent)
            folder.use(
                stored["host"],
                stored["line"],
                RecordSettings("off", float(stored["keep"]), int(stored["max_size"])),
            )
            folders.append(folder)
    return folders, (root / _RUNNING).exists()


class _Folder:
    """One port's files. But for `use`, only the recorder's thread calls it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.host = self.line = ""
        self.problem: str | None = None
        self.expires_at = -inf  # when `trim` next has something to do
        self._settings = RecordSettings()
        self._segment: Segment | None = None
        self._room, self._ends_at = 0, -inf  # when either runs out, the next file begins
        self._last_start = 0
        self._sessions: set[str] = set()  # those that this file has
        self._missing_since = 0.0

    def use(self, host: str, line: str, settings: RecordSettings) -> None:
        if (host, line, settings.keep, settings.max_size) != self._stored:
            self.host, self.line, self._settings = host, line, settings
            self.expires_at = self._ends_at = -inf

    @property
    def _stored(self) -> tuple[str, str, float, int]:
        return self.host, self.line, self._settings.keep, self._settings.max_size

    @property
    def _largest_file(self) -> int:
        return min(_LARGEST_FILE, self._settings.max_size // _FILES_TO_A_LIMIT)

    def write(self, gathered: _Gathered, room: float) -> int:
        """Return how many bytes that took. What cannot be written is lost, and a mark says so."""
        now, size = gathered[0][0] if gathered else time.time(), sum([len(entry[3]) for entry in gathered])
        try:
            if size + _ROOM_TO_RESUME * bool(self.problem) >= room:
                raise OSError(0, "the disk is nearly full, and the rest of it is left to the journal")
            if self.problem:
                text = f"output is missing since {rfc3339(self._missing_since)}: {self.problem}"
                gathered = [(now, EntryKind.GAP, "", text.encode()), *gathered]
            if gathered:
                self._append(gathered)
            self.problem = None
            return size
        except OSError as error:
            if not self.problem:
                self.problem, self._missing_since = error.strerror or str(error), now
                with suppress(OSError):
                    self._append(
                        [(now, EntryKind.GAP, "", f"output is missing from here on: {self.problem}".encode())]
                    )
            return 0

    def _append(self, gathered: _Gathered) -> None:
        """Add entries to the current file, and begin a new one when it is full or old."""
        segment = self._segment
        parts: list[bytes] = []
        try:
            for moment, kind, session, data in gathered:
                for piece in (data,) if len(data) <= LONGEST_DATA else _pieces(data):
                    if not segment or self._room <= 0 or moment > self._ends_at:
                        self._flush(parts)
                        segment = self._begin_segment(moment)
                    if session and session not in self._sessions:
                        self._sessions.add(session)
                        self._room -= _add_to(segment.ids, f"{session}\n".encode(), os.O_CREAT)
                    parts.append(entry := encode(moment, kind, session.encode(), piece, segment.salt))
                    self._room -= len(entry)
            self._flush(parts)
        except FileNotFoundError:
            if not self._segment:
                raise
            self._segment = None  # someone has removed it
            self._append(gathered)
        except OSError:
            self._segment = None  # its end may be torn
            raise

    def _flush(self, parts: list[bytes]) -> None:
        if parts and self._segment:
            _add_to(self._segment.path, b"".join(parts))
            parts.clear()

    def _begin_segment(self, moment: float) -> Segment:
        self._segment = None
        for folder in (self.path.parent, self.path):
            folder.mkdir(0o700, exist_ok=True)
        self.trim()
        self._last_start = max(int(moment * 1000), self._last_start + 1)  # even if the clock was set back
        segment = Segment.named(self.path, self._last_start, secrets.randbits(32))
        # Lines that print alike must not all begin a file at once: a thousand trims take a second.
        share = random.uniform(0.75, 1)
        self._room = int(share * self._largest_file) - _add_to(segment.path, HEADING, os.O_CREAT)
        self._ends_at = moment + share * min(_LONGEST_FILE_TIME, self._settings.keep / _FILES_TO_A_LIMIT)
        self._sessions = set()
        self._segment, self.expires_at = segment, min(self.expires_at, moment + self._settings.keep)
        return segment

    def trim(self) -> None:
        """Remove the files that are too old, and then the oldest, until there is room for a whole new one."""
        now, settings = time.time(), self._settings
        self.expires_at = now + min(_LONGEST_FILE_TIME, settings.keep)
        with suppress(OSError):
            with os.scandir(self.path) as files:
                found = {file.name: file.stat() for file in files}
            self._store_settings()
            current = self._segment and self._segment.path.name
            room = settings.max_size - self._largest_file - 2 * LONGEST_DATA
            for name in filter(None, map(FILE_NAME.fullmatch, sorted(found, reverse=True))):
                status, ids = found[name[0]], found.get(name[0].removesuffix("rec") + "ids")
                self._last_start = max(self._last_start, int(name[1]))
                if name[0] != current:
                    room -= status.st_size + (ids.st_size if ids else 0)
                if room < 0 or status.st_mtime + settings.keep <= now:
                    segment = Segment.named(self.path, int(name[1]), int(name[2], 16))
                    segment.ids.unlink(missing_ok=True)
                    segment.path.unlink()
                    self._segment = None if name[0] == current else self._segment
                else:
                    self.expires_at = min(self.expires_at, status.st_mtime + settings.keep)

    def _store_settings(self) -> None:
        stored = json.dumps(
            {"v": 1} | dict(zip(("host", "line", "keep", "max_size"), self._stored, strict=True))
        )
        path, unready = self.path / SETTINGS, self.path / "settings.new"
        with suppress(OSError):
            if not path.exists() or path.read_bytes() != stored.encode():
                _add_to(unready, stored.encode(), os.O_CREAT | os.O_TRUNC)
                unready.replace(path)


def _pieces(data: bytes) -> list[bytes]:
    return [data[start : start + LONGEST_DATA] for start in range(0, len(data), LONGEST_DATA)]


def _add_to(path: Path, data: bytes, flags: int = 0) -> int:
    """Append to a file. It is opened each time, as a thousand lines would take too many descriptors."""
    fd = os.open(path, os.O_WRONLY | os.O_APPEND | flags, 0o600)
    try:
        written = 0
        while written < len(data):
            written += os.write(fd, data[written:])
        return written
    finally:
        os.close(fd)
