"""Parses a host's `listen`, `connect` and `source`, checks that they agree, and expands a range of ports."""

import ipaddress
import re
from collections.abc import Iterator

import attrs

from gateway.config import values
from gateway.config.address import Address, Endpoint, as_network
from gateway.config.settings import Host
from gateway.config.values import FAULTY, Invalid, ReportFault, Table, show

MOST_LINES = 20_000  # in ranges; each costs a listener, and so a descriptor
# Word processors and web pages turn a hyphen into a dash.
_RANGE = re.compile(r"(.*):([0-9]{1,9})\s*[-\u2010-\u2015\u2212]\s*([0-9]{1,9})", re.DOTALL)
_OTHER_RANGE = re.compile(r"(\[.*\]|[^:]*):([0-9]{1,5})\s*(?:\.\.+|:|,|to)\s*([0-9]{1,5})")
_NETWORK = re.compile(r"(?:\[([^\]]*/[^\]]*)\]|([0-9.]+/[0-9.]+)):([0-9]{1,9})")


def listen(value: object) -> Endpoint:
    endpoint = connect(value)
    if endpoint.network:
        raise Invalid(f'{show(value)} is a network; name one address of this machine, or "0.0.0.0" for all')
    return endpoint


def connect(value: object) -> Endpoint:
    if not isinstance(value, str) or len(value) > 400:
        return _single(value)
    written = value.strip()
    if other := _OTHER_RANGE.fullmatch(written):
        corrected = "{}:{}-{}".format(*other.groups())
        raise Invalid(f"{show(value)} is not a range of ports; write {show(corrected)}")
    if not (match := _RANGE.fullmatch(written)):
        return _single(written)
    where, first, last = match[1], int(match[2]), int(match[3])
    if not (0 < first < 65536 and 0 < last < 65536):
        raise Invalid(f"{show(value)} has no valid range of ports; use ports from 1 to 65535")
    if first > last:
        raise Invalid(f"{show(value)} is reversed; put the lower port first, as in {last}-{first}")
    start = _single(f"{where}:{first}")
    return Endpoint(start.host, range(first, last + 1), is_range=True, network=start.network)


def _single(value: object) -> Endpoint:
    if isinstance(value, str) and (match := _NETWORK.fullmatch(value)):
        network, port = values.network(match[1] or match[2]), int(match[3])
        if not 0 < port < 65536:
            raise Invalid(f"{show(value)} has no valid port; use one from 1 to 65535")
        if "%" in value:
            raise Invalid(f"{show(value)} names an interface; leave out the % and what follows it")
        if network.num_addresses == 1:
            return Endpoint(str(network.network_address), range(port, port + 1))
        return Endpoint(str(network), range(port, port + 1), network=network)
    if isinstance(value, str) and "/" in value and "//" not in value:
        raise Invalid(
            f'{show(value)} is not a network with a port; write "192.0.2.0/24:23" or "[2001:db8::/32]:23"'
        )
    address = values.address(value)
    return Endpoint(address.host, range(address.port, address.port + 1))


def source(value: object) -> str:
    """Parse `source`: one of the words "gateway" and "client", or an IP address."""
    written = values.text(value).strip().lower()
    if written in ("gateway", "client"):
        return written
    try:
        ip = ipaddress.ip_address(written.removeprefix("[").removesuffix("]"))
    except ValueError:
        ip = None
    if ip is None or ip.is_unspecified or ip.is_multicast or "%" in written:
        raise Invalid(
            f'must be "gateway", "client" or an IP address of this machine without a port, not {show(value)}'
        )
    return str(getattr(ip, "ipv4_mapped", None) or ip)


def check_agreement(table: Table, fault: ReportFault) -> None:
    """Refuse a host's addresses where no caller could ever get through them."""
    here, there, intercept = table["listen"], table["connect"], table.get("intercept", False)
    if there is FAULTY or intercept is FAULTY:
        return
    if there.network and not intercept:
        fault("connect", "is a network, which needs intercept = true; set that, or name one host")
    elif there.network and table.get("exclusive") is True:
        fault("exclusive", "is for one line, but connect is a network; give each address a table of its own")

    own = table.get("source", "gateway")
    if own is not FAULTY and own not in ("gateway", "client"):
        target, source_ip = there.network or as_network(there.host), ipaddress.ip_address(own)
        if target and target.version != source_ip.version:
            fault("source", f"is IPv{source_ip.version}, but connect is not; use one IP version for both")
    if intercept and here and here is not FAULTY:
        _check_interception(here, there, fault)


