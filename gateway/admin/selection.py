"""What a name in an admin command stands for: a host, or one line."""

import attrs

from gateway.admin.messages import BadRequest
from gateway.config.settings import Config, Host
from gateway.config.values import nearest
from gateway.session.registry import Registry
from gateway.session.session import Session


@attrs.frozen
class Selection:
    """The ports that a name stands for, and the sessions on them."""

    ports: list[Host]
    sessions: list[Session]

    @property
    def doors(self) -> list[Host]:
        return [port for port in self.ports if port.exclusive]


def select(name: str | None, config: Config, sessions: Registry) -> Selection:
    """Without a name, everything. A host that was removed is still known while it has sessions."""
    if name is None:
        return Selection(list(config.hosts.values()), list(sessions))
    ports = config.tables.get(name) or ([config.hosts[name]] if name in config.hosts else [])
    lines = {port.connect for port in ports if port.exclusive}  # a session stays on its line through a rename
    chosen = [
        session
        for session in sessions
        if name in (session.job.host, session.job.line)
        or (session.job.exclusive and session.job.connect in lines)
    ]
    if not ports and not chosen:
        raise BadRequest(
            f"there is no host or line {name[:100]}; {nearest(name, config.tables | config.hosts)}"
        )
    return Selection(ports, chosen)
