"""What a handover says of the gateway and its sessions. Its keys are spelt out here, and are the format.

Each thing has a function that writes it and, below that, one that rebuilds it. What is left out is rebuilt
cautiously. Rebuilding touches no socket, since the trial has none. Quarantines, pending logouts and notices
are in the journal, which is up to date at a handover. Jobs and device facts have the journal's own form.
"""

import socket
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import attrs
import trio

from gateway.config.access import Identity
from gateway.config.address import Address
from gateway.config.reader import read_config
from gateway.config.settings import Config, Host
from gateway.device.learning import EnteredLine
from gateway.device.login_name import Candidate, LoginNames
from gateway.device.logout.verdict import ScriptLog
from gateway.device.restarts import Expects
from gateway.device.state import CurrentPrompt, PromptKind, ScreenState, Sign, Trust
from gateway.device.terminal import Terminal
from gateway.line.attachment import Attachment, Role
from gateway.line.connection import Connection
from gateway.line.line import Line
from gateway.line.login import Login
from gateway.line.logout import Logout
from gateway.line.patience import WorkWait
from gateway.line.quarantine import Healing
from gateway.line.readers import RecentOutput, Watcher
from gateway.line.review import as_exclusive
from gateway.net.admission import Place
from gateway.net.leg import Leg, Writing
from gateway.server.gateway import Gateway
from gateway.server.line_access import Invitation
from gateway.server.listeners import Listener
from gateway.server.status import recent
from gateway.server.upgrade.handover import JsonObject
from gateway.store.journal_format import read_facts, read_job, read_names, write_facts, write_job
from gateway.store.records import Job, LogoutOrder, PendingLogout
from gateway.telnet.characters import CharacterMode
from gateway.telnet.codes import DO, WILL
from gateway.telnet.logout_option import LogoutOption
from gateway.telnet.messages import Banner
from gateway.telnet.options import Framing
from gateway.telnet.reasons import CloseReason, Ending, Reason
from gateway.telnet.records.ibm3270 import Terminal3270
from gateway.telnet.records.ibm5250 import Terminal5250
from gateway.telnet.records.mode import RecordMode
from gateway.telnet.records.terminal import Sender
from gateway.telnet.records.warning import Room
from gateway.telnet.transfers import Kermit, Xmodem, Zmodem

T = TypeVar("T")
_ROLES = {
    "writer": Role.WRITER,
    "returned": Role.RETURNED,
    "half_closed": Role.HALF_CLOSED,
    "viewer": Role.VIEWER,
    "waiter": Role.WAITER,
}
_WRITING = {
    "open": Writing.QUEUEING,
    "held": Writing.HELD,
    "closing": Writing.CLOSING,
    "shut": Writing.SHUT,
    "failed": Writing.FAILED,
}
_FRAMINGS = {"characters": Framing.CHARACTERS, "records": Framing.RECORDS, "tn3270e": Framing.TN3270E}
_SENDERS = {"user": Sender.USER, "terminal": Sender.TERMINAL, "gateway": Sender.GATEWAY, "unknown": None}
_SAID = {
    "host_will": (WILL, False),
    "host_do": (DO, False),
    "client_will": (WILL, True),
    "client_do": (DO, True),
}
_PROMPTS = {
    "other": PromptKind.OTHER,
    "name": PromptKind.NAME,
    "password": PromptKind.PASSWORD,
    "key": PromptKind.KEY,
    "command": PromptKind.COMMAND,
}
_TRUST = {
    "looks": Trust.LOOKS,
    "redrawn": Trust.REDRAWN,
    "used": Trust.USED,
    "own": Trust.OWN,
    "known": Trust.KNOWN,
}
_SIGNS = {
    "login": Sign.OUTER_LOGIN_PROMPT,
    "confirm": Sign.CONFIRM,
    "key": Sign.UNKNOWN_KEY_PROMPT,
    "none": None,
}
_EXPECTS = {
    "greeting": Expects.GREETING,
    "logs": Expects.LOGS,
    "reaction": Expects.REACTION,
    "anything": Expects.ANYTHING,
}


