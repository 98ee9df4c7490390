"""Reads a whole config, and checks what no single host can."""

import ipaddress
from collections import defaultdict
from pathlib import Path

from gateway.config import values
from gateway.config.address import Address
from gateway.config.hosts import HostReader
from gateway.config.profiles import read_profiles
from gateway.config.settings import DEFAULT_METRICS, Config, Host
from gateway.config.source import read_document
from gateway.config.tables import FAULTY, Faults, Schema, Table, any_table, key_path, read_table, sound

FORMAT_VERSION = 1


def load(path: Path) -> Config:
    return read_config(read_document(path), path)


def read_config(document: Table, path: Path | None = None) -> Config:
    """Turn a TOML document into settings, or raise ConfigError with every fault in it."""
    faults = Faults(str(path) if path else "the command line")
    own_profiles = document.get("profiles")
    profiles = read_profiles(own_profiles if isinstance(own_profiles, dict) else {}, faults)
    reader = HostReader(path.absolute().parent if path else Path.cwd(), profiles, faults)
    schema: Schema = {
        "version": _version,
        "gateway": {
            "state_dir": reader.path,
            "audit": lambda value: None if value == "-" else reader.path(value),
            "max_sessions": values.count(1),
            "drain_timeout": values.duration,
        },
        "metrics": {"listen": values.or_off(values.address, None)},
        "defaults": any_table,
        "hosts": any_table,
        "profiles": any_table,
    }
    top = read_table(document, schema, "", faults, near={"hosts.NAME": reader.schema})
    gateway, tables = sound(top.get("gateway", {})), sound(top)
    has_state_dir = top.get("gateway") is FAULTY or "state_dir" in top.get("gateway", {})
    if "state_dir" in gateway:
        gateway.setdefault("audit", gateway["state_dir"] / "audit.jsonl")

    reader.read_defaults(tables.get("defaults", {}))
    if not top.get("hosts"):
        faults.add("hosts", "there is no host; add a table such as [hosts.vax], with listen and connect")
    hosts = {
        name: reader.read(name, table, has_state_dir=has_state_dir)
        for name, table in tables.get("hosts", {}).items()
    }
    metrics = tables.get("metrics", {}).get("listen", DEFAULT_METRICS)
    _check_addresses(hosts, metrics, faults)
    faults.raise_any()
    return Config(hosts=hosts, metrics=metrics, path=path, **gateway)


def _version(value: object) -> int:
    if values.count(1)(value) != FORMAT_VERSION:
        raise values.Invalid(f"this gateway reads version {FORMAT_VERSION} only; upgrade it")
    return FORMAT_VERSION


def _check_addresses(hosts: dict[str, Host], metrics: Address | None, faults: Faults) -> None:
    listeners = [(key_path("hosts", name), host.listen) for name, host in hosts.items()]
    by_port: defaultdict[int, dict[str, str]] = defaultdict(dict)
    for path, address in [("metrics", metrics), *listeners]:
        if address is None or address is FAULTY:
            continue
        taken, ip = by_port[address.port], _plain(address.host)
        wider = [taken[other] for other in _listeners_for(ip) if other in taken]
        narrower = (taken[other] for other in taken if ip in _listeners_for(other))
        if rival := next(iter(wider or (narrower if ip in ("0.0.0.0", "::") else ())), None):
            faults.add(f"{path}.listen", f"{address} is already used by {rival}.listen; choose another port")
        taken.setdefault(ip, path)

    targets = {}
    for name, host in hosts.items():
        if host.connect is not FAULTY:
            taken, ip = by_port[host.connect.port], _plain(host.connect.host)
            ip = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(ip, ip)
            heard_by = _listeners_for(ip) if _is_loopback(ip) else [ip]
            targets[key_path("hosts", name)] = next((taken[each] for each in heard_by if each in taken), "")
    for path in targets:
        seen, at = set(), targets[path]
        while at in targets and at not in seen:
            seen.add(at)
            at = targets[at]
        if path in seen:
            faults.add(f"{path}.connect", "leads back to its own listener, in a loop; name the real host")


def _plain(host: str) -> str:
    return "127.0.0.1" if host == "localhost" else host


def _listeners_for(ip: str) -> list[str]:
    """The listening addresses that take a connection to `ip`. "::" takes IPv4 too."""
    return [ip, "::"] if ":" in ip else [ip, "0.0.0.0", "::"]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
