"""What is known of one session, and where that is written down: the journal, and the stream of events."""

import attrs

from gateway.config.settings import Host
from gateway.dialogue.watch import Watch
from gateway.enforce.debts import Debts
from gateway.enforce.job import Job
from gateway.enforce.records import Debt
from gateway.observe.events import EventKind
from gateway.observe.observer import Observer
from gateway.protocol.words import CloseReason


class Dossier:
    """Its session owns it. The job in it gains the login name, and may become a line's."""

    def __init__(self, job: Job, host: Host, debts: Debts, observer: Observer) -> None:
        self.job = job
        self.watch = Watch(host.logout.profile, identify=host.identify)
        self._identify = host.identify
        self._debts = debts
        self._observer = observer

    def open(self, host: Host) -> None:
        self._debts.reserve_port(self.job, host)
        event = self.job.event(EventKind.CONNECT, detail=f"{self.job.source} -> {self.job.target}")
        event.target, event.idle_limit_seconds = str(self.job.target), host.idle.timeout
        self._observer.emit(event)

    def close(self, reason: CloseReason, detail: str | None, seconds: float) -> None:
        event = self.job.event(EventKind.CLOSE, reason, detail)
        event.seconds = seconds
        self._observer.emit(event)

    def report(self, kind: EventKind, reason: str | None) -> None:
        self._observer.emit(self.job.event(kind, reason))

    def report_fault(self, error: Exception) -> None:
        self._observer.fault(f"session {self.job.session}", error)

    def review(self, *, final: bool) -> None:
        """Note what the screen has shown lately: a login, or a restart that a recovery must not interrupt."""
        if self._identify:
            for name in self.watch.take_logins(final=final):
                self.job = attrs.evolve(self.job, user=name)
                self.report(EventKind.LOGIN, None)
        if self._identify or self.job.exclusive:
            self._debts.update(self.job, self.watch.clues())

    def make_exclusive(self) -> None:
        self.job = attrs.evolve(self.job, exclusive=True)

    # The logout that it owes

    def owe(self, host: Host, *, lifts_quarantine: bool) -> None:
        self._debts.owe(Debt(self.job, self.watch.clues(), lifts_quarantine), host)

    async def durable(self) -> None:
        await self._debts.durable()

    def owe_nothing(self) -> None:
        self._debts.settle(self.job)