def _word(words: Mapping[str, T], value: T) -> str:
    return next(word for word, each in words.items() if each == value)


# The gateway


class GatewayWriter:
    """Writes a gateway's record, one line at a time."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._lines: list[JsonObject] = []
        self._configs: dict[str, JsonObject] = {}
        self._legs: set[Leg] = set()
        self._shared = set(gateway.lines)

    def add(self, line: Line) -> None:
        """Write one line. What cannot be handed over is left out, and the journal has its logout."""
        login, logout = line.login, line.login and line.login.logout
        legs = [owner.leg for owner in (line.writer, line.connection, *line.readers.watchers) if owner]
        if line.session and any(leg.has_tls for leg in legs):
            return
        record: JsonObject = {"address": line.address, "shared": line in self._shared}
        is_kept = not (line.connection and line.connection.leg.has_tls)
        if login and (line.session or (logout and logout.work_wait)) and not (logout and logout.has_begun):
            document = login.host.document
            self._configs[str(id(document))] = document
            record["login"] = _write_login(line, login) | {"config": str(id(document))}
        elif login:
            is_kept = False
        self._legs.update(legs)
        self._lines.append(record | _write_line(line, with_connection=is_kept))

    def finish(self) -> JsonObject:
        """Return the whole record: the lines so far, and the gateway's own state."""
        gateway, events = self._gateway, self._gateway.recent
        others = [leg for leg in gateway.network.pump.legs if leg not in self._legs]
        return {
            "lines": self._lines,
            "configs": self._configs,
            "closing": [_write_leg(leg) for leg in others if leg.closing and not leg.has_tls],
            "since": [[line.address, line.since] for line in gateway.lines],
            "listeners": [
                [each.sock, each.listen, each.keepalive, each.intercepts] for each in gateway.listeners.open
            ],
            "invitations": [
                [to, each.client, each.expires] for to, each in gateway.line_access.invitations.items()
            ],
            "session_ids": [gateway.sessions.run_id, gateway.sessions.last_number],
            "counters": gateway.metrics.totals(),
            "problems": gateway.observer.last_problems,
            "started": events.started,
            "logouts": [_write_event(each) for each in events.logouts],
            "unreachable": {line: _write_event(each) for line, each in events.unreachable.items()},
            "outcomes_by_minute": list(events.by_minute.items()),
        }


def write_gateway(gateway: Gateway) -> JsonObject:
    writer = GatewayWriter(gateway)
    for line in lines_in_use(gateway):
        writer.add(line)
    return writer.finish()


def lines_in_use(gateway: Gateway) -> list[Line]:
    shared = [line for line in gateway.lines if line.login or line.connection or line.readers.watchers]
    return list(dict.fromkeys([*(session.line for session in gateway.sessions), *shared]))


@attrs.define
class Rebuilt:
    """What has been rebuilt, and has yet to be served."""

    lines: list[Line]
    closing: list[Leg]
    pending: list[PendingLogout]  # those of the journal that belong to none of the lines


