"""Real lrzsz through the gateway, on lines so slow that each transfer outlasts the idle limit."""

import os
import random
import subprocess
import threading
import time
from contextlib import suppress

import pytest

from tests.support.tools import eventually, need, running

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
LIMIT = 'idle.timeout = "2500ms"\nidle.warning = "500ms"\n'


def join(sock, process, *, rate=None, telnet=True):
    """Carry a program's bytes, at `rate` bytes a second. Return all that it is sent, as that grows."""
    seen = bytearray()

    def upward():
        with suppress(OSError, ValueError):
            while data := process.stdout.read1(700):
                sock.sendall(data.replace(b"\xff", b"\xff\xff") if telnet else data)
                time.sleep(len(data) / rate if rate else 0)

    def downward():
        with suppress(OSError, ValueError):
            while data := sock.recv(65536):
                if telnet and (len(data) - len(data.rstrip(b"\xff"))) % 2:
                    data += sock.recv(1)
                seen.extend(data)
                os.write(process.stdin.fileno(), data.replace(b"\xff\xff", b"\xff") if telnet else data)

    for direction in (upward, downward):
        threading.Thread(target=direction, daemon=True).start()
    return seen


@pytest.fixture
def payload(tmp_path):
    (tmp_path / "received").mkdir()
    (tmp_path / "file").write_bytes(data := random.Random(2).randbytes(40 << 10))
    return data


def test_a_zmodem_download_outlasts_the_idle_limit(launch, host, tmp_path, payload):
    gateway = launch(LIMIT)
    with (
        running(need("sz"), "-b", "file", cwd=tmp_path, **PIPES) as sender,
        running(need("rz"), "-b", cwd=tmp_path / "received", **PIPES) as receiver,
    ):
        join(gateway.call().sock, receiver)
        join(host.accept().sock, sender, rate=10_000)
        assert receiver.wait(60) == 0
        assert gateway.metric("warnings_total") == 0
    assert (tmp_path / "received/file").read_bytes() == payload
    gateway.counts(1, "logouts_total", reason="idle")
    assert eventually(lambda: gateway.audit("close"))[0]["seconds"] > 6


@pytest.mark.parametrize("protocol", ["telnet", "raw"])
def test_a_ymodem_g_download_outlasts_the_idle_limit(launch, host, tmp_path, payload, protocol):
    """lrzsz sends YMODEM-g and does not receive it, so the receiver is written here."""
    gateway = launch(LIMIT + f'protocol = "{protocol}"')
    client = gateway.call()

    def read(count):
        data = b""
        for _ in range(count):
            data += client.sock.recv(1)
            if protocol == "telnet" and data.endswith(b"\xff"):
                assert client.sock.recv(1) == b"\xff"
        return data

    def blocks():
        while (mark := read(1)) != b"\x04":
            yield read({b"\x01": 132, b"\x02": 1028}[mark])[2:-2]

    with running(need("sb"), "-k", "file", cwd=tmp_path, **PIPES) as sender:
        join(host.accept().sock, sender, rate=10_000, telnet=protocol == "telnet")
        client.send(b"G")
        assert next(blocks()).startswith(b"file\0")
        client.send(b"G")
        assert b"".join(blocks()) == payload
        client.send(b"\x06G")
        assert next(blocks()).startswith(b"\0")
    ended_at = time.monotonic()
    client.until(b"Idle: ")
    assert 1.5 < time.monotonic() - ended_at < 8
    gateway.counts(1, "logouts_total", reason="idle")


@pytest.mark.parametrize(
    ("send", "receive", "upload"),
    [("sx", "rx file", False), ("sx -k", "rx -c file", True), ("sb -k", "rb", False)],
)
def test_a_message_waits_for_the_end_of_the_transfer(launch, host, tmp_path, payload, send, receive, upload):
    gateway = launch()
    client, server = gateway.call(), host.accept()
    (sx, *flags), (rx, *arguments) = send.split(), receive.split()
    with (
        running(need(sx), *flags, "file", cwd=tmp_path, **PIPES) as sender,
        running(need(rx), *arguments, cwd=tmp_path / "received", **PIPES) as receiver,
    ):
        sent_to_sender = join((client if upload else server).sock, sender, rate=8_000)
        sent_to_receiver = join((server if upload else client).sock, receiver)
        seen = sent_to_sender if upload else sent_to_receiver
        eventually(lambda: len(seen) > 3)
        assert gateway.admin("message", "hello").returncode == 0
        assert receiver.wait(60) == 0
        eventually(lambda: b"hello" in seen, patience=5)
    assert seen.endswith(b"hello\r\n")
    assert (tmp_path / "received/file").read_bytes() == payload
