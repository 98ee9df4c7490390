"""The live sessions."""

import secrets
from collections.abc import Callable, Iterator

import trio

from gateway.pace import for_each
from gateway.saving import Fields
from gateway.session.session import Session

# The logout and `identify` learn from the screen at this pace, so that a keystroke pays nothing for them.
_REVIEW_INTERVAL = 0.2
# A screen that has changed is looked at for this long, since a prompt counts only once it has stood.
_REVIEW_TIME = 1.0


class Registry:
    """Knows every session from its connection until it is counted as closed. The gateway owns it."""

    SAVED = Fields(_run=str, _last_number=int, remade="_sessions _watched _on_arrival")

    def __init__(self) -> None:
        self._sessions: dict[str, Session] = {}
        self._watched: set[Session] = set()
        self._on_arrival: Callable[[Session], object] | None = None
        # The random part keeps ids from repeating across restarts and between gateways.
        self._run = secrets.token_hex(5)
        self._last_number = 0

    def __len__(self) -> int:
        return len(self._sessions)

    def __iter__(self) -> Iterator[Session]:
        """The sessions of this moment, oldest first."""
        return iter(list(self._sessions.values()))

    def new_id(self) -> str:
        self._last_number += 1
        return f"{self._run}-{self._last_number}"

    def add(self, session: Session) -> None:
        self._sessions[session.job.session] = session
        if session.needs_review:
            self._watched.add(session)
        if self._on_arrival:
            self._on_arrival(session)

    def watch(self, session: Session) -> None:
        """Have the session review its screen whenever that has changed."""
        self._watched.add(session)

    def remove(self, session: Session) -> None:
        del self._sessions[session.job.session]
        self._watched.discard(session)

    async def from_now_on(self, act: Callable[[Session], object]) -> None:
        """Do this to every session, also to those whose callers are still on their way in."""
        self._on_arrival = act
        await for_each(self, act)

    async def run(self) -> None:
        while True:
            since = trio.current_time() - _REVIEW_TIME
            await trio.sleep(_REVIEW_INTERVAL)
            changed = [session for session in self._watched if session.host_heard_at > since]
            await for_each(changed, Session.review)