def rebuild_gateway(
    gateway: Gateway, record: JsonObject, on_lost: Callable[[str, str, Exception], None]
) -> Rebuilt:
    """Fill a new gateway from a record. `on_lost` is told of each session that cannot be rebuilt."""
    for sock, listen, keepalive, intercepts in record["listeners"]:
        listener = gateway.listeners.inherited[Address(*listen)] = Listener(sock, Address(*listen))
        listener.keepalive, listener.intercepts = keepalive, intercepts
    for to, client, expires in record["invitations"]:
        gateway.line_access.invitations[Address(*to)] = Invitation(client, expires)
    gateway.sessions.run_id, gateway.sessions.last_number = record["session_ids"]
    gateway.metrics.add_totals(record["counters"])
    gateway.observer.last_problems = {kind: (when, what) for kind, (when, what) in record["problems"].items()}
    events = gateway.recent
    events.started = record["started"]
    events.logouts.extend(recent.RecentEvent(*row) for row in record["logouts"])
    events.unreachable = {line: recent.RecentEvent(*row) for line, row in record["unreachable"].items()}
    events.by_minute = {minute: Counter(counts) for minute, counts in record["outcomes_by_minute"]}

    hosts = gateway.config.hosts
    gateway.lines.index_ports(hosts)
    configs = {key: _read_config(document, gateway.config) for key, document in record["configs"].items()}
    pending = {each.job.session: each for each in gateway.journal.pending_logouts}
    lines = []
    any_host = next(iter(hosts.values()))
    for each in record["lines"]:
        address, saved = Address(*each["address"]), each.get("login")
        line = gateway.lines.at(address) if each["shared"] else Line(gateway.lines, address)
        job = saved and read_job(saved["job"])
        try:
            if job:
                host = _settings(configs[saved["config"]].hosts[saved["port"]], job)
                _rebuild_line(gateway, line, host, each)
                login = Login(job, host, gateway.lines.services)
                _rebuild_login(gateway, line, login, saved)
                login.pending = pending.pop(job.session, None)
            else:
                _rebuild_line(gateway, line, gateway.lines.port_to(address, "") or any_host, each)
            for watcher in each["watchers"]:
                port = hosts.get(watcher["port"]) or gateway.lines.port_to(address, "") or any_host
                _rebuild_watcher(gateway, line, port, watcher)
            lines.append(line)
        except Exception as error:
            line.login = line.session = line.writer = line.connection = None
            line.readers.watchers = ()
            for side in filter(None, (each["host"], saved and saved["client"], *each["watchers"])):
                side["leg"]["socket"].close()
            on_lost(job.session if job else str(address), job.host if job else "", error)
    for address, since in record["since"]:
        gateway.lines.at(Address(*address)).since = since
    return Rebuilt(
        lines, [_rebuild_leg(gateway, any_host, each) for each in record["closing"]], list(pending.values())
    )


def _write_event(event: recent.RecentEvent) -> list[object]:
    who = [event.host, event.line, event.session, event.client, event.person, event.user]
    return [event.time, *who, event.reason, event.outcome, event.detail]


# The settings that a session began with. A reload does not change them, so neither may an upgrade.


def _read_config(document: JsonObject, current: Config) -> Config:
    """Read an earlier config again. The certificates and programs that it names may be gone.

    Its TLS keys are dropped, since no session that is handed over uses TLS.
    """
    if document == next(iter(current.hosts.values())).document:
        return current
    for table in (document.get("defaults", {}), *document["hosts"].values()):
        for each in (table, *table.get("ports", {}).values()):
            each.pop("tls", None)
            each.pop("connect_tls", None)
    return read_config(document, current.path, finds_programs=False)


def _settings(port: Host, job: Job) -> Host:
    host = port.for_client(job.client_address)
    if host.network or host.connect != job.connect:
        host = attrs.evolve(host, connect=job.connect, network=None)
    return as_exclusive(host, host) if job.exclusive and not host.exclusive else host


# A line


def _write_line(line: Line, *, with_connection: bool) -> JsonObject:
    connection, recent, failed = line.connection, line.readers.recent, line.healing and line.healing.failed
    is_open = connection and with_connection and connection.leg.sock.fileno() >= 0
    return {
        "host": _write_host(connection) if connection and is_open else None,
        "output": recent and [bytes(recent.data), recent.missed, recent.is_for_person],
        "watchers": [
            {"leg": _write_leg(each.leg), "who": _write_identity(each.identity), "port": each.port.line}
            for each in line.readers.watchers
        ],
        # What the logout that left its quarantine has tried
        "failed": failed
        and [failed.typed, list(failed.prompts_tried), failed.unanswered_keys, failed.here.met_shell],
    }


def _rebuild_line(gateway: Gateway, line: Line, host: Host, record: JsonObject) -> None:
    if record["host"]:
        connection = Connection(_rebuild_leg(gateway, host, record["host"]["leg"]), host)
        _rebuild_host(connection, record["host"])
        line.connect(connection)
    if record["output"]:
        data, missed, is_for_person = record["output"]
        line.readers.recent = RecentOutput(is_for_person=is_for_person)
        line.readers.recent.data[:], line.readers.recent.missed = data, missed
    if record["failed"]:
        failed = ScriptLog(not host.logout.trust_connection)
        failed.typed, tried, failed.unanswered_keys, failed.here.met_shell = record["failed"]
        failed.prompts_tried = set(tried)
        line.healing = Healing(line)
        line.healing.failed = failed


