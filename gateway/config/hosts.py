"""Reads the `[hosts.*]` tables over `[defaults]`, and checks that each host's keys agree."""

import os
import shutil
from collections.abc import Callable
from functools import cache, partial
from math import inf
from pathlib import Path
from typing import TypeVar

import attrs

from gateway.config import endpoints, values
from gateway.config.access import ACCESS_SCHEMA, Access
from gateway.config.settings import ClientRule, Host, LogoutSettings, PortRange, RecordSettings, ServerTls
from gateway.config.tls import client_tls, server_tls
from gateway.config.values import (
    FAULTY,
    Faults,
    Invalid,
    ReportFault,
    Schema,
    Table,
    any_table,
    key_path,
    merged,
    read_table,
    show,
    sound,
)
from gateway.device.outcome import Method
from gateway.device.profile import Profile
from gateway.telnet.logout_option import Idle
from gateway.text import spell_duration

T = TypeVar("T")
_NETWORKS = values.list_of(values.network, '["192.0.2.0/24"]')
_IDLE_SCHEMA: Schema = {
    "timeout": values.or_off(values.duration, inf),
    "warning": values.or_off(values.duration, 0.0),
    "action": values.word("logout", "warn"),
    "activity": values.word("input", "any"),
    "deferrals": values.count(0),
    "message": values.message,
    "screen": values.word("off", "alarm", "text"),
}
# One entry of a host's `clients`, which gives other limits to the callers from some networks.
CLIENT_SCHEMA: Schema = {
    "from": values.list_of(values.network, '["192.0.2.64/28"]', least=1),
    "idle": _IDLE_SCHEMA,
    "max_duration": values.or_off(values.duration, inf),
}


