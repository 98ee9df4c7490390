"""Every line, and the ports of the config that lead to them.

A line is known by its address, so its state follows it through a rename. While it is held or quarantined its
state also follows the name, in case a new `connect` is only another way to the same device. Where both have
changed, a call that reaches the same IP address and port gives that away.
"""

import ipaddress
import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import suppress

import attrs
import trio

from gateway.config.access import Identity, Right, may
from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.line import review
from gateway.line.line import Line
from gateway.line.login import Services
from gateway.net.admission import Place
from gateway.net.leg import Leg, close_gently
from gateway.net.resolver import family_of
from gateway.observe.events import Event, LineState
from gateway.observe.log import ALWAYS
from gateway.store.journal_format import UNKNOWN_PORT
from gateway.store.records import Job, PortNames, Quarantine

_log = logging.getLogger(__name__)
MOST_TYPED_ATTEMPTS = 3


class Lines:
    """Finds the lines behind a port, runs their tasks, and stores their quarantines. The gateway has one."""

    _nursery: trio.Nursery

    def __init__(self, services: Services) -> None:
        self.services = services
        self.is_stopping = False
        self.is_closed = True  # no task can be started
        self._journal = services.journal
        self._started = time.time()
        self._hosts: Mapping[str, Host] = {}
        self._ports: dict[Address, list[Host]] = {}  # the exclusive ports that lead to each line
        self.always_recorded: dict[Address, Host] = {}  # the port under whose name each such line is
        self._has_recordings = False
        self._lines: dict[Address, Line] = {}  # made when first needed
        self._quarantined: set[Line] = set()
        self.reviewed: set[Line] = set()  # those whose screens the journal follows
        self._named: defaultdict[str, set[Line]] = defaultdict(set)  # by each of a line's `names`
        self._reached_at: defaultdict[Address, set[Line]] = defaultdict(set)  # by the `target` of any job
        self._never_reached: defaultdict[int, set[Line]] = defaultdict(set)  # if quarantined; by port number
        for quarantine in self._journal.quarantines:
            self.quarantine(quarantine)

    def __iter__(self) -> Iterator[Line]:
        return iter(list(self._lines.values()))

    # Their tasks

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            self.is_closed = False
            task_status.started()
            try:
                await review.follow_screens(self.reviewed)
            finally:
                self.is_closed = True

    def start_soon(self, task: Callable[[], Awaitable[None]]) -> None:
        self._nursery.start_soon(task)

    def close(self, legs: list[Leg], place: Place, *, gently: bool) -> None:
        """Close a session's connections, and give up its place. Gently, each peer gets its last bytes."""
        places = self.services.places

        async def linger() -> None:
            try:
                await close_gently(legs)
            finally:
                places.release(place)

        if gently and not self.is_closed and not all(leg.finished for leg in legs):
            places.begin_closing(place)
            for leg in legs:
                leg.begin_closing()
            self.start_soon(linger)
        else:
            for leg in legs:
                leg.close()
            places.release(place)

    def begin_to_stop(self) -> None:
        """Prepare for the stop. From now on no line heals, is watched, or is held for a client."""
        self.is_stopping = True
        for line in self:
            for watcher in line.readers.watchers:
                line.readers.drop_watcher(watcher, "the gateway is stopping")
            line.stop_dialling()
            line.wake()

    # Settings. A logout reads them when it begins, so that a corrected profile reaches a stuck session.

    def index_ports(self, hosts: Mapping[str, Host]) -> None:
        """Note which ports lead to which line."""
        self._hosts, self._ports, self.always_recorded = hosts, {}, {}
        self._has_recordings = any(host.record.when != "off" for host in hosts.values())
        for host in hosts.values():
            if host.record.when == "always":
                self.always_recorded.setdefault(host.connect, host)
            if host.exclusive:
                self._ports.setdefault(host.connect, []).append(host)

    def configure(self, hosts: Mapping[str, Host]) -> None:
        """Take a new config, and bring the lines that are in use or quarantined up to date with it."""
        recorded = set(self.always_recorded)
        self.index_ports(hosts)
        self.services.recorder.configure(hosts)
        for address in recorded.union(self.always_recorded):
            self.at(address).readers.changed()
        for line in self._quarantined.union(*self._named.values()):
            if line.quarantine and line.address.port == UNKNOWN_PORT:
                self._find_address(line, line.quarantine)
            else:
                self.name(line, {})
        for session in self.services.sessions:
            review.follow_config(session.line)
            if (
                session.login.is_working
                or session.line.readers.is_recording
                or self.recorded_port(session.line)
            ):
                session.line.readers.changed()
        for line in self._quarantined.union(*self._named.values()):
            if line.login and not line.session:
                line.readers.changed()
            elif line.quarantine:
                line.wake()

    def settings_for(self, job: Job, own: Host) -> Host:
        """Return a session's own settings, with today's `logout` table if a port still leads there."""
        port = self._hosts.get(job.line)
        if not port or not _leads_to(port, job.connect):
            port = self.port_to(job.connect, job.line)
        return own if not port or port.logout is own.logout else attrs.evolve(own, logout=port.logout)

    def settings_without_session(self, job: Job, names: PortNames) -> Host | None:
        """Return the settings for logging out a job that has no session, if there are any.

        They lead to the job's address, whatever the config says now. A table that now leads elsewhere serves
        only if its command and profile are still the job's own.
        """
        if port := self.port_taken_by(job):
            return port
        for name in (job.line, *names):
            port = self._hosts.get(name)
            if port and (_leads_to(port, job.connect) or job.fingerprint in (None, port.logout.fingerprint)):
                return attrs.evolve(port, connect=job.connect, exclusive=job.exclusive, network=None)
        return None

    def will_retry(self, quarantine: Quarantine) -> bool:
        """Return whether the gateway may still type on the line unasked."""
        has_reason = quarantine.retry or (quarantine.listens and quarantine.may_type)
        return has_reason and quarantine.typed_attempts < MOST_TYPED_ATTEMPTS and self._may_heal(quarantine)

    def will_heal(self, quarantine: Quarantine) -> bool:
        """Return whether the gateway keeps the line connected."""
        return self.will_retry(quarantine) or (quarantine.listens and self._may_heal(quarantine))

    def _may_heal(self, quarantine: Quarantine) -> bool:
        port = self.port_to(quarantine.job.connect, quarantine.job.line)
        return port is not None and port.logout.retry and port.logout.quarantine and not self.is_stopping

    def as_configured(self, quarantine: Quarantine) -> tuple[Job, Host]:
        """Return a quarantine's job under today's names, and its port. The line must have one."""
        port = self.port_to(quarantine.job.connect, quarantine.job.line)
        assert port
        return quarantine.job.renamed(port), port

    def recorded_port(self, line: Line) -> Host | None:
        """Return the port under whose name the line's output is recorded, by today's config."""
        if not self._has_recordings:
            return None
        if job := line.login and line.login.job:
            port: Host | None = self._hosts.get(job.line) or self.port_to(line.address, job.line)
        else:
            port = self.port_to(line.address, next((each.port.line for each in line.readers.watchers), ""))
        return self._recorded_as(port) if port else None

    def _recorded_as(self, port: Host) -> Host | None:
        always = self.always_recorded.get(port.connect) if port.exclusive else None
        return always or (port if port.record.when != "off" else None)

    def mark_event(self, event: Event) -> None:
        """Put a mark for an event into its port's recording, if there is one."""
        if (
            self._has_recordings
            and (port := self._hosts.get(event.line or event.host or ""))
            and (port := self._recorded_as(port))
        ):
            self.services.recorder.mark_event(port, event)

    def still_grants(self, port: Host, caller: Identity, right: Right) -> bool:
        """Return whether today's config gives the right that a caller had at this port, even renamed."""
        if named := self._hosts.get(port.line):
            return may(caller, right, named.access)
        renamed = [each for each in self._hosts.values() if _leads_to(each, port.connect)]
        return any(may(caller, right, each.access) for each in renamed) if renamed else port.access is None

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
            self._lines[address] = Line(self, address, self._started)
        return self._lines[address]

    def behind(self, port: Host) -> list[Line]:
        """Return the line that this port leads to, and then those that it led to and are not free.

        A caller may have waited through a reload, so the port's present name counts too.
        """
        own, renamed = self.at(port.connect), self.port_to(port.connect, port.line) or port
        former = (*self._named.get(port.line, ()), *self._named.get(renamed.line, ()))
        return [*dict.fromkeys((own, *former))]

    def namesakes(self, line: Line, names: PortNames | None = None) -> set[Line]:
        """Return the other lines that share a name with this one, and so may be the same device.

        A free line has only the names of the ports that lead to it, and any that are given here.
        """
        names = self._as_configured(line.address, {**(names or {}), **line.names})
        return {other for name in names for other in self._named.get(name, ())} - {line}

    def is_in_use_otherwise(self, line: Line) -> bool:
        return any(other.is_in_use for other in self.namesakes(line))

    def met_at(self, port: Host) -> Line:
        """Return the line that decides whether a caller of this port is let in, waits, or is refused."""
        own, *former = lines = self.behind(port)
        if not former:
            return own
        return min(lines, key=lambda line: (not line.is_in_use, line.state is LineState.LOGGING_OUT))

    def state_of(self, port: Host) -> LineState:
        line = self.met_at(port)
        if line.is_in_use:
            return line.state
        return LineState.QUARANTINED if self.refusing(port) else LineState.FREE

    def holder_of(self, port: Host) -> str | None:
        """Return the person, or else the address, whose login is or may be on the line."""
        holder = self.met_at(port).login or self.refusing(port)
        if not (holder and holder.job.client):
            return None
        return holder.job.person or holder.job.client_address.host

    def port_to(self, address: Address, name: str) -> Host | None:
        """Return an exclusive port that leads to `address`. The one of that name is preferred."""
        ports = self._ports.get(address, [])
        return next((port for port in ports if port.line == name), ports[0] if ports else None)

    def port_taken_by(self, job: Job) -> Host | None:
        """Return the exclusive port that now leads to a session's host.

        There is none if the session's own port still leads there, and is not exclusive.
        """
        if job.connect not in self._ports:
            return None
        own = self._hosts.get(job.line)
        if own and own.connect == job.connect and not own.exclusive:
            return None
        return self.port_to(job.connect, job.line)

    def note_target(self, line: Line, target: Address) -> None:
        """Remember an IP address that a line has reached, for `link`."""
        self._reached_at[target].add(line)

    def link(self, port: Host, target: Address) -> list[Line]:
        """Give the port's name to the other lines whose job is at `target`. Return those that lacked it.

        A line that has no name left was released under each of them, and stays so. One that the gateway
        knows only by a host's name, and that no table leads to, may be wherever the port number is the same.
        """
        others = self._reached_at.get(target, set()).difference(self.behind(port))
        found = [line for line in others if line.names and line.is_at(target)]
        found += [line for line in self._never_reached[target.port] if self._is_orphan(line)]
        for line in found:
            self.rename(line, self._as_configured(line.address, {**line.names, port.line: port.connect}))
        return found

    # Quarantine

    @property
    def quarantined(self) -> list[Line]:
        return list(self._quarantined)

    def quarantined_behind(self, port: Host) -> list[Line]:
        return [line for line in self.behind(port) if line.quarantine]

    def refusing(self, port: Host) -> Quarantine | None:
        """Return the quarantine for which this port refuses callers, if it does."""
        lines = self.quarantined_behind(port) if port.exclusive and port.logout.quarantine else []
        return lines[0].quarantine if lines else None

    def quarantined_names(self) -> set[str]:
        ports = (port for line in self._quarantined for port in self._ports_of(line))
        return {port.line for port in ports if port.logout.quarantine}

    def orphans(self) -> list[Quarantine]:
        """Return the quarantines that no table leads to. Each holds again as soon as one does."""
        found = [
            line.quarantine for line in self._quarantined if line.quarantine and not self._ports_of(line)
        ]
        return sorted(found, key=_label)

    def quarantine(self, quarantine: Quarantine) -> None:
        """Put a line in quarantine or update its quarantine, in memory and in the journal."""
        line = self.at(quarantine.job.connect)
        self.name(line, quarantine.names)
        line.quarantine = attrs.evolve(quarantine, names=line.names)
        self._quarantined.add(line)
        self.note_target(line, quarantine.job.target)
        if not family_of(quarantine.job.target.host):
            self._never_reached[line.address.port].add(line)
        self._journal.quarantine(line.quarantine)
        line.update_state()

    def disown(self, line: Line) -> None:
        """End the right of a quarantine's owner to return to it."""
        if line.quarantine and line.quarantine.job.is_owned:
            self.quarantine(attrs.evolve(line.quarantine, job=line.quarantine.job.disowned()))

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
                elif not line.session:
                    self.rename(line, {name: to for name, to in line.names.items() if to != address})

    async def release(self, ports: list[Host], orphans: list[Quarantine]) -> list[str]:
        """Lift quarantines unchecked, and return the names of the lines that had one."""
        ports = [port for port in ports if self.quarantined_behind(port)]
        lines = [line for port in ports for line in self.behind(port)]
        lines += [self.at(orphan.job.connect) for orphan in orphans]
        for address in [port.connect for port in ports] + [orphan.job.connect for orphan in orphans]:
            self.clear(address)
        for line in lines:
            if not line.session:
                line.interrupt_logout()
        await self._journal.durable()
        return [port.line for port in ports] + [orphan.job.line for orphan in orphans]

    def _lift(self, line: Line) -> None:
        line.quarantine = line.healing = None
        if not line.login:
            line.readers.recent = None
        self._quarantined.discard(line)
        self._never_reached[line.address.port].discard(line)
        self._journal.lift(line.address)
        line.stop_dialling()
        line.wake()

    # Names

    def name(self, line: Line, names: PortNames) -> None:
        """Give a line that is in use its ports' names. It keeps those that have left the config."""
        self.rename(line, self._as_configured(line.address, {**names, **line.names}))

    def _is_orphan(self, line: Line) -> bool:
        """Return whether a line's ports have left the config without being released."""
        return bool(line.names) and not self._ports_of(line)

    def _ports_of(self, line: Line) -> list[Host]:
        return [port for name in line.names if (port := self._hosts.get(name)) and port.exclusive]

    def _as_configured(self, address: Address, names: PortNames) -> PortNames:
        """Follow each port by its name and by its address. One that has left the config is remembered."""
        now = {port.line: address for port in self._ports.get(address, ())}
        for name, former in names.items():
            ports = self._ports.get(former, [])
            if named := self._hosts.get(name):
                ports = [*ports, named, *self._ports.get(named.connect, ())]
            now |= {port.line: port.connect for port in ports} or {name: former}
        return now

    def rename(self, line: Line, names: PortNames) -> None:
        """Set a line's names, also in its rows of the journal."""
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
        if line.login and line.login.pending:
            line.login.store(attrs.evolve(line.login.pending, names=names))


def _leads_to(port: Host, address: Address) -> bool:
    if port.network and port.connect.port == address.port:
        with suppress(ValueError):
            return ipaddress.ip_address(address.host) in port.network
    return port.connect == address


def _label(quarantine: Quarantine) -> str:
    job = quarantine.job
    return job.line if job.connect.port == UNKNOWN_PORT else f"{job.line} ({job.connect})"
