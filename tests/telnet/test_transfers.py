"""File transfers as model-written transcripts. tests/interop/test_transfers.py has the real programs."""

import binascii
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.transcript import Transcript, bytewise

ZMODEM = (b"**\x18B0100000023be50\r\x8a\x11", b"data\x18i1234", b"**\x18B0800000000022d\r\x8a")
KERMIT = (b"\x01# Y>\r", b"\x01*!Dsome data\r", b'\x01#"B+\r')


@pytest.mark.parametrize("split", [lambda data: [data], bytewise])
@pytest.mark.parametrize(
    ("opening", "packet", "end", "ends_at"),
    [(*ZMODEM, 100), (*KERMIT, 100), (*ZMODEM[:2], b"\x18" * 8, 100), (*ZMODEM[:2], b"plain text", 105)],
)
def test_a_download_is_activity_until_it_ends(opening, packet, end, ends_at, split):
    t = Transcript(timeout=4)
    t.client(*split(opening))
    assert t.message("hello") == {}
    for second in range(5, 100, 5):
        assert t.at(second) == {}
        assert t.host(*split(packet)) == {"client": packet}
    t.at(100)
    said = t.host(*split(end))["client"] + t.at(ends_at).get("client", b"")
    assert b"hello" in said
    t.at(200)
    assert t.logout == ("idle", ends_at + 4)


@pytest.mark.parametrize(("transfer", "answer"), [(ZMODEM, ZMODEM[2]), (KERMIT, b'\x01#"Y@\r')])
def test_the_answer_to_an_end_packet_opens_nothing(transfer, answer):
    t = Transcript()
    t.client(transfer[0])
    t.host(transfer[2])
    t.client(answer)
    assert t.message("hi") == {"client": b"\r\nhi\r\n"}


def test_a_host_alone_cannot_fake_a_transfer():
    t = Transcript(timeout=4)
    t.client(b"\x01\x18")
    t.host(*ZMODEM[:2], *KERMIT[:2])
    t.at(4)
    assert t.logout == ("idle", 4)


def in_transfer(t):
    return not t.filter.may_say_farewell(t.now)


def with_parity(data, parity):
    bit = {"even": lambda byte: byte.bit_count() % 2, "odd": lambda byte: 1 - byte.bit_count() % 2}.get(
        parity
    )
    return bytes(byte | (0x80 if not bit or bit(byte) else 0) for byte in data)


@pytest.mark.parametrize("split", [lambda data: [data], bytewise])
@pytest.mark.parametrize("parity", ["even", "odd", "mark"])
def test_kermit_with_parity(parity, split):
    opening, packet, end = (with_parity(part, parity) for part in KERMIT)
    t = Transcript(timeout=4)
    t.client(*split(opening))
    for second in range(5, 50, 5):
        assert t.at(second) == {}
        t.host(*split(packet))
    t.host(*split(end))
    t.at(99)
    assert t.logout == ("idle", 49)


def test_a_files_own_bytes_do_not_end_a_kermit_transfer():
    t = Transcript()
    t.client(KERMIT[0])
    t.host(b"\x01 !D" + with_parity(KERMIT[2], "mark") + b"\r")
    assert in_transfer(t)


def test_a_long_kermit_packet_on_a_slow_line():
    t = Transcript(timeout=4)
    t.client(KERMIT[0])
    t.host(b"\x01 !D")
    for second in range(1, 30):
        assert t.at(second) == {}
        t.host(b"x" * 240)
    t.host(b"\r")
    for second in range(30, 60):
        t.at(second)
        t.host(b"tick")
    assert t.logout == ("idle", 43)


@pytest.mark.parametrize("split", [lambda data: [data], bytewise])
@pytest.mark.parametrize(
    "keys",
    [b"\x01DISPLAY=:0 \r", b"\x01# Y?\r", b"\x01$ Y>\r", b"C", b"G", b"\x15", b"\x01\x01\x02\x02\x18\x13"],
)
def test_typing_opens_no_transfer(keys, split):
    t = Transcript(timeout=4)
    t.client(*split(keys))
    t.host(keys, b"\x01\x01\x02 $ ", KERMIT[1])
    assert not in_transfer(t)
    t.at(99)
    assert t.logout == ("idle", 4)