class HostReader:
    """Reads the hosts of one config file. It lasts for that one reading."""

    def __init__(self, directory: Path, profiles: dict[str, Profile], faults: Faults) -> None:
        self.document: Table = {}
        self.finds_programs = True  # a `command` whose program is missing is a fault
        self.has_socket = self.has_state_dir = False
        self._directory = directory
        self._profiles = profiles
        self._faults = faults
        self._defaults: Table = {}
        self._lines_in_ranges = 0
        self.hosts: list[Host] = []  # after a fault they only serve to find more: an address may be FAULTY
        self.ranges: dict[str, PortRange] = {}
        # Hundreds of hosts may share one certificate. These last for one reading, so a reload sees new files.
        self._server_tls = cache(server_tls)
        self._client_tls = cache(client_tls)
        self.schema: Schema = {
            "listen": endpoints.listen,
            "connect": endpoints.connect,
            "ports": any_table,
            "description": values.description,
            "protocol": values.word("telnet", "raw"),
            "intercept": values.flag,
            "source": endpoints.source,
            "identify": values.flag,
            "banner": values.banner,
            "clients": _list_of_clients,
            "connect_timeout": values.duration,
            "keepalive": values.duration,
            "encryption": values.word("close", "refuse"),
            "max_duration": values.or_off(values.duration, inf),
            "max_sessions": values.count(1),
            "max_sessions_per_client": values.count(1),
            "allow": _NETWORKS,
            "deny": _NETWORKS,
            "access": ACCESS_SCHEMA,
            "exclusive": values.flag,
            "idle": _IDLE_SCHEMA,
            "logout": {
                "requests": values.word("accept", "refuse"),
                "on_disconnect": values.word("detach", "logout"),
                "profile": self._profile,
                "command": self._command,
                "methods": _methods,
                "patience": values.or_off(values.duration, 0.0),
                "timeout": values.duration,
                "hands_off_timeout": values.duration,
                "quiet": values.duration,
                "avoid": values.list_of(values.keys, '["<ctrl-z>"]'),
                "keep_trace": values.flag,
                "trust_connection": values.flag,
                "grace": values.or_off(values.duration, 0.0),
                "keep_connection": values.flag,
                "quarantine": values.flag,
                "retry": values.flag,
            },
            "record": {
                "when": values.or_off(values.word("sessions", "always"), "off"),
                "keep": values.duration,
                "max_size": values.size,
            },
            "tls": {"cert": self._file, "key": self._file, "client_ca": self._file},
            "connect_tls": {"ca": self._file, "ciphers": values.name},
            "proxy_protocol": {
                "accept_from": values.list_of(values.network, '["192.0.2.9/32"]', least=1),
                "send": values.or_off(values.word("v1", "v2"), None),
            },
        }

    def read_defaults(self, raw: object) -> None:
        self._defaults = self._parse(raw, self.schema, "defaults")
        self._forbid_addresses(self._defaults, "defaults", "cannot be a default; move it to each host")

    def read(self, name: str, raw: object) -> None:
        """Read one table into `hosts`."""
        path = key_path("hosts", name)
        found: set[tuple[str, str]] = set()

        def fault(key: str, problem: str) -> None:
            found.add((key, problem))
            self._faults.add(f"{path}.{key}", problem)

        table = merged(self._defaults, self._parse(raw, self.schema, path))
        try:
            values.title(name)
        except Invalid as error:
            self._faults.add(path, str(error))
        is_always_recorded = sound(table.get("record", {})).get("when") == "always"
        if (is_always_recorded or ("access" in table and self.has_socket)) and not table.get("intercept"):
            table.setdefault("listen", None)
        for key in ("listen", "connect"):
            if key not in table:
                table[key] = FAULTY
                if isinstance(raw, dict):
                    other_way = ", or set gateway.socket" if key == "listen" and "access" in table else ""
                    fault(key, f'is required; add a line such as {key} = "127.0.0.1:2323"{other_way}')
        ports = sound(table.pop("ports", {}))
        common = self._build(name, table, fault)

        listen, connect = table["listen"], table["connect"]
        if listen is FAULTY or connect is FAULTY:
            self.hosts.append(common)
        elif not (listen and listen.is_range) and not connect.is_range:
            self.hosts.append(common)
            if ports:
                fault("ports", "is for the exceptions in a range of ports; set these keys on the host itself")
        elif self._range_fits(table, fault):
            exceptions = self._read_exceptions(name, table, ports, found)
            self.hosts.extend(endpoints.expand(common, listen, connect, exceptions))
            lines = tuple(exceptions[port].line for port in sorted(exceptions))
            self.ranges[name] = PortRange(listen, connect, common, lines)

    def _parse(self, raw: object, schema: Schema, path: str) -> Table:
        table = read_table(raw, schema, path, self._faults)
        if table.get("clients", FAULTY) is not FAULTY:
            table["clients"] = _read_clients(table["clients"], f"{path}.clients", self._faults)
        return table

    def _forbid_addresses(self, table: Table, path: str, problem: str) -> None:
        for key in ("listen", "connect", "ports"):
            if table.pop(key, None):
                self._faults.add(f"{path}.{key}", problem)

    def _range_fits(self, table: Table, fault: ReportFault) -> bool:
        lines = self._lines_in_ranges + len(table["connect"].ports)
        try:
            if table["listen"]:
                endpoints.check_lengths(
                    table["listen"], table["connect"], intercept=bool(table.get("intercept"))
                )
            endpoints.check_total(lines)
        except Invalid as error:
            fault("connect", str(error))
            return False
        self._lines_in_ranges = lines
        return True

    def _read_exceptions(
        self, name: str, table: Table, ports: Table, known: set[tuple[str, str]]
    ) -> dict[int, Host]:
        """Read a range's `ports.N` tables. `known` are the range's faults, which each would repeat."""

        def fault(path: str, key: str, problem: str) -> None:
            if (key, problem) not in known:
                self._faults.add(f"{path}.{key}", problem)

        exceptions = {}
        for key, raw in ports.items():
            path = key_path(key_path("hosts", name) + ".ports", key)
            own = self._parse(raw, {"name": values.title, **self.schema}, path)
            self._forbid_addresses(own, path, "belongs to the whole range; give this port a table of its own")
            try:
                port = endpoints.exception_port(key, table["listen"], table["connect"])
            except Invalid as error:
                self._faults.add(path, str(error))
                continue
            line = own.pop("name", FAULTY)
            own["line"] = endpoints.line_name(name, port) if line is FAULTY else line
            exceptions[port] = self._build(name, merged(table, own), partial(fault, path))
        return exceptions

    def _build(self, name: str, keys: Table, fault: ReportFault) -> Host:
        """Check that the keys agree. Of a range, the result has the first port."""
        table = dict(keys)
        endpoints.check_agreement(table, fault)
        listen, connect = table.pop("listen"), table.pop("connect")
        if table.get("clients", FAULTY) is not FAULTY:
            table["clients"] = _client_rules(table, table["clients"], fault)
        idle = _read_idle(table.pop("idle", {}), fault)
        exclusive = table.get("exclusive") is True
        if exclusive and not self.has_state_dir:
            fault("exclusive", "needs gateway.state_dir, to remember the line through a restart; set it")
        logout = _read_logout(table.pop("logout", {}), self._directory, fault, exclusive=exclusive)
        if logout.keep_trace and not self.has_state_dir:
            fault("logout.keep_trace", "needs gateway.state_dir, where traces are kept; set it")
        record = RecordSettings(**sound(table.pop("record", {})))
        if record.when != "off" and not self.has_state_dir:
            fault("record.when", "needs gateway.state_dir, where recordings are kept; set it")
        if record.when == "always" and not exclusive:
            fault("record.when", '"always" is only for a line; set exclusive = true, or write "sessions"')
        if table.get("protocol") == "raw":
            logout = _without_native(logout, fault)

        def build(key: str, builder: Callable[[Table], T]) -> T | None:
            inner = table.pop(key, FAULTY)
            try:
                return None if inner is FAULTY or FAULTY in inner.values() else builder(inner)
            except Invalid as error:
                fault(key, str(error))
                return None

        proxy_protocol = build("proxy_protocol", _proxy_protocol) or {}
        return Host(
            document=self.document,
            name=name,
            listen=FAULTY if listen is FAULTY else listen and listen.first,
            access=build("access", lambda keys: Access(**keys)),
            connect=FAULTY if connect is FAULTY else connect.first,
            network=None if connect is FAULTY else connect.network,
            idle=idle,
            logout=logout,
            record=record,
            tls=build("tls", self._tls),
            connect_tls=build(
                "connect_tls", lambda keys: self._client_tls(keys.get("ca"), keys.get("ciphers"))
            ),
            proxy_protocol=proxy_protocol.get("accept_from", ()),
            proxy_send=proxy_protocol.get("send"),
            **sound(table),
        )

    def _tls(self, table: Table) -> ServerTls:
        return self._server_tls(_required(table, "cert"), _required(table, "key"), table.get("client_ca"))

    def _profile(self, value: object) -> Profile:
        name = values.text(value)
        for spelling in (name, name.strip().lower()):
            if spelling in self._profiles:
                return self._profiles[spelling]
        raise Invalid(f"there is no profile {show(name)}; {values.nearest(name, self._profiles)}")

    def path(self, value: object) -> Path:
        if not values.name(value):
            raise Invalid("must not be empty; name a path")
        return self._directory / os.path.expanduser(values.name(value))

    def _file(self, value: object) -> Path:
        path = self.path(value)
        if not os.path.isfile(path):
            raise Invalid(f"there is no file {path}; a relative path starts at the config file")
        if not os.access(path, os.R_OK):
            raise Invalid(f"{path} cannot be read; give the gateway's user permission")
        return path

    def _command(self, value: object) -> tuple[str, ...]:
        program, *arguments = values.list_of(
            values.name, '["/usr/local/bin/end-job", "--ssh", "root@unix.example"]', least=1
        )(value)
        beside = self.path(program)
        found = shutil.which(beside) or (shutil.which(program) if "/" not in program else None)
        if not (found or self.finds_programs):
            found = str(beside)
        if found:
            return (os.path.abspath(found), *arguments)
        if os.path.isfile(beside):
            raise Invalid(f"{beside} is not executable; run chmod +x on it")
        advice = "no shell runs it, so make each argument an item" if " " in program else "check its path"
        raise Invalid(f"there is no program {show(program) if '/' not in program else beside}; {advice}")