def _write_identity(who: Identity) -> list[object]:
    return [who.address, who.account, list(who.groups), who.certificate]


def _read_identity(row: list[Any]) -> Identity:
    address, account, groups, certificate = row
    return Identity(Address(*address), account, frozenset(groups), certificate)


def _rebuild_watcher(gateway: Gateway, line: Line, port: Host, record: JsonObject) -> None:
    watcher = Watcher(
        _rebuild_leg(gateway, port, record["leg"]), _read_identity(record["who"]), port, Place()
    )
    gateway.places.claim_again(watcher.place, None, watcher.identity.address)
    line.readers.watchers += (watcher,)


def _write_login(line: Line, login: Login) -> JsonObject:
    session, logout = line.session, login.logout
    wait = logout and logout.work_wait
    return {
        "job": write_job(login.job),
        "port": login.host.line,
        "names": dict(line.names),
        "lifts_quarantine": login.lifts_quarantine,
        "clocks": _write_clocks(login.clocks),
        "facts": write_facts(login.facts),
        "first_key_at": login.position_at_first_key,
        "ends_at": line.ends_at,
        "session": session
        and {
            "who": _write_identity(session.identity),
            "began": session.began,
            "close_reason": session.ending and session.ending.close,
            "detail": session.detail,
        },
        "client": line.writer and _write_client(line.writer),
        # It has been ordered, and waits for a command or for the upgrade to end.
        "logout": logout
        and {
            "reason": logout.order.reason,
            "idle_seconds": logout.order.idle_seconds,
            "keeps_client": logout.keeps_client,
            "may_type": logout.may_type,
            "may_be_called_off": logout.may_be_called_off,
            "health_check": logout.is_for_health_check,
            "told": logout.has_told_client,
            "wait": wait and [wait.began, wait.is_working],
        },
    }


def _rebuild_login(gateway: Gateway, line: Line, login: Login, record: JsonObject) -> None:
    job, host, connection, session = login.job, login.host, line.connection, None
    line.login, line.ends_at = login, record["ends_at"]
    login.lifts_quarantine, login.facts = record["lifts_quarantine"], read_facts(record["facts"])
    login.position_at_first_key = record["first_key_at"]
    if saved := record["session"]:
        session = line.seat(login, _read_identity(saved["who"]), Place())
        session.began, session.detail = saved["began"], saved["detail"]
    client = record["client"]
    writer = client and line.attach(_rebuild_leg(gateway, host, client["leg"]), is_late=bool(client["late"]))
    _rebuild_clocks(login.clocks, record["clocks"])
    if writer:
        _rebuild_client(writer, client)
    if record["logout"]:
        login.logout = _read_logout(gateway, line, login, record["logout"])
    if session and saved["close_reason"]:
        reason = login.logout.order.reason if login.logout else None
        session.ending = Ending(CloseReason(saved["close_reason"]), reason)

    # What it had claimed comes last, so that a fault above leaves nothing claimed.
    gateway.lines.rename(line, read_names(record))
    if connection:
        gateway.network.dialer.adopt(connection.leg.sock, host, job.client_address, job.source, job.target)
    login.reserve_port(host)
    if session:
        gateway.places.claim_again(session.place, host, job.client_address)
        gateway.sessions.add(session)
    else:
        gateway.lines.note_target(line, job.target)
    line.update_state()


def _read_logout(gateway: Gateway, line: Line, login: Login, record: JsonObject) -> Logout:
    order = LogoutOrder(Reason(record["reason"]), record["idle_seconds"])
    logout = Logout(line, login, order)
    logout.keeps_client, logout.may_type = record["keeps_client"], record["may_type"]
    logout.is_for_health_check, logout.has_told_client = record["health_check"], record["told"]
    logout.may_be_called_off = record["may_be_called_off"]
    if record["wait"]:
        logout.work_wait = WorkWait(line, login, order)
        logout.work_wait.began, logout.work_wait.is_working = record["wait"]
    return logout


