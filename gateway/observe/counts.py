"""What is counted for each host, as plain numbers: a session pays a dictionary update or two for an event."""

from bisect import bisect_left
from collections import defaultdict
from math import inf
from operator import attrgetter

import attrs

from gateway.logout.outcome import Outcome
from gateway.observe.events import Event, EventKind
from gateway.saving import Fields
from gateway.telnet.reasons import Reason

# These events are also counted by the fields that become their labels.
_LABELLED_KEYS = {
    EventKind.CLOSE: attrgetter("kind", "reason"),
    EventKind.LOGOUT: attrgetter("kind", "reason", "outcome"),
    EventKind.ATTEMPT: attrgetter("kind", "method", "outcome"),
    EventKind.WARNING: attrgetter("kind", "reason"),
    EventKind.WARNING_REPLY: attrgetter("kind", "reason"),
    EventKind.REFUSE: attrgetter("kind", "reason"),
    EventKind.ANOMALY: attrgetter("kind", "reason"),
}
BUCKET_BOUNDS = {
    EventKind.CLOSE: (1, 10, 60, 300, 900, 3600, 14400, 86400, inf),
    EventKind.LOGOUT: (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, inf),
}


@attrs.define
class HostCounts:
    """The counts of one host, or of all the ports of a range. `Metrics` owns it; relays add their bytes."""

    SAVED = Fields(
        events=dict[tuple[str | None, ...], int],
        buckets=dict[tuple[EventKind, int], int],
        seconds=dict[EventKind, float],
        recorded=int,
        to_host=int,
        to_client=int,
    )

    events: defaultdict[tuple[str | None, ...], int] = attrs.Factory(
        lambda: defaultdict(int)
    )  # by kind; by kind and labels
    buckets: defaultdict[tuple[EventKind, int], int] = attrs.Factory(lambda: defaultdict(int))
    seconds: defaultdict[EventKind, float] = attrs.Factory(lambda: defaultdict(float))
    recorded: int = 0
    to_host: int = 0
    to_client: int = 0

    def record(self, event: Event) -> None:
        kind = event.kind
        self.recorded += 1
        self.events[kind,] += 1
        if key_of := _LABELLED_KEYS.get(kind):
            self.events[key_of(event)] += 1
        if event.seconds is not None and kind in BUCKET_BOUNDS:
            self.buckets[kind, bisect_left(BUCKET_BOUNDS[kind], event.seconds)] += 1
            self.seconds[kind] += event.seconds

    def _count(self, *key: str) -> int:
        return self.events.get(key, 0)

    @property
    def version(self) -> int:
        """Grows whenever any count does."""
        return self.recorded + self.to_host + self.to_client

    @property
    def sessions_active(self) -> int:
        return self._count(EventKind.CONNECT) - self._count(EventKind.CLOSE)

    @property
    def logouts_pending(self) -> int:
        return self._count(EventKind.LOGOUT_BEGAN) - self._count(EventKind.LOGOUT)

    @property
    def may_have_jobs(self) -> bool:
        """A session or a logout is under way, or a logout was not confirmed."""
        confirmed = sum(self._count(EventKind.LOGOUT, reason, Outcome.CONFIRMED) for reason in Reason)
        unconfirmed = self._count(EventKind.LOGOUT) - confirmed
        return self.sessions_active > 0 or self.logouts_pending > 0 or unconfirmed > 0