def _list_of_clients(value: object) -> tuple[Table, ...]:
    if isinstance(value, dict):
        raise Invalid("must be a list of tables; write double brackets, as in [[hosts.vax.clients]]")
    return values.list_of(any_table, '[{ from = ["192.0.2.64/28"], idle.timeout = "1h" }]')(value)


def _read_clients(entries: tuple[Table, ...], path: str, faults: Faults) -> tuple[Table, ...]:
    """Parse each entry once, however many hosts it serves. People count entries from 1."""
    parsed = []
    for number, entry in enumerate(entries, start=1):
        parsed.append(read_table(entry, CLIENT_SCHEMA, f"{path}[{number}]", faults))
        if "from" not in entry:
            faults.add(f"{path}[{number}].from", 'is required; add a line such as from = ["192.0.2.64/28"]')
    return tuple(parsed)


def _client_rules(host: Table, entries: tuple[Table, ...], fault: ReportFault) -> tuple[ClientRule, ...]:
    """Lay each entry of `clients` over the host's own limits."""
    limits = {"idle": host.get("idle", {}), "max_duration": host.get("max_duration", inf)}
    return tuple(
        _client_rule(limits, entry, f"clients[{number}]", fault)
        for number, entry in enumerate(entries, start=1)
        if entry.get("from", FAULTY) is not FAULTY
    )