def _write_clocks(clocks: LogoutOption) -> JsonObject:
    return {
        "active_at": clocks.active_at,
        "busy_until": clocks.busy_until,
        "time_limit": clocks.time_limit,
        "typed": clocks.has_typed,
        "awaits_key": clocks.awaits_key,
        "refused": clocks.has_refused,
        "offer": [clocks.unanswered, clocks.permitted, clocks.do_at],
        "deferrals": [clocks.deferrals, clocks.deferred_at],
        "idle_warning": [clocks.idleness.warned, clocks.idleness.not_before],
        "end_warning": [clocks.lifetime.warned, clocks.lifetime.not_before],
    }


def _rebuild_clocks(clocks: LogoutOption, record: JsonObject) -> None:
    clocks.active_at, clocks.busy_until = record["active_at"], record["busy_until"]
    clocks.time_limit, clocks.has_refused = record["time_limit"], record["refused"]
    clocks.has_typed, clocks.awaits_key = record["typed"], record["awaits_key"]
    clocks.unanswered, clocks.permitted, clocks.do_at = record["offer"]
    clocks.deferrals, clocks.deferred_at = record["deferrals"]
    clocks.idleness.warned, clocks.idleness.not_before = record["idle_warning"]
    clocks.lifetime.warned, clocks.lifetime.not_before = record["end_warning"]


def _write_leg(leg: Leg) -> JsonObject:
    return {
        "socket": leg.sock,
        "unread": leg.unread_input,
        "queue": [bytes(leg.queue), leg.queue.unfinished, leg.queue.urgent_at],
        "urgent": leg.carries_urgent,
        "writing": "open" if leg.writing is Writing.DIRECT else _word(_WRITING, leg.writing),
        "heard_at": leg.heard_at,
        "end": [leg.ended, leg.lost, leg.was_reset],
    }


def _rebuild_leg(gateway: Gateway, host: Host, record: JsonObject) -> Leg:
    sock: socket.socket = record["socket"]
    leg = gateway.network.leg(sock, None, host, proxied=not record["urgent"])
    leg.unread_input, leg.heard_at = record["unread"], record["heard_at"]
    leg.writing = _WRITING[record["writing"]]
    leg.queue[:], leg.queue.unfinished, leg.queue.urgent_at = record["queue"]
    leg.ended, leg.lost, leg.was_reset = record["end"]
    gateway.network.check_soon(leg)
    return leg


# The host's side


def _write_host(connection: Connection) -> JsonObject:
    side, options = connection.side, connection.side.options
    return {
        "leg": _write_leg(connection.leg),
        "unfinished": side.rewriter.unfinished,
        "stream": [side.to_host.in_subnegotiation, side.to_host.held],
        "answered": list(side.answered),
        "redialled": side.redialled,
        "for_many": side.is_for_many_clients,
        "transfer_until": side.transfer_until,
        "serial_settings": [side.has_serial_settings, list(side.own_serial_settings.items())],
        # Each of these numbers has a bit for each option.
        "said": {word: options.said[key] for word, key in _SAID.items()},
        "offered": [options.offered[WILL], options.offered[DO]],
        "subnegotiations": list(options.subnegotiations.items()),
        "framing": _word(_FRAMINGS, options.framing),
        "terminal": [options.terminal_type, options.tn3270e_functions],
        "screen": write_screen(connection.terminal),
    }


def _rebuild_host(connection: Connection, record: JsonObject) -> None:
    side, options = connection.side, connection.side.options
    side.rewriter.feed(record["unfinished"])
    side.to_host.in_subnegotiation, side.to_host.held = record["stream"]
    side.answered, side.redialled = frozenset(record["answered"]), record["redialled"]
    side.has_serial_settings, own = record["serial_settings"]
    side.own_serial_settings, side.is_for_many_clients = dict(own), record["for_many"]
    side.transfer_until = record["transfer_until"]
    options.said = {key: record["said"][word] for word, key in _SAID.items()}
    options.offered[WILL], options.offered[DO] = record["offered"]
    options.subnegotiations, options.framing = dict(record["subnegotiations"]), _FRAMINGS[record["framing"]]
    options.terminal_type, options.tn3270e_functions = record["terminal"]
    rebuild_screen(connection.terminal, record["screen"])


