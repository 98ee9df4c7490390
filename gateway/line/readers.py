"""The readers of a line's output, beside its writer: the recording, watchers, and an owner who may return.

None of them can slow the line down. While the recording or a watcher needs it, the line stays connected.
"""

from typing import TYPE_CHECKING

import attrs
import trio

from gateway.config.access import Identity
from gateway.config.address import SOCKET, Address
from gateway.config.settings import Host
from gateway.device.state import DeviceFacts
from gateway.device.terminal import PAUSE
from gateway.line.attachment import Attachment, Role
from gateway.line.connection import Connection
from gateway.line.redial import REFUSAL_TIME, Redial
from gateway.net.admission import Place
from gateway.net.leg import Leg, ignore
from gateway.observe.events import Event, EventKind
from gateway.store.recorder import Recording
from gateway.store.recording_format import EntryKind
from gateway.store.records import Job, caller_event
from gateway.telnet.messages import encode_line

if TYPE_CHECKING:
    from gateway.line.line import Line

_FLOOD = 8 << 10  # in one read
_DISK_TIME = 0.02  # for so long a free line that floods may wait for its recording
_MOST_BEHIND = 1 << 20
_MOST_UNDELIVERED = 16 << 10  # of what a client was sent, so much may turn out not to have reached it
_MOST_MISSED_BY_A_PERSON = 256 << 10


class RecentOutput:
    """The last of one login's output, for its client's return."""

    def __init__(self, *, is_for_person: bool) -> None:
        self.data = bytearray()
        self.missed = 0  # so much of its end has reached no client
        self.is_for_person = is_for_person
        self._limit = _MOST_MISSED_BY_A_PERSON if is_for_person else _MOST_UNDELIVERED

    def add(self, data: bytes, *, is_missed: bool) -> None:
        self.data += data
        self.missed += len(data) * is_missed
        del self.data[: -min(self._limit, self.missed + _MOST_UNDELIVERED)]

    def take_missed(self) -> bytes:
        missed, self.missed = bytes(self.data[max(0, len(self.data) - self.missed) :]), 0
        return missed


@attrs.define(eq=False)
class Watcher:
    """A person who sees a line's output, without Telnet's framing. What they send is dropped."""

    leg: Leg
    identity: Identity
    port: Host
    place: Place

    def event(self, kind: EventKind, detail: str | None = None) -> Event:
        return caller_event(kind, self.identity, self.port, detail=detail)


