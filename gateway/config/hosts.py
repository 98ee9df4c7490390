"""Reads the `[hosts.*]` tables over `[defaults]`, and checks that each host's keys agree."""

import os
import shutil
from collections.abc import Callable
from functools import cache
from math import inf
from pathlib import Path
from typing import TypeVar

from gateway.config import certificates, values
from gateway.config.idle import SCHEMA as IDLE_SCHEMA
from gateway.config.idle import read_idle
from gateway.config.logout import logout_schema, read_logout
from gateway.config.settings import Host, ServerTls
from gateway.config.tables import FAULTY, Faults, Schema, Table, key_path, merged, read_table, sound
from gateway.config.values import Invalid
from gateway.dialogue.profile import Profile

T = TypeVar("T")
_NETWORKS = values.list_of(values.network, '["192.0.2.0/24"]')


class HostReader:
    """Reads the hosts of one config file. It lasts for that one reading."""

    def __init__(self, directory: Path, profiles: dict[str, Profile], faults: Faults) -> None:
        self._directory = directory
        self._profiles = profiles
        self._faults = faults
        self._defaults: Table = {}
        # Hundreds of hosts may share one certificate. These last for one reading, so a reload sees new files.
        self._server_tls = cache(certificates.server_tls)
        self._client_tls = cache(certificates.client_tls)
        self.schema: Schema = {
            "listen": values.address,
            "connect": values.address,
            "connect_timeout": values.duration,
            "keepalive": values.duration,
            "encryption": values.word("close", "refuse"),
            "max_duration": values.or_off(values.duration, inf),
            "max_sessions": values.count(1),
            "max_sessions_per_client": values.count(1),
            "allow": _NETWORKS,
            "deny": _NETWORKS,
            "exclusive": values.flag,
            "idle": IDLE_SCHEMA,
            "logout": logout_schema(self._profile, self._command),
            "tls": {"cert": self._file, "key": self._file, "client_ca": self._file},
            "connect_tls": {"ca": self._file},
            "proxy_protocol": {"accept_from": values.list_of(values.network, '["192.0.2.9/32"]', least=1)},
        }

    def read_defaults(self, table: object) -> None:
        self._defaults = read_table(table, self.schema, "defaults", self._faults)
        for key in ("listen", "connect"):
            if self._defaults.pop(key, None):
                self._faults.add(f"defaults.{key}", "cannot be a default; move it to each host")

    def read(self, name: str, raw: object, *, has_state_dir: bool) -> Host:
        """Read one host. After a fault the result only serves to find more: an address may be FAULTY."""
        path = key_path("hosts", name)

        def fault(key: str, problem: str) -> None:
            self._faults.add(f"{path}.{key}", problem)

        table = merged(self._defaults, read_table(raw, self.schema, path, self._faults))
        if not name.isprintable() or not 0 < len(name.strip()) <= 100:
            self._faults.add(path, "needs a name of 1 to 100 printable characters")
        for key in ("listen", "connect"):
            if key not in table:
                table[key] = FAULTY
                if isinstance(raw, dict):
                    fault(key, f'is required; add a line such as {key} = "127.0.0.1:2323"')

        idle = read_idle(table.pop("idle", {}), fault)
        exclusive = table.get("exclusive") is True
        if exclusive and not has_state_dir:
            fault("exclusive", "needs gateway.state_dir, to remember the line through a restart; set it")
        logout = read_logout(table.pop("logout", {}), self._directory, fault, exclusive=exclusive)

        def build(key: str, builder: Callable[[Table], T]) -> T | None:
            inner = table.pop(key, FAULTY)
            try:
                return None if inner is FAULTY or FAULTY in inner.values() else builder(inner)
            except Invalid as error:
                fault(key, str(error))
                return None

        return Host(
            name=name,
            listen=table.pop("listen"),
            connect=table.pop("connect"),
            idle=idle,
            logout=logout,
            tls=build("tls", self._tls),
            connect_tls=build("connect_tls", lambda inner: self._client_tls(inner.get("ca"))),
            proxy_protocol=build("proxy_protocol", lambda inner: _required(inner, "accept_from")) or (),
            **sound(table),
        )

    def _tls(self, table: Table) -> ServerTls:
        return self._server_tls(_required(table, "cert"), _required(table, "key"), table.get("client_ca"))

    def _profile(self, value: object) -> Profile:
        name = values.text(value)
        for spelling in (name, name.strip().lower()):
            if spelling in self._profiles:
                return self._profiles[spelling]
        raise Invalid(f"there is no profile {values.show(name)}; {values.nearest(name, self._profiles)}")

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
        program, *arguments = values.list_of(values.name, '["/usr/local/bin/end-job", "-v"]', least=1)(value)
        beside = self.path(program)
        found = shutil.which(beside) or (shutil.which(program) if "/" not in program else None)
        if found:
            return (os.path.abspath(found), *arguments)
        if os.path.isfile(beside):
            raise Invalid(f"{beside} is not executable; run chmod +x on it")
        mend = "no shell runs it, so make each argument an item" if " " in program else "check its path"
        raise Invalid(f"there is no program {values.show(program) if '/' not in program else beside}; {mend}")


def _required(table: dict[str, T], key: str) -> T:
    if key not in table:
        raise Invalid(f"needs {key}; add it")
    return table[key]