# The client's side


def _write_client(writer: Attachment) -> JsonObject:
    telnet, late, banner = writer.filter, writer.filter.late, writer.banner
    return {
        "leg": _write_leg(writer.leg),
        "on_terminal": writer.is_on_terminal,
        "role": _word(_ROLES, writer.role),
        "unfinished": telnet.client_rewriter.unfinished,
        "stream": [telnet.to_client.in_subnegotiation, telnet.to_client.held],
        "banner": banner and [banner.due_at, banner.has_asked, banner.rewriter.unfinished],
        "late": late
        and [list(late.unanswered), list(late.agreed), late.follows_cr, telnet.skips_subnegotiation],
        "characters": _write_characters(telnet.characters),
        "records": _write_records(telnet.mode) if isinstance(telnet.mode, RecordMode) else None,
    }


def _rebuild_client(writer: Attachment, record: JsonObject) -> None:
    writer.role, telnet = _ROLES[record["role"]], writer.filter
    writer.is_on_terminal = record["on_terminal"]
    telnet.client_rewriter.feed(record["unfinished"])
    telnet.to_client.in_subnegotiation, telnet.to_client.held = record["stream"]
    if record["banner"]:
        due_at, has_asked, unfinished = record["banner"]
        writer.banner = Banner(writer.session.login.host.banner, due_at)
        writer.banner.has_asked = has_asked
        writer.banner.rewriter.feed(unfinished)
    if late := telnet.late:
        unanswered, agreed, late.follows_cr, telnet.skips_subnegotiation = record["late"]
        late.unanswered, late.agreed = set(map(tuple, unanswered)), set(map(tuple, agreed))
    _rebuild_characters(telnet.characters, record["characters"])
    if record["records"]:
        _rebuild_records(writer, record["records"])


def _write_characters(mode: CharacterMode) -> JsonObject:
    follower, outbox, protocol = mode.transfer.follower, mode.outbox, None
    if isinstance(follower, Xmodem):
        protocol = "xmodem_upload" if follower.is_upload else "xmodem_download"
    elif isinstance(follower, Kermit):
        protocol = "kermit_with_parity" if follower.has_parity else "kermit"
    elif follower:
        protocol = "zmodem"
    return {
        "undecided_keys": [mode.keyboard.undecided, mode.keyboard.deadline],
        "text": [outbox.waiting, outbox.patience_ends_at, outbox.retry_at],
        "transfer": [protocol, mode.transfer.until, mode.transfer.tail],
        "packet_tails": isinstance(follower, Kermit | Zmodem) and [follower.client_tail, follower.host_tail],
    }


def _rebuild_characters(mode: CharacterMode, record: JsonObject) -> None:
    """Pick a transfer up at its next packet. If its end is missed, it ends by going quiet."""
    mode.keyboard.undecided, mode.keyboard.deadline = record["undecided_keys"]
    waiting, mode.outbox.patience_ends_at, mode.outbox.retry_at = record["text"]
    mode.outbox.waiting = list(map(tuple, waiting))
    transfer = mode.transfer
    protocol, transfer.until, transfer.tail = record["transfer"]
    if protocol in ("xmodem_upload", "xmodem_download"):
        transfer.follower = Xmodem(
            is_upload=protocol == "xmodem_upload", is_under_way=trio.current_time() < transfer.until
        )
    elif protocol in ("kermit", "kermit_with_parity"):
        transfer.follower = Kermit(b"", has_parity=protocol != "kermit")
    elif protocol:
        transfer.follower = Zmodem()
    if isinstance(transfer.follower, Kermit | Zmodem):
        transfer.follower.client_tail, transfer.follower.host_tail = record["packet_tails"]
    transfer.watching, mode.at_rest = bool(protocol or transfer.tail), False


