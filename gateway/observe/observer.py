"""Passes each event to the metrics, the audit log and the diagnostics."""

import logging
from pathlib import Path

from gateway.observe.audit import Audit
from gateway.observe.events import Event
from gateway.observe.log import log_event
from gateway.observe.metrics import Metrics

_log = logging.getLogger(__name__)


class Observer:
    def __init__(self, audit: Path | None) -> None:
        self.metrics = Metrics()
        self.audit = Audit(audit, self._audit_failed)

    def emit(self, event: Event) -> None:
        self.metrics.record(event)
        self.audit.record(event)
        log_event(event)

    def fault(self, where: str, error: BaseException) -> None:
        self.metrics.internal_errors += 1
        _log.error("internal error in %s; please report it", where, exc_info=error)

    def journal_failed(self, problem: str) -> None:
        self.metrics.journal_errors += 1
        _log.error("%s; sessions and logouts go on, but a crash now would forget what is owed", problem)

    def _audit_failed(self, problem: str) -> None:
        self.metrics.audit_errors += 1
        _log.error("cannot write the audit log: %s", problem)
