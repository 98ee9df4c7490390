"""Kept traces: what the screen showed, and what the gateway typed, in logouts that were not confirmed.

They are the only screen text that the gateway stores. Each is a JSON file in `state_dir`/traces, which
`trace` reads whether or not the gateway is running.
"""

import json
import logging
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import trio

from gateway.errors import Failure
from gateway.store.records import Job, LogoutOrder, LogoutResult
from gateway.text import rfc3339

FORMAT_VERSION = 1
MOST_TRACES = 200
LIFETIME = 7 * 24 * 3600.0
_FOLDER = "traces"
_MOST_ENTRIES, _LONGEST_ENTRY = 500, 400
_SCREEN_BYTES = 4096
_DISK_TIME = 2.0
_EXPIRY_INTERVAL = 600.0
_log = logging.getLogger(__name__)


class TraceError(Failure):
    """The traces cannot be read."""


class Trace:
    """The dialogue with the host, for an operator who asked to see it, or to have it kept."""

    def __init__(self) -> None:
        self.entries: list[tuple[float, str, str]] = []
        self._began = trio.current_time()

    def add(self, who: str, text: str) -> None:
        if text and len(self.entries) < _MOST_ENTRIES:
            shown = text if len(text) <= _LONGEST_ENTRY else "..." + text[-_LONGEST_ENTRY:]
            self.entries.append((round(trio.current_time() - self._began, 3), who, shown))


class TraceStore:
    """Writes traces, and removes those that are too old or too many. The gateway has one."""

    def __init__(self, state_dir: Path | None) -> None:
        self._folder = state_dir / _FOLDER if state_dir else None
        self._disk_thread = trio.CapacityLimiter(1)

    async def keep(
        self,
        job: Job,
        order: LogoutOrder,
        result: LogoutResult,
        dialogue: Sequence[tuple[float, str, str]],
        screen: str,
    ) -> None:
        """Store one trace. A disk that fails or stalls costs the trace, and at most two seconds."""
        trace = {
            "v": FORMAT_VERSION,
            "time": rfc3339(time.time()),
            "session": job.session,
            "host": job.host,
            "line": job.line_name,
            "reason": order.reason,
            "outcome": result.outcome,
            "detail": result.detail,
            "dialogue": list(dialogue),
            "screen": screen.encode(errors="replace")[-_SCREEN_BYTES:].decode(errors="ignore"),
        }
        await self._on_disk(partial(_write, trace))

    async def run(self) -> None:
        """Remove traces as they expire, also after `keep_trace` has been turned off."""
        while self._folder:
            await self._on_disk(_prune)
            await trio.sleep(_EXPIRY_INTERVAL)

    async def _on_disk(self, act: Callable[[Path], None]) -> None:
        if not self._folder:
            return
        try:
            with trio.fail_after(_DISK_TIME):
                await trio.to_thread.run_sync(
                    act, self._folder, limiter=self._disk_thread, abandon_on_cancel=True
                )
        except trio.TooSlowError:
            _log.warning("the disk is too slow for the traces in %s, so one may be missing", self._folder)
        except OSError as error:
            _log.warning("cannot keep traces in %s: %s", self._folder, error.strerror)


def latest_trace(state_dir: Path, name: str) -> dict[str, Any] | None:
    """Return the newest trace of the session, line or host of this name."""
    try:
        for path in _files(state_dir / _FOLDER):
            # It may have been removed just now, or be damaged.
            with suppress(FileNotFoundError, ValueError, TypeError, KeyError):
                if _has_expired(path):
                    continue
                trace: dict[str, Any] = json.loads(path.read_bytes())
                if trace["v"] > FORMAT_VERSION:
                    raise TraceError(f"{path} is in format {trace['v']}, which only a later release can read")
                if name in (trace["session"], trace["line"], trace["host"]):
                    return trace
    except PermissionError:
        raise TraceError(
            f"permission denied for {state_dir}; run this as the gateway's user or root"
        ) from None
    return None


def _files(folder: Path) -> list[Path]:
    """Return the traces, newest first. Each is named by its time, in nanoseconds of a fixed width."""
    try:
        return sorted((path for path in folder.iterdir() if path.suffix == ".json"), reverse=True)
    except FileNotFoundError:
        return []


def _has_expired(path: Path) -> bool:
    return path.stat().st_mtime < time.time() - LIFETIME


def _write(trace: dict[str, Any], folder: Path) -> None:
    folder.mkdir(mode=0o700, exist_ok=True)
    _prune(folder, room_for=1)
    with open(folder / f"{time.time_ns():020}.json", "x", opener=partial(os.open, mode=0o600)) as file:
        file.write(json.dumps(trace))


def _prune(folder: Path, room_for: int = 0) -> None:
    for newer, path in enumerate(_files(folder)):
        if newer + room_for >= MOST_TRACES or _has_expired(path):
            path.unlink(missing_ok=True)