def _write_records(mode: RecordMode) -> JsonObject:
    terminal, covered = mode.terminal, mode.warning.covered
    record: JsonObject = {
        "framing": _word(_FRAMINGS, mode.framing),
        "host_in_record": mode.host_in_record,
        "client_record": [mode.client_in_record, _word(_SENDERS, mode.sender), mode.held],
        "awaits_answer": mode.awaits_answer,
        "covered": covered and [covered.address, covered.old],
        "terminal": None,
    }
    if isinstance(terminal, Terminal3270 | Terminal5250):
        record["terminal"] = "5250" if mode.is_5250 else "3270"
        record["state"] = [terminal.understood, terminal.takes_a_warning, terminal.client_head]
    if isinstance(terminal, Terminal3270):
        record["3270"] = [terminal.bound, terminal.has_double_bytes, terminal.last_key]
    return record


def _rebuild_records(writer: Attachment, record: JsonObject) -> None:
    """Resume a 3270 or 5250 session. Its screen is unknown, so a warning that stands is given again."""
    mode, clocks = writer.filter.resume_records(_FRAMINGS[record["framing"]]), writer.session.login.clocks
    mode.host_in_record = mode.missed_start = record["host_in_record"]
    mode.client_in_record, sender, mode.held = record["client_record"]
    mode.sender = _SENDERS[sender]
    if not record["terminal"]:
        return
    terminal = mode.terminal = (
        Terminal5250()
        if record["terminal"] == "5250"
        else Terminal3270(extended=mode.framing is Framing.TN3270E)
    )
    terminal.understood, takes_a_warning, terminal.client_head = record["state"]
    terminal.resume(takes_a_warning=takes_a_warning and not mode.host_in_record)
    if isinstance(terminal, Terminal3270):
        terminal.bound, terminal.has_double_bytes, terminal.last_key = record["3270"]
        terminal.gateway_reads = record["awaits_answer"] and mode.sender is not Sender.GATEWAY
        terminal.agree(writer.connection.side.options.tn3270e_functions)
    if mode.client_in_record and not (mode.sender or terminal.client_head):
        mode.sender = Sender.TERMINAL  # it is amid structured fields, such as the answer to a query
    if clocks.idle.screen != "off":
        mode.warning.resume(
            record["covered"] and Room(*record["covered"]), awaits_answer=record["awaits_answer"]
        )
    for reason, ends_at in clocks.warnings.items():
        mode.warn(reason, ends_at)


# The screen: what a logout goes by


def write_screen(terminal: Terminal) -> JsonObject:
    """Write what a terminal has shown. Unread output stays unread, so as not to lengthen the pause."""
    shown, reader, screen = terminal.shown_now, terminal.reader, terminal.screen
    return write_facts(shown.facts) | {
        "output": [screen.bytes_since(0), screen.position, screen.changed_at, *screen.unread],
        "last_pause": terminal.last_pause,
        "read": [reader.mark, reader.lines, reader.recent, reader.prompt_position],
        "times": [terminal.opened_at, terminal.typed_at, terminal.silent_since, terminal.binary_until],
        "at": [_write_prompt(shown.current), shown.is_fresh, shown.has_half_line, shown.device_has_spoken],
        "last_prompt": [_write_prompt(reader.prompt), terminal.prompt_bytes, reader.prompt_is_new],
        "last_line": _write_entry(reader.entry),
        "half_line": terminal.half_line,
        "half_line_at": reader.typing_at and [_write_prompt(reader.typing_at[0]), reader.typing_at[1]],
        "typed_ahead": reader.typed_ahead,
        "may_meet_servers_login": terminal.may_meet_servers_login,
        "echo": [terminal.echoes, terminal.awaits_echo, terminal.is_alert],
        "expects": [
            _word(_EXPECTS, reader.unasked.expects),
            reader.unasked.open_line,
            reader.unasked.is_echo,
            dict(reader.unasked.counts),
        ],
        "program": [reader.programs.has_ended, reader.programs.open_line, reader.programs.position],
        "private": [terminal.private.typed, terminal.private.first_prompt],
        "login_name": reader.names and _write_names(reader.names),
    }


