"""Every line, and the ports of the config that lead to them.

A line is known by its address, so its state follows it through a rename. Its quarantine also follows the
name, in case a new `connect` is only another way to the same device.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping

import attrs

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.enforce.job import Job
from gateway.enforce.journal import Journal
from gateway.enforce.journal_format import UNKNOWN_PORT
from gateway.enforce.line import Hold, Line, Purpose
from gateway.enforce.records import Quarantine
from gateway.observe.log import ALWAYS

_log = logging.getLogger(__name__)


class Lines:
    """Finds the line behind a port, and keeps the quarantines in the journal. The gateway has one."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._started = time.time()
        self._hosts: Mapping[str, Host] = {}
        self._doors: dict[Address, list[Host]] = {}  # the exclusive ports that lead to each line
        self._lines: dict[Address, Line] = {}  # made when first needed
        self._quarantined: set[Line] = set()
        self._quarantined_as: defaultdict[str, set[Line]] = defaultdict(set)  # by name
        for quarantine in journal.quarantines:
            self.quarantine(quarantine)

    def configure(self, hosts: Mapping[str, Host]) -> None:
        self._hosts, self._doors = hosts, {}
        for host in hosts.values():
            if host.exclusive:
                self._doors.setdefault(host.connect, []).append(host)
        for line in self.quarantined:
            assert line.quarantine
            if line.address.port == UNKNOWN_PORT:
                self._find_address(line, line.quarantine)
            elif self._names_now(line.quarantine) != line.quarantine.names:
                self.quarantine(line.quarantine)

    def _find_address(self, line: Line, quarantine: Quarantine) -> None:
        """Move a quarantine of journal format 1 to the line that has its name."""
        host = self._hosts.get(quarantine.job.line)
        if host and host.exclusive:
            self.lift(line)
            if not self.at(host.connect).quarantine:
                job = attrs.evolve(quarantine.job, host=host.name, connect=host.connect, target=host.connect)
                self.quarantine(attrs.evolve(quarantine, job=job))

    def log_quarantined(self) -> None:
        if names := sorted(self.quarantined_names()):
            _log.warning("these lines are quarantined: %s", ", ".join(names), extra=ALWAYS)

    # Finding

    def at(self, address: Address) -> Line:
        if address not in self._lines:
            self._lines[address] = Line(address, self._started)
        return self._lines[address]

    def hold_of(self, job: Job) -> Hold | None:
        line = self._lines.get(job.connect)
        return next((hold for hold in line.holds if hold.session == job.session), None) if line else None

    def door_to(self, address: Address, name: str) -> Host | None:
        """An exclusive port that leads to `address`, by choice the one of that name."""
        doors = self._doors.get(address, [])
        return next((door for door in doors if door.line == name), doors[0] if doors else None)

    def door_taken_by(self, job: Job) -> Host | None:
        """The exclusive port that a session is on now, unless its own port is there and is not exclusive."""
        if job.connect not in self._doors:
            return None
        own = self._hosts.get(job.line)
        if own and own.connect == job.connect and not own.exclusive:
            return None
        return self.door_to(job.connect, job.line)

    # Quarantine

    @property
    def quarantined(self) -> list[Line]:
        return list(self._quarantined)

    def quarantined_behind(self, door: Host) -> list[Line]:
        """The quarantined lines that this port leads to, or led to under its name. Its own is first."""
        own = self.at(door.connect)
        by_name = [line for line in self._quarantined_as.get(door.line, ()) if line is not own]
        return [own, *by_name] if own.quarantine else by_name

    def refusing(self, door: Host) -> Quarantine | None:
        """The quarantine for which this port refuses callers."""
        lines = self.quarantined_behind(door) if door.exclusive and door.logout.quarantine else []
        return lines[0].quarantine if lines else None

    def quarantined_names(self) -> set[str]:
        named = (self._hosts.get(name) for name in self._quarantined_as)
        return {host.line for host in named if host and host.exclusive and host.logout.quarantine}

    def quarantine(self, quarantine: Quarantine) -> None:
        quarantine = attrs.evolve(quarantine, names=self._names_now(quarantine))
        self._store(self.at(quarantine.job.connect), quarantine)

    def lift(self, line: Line) -> None:
        self._store(line, None)

    def clear(self, address: Address, name: str) -> bool:
        """Let the port of that name take callers again, and return whether it was quarantined.

        A line that the name led to before stays quarantined, should a port lead there again.
        """
        own, by_name = self.at(address), list(self._quarantined_as.get(name, ()))
        was_quarantined = bool(own.quarantine or by_name)
        self.lift(own)
        for line in by_name:
            if line.quarantine:
                self._store(line, attrs.evolve(line.quarantine, names=line.quarantine.names - {name}))
        return was_quarantined

    async def release(self, doors: list[Host]) -> list[str]:
        """Lift quarantines unchecked, and return the names of the ports that had one."""
        released = [door.line for door in doors if self.quarantined_behind(door)]
        for door in doors:
            if self.clear(door.connect, door.line):
                line = self.at(door.connect)
                if not line.occupant:
                    line.interrupt(Purpose.PROBE, Purpose.LOGOUT, Purpose.LISTENING)
        await self._journal.durable()
        return released

    def _names_now(self, quarantine: Quarantine) -> frozenset[str]:
        """A configured line has the names that lead to it, and its old ones that are still in use."""
        if not (doors := self._doors.get(quarantine.job.connect)):
            return quarantine.names
        kept = {name for name in quarantine.names if name in self._hosts}
        return frozenset(kept | {door.line for door in doors})

    def _store(self, line: Line, quarantine: Quarantine | None) -> None:
        for name in line.quarantine.names if line.quarantine else ():
            self._quarantined_as[name].remove(line)
            if not self._quarantined_as[name]:
                del self._quarantined_as[name]
        line.set_quarantine(quarantine)
        if quarantine:
            self._quarantined.add(line)
            for name in quarantine.names:
                self._quarantined_as[name].add(line)
            self._journal.quarantine(quarantine)
        else:
            self._quarantined.discard(line)
            self._journal.lift(line.address)
