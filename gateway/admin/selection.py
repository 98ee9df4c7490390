"""What a name in an admin command stands for: a host, or one line."""

import attrs

from gateway.admin.messages import BadRequest
from gateway.config.settings import Host
from gateway.config.values import nearest
from gateway.server import Gateway
from gateway.session.session import Session


@attrs.frozen
class Selection:
    """The ports that a name stands for, and the sessions on them."""

    ports: list[Host]
    sessions: list[Session]

    @property
    def lines(self) -> list[Host]:
        return [port for port in self.ports if port.exclusive]


def select(name: str | None, gateway: Gateway) -> Selection:
    """Without a name, everything. A host that was removed is still known while it has sessions."""
    config = gateway.config
    if name is None:
        return Selection(list(config.hosts.values()), list(gateway.sessions))
    ports = config.tables.get(name) or ([config.hosts[name]] if name in config.hosts else [])
    # A session stays on its line through a rename, and through a new `connect`.
    lines = {line.address for port in ports if port.exclusive for line in gateway.lines.behind(port)}
    chosen = [
        session
        for session in gateway.sessions
        if name in (session.job.host, session.job.line)
        or (session.job.exclusive and session.job.connect in lines)
    ]
    if not ports and not chosen:
        raise BadRequest(
            f"there is no host or line {name[:100]}; {nearest(name, config.tables | config.hosts)}"
        )
    return Selection(ports, chosen)
