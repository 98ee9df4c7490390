"""The `unix` profile on real 2.9BSD, judged by its process table. `make test-legacy DISK=path` runs this.

With RECORD=1 each logout is also written to tests/logout/transcripts, where the ordinary tests replay it.
"""

import json
import os
import socket
import time
from pathlib import Path

import pytest

from tests.support.legacy import USERS, Pdp11, type_slowly, until
from tests.support.peers import DO, Peer
from tests.support.relays import Recorder
from tests.support.tools import ROOT, eventually

pytestmark = pytest.mark.legacy

LINE = 'exclusive = true\nlogout.profile = "unix"\nidentify = true\n'
PROMPTS = {"sh": b"$ ", "csh": b"% "}
IGNORES_SIGHUP = "sh -c \"trap '' 1; sleep 999\" &\r"
STATES = {
    "prompt": [],
    "half-typed line": ["rm file "],
    "running job": ["sleep 999\r"],
    "job that ignores SIGHUP": [IGNORES_SIGHUP],
    "job whose child ignores SIGHUP": ["sh -c \"(trap '' 1; sleep 999); echo\" &\r"],
    "nested sh": [IGNORES_SIGHUP, "sh\r", IGNORES_SIGHUP],
    "nested csh": [IGNORES_SIGHUP, "csh\r", IGNORES_SIGHUP],
    "ed": ["ed file\r", "a\r", "unsaved\r"],
    "cat": ["cat >>file\r", "half a line"],
}


@pytest.fixture(scope="module")
def booted(tmp_path_factory):
    with Pdp11(tmp_path_factory.mktemp("pdp11"), Path(os.environ["DISK"])) as machine:
        yield machine


@pytest.fixture
def machine(booted):
    booted.reset()
    return booted


def log_in(peer, shell, name=None):
    until(peer, b"line ")  # the simulator's greeting
    peer.within(1)
    peer.send(b"\r")
    until(peer, b"login: ")
    peer.within(1)  # getty drops what is typed while it sets the line up
    keys = name or f"{USERS[shell][0]}\r".encode()
    # Just after the boot the simulator's clock is slow, and getty takes longer.
    eventually(lambda: peer.send(keys[:1]) or peer.within(1))
    type_slowly(peer.send, keys[1:])
    until(peer, PROMPTS[shell])


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("shell", USERS)
def test_this_login_ends_and_the_users_other_one_lives(launch, host, stack, machine, shell, state):
    other = Peer(stack.enter_context(socket.create_connection(("127.0.0.1", machine.port))))
    log_in(other, shell)
    type_slowly(other.send, b"sleep 999 &\r")
    spared = eventually(lambda: len(pids := machine.processes()) == 2 and pids)

    recorder = Recorder(machine.port)
    host.serve(recorder)
    gateway = launch(LINE)
    client = gateway.call()
    name = USERS[shell][0]
    log_in(client, shell, f"x@{name[0]}x#{name[1:]}\r".encode() if state == "prompt" else None)
    for keys in STATES[state]:
        type_slowly(client.send, keys.encode())
        time.sleep(0.6)
    assert machine.processes() > spared
    recorder.mark()
    client.send(DO)

    entry = gateway.logout(patience=40)
    assert (entry["outcome"], entry["user"], machine.processes()) == ("confirmed", name, spared), entry
    files = machine.run(f"rm -f /{name}/ed.hup; ls /{name}; cat /{name}/file")  # ed rescues its buffer there
    assert files.split() == ["file", "precious"]
    if os.environ.get("RECORD"):
        path = ROOT / "tests/logout/transcripts" / f"2.9BSD {shell} {state}.jsonl".replace(" ", "-")
        path.write_text("".join(json.dumps(event) + "\n" for event in recorder.events))
