"""Passes each event to the metrics, the audit log and the diagnostics."""

import logging
from pathlib import Path

from gateway.observe.audit import Audit
from gateway.observe.events import Event
from gateway.observe.log import log_event
from gateway.observe.metrics import HostCounts, Metrics

_log = logging.getLogger(__name__)


class Observer:
    """Hears of all that happens. The gateway has one, and it owns the audit log."""

    def __init__(self, metrics: Metrics, audit: Path | None) -> None:
        self._metrics = metrics
        self._audit = Audit(audit, self._audit_failed)

    def emit(self, event: Event) -> None:
        self._metrics.record(event)
        self._audit.record(event)
        log_event(event)

    def counts_of(self, host: str) -> HostCounts:
        """A relay counts its bytes there, since an event for each read would cost too much."""
        return self._metrics.counts_of(host)

    def switch_audit(self, fd: int) -> None:
        self._audit.switch(fd)

    def close(self) -> None:
        self._audit.close()

    def fault(self, where: str, error: BaseException) -> None:
        self._metrics.internal_errors += 1
        _log.error("internal error in %s; please report it", where, exc_info=error)

    def journal_failed(self, problem: str) -> None:
        self._metrics.journal_errors += 1
        _log.error("%s; sessions and logouts go on, but a crash now could forget what is owed", problem)

    def admin_socket_failed(self, problem: str) -> None:
        self._metrics.admin_socket_errors += 1
        _log.error("the admin socket %s", problem)

    def _audit_failed(self, problem: str) -> None:
        self._metrics.audit_errors += 1
        _log.error("cannot write the audit log: %s", problem)
