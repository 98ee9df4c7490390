import struct
from ipaddress import ip_address

import pytest

from gateway.net.proxy_header import BadHeader, Header, parse


def v2(command, protocol, body):
    return b"\r\n\r\n\0\r\nQUIT\n" + struct.pack("!BBH", command, protocol, len(body)) + body


def ends(source):
    return ip_address(source).packed * 2 + struct.pack("!HH", 5000, 23)


def read(stream):
    """As the gateway does: never more than the parser asks for."""
    at = 0
    while isinstance(header := parse(stream[:at]), int):
        at += header
        assert at <= len(stream)
    return header, stream[at:]


@pytest.mark.parametrize(
    ("sent", "header"),
    [
        (b"PROXY TCP4 192.0.2.1 192.0.2.2 5000 23\r\n", Header(("192.0.2.1", 5000), ("192.0.2.2", 23))),
        (b"PROXY TCP6 2001:DB8:0::1 ::1 0 65535\r\n", Header(("2001:db8::1", 0), ("::1", 65535))),
        (b"PROXY TCP6 ::ffff:192.0.2.1 ::1 1 2\r\n", Header(("192.0.2.1", 1), ("::1", 2))),
        (b"PROXY UNKNOWN\r\n", Header()),
        (b"PROXY UNKNOWN " + b"x" * 91 + b"\r\n", Header()),
        (v2(0x21, 0x11, ends("192.0.2.1") + b"\x04\0\x01\0"), Header(("192.0.2.1", 5000), ("192.0.2.1", 23))),
        (v2(0x21, 0x21, ends("::ffff:192.0.2.1")), Header(("192.0.2.1", 5000), ("192.0.2.1", 23))),
        (v2(0x21, 0x00, b""), Header()),
        (v2(0x21, 0x31, bytes(216)), Header()),
        (v2(0x20, 0xFF, b"skipped"), Header(local=True)),
    ],
)
def test_a_valid_header_leaves_what_follows_it(sent, header):
    assert read(sent + b"data") == (header, b"data")


@pytest.mark.parametrize(
    "sent",
    [
        b"GET / HTTP/1.1\r\n",
        b"PROXY UNKNOWN " + b"x" * 92 + b"\r\n",
        b"PROXY TCP4 192.0.2.1 192.0.2.2 5000 23\n",
        b"PROXY TCP4  192.0.2.1 192.0.2.2 5000 23\r\n",
        b"PROXY TCP4 192.0.2.01 192.0.2.2 5000 23\r\n",
        b"PROXY TCP4 192.0.2.1 192.0.2.2 05000 23\r\n",
        b"PROXY TCP4 192.0.2.1 192.0.2.2 65536 23\r\n",
        b"PROXY TCP4 192.0.2.1 ::1 1 2\r\n",
        b"PROXY TCP6 fe80::1%$(id) ::1 1 2\r\n",
        b"PROXY UDP4 192.0.2.1 192.0.2.2 1 2\r\n",
        v2(0x11, 0x11, ends("192.0.2.1")),
        v2(0x22, 0x11, ends("192.0.2.1")),
        v2(0x21, 0x41, b""),
        v2(0x21, 0x13, ends("192.0.2.1")),
        v2(0x21, 0x21, ends("192.0.2.1")),
    ],
)
def test_an_invalid_header(sent):
    with pytest.raises(BadHeader):
        read(sent)
