"""Reads a whole config: the gateway's own tables, its profiles and its hosts."""

import hashlib
from pathlib import Path

from gateway.config import crosschecks, values
from gateway.config.hosts import HostReader
from gateway.config.profiles import read_profiles
from gateway.config.settings import DEFAULT_METRICS, Config, StatusPage
from gateway.config.source import decode, parse, read_bytes
from gateway.config.values import FAULTY, Faults, Schema, Table, any_table, read_table, sound

FORMAT_VERSION = 1
_LONGEST_SOCKET_PATH = 107


def load(path: Path) -> Config:
    data = read_bytes(path)
    document = parse(decode(data, str(path)), str(path))
    return read_config(document, path, hashlib.sha256(data).hexdigest())


def read_config(
    document: Table, path: Path | None = None, sha256: str | None = None, *, finds_programs: bool = True
) -> Config:
    """Turn a TOML document into settings, or raise ConfigError with every fault in it."""
    faults = Faults(str(path) if path else "the command line")
    own_profiles = document.get("profiles")
    profiles = read_profiles(own_profiles if isinstance(own_profiles, dict) else {}, faults)
    reader = HostReader(path.absolute().parent if path else Path.cwd(), profiles, faults)
    reader.document, reader.finds_programs = document, finds_programs
    top = read_table(document, top_schema(reader), "", faults, near={"hosts.NAME": reader.schema})
    gateway, tables = sound(top.get("gateway", {})), sound(top)
    reader.has_state_dir = top.get("gateway") is FAULTY or "state_dir" in top.get("gateway", {})
    reader.has_socket = top.get("gateway") is FAULTY or "socket" in top.get("gateway", {})
    if "state_dir" in gateway:
        gateway.setdefault("audit", gateway["state_dir"] / "audit.jsonl")

    reader.read_defaults(tables.get("defaults", {}))
    if not top.get("hosts"):
        faults.add("hosts", "there is no host; add a table such as [hosts.vax], with listen and connect")
    for name, table in tables.get("hosts", {}).items():
        reader.read(name, table)
    hosts, metrics = reader.hosts, tables.get("metrics", {}).get("listen", DEFAULT_METRICS)
    status = StatusPage(**sound(tables.get("status", {})))
    crosschecks.check_names(hosts, faults)
    crosschecks.check_addresses(hosts, {"metrics": metrics, "status": status.listen}, faults)
    crosschecks.check_interception(hosts, faults)
    faults.raise_any()
    by_line = {host.line: host for host in hosts}
    return Config(
        hosts=by_line,
        ranges=reader.ranges,
        profiles=profiles,
        metrics=metrics,
        status=status,
        path=path,
        sha256=sha256,
        **gateway,
    )


def top_schema(reader: HostReader) -> Schema:
    return {
        "version": _version,
        "gateway": {
            "state_dir": reader.path,
            "socket": lambda value: _socket(reader.path(value)),
            "audit": lambda value: None if value == "-" else reader.path(value),
            "max_sessions": values.count(1),
            "max_sessions_per_client": values.count(1),
            "drain_timeout": values.duration,
        },
        "metrics": {"listen": values.or_off(values.address, None)},
        "status": {
            "listen": values.or_off(values.address, None),
            "names": values.list_of(values.host_name, '["gateway.example"]'),
        },
        "defaults": any_table,
        "hosts": any_table,
        "profiles": any_table,
    }


def _socket(path: Path) -> Path:
    if len(bytes(path)) > _LONGEST_SOCKET_PATH:
        raise values.Invalid(
            f"{path} is longer than a socket's {_LONGEST_SOCKET_PATH} bytes; choose a shorter path"
        )
    return path


def _version(value: object) -> int:
    if values.count(1)(value) != FORMAT_VERSION:
        raise values.Invalid(f"this gateway reads version {FORMAT_VERSION} only; upgrade it")
    return FORMAT_VERSION
