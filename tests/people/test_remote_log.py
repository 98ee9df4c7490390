"""`connect --log`, against a real gateway."""

import json
import os
import pwd
import socket

import pytest

from gateway.cli.connect import print_log
from gateway.errors import Failure
from tests.lines.test_log import OUT, at, rows, store
from tests.support.gateways import QUICK
from tests.support.tools import PATIENCE, cli

ME = pwd.getpwuid(os.getuid()).pw_name
KEYS = QUICK + 'exclusive = true\naccess.%s = ["' + ME + '"]\n'


@pytest.fixture
def gateway(launch, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "socket"
    gateway = launch(KEYS % "watch", gateway=f'socket = "{path}"')
    gateway.socket = str(path)
    return gateway


def ask(gateway, stack, **fields):
    sock = stack.enter_context(socket.socket(socket.AF_UNIX))
    sock.settimeout(PATIENCE)
    sock.connect(gateway.socket)
    sock.sendall(json.dumps({"action": "log", "name": "vax"} | fields).encode() + b"\n")
    line = b""
    while not line.endswith(b"\n"):
        line += sock.recv(1) or pytest.fail("no reply")
    return sock, json.loads(line).get("error")


def test_a_watcher_reads_a_line_and_nothing_else(gateway, stack):
    assert "nothing is recorded of vax" in ask(gateway, stack)[1]
    path = store(gateway.state, "vax", (0, OUT, "", b"old\n"), (60, OUT, "r-1", b"panic\n"))
    path.write_bytes(path.read_bytes() + b"damage")
    store(gateway.state, "gone", (0, OUT, "", b"other\n"))
    words = {"SSH_ORIGINAL_COMMAND": f"vax --log --since {at(30)}"}
    result = cli("connect", "--socket", gateway.socket, env=os.environ | words)
    assert result.returncode == 0 and rows(result.stdout.encode())[0] == "r-1 | panic"
    assert "is damaged" in result.stderr
    entry = gateway.audit("log")[-1]
    assert (entry["person"], entry["line"]) == (ME, "vax") and "since 2027-01-15T08:00:30" in entry["detail"]
    for name in ("r-1", "gone", "../recordings/vax"):
        assert "there is no line" in ask(gateway, stack, name=name)[1]
    for fields in ({"since": float("nan")}, {"until": 1e300}, {"since": "8h"}, {"format": "xml"}):
        assert "bad request" in ask(gateway, stack, **fields)[1]


def test_readers_are_bounded_and_a_log_that_is_cut_off_says_so(gateway, stack, capsysbinary):
    store(gateway.state, "vax", *[(each, OUT, "", b"%999d\n" % each) for each in range(2000)])
    whole, removed, killed, _ = [ask(gateway, stack, format="raw")[0] for _ in range(4)]
    assert "too many" in ask(gateway, stack)[1]
    assert print_log(whole, b"") == 0
    assert list(map(int, capsysbinary.readouterr().out.split())) == list(range(2000))
    gateway.configure(KEYS % "write", gateway=f'socket = "{gateway.socket}"')
    assert gateway.admin("reload").returncode == 0
    with pytest.raises(Failure, match="cut off: you have no right to watch"):
        print_log(removed, b"")
    assert "no right to watch" in ask(gateway, stack)[1]
    assert gateway.stop() == 0
    with pytest.raises(Failure, match="cut off"):
        print_log(killed, b"")
