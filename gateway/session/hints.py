"""Notices a host that seems not to speak Telnet at all, and says so in the log."""

import logging
from functools import cache
from math import inf

from gateway.saving import Fields
from gateway.telnet.rewriter import Anomaly

_log = logging.getLogger(__name__)
# Binary data that is read as Telnet makes one anomaly in about 270 bytes. A faulty peer makes a few in all.
_RUN_LENGTH = 8
_LONGEST_PAUSE = 10.0


class AnomalyRun:
    """Counts the anomalies that follow each other closely in one session. Its relay owns it."""

    SAVED = Fields(_length=int, _last_at=float, remade="_host")
    __slots__ = ("_host", "_last_at", "_length")

    def __init__(self, host: str) -> None:
        self._host = host
        self._length, self._last_at = 0, -inf

    def add(self, anomaly: Anomaly, now: float) -> None:
        if anomaly is Anomaly.ENCRYPTION:
            return  # this has a message of its own
        self._length = self._length + 1 if now - self._last_at <= _LONGEST_PAUSE else 1
        self._last_at = now
        if self._length == _RUN_LENGTH:
            _hint_once(self._host)


@cache
def _hint_once(host: str) -> None:
    _log.warning(
        "%s: a session carried much that is not valid Telnet; if this port is a raw TCP port, "
        'set protocol = "raw", or binary data will be damaged',
        host,
    )