def rebuild_screen(terminal: Terminal, record: JsonObject) -> None:
    screen, reader, unasked = terminal.screen, terminal.reader, terminal.reader.unasked
    screen.resume(*record["output"])
    reader.mark, reader.lines, reader.recent, reader.prompt_position = record["read"]
    opened_at, terminal.typed_at, terminal.silent_since, terminal.binary_until = record["times"]
    current, is_fresh, has_half_line, has_spoken = record["at"]
    shown = ScreenState(_read_prompt(current), read_facts(record), is_fresh, has_half_line, has_spoken)
    terminal.resume(opened_at, shown, record["last_pause"])
    prompt, terminal.prompt_bytes, reader.prompt_is_new = record["last_prompt"]
    reader.prompt, reader.entry = _read_prompt(prompt), _read_entry(record["last_line"])
    terminal.half_line, reader.typed_ahead = record["half_line"], tuple(record["typed_ahead"])
    if at := record["half_line_at"]:
        reader.typing_at = (_read_prompt(at[0]), at[1])
    terminal.echoes, terminal.awaits_echo, terminal.is_alert = record["echo"]
    terminal.may_meet_servers_login = record.get("may_meet_servers_login", False)
    expects, unasked.open_line, unasked.is_echo, unasked.counts = record["expects"]
    unasked.expects = _EXPECTS[expects]
    reader.programs.has_ended, reader.programs.open_line, reader.programs.position = record["program"]
    typed, terminal.private.first_prompt = record["private"]
    terminal.private.resume(typed, screen.position)
    if terminal.half_line:
        terminal.private.typing(screen.position, is_pasted=True)
    if reader.names:
        _rebuild_names(reader.names, record["login_name"])


def _write_prompt(prompt: CurrentPrompt) -> list[object]:
    kind, trust, sign = _word(_PROMPTS, prompt.kind), _word(_TRUST, prompt.trust), _word(_SIGNS, prompt.sign)
    return [kind, prompt.line, prompt.is_open, trust, sign, prompt.is_first_question]


def _read_prompt(row: list[Any]) -> CurrentPrompt:
    kind, line, is_open, trust, sign, is_first_question = row
    return CurrentPrompt(_PROMPTS[kind], line, is_open, _TRUST[trust], _SIGNS[sign], is_first_question)


def _write_entry(entry: EnteredLine | None) -> JsonObject | None:
    if not entry:
        return None
    return write_facts(entry.before) | {
        "line": entry.line,
        "prompt": _write_prompt(entry.current),
        "known": [entry.is_as_typed, entry.is_unread, entry.is_echoed, entry.brought_question],
        "previous": _write_entry(entry.previous),
        "continues": _write_entry(entry.unfinished),
    }


def _read_entry(record: JsonObject | None) -> EnteredLine | None:
    if not record:
        return None
    is_as_typed, is_unread, is_echoed, brought_question = record["known"]
    earlier = _read_entry(record["previous"]), _read_entry(record["continues"])
    return EnteredLine(
        record["line"],
        _read_prompt(record["prompt"]),
        read_facts(record),
        is_as_typed,
        is_unread,
        is_echoed,
        brought_question,
        *earlier,
    )


def _write_names(names: LoginNames) -> JsonObject:
    name = names.candidate
    return {
        "certain": names.certain,
        "candidate": name and [name.line, name.follows_blind_line, name.echoed, name.password_asked],
        "echo": [names.echo, names.after_echo, names.old_erase_key],
        "prompts": [names.prompt, names.outer_prompt, names.blind_line],
    }


def _rebuild_names(names: LoginNames, record: JsonObject) -> None:
    names.certain, names.candidate = (
        record["certain"],
        record["candidate"] and Candidate(*record["candidate"]),
    )
    names.echo, names.after_echo, names.old_erase_key = record["echo"]
    names.prompt, names.outer_prompt, names.blind_line = record["prompts"]
