"""Diagnostics for people, on standard error."""

import logging
import os
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from gateway.device.outcome import Outcome
from gateway.observe.events import Event, EventKind
from gateway.observe.writer import LineWriter
from gateway.text import printable, rfc3339

# Each kind of message may appear this often in a window, for each host.
_BURST, _DEBUG_BURST, _WINDOW = 10, 200, 60.0
# For `extra`: only an operator can cause this message, so it is never held back.
ALWAYS = {"always": True}

_log = logging.getLogger("gateway")
_SENTENCES = {
    EventKind.CONNECT: (logging.DEBUG, "connected"),
    EventKind.REFUSE: (logging.INFO, "refused"),
    EventKind.UNREACHABLE: (logging.WARNING, "cannot reach the host"),
    EventKind.WARNING: (logging.DEBUG, "warned"),
    EventKind.ANOMALY: (logging.DEBUG, "odd Telnet"),
    EventKind.WORKING: (logging.INFO, "the logout waits for a working command"),
    EventKind.ATTEMPT: (logging.DEBUG, "logout attempt"),
    EventKind.LOGOUT: (logging.INFO, "logout"),
    EventKind.CLOSE: (logging.DEBUG, "closed"),
}


def log_event(event: Event) -> None:
    if event.kind not in _SENTENCES:
        return
    level, sentence = _SENTENCES[event.kind]
    if event.kind is EventKind.LOGOUT and event.outcome != Outcome.CONFIRMED:
        level = logging.WARNING
    if _log.isEnabledFor(level):
        caller = f"caller {event.client}" if event.client else "other callers"
        who = f"session {event.session} from {event.client}" if event.session else caller
        what = " ".join(filter(None, (sentence, event.outcome, event.method and f"by {event.method}")))
        why = (f" ({event.reason})" if event.reason else "") + (f": {event.detail}" if event.detail else "")
        why += f" [{event.count} in the last minute]" if event.count else ""
        where = event.line or event.host or "other hosts"
        topic = (event.kind, event.host, event.reason, event.outcome)
        _log.log(level, "%s: %s: %s%s", where, who, what, why, extra={"topic": topic})


class _LogHandler(logging.Handler):
    """Never blocks, never floods, and writes each message as printable text."""

    def __init__(self, writer: LineWriter) -> None:
        super().__init__()
        self.writer = writer
        self._windows: dict[object, tuple[float, int]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        note = "" if hasattr(record, "always") else self._admit(record)
        if note is None:
            return
        lines = [f"{rfc3339(record.created)} {record.levelname.lower():7} {record.getMessage()}{note}"]
        if record.exc_info and (error := record.exc_info[1]):
            lines += _where(error)
        self.writer.write("".join(printable(line) + "\n" for line in lines).encode())

    def _admit(self, record: logging.LogRecord) -> str | None:
        """Return what to add to the message, or None to hold it back."""
        topic, now = getattr(record, "topic", record.msg), time.monotonic()
        burst = _DEBUG_BURST if record.levelno == logging.DEBUG else _BURST
        began, count = self._windows.get(topic, (now, 0))
        if now - began >= _WINDOW:
            self._windows[topic] = (now, 1)
            return f" [{count - burst} like this were held back]" if count > burst else ""
        self._windows[topic] = (began, count + 1)
        if count >= burst:
            return None
        return " [more like this are held back for up to a minute]" if count + 1 == burst else ""


def _where(error: BaseException) -> list[str]:
    """Return a traceback without the exception's message, which might quote what a user typed."""
    lines = [*"".join(traceback.format_tb(error.__traceback__)).splitlines(), f"  {type(error).__name__}"]
    return lines + [line for inner in getattr(error, "exceptions", ()) for line in _where(inner)]


def flush_diagnostics() -> None:
    for handler in _log.handlers:
        if isinstance(handler, _LogHandler):
            handler.writer.flush()


@contextmanager
def diagnostics(level: str) -> Iterator[None]:
    writer = LineWriter(os.dup(2), on_error=lambda _: None)  # there is nowhere left to complain
    handler = _LogHandler(writer)
    _log.addHandler(handler)
    _log.setLevel(level.upper())
    try:
        yield
    finally:
        _log.removeHandler(handler)
        writer.close()
