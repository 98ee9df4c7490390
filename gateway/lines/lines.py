"""Every line, and the ports of the config that lead to them.

A line is known by its address, so its state follows it through a rename. While it is held or quarantined its
state also follows the name, in case a new `connect` is only another way to the same device. Where both have
changed, a call that reaches the same IP address and port gives that away.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import attrs

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.lines.debts import Debts
from gateway.lines.journal import Journal
from gateway.lines.journal_format import UNKNOWN_PORT
from gateway.lines.line import Line, LineState, Purpose
from gateway.lines.records import Names, Quarantine
from gateway.logout.job import Job
from gateway.net.resolver import family_of
from gateway.observe.log import ALWAYS

if TYPE_CHECKING:
    from gateway.lines.hold import Hold

_log = logging.getLogger(__name__)


class Lines:
    """Finds the lines behind a port, and keeps the quarantines in the journal. The gateway has one."""

    def __init__(self, journal: Journal, debts: Debts) -> None:
        self.debts = debts
        self._journal = journal
        self._started = time.time()
        self._hosts: Mapping[str, Host] = {}
        self._ports: dict[Address, list[Host]] = {}  # the exclusive ports that lead to each line
        self._lines: dict[Address, Line] = {}  # made when first needed
        self._quarantined: set[Line] = set()
        self._named: defaultdict[str, set[Line]] = defaultdict(set)  # by each of a line's `names`
        self._reached_at: defaultdict[Address, set[Line]] = defaultdict(set)  # by the `target` of any job
        self._never_reached: defaultdict[int, set[Line]] = defaultdict(set)  # if quarantined; by port number
        for quarantine in journal.quarantines:
            self.quarantine(quarantine)

    def __iter__(self) -> Iterator[Line]:
        return iter(self._lines.values())

    def configure(self, hosts: Mapping[str, Host]) -> None:
        self._hosts, self._ports = hosts, {}
        for host in hosts.values():
            if host.exclusive:
                self._ports.setdefault(host.connect, []).append(host)
        for line in [line for line in self._lines.values() if line.holds or line.quarantine]:
            if line.quarantine and line.address.port == UNKNOWN_PORT:
                self._find_address(line, line.quarantine)
            else:
                self._rename(line, self._as_configured(line.address, line.names))

    def _find_address(self, line: Line, quarantine: Quarantine) -> None:
        """Move a quarantine of journal format 1 to the line that has its name."""
        host = self._hosts.get(quarantine.job.line)
        if host and host.exclusive:
            self._lift(line)
            if not self.at(host.connect).quarantine:
                job = attrs.evolve(quarantine.job, host=host.name, connect=host.connect, target=host.connect)
                self.quarantine(attrs.evolve(quarantine, job=job, names={}))

    def log_quarantined(self) -> None:
        if names := sorted(self.quarantined_names()):
            _log.warning("these lines are quarantined: %s", ", ".join(names), extra=ALWAYS)
        if orphans := self.orphans():
            _log.warning(
                "no table leads to these quarantined lines, which may still be logged in: %s; "
                "put each back in the config, or `telnet-gateway release` it",
                ", ".join(map(_label, orphans)),
                extra=ALWAYS,
            )

    # Finding

    def at(self, address: Address) -> Line:
        if address not in self._lines:
            self._lines[address] = Line(address, self._started)
        return self._lines[address]

    def behind(self, port: Host) -> list[Line]:
        """The line that this port leads to, and then those that it led to, unless they are free."""
        own = self.at(port.connect)
        return [own, *(line for line in self._named.get(port.line, ()) if line is not own)]

    def namesakes(self, line: Line) -> set[Line]:
        """The other lines that share a name with this one, and so may be the same device."""
        return {other for name in line.names for other in self._named[name]} - {line}

    def met_at(self, port: Host) -> Line:
        """The line that decides whether a caller of this port must wait, or is told that it is busy."""
        own, *former = lines = self.behind(port)
        if not former:
            return own
        return min(lines, key=lambda line: (not line.is_in_use, line.state is LineState.LOGGING_OUT))

    def state_of(self, port: Host) -> LineState:
        line = self.met_at(port)
        if line.is_in_use:
            return line.state
        return LineState.QUARANTINED if self.refusing(port) else LineState.FREE

    def hold_of(self, job: Job) -> "Hold | None":
        holds = line.holds if (line := self._lines.get(job.connect)) else []
        return next((hold for hold in holds if hold.job and hold.job.session == job.session), None)

    def port_to(self, address: Address, name: str) -> Host | None:
        """An exclusive port that leads to `address`, by choice the one of that name."""
        ports = self._ports.get(address, [])
        return next((port for port in ports if port.line == name), ports[0] if ports else None)

    def port_taken_by(self, job: Job) -> Host | None:
        """The exclusive port that a session is on now, unless its own port is there and is not exclusive."""
        if job.connect not in self._ports:
            return None
        own = self._hosts.get(job.line)
        if own and own.connect == job.connect and not own.exclusive:
            return None
        return self.port_to(job.connect, job.line)

    def note_target(self, job: Job) -> None:
        self._reached_at[job.target].add(self.at(job.connect))

    def link(self, port: Host, target: Address) -> list[Line]:
        """Give the port's name to the other lines whose job is at `target`. Return those that lacked it.

        A line that has no name left was released under each of them, and stays so. One that the gateway
        knows only by a host's name, and that no table leads to, may be wherever the port number is the same.
        """
        others = self._reached_at.get(target, set()).difference(self.behind(port))
        found = [line for line in others if line.names and line.is_at(target)]
        found += [line for line in self._never_reached[target.port] if self._is_orphan(line)]
        for line in found:
            self._rename(line, self._as_configured(line.address, {**line.names, port.line: port.connect}))
        return found

    # Holds. Only `Hold` calls these.

    def add_hold(self, hold: "Hold", names: Names) -> None:
        line = hold.line
        line.holds.append(hold)
        self._rename(line, self._as_configured(line.address, {**names, **line.names}))
        line.update()

    def remove_hold(self, hold: "Hold") -> None:
        if hold in hold.line.holds:
            hold.line.holds.remove(hold)
            self._update(hold.line)

    # Quarantine

    @property
    def quarantined(self) -> list[Line]:
        return list(self._quarantined)

    def quarantined_behind(self, port: Host) -> list[Line]:
        return [line for line in self.behind(port) if line.quarantine]

    def refusing(self, port: Host) -> Quarantine | None:
        """The quarantine for which this port refuses callers."""
        lines = self.quarantined_behind(port) if port.exclusive and port.logout.quarantine else []
        return lines[0].quarantine if lines else None

    def quarantined_names(self) -> set[str]:
        ports = (port for line in self._quarantined for port in self._ports_of(line))
        return {port.line for port in ports if port.logout.quarantine}

    def orphans(self) -> list[Quarantine]:
        """The quarantines that no table leads to. Each holds again as soon as one does."""
        found = [
            line.quarantine for line in self._quarantined if line.quarantine and not self._ports_of(line)
        ]
        return sorted(found, key=_label)

    def quarantine(self, quarantine: Quarantine) -> None:
        line = self.at(quarantine.job.connect)
        self._rename(line, self._as_configured(line.address, {**quarantine.names, **line.names}))
        line.quarantine = attrs.evolve(quarantine, names=line.names)
        self._quarantined.add(line)
        self.note_target(quarantine.job)
        if not family_of(quarantine.job.target.host):
            self._never_reached[line.address.port].add(line)
        self._journal.quarantine(line.quarantine)
        line.update()

    def clear(self, address: Address, target: Address | None = None) -> None:
        """Let the ports that lead to this address take callers again.

        A line that they led to before stays quarantined, should a port lead there again. But not one at
        `target`, where a logout was confirmed: that is the same device.
        """
        self._lift(self.at(address))
        for port in self._ports.get(address, ()):
            for line in self.quarantined_behind(port):
                if target and not port.connect_tls and line.is_at(target):
                    self._lift(line)
                elif not line.occupant:
                    self._rename(line, {name: to for name, to in line.names.items() if to != address})

    async def release(self, ports: list[Host], orphans: list[Quarantine]) -> list[str]:
        """Lift quarantines unchecked, and return the names of the lines that had one."""
        ports = [port for port in ports if self.quarantined_behind(port)]
        for address in [port.connect for port in ports] + [orphan.job.connect for orphan in orphans]:
            self.clear(address)
            line = self.at(address)
            if not line.occupant:
                line.interrupt(Purpose.PROBE, Purpose.LOGOUT, Purpose.LISTENING)
        await self._journal.durable()
        return [port.line for port in ports] + [orphan.job.line for orphan in orphans]

    def _lift(self, line: Line) -> None:
        line.quarantine = None
        self._quarantined.discard(line)
        self._never_reached[line.address.port].discard(line)
        self._journal.lift(line.address)
        self._update(line)

    # Names

    def _update(self, line: Line) -> None:
        if not line.holds and not line.quarantine:
            self._rename(line, {})
        line.update()

    def _is_orphan(self, line: Line) -> bool:
        """Its ports have left the config, and were not released."""
        return bool(line.names) and not self._ports_of(line)

    def _ports_of(self, line: Line) -> list[Host]:
        return [port for name in line.names if (port := self._hosts.get(name)) and port.exclusive]

    def _as_configured(self, address: Address, names: Names) -> Names:
        """Follow each port by its name and by its address. One that has left the config is remembered."""
        now = {port.line: address for port in self._ports.get(address, ())}
        for name, former in names.items():
            ports = self._ports.get(former, [])
            if named := self._hosts.get(name):
                ports = [*ports, named, *self._ports.get(named.connect, ())]
            now |= {port.line: port.connect for port in ports} or {name: former}
        return now

    def _rename(self, line: Line, names: Names) -> None:
        if names == line.names:
            return
        for name in line.names:
            self._named[name].remove(line)
            if not self._named[name]:
                del self._named[name]
        line.names = names
        for name in names:
            self._named[name].add(line)
        if line.quarantine:
            line.quarantine = attrs.evolve(line.quarantine, names=names)
            self._journal.quarantine(line.quarantine)
        for hold in line.holds:
            if hold.job:
                self.debts.rename(hold.job, names)


def _label(quarantine: Quarantine) -> str:
    job = quarantine.job
    return job.line if job.connect.port == UNKNOWN_PORT else f"{job.line} ({job.connect})"
