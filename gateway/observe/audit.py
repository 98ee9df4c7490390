"""The audit log: one JSON object a line."""

import json
import os
import stat
import time
from collections.abc import Callable
from functools import partial
from math import inf
from operator import attrgetter
from pathlib import Path

import attrs
import trio

from gateway.errors import Failure
from gateway.observe.events import Event, EventKind
from gateway.observe.writer import LineWriter
from gateway.text import rfc3339

FORMAT_VERSION = 1
_BACKLOG_FOR_REFUSALS = 256 << 10  # the rest of the writer's queue is kept for other entries
_AUDITED = "connect refuse login warning held working logout close watch unwatch take log".split()
_AUDITED += "admin reload start stop upgrade".split()
_NAMES = {EventKind(name): name for name in _AUDITED} | {EventKind.UNREACHABLE: "refuse"}
_FIELDS = [field.name for field in attrs.fields(Event) if field.name != "kind"]
_values_of = attrgetter(*_FIELDS)


class AuditError(Failure):
    """The audit log cannot be opened."""


def open_audit(path: Path | None) -> int:
    """Open the file, or standard output for None."""
    try:
        if not path:
            return os.dup(1)
        # Without O_NONBLOCK, opening a FIFO that nobody reads would never return.
        return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o600)
    except OSError as error:
        raise AuditError(
            f"cannot open the audit log {path or 'on standard output'}: {error.strerror}; "
            "make its directory writable, or change gateway.audit"
        ) from None


def _ends_mid_line(path: Path) -> bool:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            return False
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read(1) != b"\n"
    except OSError:
        return False


def _number(value: float) -> float | None:
    if value == inf:
        return None
    return int(value) if value == int(value) else round(value, 3)


def _line(name: str, moment: float, event: Event) -> bytes:
    """Write an entry as one line of ASCII, with control characters escaped, so it is safe to print."""
    entry: dict[str, object] = {"v": FORMAT_VERSION, "time": rfc3339(moment), "event": name}
    for field, value in zip(_FIELDS, _values_of(event), strict=True):
        if value is not None:
            entry[field] = value if isinstance(value, str | bool) else _number(value)
    return (json.dumps(entry) + "\n").encode()


class Audit(LineWriter):
    """Writes the events that auditors need. The observer owns it."""

    def __init__(self, path: Path | None, on_error: Callable[[str], None]) -> None:
        super().__init__(open_audit(path), on_error, syncs=True)
        self._recorded = self._flushed = 0  # in entries
        self._flushing: trio.Event | None = None
        if path and _ends_mid_line(path):  # a crash or a full disk tore it; the next line must stand alone
            self.write(b"\n")

    def has_room_for_refusals(self) -> bool:
        return self.backlog < _BACKLOG_FOR_REFUSALS

    def record(self, event: Event) -> None:
        if name := _NAMES.get(event.kind):
            self.write(partial(_line, name, time.time(), event))
            self._recorded += 1

    async def written(self) -> None:
        """Wait until the entries so far are on disk, or the log is failing."""
        wanted = self._recorded
        while self._flushed < wanted and not self.failing:
            if self._flushing is not None:
                await self._flushing.wait()
            else:
                await self._flush_in_thread()

    async def _flush_in_thread(self) -> None:
        """Wait for the writer in one thread, however many tasks are waiting."""
        recorded, self._flushing = self._recorded, trio.Event()
        try:
            await trio.to_thread.run_sync(self.flush, abandon_on_cancel=True)
            self._flushed = recorded
        finally:
            self._flushing.set()
            self._flushing = None