class Readers:
    """Passes one line's output to its recording, its watchers, and the buffer for its owner."""

    __slots__ = (
        "_awaited_by", "_is_leaving_out", "_line", "_recording", "_redial", "_was_turned_away",
        "dial_error", "recent", "watchers",
    )  # fmt: skip

    def __init__(self, line: "Line") -> None:
        self.watchers: tuple[Watcher, ...] = ()
        self.recent: RecentOutput | None = None  # where a client may return
        self.dial_error: str | None = None  # why the line's own last dial failed
        self._line = line
        self._recording: Recording | None = None
        self._is_leaving_out = False  # a file transfer
        self._awaited_by: tuple[Host, ...] = ()  # the ports of watchers who wait for a connection
        self._redial: Redial | None = None
        self._was_turned_away = False

    # Output

    def connect(self) -> None:
        """Route the host's output anew, after a change in the line, its watchers or the config."""
        line = self._line
        if not (connection := line.connection):
            return
        port, has_client = line.lines.recorded_port(line), bool(line.login or self.watchers)
        is_recorded = port and (has_client or port.record.when == "always")
        self._recording = line.services.recorder.of(port) if port and is_recorded else None
        is_free = not (line.login or line.quarantine)
        has_readers = self.recent or self.watchers or self._recording or is_free
        connection.side.on_data = self._pass_on if has_readers else connection.terminal.host_said
        if self._recording:
            connection.side.on_screens = lambda: self._mark("3270 or 5250 screens are left out")
        connection.leg.set_unhurried(is_free and not (has_client or line.is_reserved))

    def changed(self) -> None:
        """Follow a change in the watchers or the config, and mark a recording that it has ended."""
        line, before = self._line, self._recording
        if before and line.connection and line.connection.leg.is_unhurried and not self.watchers:
            line.connection.read_all_waiting_output()
        self.connect()
        if before and not self._recording and (line.login or before.port.record.when == "always"):
            before.mark(
                "output is missing from here on: a reload has ended the recording",
                self._session,
                EntryKind.GAP,
            )
        line.wake()

    def _pass_on(self, data: bytes, now: float) -> None:
        """Give the host's data to each reader. A free line's is not matched against any pattern."""
        line, connection, writer = self._line, self._line.connection, self._line.writer
        assert connection
        side = connection.side
        if line.login or line.quarantine:
            connection.terminal.host_said(data, now)
        data = data if side.raw else data.replace(b"\xff\xff", b"\xff")
        if self.recent:
            self.recent.add(data, is_missed=not writer or writer.misses_output)
        for watcher in self.watchers:
            watcher.leg.send(data)
        if self._recording:
            is_file = now < side.transfer_until
            if is_file and not self._is_leaving_out:
                self._mark("a file transfer is left out")
            elif not (is_file or (line.login and side.options.record_mode)):
                self._recording.add(data, line.login.job.session if line.login else "")
            self._is_leaving_out = is_file
        if writer and writer.role is Role.RETURNED:
            line.alarm.ring_by(now + PAUSE)

    def follow_pace(self, leg: Leg, size: int) -> None:
        """Read a free line in batches, unless its last read shows that it prints too fast for that."""
        if size < _FLOOD and leg.is_unhurried:
            return
        leg.set_unhurried(size < _FLOOD and not (self.watchers or self._line.is_reserved))
        if size >= _FLOOD and self._recording and self._recording.is_behind and not self.watchers:
            leg.pause()
            self._line.alarm.ring_by(trio.current_time() + _DISK_TIME)

    # What an owner has missed

    def keep_recent_output(self, job: Job, host: Host) -> None:
        """Begin to keep this login's output, if its client may return."""
        may_return = job.exclusive and (job.is_owned or host.logout.grace)
        self.recent = RecentOutput(is_for_person=job.is_owned) if may_return else None

    def count_as_missed(self, writer: Attachment) -> None:
        """Count as missed what was still on its way to a client that has gone."""
        if self.recent:
            self.recent.missed += writer.undelivered

    def take_missed(self) -> bytes:
        return self.recent.take_missed() if self.recent else b""

    def login_ended(self, job: Job) -> None:
        """Drop the login's output, unless it has left a quarantine to which its owner may return."""
        quarantine, self._redial = self._line.quarantine, None
        if not (quarantine and quarantine.job.is_owned and quarantine.job.person == job.person):
            self.recent = None

    # Watchers

    @property
    def watcher_names(self) -> list[str]:
        return sorted({str(watcher.identity.person) for watcher in self.watchers})

    def add_watcher(self, watcher: Watcher) -> None:
        self._tell_writer(watcher, "is now watching this line")
        self._line.services.observer.emit(watcher.event(EventKind.WATCH))
        self.watchers += (watcher,)
        self.serve_watcher(watcher)

    def serve_watcher(self, watcher: Watcher) -> None:
        def leg_changed() -> None:
            if watcher.leg.ended or watcher.leg.failed:
                self.drop_watcher(watcher, None)
            elif len(watcher.leg.queue) > _MOST_BEHIND:
                self.drop_watcher(watcher, "it did not keep up with the line's output")

        watcher.leg.attach(ignore, leg_changed)
        self.changed()

    def drop_watcher(self, watcher: Watcher, why: str | None) -> None:
        if watcher not in self.watchers:
            return
        self.watchers = tuple(each for each in self.watchers if each is not watcher)
        watcher.leg.set_aside()
        watcher.leg.drop_queue(framed=False)
        if why:
            watcher.leg.send(encode_line(f"You are no longer watching: {why}."))
        self._line.lines.close([watcher.leg], watcher.place, gently=True)
        self._line.services.observer.emit(watcher.event(EventKind.UNWATCH, why))
        self._tell_writer(watcher, "has stopped watching this line")
        self.changed()

    def _tell_writer(self, watcher: Watcher, news: str) -> None:
        """Tell the writer when a person's first watching connection comes, or their last goes."""
        if self._line.writer and watcher.identity.person not in self.watcher_names:
            self._line.writer.tell_person(f"{watcher.identity.person} {news}.")

    # The connection that they need

    @property
    def is_always_connected(self) -> bool:
        line = self._line
        return line.address in line.lines.always_recorded and line.lines.at(line.address) is line

    @property
    def is_connected(self) -> bool:
        """Whether the line is really reached. A console server may accept a call, and then drop it."""
        connection = self._line.connection
        if not connection or connection.is_gone:
            return False
        is_proven = (
            not connection.side.redialled or trio.current_time() >= connection.opened_at + REFUSAL_TIME
        )
        return is_proven or not self._was_turned_away

    @property
    def port(self) -> Host | None:
        """The port by whose settings the line is kept connected, if it is."""
        if self.is_always_connected:
            return self._line.lines.always_recorded[self._line.address]
        port = self.watchers[0].port if self.watchers else next(iter(self._awaited_by), None)
        return port and self._line.lines.port_to(self._line.address, port.line)

    async def step(self) -> None:
        """Dial if that is due, or wait until something changes."""
        line = self._line
        if not line.connection and (port := self.port):
            self._redial = self._redial or Redial(line, at_once=True)
            facts = line.quarantine.facts if line.quarantine else DeviceFacts()
            await self._redial.step(Address(SOCKET, 0), port, facts)
            return
        if line.connection:
            line.connection.leg.pause(False)
        await line.alarm.wait()

    async def connect_for_watcher(self, port: Host) -> str | None:
        """Connect the line for a watcher, and return why that failed, if it did.

        A line that is in use or heals dials for itself.
        """
        line = self._line
        self._awaited_by += (port,)
        try:
            if not line.connection:
                self.dial_error = self._redial = None
            line.wake()
            with trio.move_on_after(port.connect_timeout + 1):
                while not (line.connection or line.is_in_use or line.will_heal):
                    if self.dial_error:
                        return self.dial_error
                    await line.wait_for_change()
                return None
            return "no answer within connect_timeout"
        finally:
            self._awaited_by = self._awaited_by[1:]
            line.alarm.ring()

    def dialled(self, connection: Connection) -> None:
        self.dial_error, connection.side.is_for_many_clients = None, bool(self.port)
        if self.is_always_connected:
            self._mark("the gateway has connected to the line")

    def dial_failed(self, why: str) -> None:
        if not self.dial_error:
            self._mark_gap(f"the line cannot be reached: {why}")
        self.dial_error = why

    def connection_ended(self, connection: Connection) -> None:
        if connection.is_end_noted:
            return
        connection.is_end_noted, leg = True, connection.leg
        self._was_turned_away = leg.ended and trio.current_time() < connection.opened_at + REFUSAL_TIME
        if self._was_turned_away and connection.side.redialled and not self._line.login:
            self.dial_error = "the console server closed the connection at once; its port may be in use"
        why = leg.lost or ("the gateway has stopped" if self._line.lines.is_stopping else "it was closed")
        self._mark_gap(f"the connection to the line has ended: {why}")

    # Marks in the recording

    @property
    def is_recording(self) -> bool:
        return self._recording is not None

    @property
    def _session(self) -> str:
        return self._line.login.job.session if self._line.login else ""

    def _mark(self, text: str) -> None:
        if self._recording:
            self._recording.mark(text, self._session)

    def _mark_gap(self, why: str) -> None:
        """Mark a gap where the recording should have none. Any other recording ends with its session."""
        line, login = self._line, self._line.login
        is_amiss = self.is_always_connected or (login and login.job.exclusive and not login.is_accounted_for)
        port = line.lines.recorded_port(line) if is_amiss else None
        if port and (recording := line.services.recorder.of(port)):
            recording.mark(f"output is missing from here on: {why}", kind=EntryKind.GAP)
