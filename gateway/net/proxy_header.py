"""The PROXY protocol, versions 1 and 2, as HAProxy's proxy-protocol.txt specifies it."""

import re
import struct
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Literal

import attrs

from gateway.config.address import Address

_V1 = b"PROXY "
_V1_LONGEST = 107
_V2 = b"\r\n\r\n\0\r\nQUIT\n"
_V2_FIXED = 16
_V2_ADDRESSES = {0x11: struct.Struct("!4s4sHH"), 0x21: struct.Struct("!16s16sHH")}  # TCP over IPv4, IPv6
_FAMILIES: dict[str, type[IPv4Address | IPv6Address]] = {"TCP4": IPv4Address, "TCP6": IPv6Address}


class BadHeader(Exception):
    """The bytes are no PROXY header."""


@attrs.frozen
class Header:
    """What a load balancer says of a connection."""

    client: Address | None = None  # None: the balancer does not know, so its own address stands
    dialled: Address | None = None  # the balancer's address, as the client called it
    local: bool = False  # the balancer's health check


def encode(version: Literal["v1", "v2"], client: Address, dialled: Address) -> bytes:
    """Write a header for a host. Beside an IPv6 address, an IPv4 one is written as mapped."""
    ips = [address.host.partition("%")[0] for address in (client, dialled)]
    is_ipv6 = any(":" in ip for ip in ips)
    if is_ipv6:
        ips = [ip if ":" in ip else f"::ffff:{ip}" for ip in ips]
    if version == "v1":
        family = "TCP6" if is_ipv6 else "TCP4"
        return _V1 + f"{family} {ips[0]} {ips[1]} {client.port} {dialled.port}\r\n".encode()
    protocol = 0x21 if is_ipv6 else 0x11
    ends = _V2_ADDRESSES[protocol].pack(*(ip_address(ip).packed for ip in ips), client.port, dialled.port)
    return _V2 + struct.pack("!BBH", 0x21, protocol, len(ends)) + ends


def parse(data: bytes) -> Header | int:
    """Return the header, or how many more bytes it surely has. So nothing behind it is ever read."""
    if data.startswith(_V2):
        return _parse_v2(data)
    if data.startswith(_V1):
        return _parse_v1(data)
    if _V1.startswith(data) or _V2.startswith(data):
        return len(_V2) - len(data)
    raise BadHeader("the connection does not start with a PROXY header")


def _parse_v1(data: bytes) -> Header | int:
    if not data.endswith(b"\r\n"):
        if len(data) >= _V1_LONGEST or re.search(rb"\n|\r.", data):
            raise BadHeader("the version 1 line does not end in CR LF within 107 bytes")
        return 1
    _, family, *fields = data[:-2].decode("latin-1").split(" ")
    if family == "UNKNOWN":
        return Header()
    if family not in _FAMILIES or len(fields) != 4:
        raise BadHeader("the version 1 line does not have a known protocol and four fields")
    if not all(re.fullmatch(r"0|[1-9][0-9]{0,4}", port) and int(port) < 65536 for port in fields[2:]):
        raise BadHeader("the version 1 line has a bad port")
    try:
        source, dialled = (_FAMILIES[family](field.replace("%", "?")) for field in fields[:2])  # no scope ids
    except ValueError:
        raise BadHeader("the version 1 line has a bad address") from None
    return Header(_address(source, int(fields[2])), _address(dialled, int(fields[3])))


def _parse_v2(data: bytes) -> Header | int:
    if len(data) < _V2_FIXED:
        return _V2_FIXED - len(data)
    command, protocol, length = struct.unpack_from("!BBH", data, len(_V2))
    if command not in (0x20, 0x21):
        raise BadHeader("the version 2 header has an unknown version or command")
    local, layout = command == 0x20, _V2_ADDRESSES.get(protocol)
    if not local and (protocol >> 4 > 3 or protocol & 0xF > 2):
        raise BadHeader("the version 2 header has an unknown family or protocol")
    if not local and layout and length < layout.size:
        raise BadHeader("the version 2 header is too short for its addresses")
    if missing := _V2_FIXED + length - len(data):
        return int(missing)
    if local or not layout:
        return Header(local=local)
    source, dialled, source_port, dialled_port = layout.unpack_from(data, _V2_FIXED)
    return Header(_address(ip_address(source), source_port), _address(ip_address(dialled), dialled_port))


def _address(ip: IPv4Address | IPv6Address, port: int) -> Address:
    return Address(str(getattr(ip, "ipv4_mapped", None) or ip), port)
