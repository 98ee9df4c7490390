"""The jobs that may be left on a host, until an operator clears them."""

import time
from collections.abc import Iterator

import attrs

from gateway.device.outcome import Outcome
from gateway.store.journal import Journal
from gateway.store.records import Job, LogoutResult, Notice

MOST_NOTICES = 10_000
_LONGEST_DETAIL = 500


class Notices:
    """Keeps each logout that was not confirmed, unless a quarantine stands for it. The gateway has one.

    A notice refuses no caller, so it may be about any port, also a line that is free.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._by_host: dict[str, dict[str, Notice]] = {}  # then by session, oldest first
        self._by_session: dict[str, Notice] = {}
        for notice in sorted(journal.notices, key=lambda notice: notice.time):
            self.add(notice)

    def __iter__(self) -> Iterator[Notice]:
        """Iterate over a copy, oldest first."""
        return iter(list(self._by_session.values()))

    def take_result(self, job: Job, result: LogoutResult) -> None:
        """Keep a notice of a logout that was not confirmed. Only that session's own logout clears it."""
        if result.outcome is Outcome.CONFIRMED or result.device_is_off:
            self.clear(job.session)
            return
        detail = result.detail[:_LONGEST_DETAIL]
        whose = job.session, job.host, job.line, job.client, job.user
        self.add(Notice(*whose, time.time(), result.outcome, detail, person=job.person))

    def add(self, notice: Notice) -> None:
        if before := self._by_session.get(notice.session):
            notice = attrs.evolve(notice, dropped=before.dropped)
            self.clear(notice.session)
        self._store(notice)
        if len(self._by_session) > MOST_NOTICES:
            self._drop_one()

    def clear(self, session: str) -> None:
        if notice := self._by_session.pop(session, None):
            del self._by_host[notice.host][session]
            if not self._by_host[notice.host]:
                del self._by_host[notice.host]
            self._journal.clear_notice(session)

    def _store(self, notice: Notice) -> None:
        self._by_session[notice.session] = notice
        self._by_host.setdefault(notice.host, {})[notice.session] = notice
        self._journal.keep_notice(notice)

    def _drop_one(self) -> None:
        """Drop the oldest notice of the host with the most, so that it hides no other host.

        That host's next notice counts it.
        """
        notices = iter(max(self._by_host.values(), key=len).values())
        oldest, following = next(notices), next(notices, None)
        self.clear(oldest.session)
        if following:
            self._store(attrs.evolve(following, dropped=following.dropped + oldest.dropped + 1))