@given(st.lists(st.text("\x01\x02\x18\r #$DGCYSIR*B0=:", min_size=1).map(str.encode)))
def test_nor_does_what_an_editors_user_may_type(reads):
    t = Transcript()
    for keys in reads:
        t.client(keys)
        t.host(keys)
        assert not in_transfer(t)


def block(number, data, *, crc=True):
    check = binascii.crc_hqx(data, 0).to_bytes(2) if crc else bytes([sum(data) % 256])
    return bytes([1 if len(data) == 128 else 2, number % 256, 255 - number % 256]) + data + check


def telnet(data):
    return data.replace(b"\xff", b"\xff\xff")


def telnet_without_binary(data):
    return telnet(data).replace(b"\r", b"\r\0")


@pytest.mark.parametrize(
    ("encode", "split", "count"),
    [
        (telnet, lambda data: [data], 300),
        (telnet, bytewise, 3),
        (telnet_without_binary, lambda data: [data[:500], data[500:]], 300),
        (bytes, lambda data: [data], 300),
    ],
)
def test_a_ymodem_g_batch_is_activity_until_its_empty_name(encode, split, count):  # ENiGMA 262
    t = Transcript(timeout=4, raw=encode is bytes)
    rng = random.Random(1)

    def send(data):
        assert t.at(t.now + 9) == {}
        assert t.host(*split(encode(data))) == {"client": encode(data)}

    t.client(b"G")
    t.host(b"Sending: a\r\n", *split(encode(block(0, b"a".ljust(128, b"\0")))))
    assert t.message("hello") == {}
    for name in (b"b", b""):
        t.client(b"G")
        for number in range(1, count):
            # Block 256 is numbered 0, and looks just like the end of the batch.
            looks_like_an_end = bytes(128) if number == 256 else b"\x18" * 9 + b"\x04" * 119
            send(block(number, looks_like_an_end if number % 2 == 0 else rng.randbytes(1024)))
        t.host(b"\x04")
        t.client(b"\x06", b"G")
        last = t.host(*split(encode(block(0, name.ljust(128, b"\0")))))
    assert b"hello" in last["client"]
    ended_at = t.now
    t.at(ended_at + 99)
    assert t.logout == ("idle", ended_at + 4)


@pytest.mark.parametrize("upload", [False, True])
@pytest.mark.parametrize("request_", [b"C", b"\x15"])
def test_xmodem_keeps_text_out_until_its_end(request_, upload):
    t = Transcript(timeout=4)
    sender, receiver = (t.client, t.host) if upload else (t.host, t.client)
    receiver(request_)
    for number, reply in [(1, b"\x06"), (2, b"\x15"), (2, b"\x06"), (3, b"\x06")]:
        for byte in bytewise(telnet(block(number, b"\x04" * 128, crc=request_ == b"C"))):
            sender(byte)
            t.at(t.now + 0.2)
        receiver(reply)
        assert t.message("hello") == {}
    sender(b"\x04")
    said = receiver(b"\x06").get("client", b"") + t.at(t.now + 0.1).get("client", b"")
    assert said.count(b"hello") == 4 and not t.logout


@pytest.mark.parametrize(("side", "ends_at"), [("client", 4), ("host", 4), (None, 14)])
def test_an_abandoned_xmodem_download_lets_the_clock_run(side, ends_at):
    t = Transcript(timeout=4)
    t.client(b"C")
    t.host(block(1, bytes(128)))
    if side:
        getattr(t, side)(b"\x18" * 10 + b"\b" * 10)
    for second in range(1, 30):
        t.at(second)
        t.host(b"tick")
    assert t.logout == ("idle", ends_at)


def test_blocks_that_no_one_asked_for_are_no_transfer():
    t = Transcript()
    t.client(b"C", b"at\r")
    t.host(block(1, bytes(128)), block(2, bytes(128)))
    assert not in_transfer(t)


def test_a_download_lasts_while_a_slow_client_takes_it():
    t = Transcript(timeout=4)
    t.client(b"G")
    t.host(block(1, bytes(128)))
    for second in range(100):
        t.undelivered = 10_000 - second
        assert t.at(second) == {}
    t.at(999)
    assert t.logout and t.logout[1] < 130
