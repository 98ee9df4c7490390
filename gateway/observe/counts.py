"""What is counted for each host, as plain numbers: a session pays a dictionary update or two for an event."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable
from math import inf
from operator import attrgetter

import attrs

from gateway.observe.events import Event, EventKind
from gateway.protocol.words import Outcome, Reason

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

    events: defaultdict[Hashable, int] = attrs.Factory(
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
        self.events[kind] += 1
        if key_of := _LABELLED_KEYS.get(kind):
            self.events[key_of(event)] += 1
        if event.seconds is not None and kind in BUCKET_BOUNDS:
            self.buckets[kind, bisect_left(BUCKET_BOUNDS[kind], event.seconds)] += 1
            self.seconds[kind] += event.seconds

    @property
    def version(self) -> int:
        """Grows whenever any count does."""
        return self.recorded + self.to_host + self.to_client

    @property
    def sessions_active(self) -> int:
        return self.events.get(EventKind.CONNECT, 0) - self.events.get(EventKind.CLOSE, 0)

    @property
    def logouts_pending(self) -> int:
        return self.events.get(EventKind.LOGOUT_BEGAN, 0) - self.events.get(EventKind.LOGOUT, 0)

    @property
    def may_have_jobs(self) -> bool:
        """A session or a logout is under way, or a logout was not confirmed."""
        confirmed = sum(
            self.events.get((EventKind.LOGOUT, reason, Outcome.CONFIRMED), 0) for reason in Reason
        )
        unconfirmed = self.events.get(EventKind.LOGOUT, 0) - confirmed
        return self.sessions_active > 0 or self.logouts_pending > 0 or unconfirmed > 0
