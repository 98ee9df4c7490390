"""Moves one session's bytes between its two legs, and carries out what the conversation decides."""

import logging
from collections.abc import Callable
from math import inf
from typing import NamedTuple

import trio

from gateway.config.settings import Host
from gateway.net.alarm import Alarm
from gateway.net.leg import REPLY_LIMIT, Leg, ignore
from gateway.observe.events import Kind
from gateway.observe.metrics import HostCounts
from gateway.protocol.actions import Action, LogOut, Notice, TellClient, TellHost, Unread, Warned
from gateway.protocol.conversation import Conversation
from gateway.protocol.words import Anomaly, CloseReason, Reason, Reply

_log = logging.getLogger(__name__)
# While the host is not reading, this much is read ahead, so that a request behind type-ahead is seen.
READ_AHEAD = 256 << 10
# After the client's half-close, a host that is quiet for this long has no more to say.
_QUIET = 10.0
# No closing phase lasts longer.
CLOSING_TIME = 60.0
_COUNTED = {Notice.WARNING_LIFTED: Kind.WARNING_LIFTED, Notice.REQUEST_REFUSED: Kind.REQUEST_REFUSED}


class Ending(NamedTuple):
    close: CloseReason
    logout: Reason | None = None
    detail: str | None = None


class Relay:
    def __init__(
        self,
        client: Leg,
        host: Leg,
        settings: Host,
        counts: HostCounts,
        report: Callable[[Kind, str | None], None],
    ) -> None:
        self.conversation = Conversation(
            settings.idle,
            max_duration=settings.max_duration,
            accept_requests=settings.logout.requests == "accept",
            refuse_encryption=settings.encryption == "refuse",
            now=trio.current_time(),
        )
        self.alarm = Alarm()
        self.ending: Ending | None = None
        self.close_by = inf
        self._changed_at = -inf
        self.on_first_input: Callable[[], None] = ignore
        self._client, self._host = client, host
        self._settings = settings
        self._counts = counts
        self._report = report

    async def run(self) -> Ending:
        """Relay until the session must end. Bytes move in the legs' callbacks; this task minds the clocks."""
        client, host = self._client, self._host
        client.attach(self._from_client, self._changed)
        host.attach(self._from_host, self._changed)
        self._changed()
        while not self.ending or trio.current_time() < self._closes_at():
            if not self.ending and (fault := client.fault or host.fault):
                raise fault
            await self.alarm.wait(self._closes_at() if self.ending else self.conversation.deadline)
            if not self.ending:
                self.carry_out(self.conversation.tick(trio.current_time()))
        return self.ending

    def _closes_at(self) -> float:
        """Without a logout, the client still gets what the host has said, or says after a half-close."""
        client, host = self._client, self._host
        if not self.ending or self.ending.logout or client.failed:
            return -inf
        if client.queue:
            return self.close_by
        if self.ending.close is CloseReason.DETACH and not host.ended:
            return min(self.close_by, max(self._changed_at, host.heard_at) + _QUIET)
        return -inf

    def _from_client(self, chunk: bytes, now: float) -> None:
        for action in self.conversation.from_client(chunk, now):
            if type(action) is bytes:
                self._counts.to_host += len(action)
                self._host.send(action)
            else:
                self._act(action, self._client, self._host)

    def _from_host(self, chunk: bytes, now: float) -> None:
        for action in self.conversation.from_host(chunk, now):
            if type(action) is bytes:
                self._counts.to_client += len(action)
                self._client.send(action)
            else:
                self._act(action, self._host, self._client)

    def carry_out(self, actions: list[Action]) -> None:
        """For actions that no bytes caused."""
        for action in actions:
            self._act(action, self._client, self._host)

    def _act(self, action: Action, source: Leg, other: Leg) -> None:
        match action:
            case TellClient(data):
                self._client.reply(data)
            case TellHost(data):
                self._host.reply(data)
            case Unread(data):
                source.unread(data)
            case LogOut(reason):
                self.end(Ending(CloseReason.LOGOUT, reason))
            case Warned(reason):
                self._report(Kind.WARNING, reason)
            case Reply():
                self._report(Kind.WARNING_REPLY, action)
            case Anomaly():
                self._report(Kind.ANOMALY, action)
            case Notice.WARNING_LIFTED | Notice.REQUEST_REFUSED:
                self._report(_COUNTED[action], None)
            case Notice.DEADLINE_MOVED:
                self.alarm.ring_by(self.conversation.deadline)
            case Notice.FIRST_INPUT:
                self.on_first_input()
            case Notice.SYNCH:
                self._counts.to_host += 2 * (other is self._host)
                self._counts.to_client += 2 * (other is self._client)
                other.send_synch()
            case Notice.REPLIES_HELD:
                conversation = self.conversation
                for leg, held in (
                    (self._client, conversation.held_for_client),
                    (self._host, conversation.held_for_host),
                ):
                    if len(held) >= REPLY_LIMIT:
                        leg.lose("the gateway's replies piled up behind an open subnegotiation")
            case Notice.ENCRYPTION_STARTED:
                _log.warning(
                    "%s: closed a session that began Telnet encryption, which hides LOGOUT from the gateway; "
                    'use tls and connect_tls, or set encryption = "refuse" to keep it in clear text',
                    self._settings.name,
                )
                self.disconnect(CloseReason.ERROR, "Telnet encryption started")

    def _changed(self) -> None:
        client, host = self._client, self._host
        try:
            if not self.ending and (client.ended or host.ended):
                self.carry_out(self.conversation.closed(by_client=client.ended))
                self._client_left() if client.ended else self._host_left()
        except Exception as error:  # it must reach this session's task, and not the pump's
            client.fault = error
        client.pause(len(host.queue) >= READ_AHEAD and not self.ending)
        host.pause(bool(client.queue))
        if self.ending or client.fault or host.fault:
            self._changed_at = trio.current_time()
            self.alarm.ring_by(self._closes_at())

    def _client_left(self) -> None:
        detail = self._client.lost and f"the client was lost: {self._client.lost}"
        if reason := self.conversation.logout.reason_on_close(trio.current_time()):
            self.end(Ending(CloseReason.LOGOUT, reason, detail))
        else:
            self.disconnect(CloseReason.DETACH, detail)

    def _host_left(self) -> None:
        lost = self._host.lost
        if lost or self._settings.exclusive:  # a serial line's job outlives even an orderly close
            self.disconnect(
                CloseReason.HOST_CLOSED, f"the host was lost: {lost}" if lost else "the host closed"
            )
        else:
            self.end(Ending(CloseReason.HOST_CLOSED))

    def disconnect(self, close: CloseReason, detail: str | None, reason: Reason = Reason.DISCONNECT) -> None:
        """End the session by its `on_disconnect` rule."""
        settings = self._settings
        if settings.logout.on_disconnect == "logout" and (
            self.conversation.had_input or not settings.exclusive
        ):
            self.end(Ending(close if close is CloseReason.ERROR else CloseReason.LOGOUT, reason, detail))
        else:
            self.end(Ending(close, None, detail))

    def end(self, ending: Ending) -> None:
        """The first ending stands."""
        if self.ending:
            return
        self.ending = ending
        self._changed_at = trio.current_time()
        self.close_by = self._changed_at + CLOSING_TIME
        self._client.on_data = ignore
        if ending.logout:
            self._host.on_data = self._keep_for_logout
        elif ending.close is CloseReason.DETACH:
            self._host.send_eof()
        else:
            self._host.on_data = ignore
        self.alarm.ring_by(self._closes_at())

    def stop(self) -> None:
        """The gateway is stopping: end by the `on_disconnect` rule, and wait for no slow peer."""
        self.disconnect(CloseReason.DETACH, "the gateway stopped", Reason.SHUTDOWN)
        self.close_by = trio.current_time()
        self.alarm.ring()

    def _keep_for_logout(self, chunk: bytes, now: float) -> None:
        self._host.unread(chunk)
