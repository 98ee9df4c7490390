"""Port ranges: how one table's `listen` and `connect` pair up, and the `ports.N` tables of exceptions."""

import re
from collections.abc import Iterator
from itertools import repeat

import attrs

from gateway.config.address import Address, Endpoint
from gateway.config.settings import Host
from gateway.config.values import Invalid

# Each line costs a listener, and so a descriptor.
MOST_LINES = 20_000


def check_lengths(listen: Endpoint, connect: Endpoint, *, intercept: bool) -> None:
    """Each `connect` port needs a `listen` port of its own, unless the firewall delivers them all to one."""
    here, there = len(listen.ports), len(connect.ports)
    if here == there or (intercept and here == 1):
        return
    longer, key, other = (listen, "connect", connect) if here > there else (connect, "listen", listen)
    first = other.ports[0]
    mended = attrs.evolve(other, ports=range(first, first + len(longer.ports)), is_range=True)
    mend = f'write {key} = "{mended}", or shorten the other' if mended.ports[-1] < 65536 else "shorten one"
    raise Invalid(
        f"listen and connect must have as many ports as each other, but have {here} and {there}; {mend}"
    )


def check_total(lines: int) -> None:
    if lines > MOST_LINES:
        raise Invalid(
            f"brings the lines in ranges to {lines:,}, and the limit is {MOST_LINES:,}; "
            "shorten the range to the ports in use, or share the lines among several gateways"
        )


def exception_port(key: str, listen: Endpoint, connect: Endpoint) -> int:
    """The `connect` port that the table `ports.KEY` is about."""
    ports = f"{connect.ports[0]} to {connect.ports[-1]}"
    if not re.fullmatch(r"[1-9][0-9]{0,4}", key):
        raise Invalid(f"is not a port number; name the table after one connect port, from {ports}")
    port = int(key)
    if port in connect.ports:
        return port
    if port in listen.ports and len(listen.ports) == len(connect.ports):
        meant = connect.ports[listen.ports.index(port)]
        raise Invalid(
            f"is outside the connect range, {ports}; an exception goes by its connect port "
            f"and not its listen port, so write ports.{meant}"
        )
    raise Invalid(f"is outside the connect range; name a port from {ports}, or widen the range")


def line_name(table: str, port: int) -> str:
    return f"{table}-{port}"


def expand(common: Host, listen: Endpoint, connect: Endpoint, exceptions: dict[int, Host]) -> Iterator[Host]:
    """One Host for each port. They share every setting, so a port costs little more than its addresses."""
    listen_ports = listen.ports if len(listen.ports) > 1 else repeat(listen.ports[0])
    for listen_port, port in zip(listen_ports, connect.ports, strict=False):
        exception = exceptions.get(port)
        yield attrs.evolve(
            exception or common,
            line=exception.line if exception else line_name(common.name, port),
            in_range=True,
            counts_alone=exception is not None and _limits(exception) != _limits(common),
            listen=Address(listen.host, listen_port),
            connect=Address(connect.host, port),
        )


def _limits(host: Host) -> tuple[int | None, int | None]:
    return host.max_sessions, host.max_sessions_per_client
