"""The live sessions."""

import itertools
import secrets
from collections.abc import Callable, Iterator

from gateway.session.session import Session


class Registry:
    """Knows every session from its connection until it is counted as closed. The gateway owns it."""

    def __init__(self) -> None:
        self._sessions: dict[str, Session] = {}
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

    def remove(self, session: Session) -> None:
        del self._sessions[session.job.session]

    def from_now_on(self, act: Callable[[Session], object]) -> None:
        """Do this to every session, also to those whose callers are still on their way in."""
        self._on_arrival = act
        for session in self:
            act(session)