def _check_interception(here: Endpoint, there: Endpoint, fault: ReportFault) -> None:
    listener, target = as_network(here.host), there.network or as_network(there.host)
    for key, endpoint, parsed in (("listen", here, listener), ("connect", there, target)):
        if not parsed or "%" in endpoint.host:
            fault(
                key,
                f"has the name {show(endpoint.host)}, but intercept needs an IP address, as the firewall "
                "sees no names; write the address",
            )
            return
    assert listener and target
    first = target.network_address
    if not there.network and (first.is_unspecified or first.is_multicast):
        fault("connect", f'{first} is no address of a host; for every address, write "0.0.0.0/0" or "[::/0]"')
    elif not there.network and getattr(first, "ipv4_mapped", None):
        fault("connect", "is an IPv4 address in IPv6 form, which no caller dials; write it as IPv4")
    elif listener.version != target.version and here.host != "::":
        loopback = "127.0.0.1" if target.version == 4 else "[::1]"
        fault(
            "listen",
            f"is IPv{listener.version}, so it cannot take the IPv{target.version} callers of connect; "
            f'write "{loopback}:{here.ports[0]}", or "[::]:{here.ports[0]}" for both versions',
        )


def check_lengths(listen: Endpoint, connect: Endpoint, *, intercept: bool) -> None:
    """Refuse ranges of different lengths, unless the firewall delivers all ports to one listener."""
    here, there = len(listen.ports), len(connect.ports)
    if here == there or (intercept and here == 1):
        return
    longer, key, other = (listen, "connect", connect) if here > there else (connect, "listen", listen)
    first = other.ports[0]
    corrected = attrs.evolve(other, ports=range(first, first + len(longer.ports)), is_range=True)
    advice = (
        f'write {key} = "{corrected}", or shorten the other' if corrected.ports[-1] < 65536 else "shorten one"
    )
    raise Invalid(
        f"listen and connect must have as many ports as each other, but have {here} and {there}; {advice}"
    )


def check_total(lines: int) -> None:
    if lines > MOST_LINES:
        raise Invalid(
            f"brings the lines in ranges to {lines:,}, and the limit is {MOST_LINES:,}; "
            "shorten the range to the ports in use, or share the lines among several gateways"
        )


def exception_port(key: str, listen: Endpoint | None, connect: Endpoint) -> int:
    """Return the `connect` port that the table `ports.KEY` is about."""
    ports = f"{connect.ports[0]} to {connect.ports[-1]}"
    if not re.fullmatch(r"[1-9][0-9]{0,4}", key):
        raise Invalid(f"is not a port number; name the table after one connect port, from {ports}")
    port = int(key)
    if port in connect.ports:
        return port
    if listen and port in listen.ports and len(listen.ports) == len(connect.ports):
        meant = connect.ports[listen.ports.index(port)]
        raise Invalid(
            f"is outside the connect range, {ports}; an exception goes by its connect port "
            f"and not its listen port, so write ports.{meant}"
        )
    raise Invalid(f"is outside the connect range; name a port from {ports}, or widen the range")


def line_name(table: str, port: int) -> str:
    return f"{table}-{port}"


def expand(
    common: Host, listen: Endpoint | None, connect: Endpoint, exceptions: dict[int, Host]
) -> Iterator[Host]:
    """Yield a Host for each port. They share every setting, so each costs little but its addresses."""
    for index, port in enumerate(connect.ports):
        exception = exceptions.get(port)
        yield attrs.evolve(
            exception or common,
            line=exception.line if exception else line_name(common.name, port),
            in_range=True,
            counts_alone=exception is not None and _limits(exception) != _limits(common),
            listen=Address(listen.host, listen.ports[index % len(listen.ports)]) if listen else None,
            connect=Address(connect.host, port),
        )


def _limits(host: Host) -> tuple[int | None, int | None]:
    return host.max_sessions, host.max_sessions_per_client
