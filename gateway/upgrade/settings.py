"""The settings that sessions began with. A reload does not change them, so neither may an upgrade."""

from typing import Any, get_type_hints

from gateway import saving
from gateway.config.logout import Logout
from gateway.config.settings import Host
from gateway.saving import Fields, Record

# These only decide who gets a session. And a session with TLS is not handed over.
_NOT_NEEDED = {"allow", "deny", "clients", "network", "proxy_protocol", "tls", "connect_tls"}
_HOST = Fields(
    **{name: kind for name, kind in get_type_hints(Host).items() if name not in {"logout", *_NOT_NEEDED}}
)


class HostTable:
    """Numbers the sessions' hosts. Thousands may share a host, or a range's profile: each is written once."""

    def __init__(self) -> None:
        self.record: dict[str, list[Any]] = {"hosts": [], "logouts": []}
        self._numbers: dict[int, int] = {}  # by the id of an object
        self._seen: list[object] = []  # so that no id is used again

    def number_of(self, host: Host) -> int:
        if id(host.logout) not in self._numbers:
            self._add("logouts", host.logout, saving.write(Logout, host.logout))
        if id(host) not in self._numbers:
            self._add("hosts", host, [_HOST.save(host), self._numbers[id(host.logout)]])
        return self._numbers[id(host)]

    def _add(self, table: str, settings: object, written: object) -> None:
        self._numbers[id(settings)] = len(self.record[table])
        self._seen.append(settings)
        self.record[table].append(written)


def read_hosts(record: Record) -> list[Host]:
    """The hosts of a `HostTable`, by their numbers."""
    logouts = saving.read(list[Logout], record["logouts"])
    return [Host(**_HOST.read(host), logout=logouts[logout]) for host, logout in record["hosts"]]
