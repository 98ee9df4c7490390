"""The live sessions."""

import itertools
import secrets
from collections.abc import Callable, Iterator

import trio

from gateway.observe.pace import Pace
from gateway.session.session import Session

# The logout and `identify` learn from the screen at this pace, so that a keystroke pays nothing for them.
_REVIEW_INTERVAL = 0.2
# A screen that has changed is looked at for this long, since a prompt counts only once it has stood.
_REVIEW_TIME = 1.0


class Registry:
    """Knows every session from its connection until it is counted as closed. The gateway owns it."""

    def __init__(self) -> None:
        self._sessions: dict[str, Session] = {}
        self._watched: set[Session] = set()
        self._on_arrival: Callable[[Session], object] | None = None
        # The random part keeps ids from repeating across restarts and between gateways.
        self._run = secrets.token_hex(5)
        self._numbers = itertools.count(1)

    def __len__(self) -> int:
        return len(self._sessions)

    def __iter__(self) -> Iterator[Session]:
        """The sessions of this moment, oldest first."""
        return iter(list(self._sessions.values()))

    def new_id(self) -> str:
        return f"{self._run}-{next(self._numbers)}"

    def add(self, session: Session) -> None:
        self._sessions[session.job.session] = session
        if self._on_arrival:
            self._on_arrival(session)

    def watch(self, session: Session) -> None:
        """Have the session review its screen whenever that has changed."""
        self._watched.add(session)

    def remove(self, session: Session) -> None:
        del self._sessions[session.job.session]
        self._watched.discard(session)

    def from_now_on(self, act: Callable[[Session], object]) -> None:
        """Do this to every session, also to those whose callers are still on their way in."""
        self._on_arrival = act
        for session in self:
            act(session)

    async def run(self) -> None:
        while True:
            since = trio.current_time() - _REVIEW_TIME
            await trio.sleep(_REVIEW_INTERVAL)
            changed = [session for session in self._watched if session.host_heard_at > since]
            pace = Pace()
            for session in changed:
                session.review()
                await pace.give_way_if_due()