def _client_rule(limits: Table, entry: Table, path: str, fault: ReportFault) -> ClientRule:
    def report(key: str, problem: str) -> None:
        if "idle" in entry:  # else it is the host's own fault, and reported there
            fault(f"{path}.{key}", problem)

    table = merged(limits, entry)
    return ClientRule(table["from"], _read_idle(table["idle"], report), table["max_duration"])


def _read_idle(table: Table, fault: ReportFault) -> Idle:
    idle = Idle(**sound(table))
    if idle.warning is not None and idle.warning >= idle.timeout:
        fault(
            "idle.warning",
            f"{spell_duration(idle.warning)} is not shorter than idle.timeout "
            f"({spell_duration(idle.timeout)}); the warning falls inside the limit, so shorten it",
        )
    return idle


def _methods(value: object) -> tuple[Method, ...]:
    words = values.list_of(values.word(*Method), '["command", "script"]')(value)
    if len(set(words)) < len(words):
        raise values.Invalid("names a method twice; list each once")
    return tuple(map(Method, words))


def _read_logout(table: Table, directory: Path, fault: ReportFault, *, exclusive: bool) -> LogoutSettings:
    """Build a host's `logout` settings, and check that its keys agree."""
    if table is FAULTY:
        return LogoutSettings()
    needs = {Method.COMMAND: "command", Method.SCRIPT: "profile"}
    methods = table.get("methods", tuple(method for method, key in needs.items() if key in table))
    for method, key in needs.items():
        if methods is not FAULTY and method in methods and key not in table:
            fault("logout.methods", f'names "{method}", but logout.{key} is not set; set it')
    if exclusive and not methods:
        fault("exclusive", "needs a logout method; set logout.profile or logout.command")
    if exclusive and table.get("on_disconnect") == "detach":
        fault("logout.on_disconnect", 'cannot be "detach" on an exclusive line; set it to "logout"')
    implied = {"methods": methods} | ({"on_disconnect": "logout"} if exclusive else {})
    logout = LogoutSettings(directory=directory, **sound(table | implied))
    for key, is_set in (("grace", logout.grace), ("keep_connection", logout.keep_connection)):
        if is_set and not exclusive:
            fault(f"logout.{key}", "is only for a line; set exclusive = true, or leave it out for this host")
    if logout.grace and logout.keep_connection:
        fault(
            "logout.grace",
            "cannot go with logout.keep_connection: such a client brings many users from one address, "
            "so one of them could get another's shell; set only one of the two",
        )
    return logout if logout.has_login else attrs.evolve(logout, quarantine=False)


def _without_native(logout: LogoutSettings, fault: ReportFault) -> LogoutSettings:
    """Drop the native method, which is a Telnet command, from a raw port's settings."""
    if logout.methods == (Method.NATIVE,):
        fault("logout.methods", 'has only "native", which a raw port cannot use; add "script" or "command"')
    return attrs.evolve(logout, methods=tuple(each for each in logout.methods if each is not Method.NATIVE))


def _proxy_protocol(table: Table) -> Table:
    if not table:
        raise Invalid("needs accept_from or send; add one")
    return table


def _required(table: dict[str, T], key: str) -> T:
    if key not in table:
        raise Invalid(f"needs {key}; add it")
    return table[key]
