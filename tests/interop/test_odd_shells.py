"""The `unix` profile on real shells in harder settings, judged by the process table.

`make test` runs the share in QUICK, and `make test-shells` the rest.
"""

import time

import pytest

from tests.support.hosts import PROMPT, SHELLS, SerialLine, log_in
from tests.support.peers import DO
from tests.support.relays import Parity, Relay, SmallBuffer
from tests.support.tools import eventually, script, wide

LINE = 'exclusive = true\nlogout.profile = "unix"\n'
OLD_KEYS = {"stty": "intr '^?' kill @ erase '#'"}
# Each has the host's options, the relay before it, and what the user types after starting a job.
SETTINGS = {
    "an old terminal's keys": (OLD_KEYS, Relay, ["rm file "]),
    "old keys and a running job": (OLD_KEYS, Relay, ["cat >>file\r", "half a line"]),
    "parity": ({}, Parity, []),
    "64 bytes of a burst": ({}, SmallBuffer, []),
    "16 bytes of a burst": ({}, lambda port: SmallBuffer(port, 16), []),
    "no ps": ({"has_ps": False}, Relay, ["sleep 999\r", "\x1a"]),
    "a prompt with a colon": ({"prompt": b"box: "}, Relay, ["rm file "]),
    "a prompt that is a word": ({"prompt": b"ready"}, Relay, []),
    "a prompt that asks": ({"prompt": b"yes, master? "}, Relay, []),
    "a narrow terminal": ({"stty": "cols 40 rows 24"}, Relay, []),
    "a script with a worker": ({}, Relay, ["sh -c 'sleep 999 & wait'\r"]),
    "a nested csh": ({}, Relay, ["tcsh -f\r", "job &\r"]),
}
BOURNE_SETTINGS = {
    "a new prompt": ({}, Relay, ["PS1='box: '\r"]),
    "an odd prompt in a nested shell": ({}, Relay, ["env PS1='box: ' dash\r", "job &\r"]),
    "the interrupt is ignored": ({}, Relay, ["trap '' INT\r", "rm file "]),
    "no job control": ({}, Relay, ["set +m\r", "job &\r", "sleep 999\r"]),
    "no echo": ({}, Relay, ["stty -echo\r"]),
    "output to a file": ({}, Relay, ["exec >/dev/null\r"]),
    "a job that prints often": ({}, Relay, ["while sleep 0.05; do echo tick; done &\r"]),
    "a program that only ^D ends": ({}, Relay, ["sh -c \"trap '' INT QUIT TSTP; cat >>file\"\r", "half"]),
}
UNSERVED = {("fish", "no ps"), ("ash", "output to a file")}
QUICK = {
    ("bash", "an old terminal's keys"),
    ("bash", "a new prompt"),
    ("bash", "the interrupt is ignored"),
    ("bash", "a script with a worker"),
    ("bash", "a job that prints often"),
    ("dash", "old keys and a running job"),
    ("dash", "no job control"),
    ("ash", "no ps"),
    ("ksh", "64 bytes of a burst"),
    ("zsh", "parity"),
    ("csh", "no ps"),
    ("tcsh", "a prompt with a colon"),
}
CASES = [(shell, name) for shell in SHELLS for name in SETTINGS] + [
    (shell, name) for shell in ("bash", "dash", "ash", "ksh", "zsh") for name in BOURNE_SETTINGS
]


def start(launch, host, stack, directory, shell, options, relay):
    """Log in, and start a job whose child ignores SIGHUP."""
    line = stack.enter_context(SerialLine(directory / "host", shell, **options))
    script(line.directory / "job", "(trap '' HUP; exec tail -f /dev/null); :")
    host.serve(relay(line.port))
    gateway = launch(LINE)
    client = gateway.call()
    if relay is Parity:
        for keys in (b"\r", b"alice\r"):
            client.send(keys)
            client.within(0.5)
    else:
        log_in(client, options.get("prompt", PROMPT))
    time.sleep(0.2)
    client.send(b"job &\r")
    eventually(lambda: "tail" in line.jobs().values())
    return line, gateway, client


@pytest.mark.parametrize(
    ("shell", "setting"),
    [case if case in QUICK else wide(*case) for case in CASES],
)
def test_the_job_is_gone_and_no_harm_done(launch, host, stack, tmp_path, shell, setting):
    options, relay, steps = (SETTINGS | BOURNE_SETTINGS)[setting]
    line, gateway, client = start(launch, host, stack, tmp_path, shell, options, relay)
    for keys in steps:
        client.send(keys.encode())
        time.sleep(0.4)
    client.send(DO)
    entry = gateway.logout(patience=40)
    if (shell, setting) in UNSERVED:
        assert entry["outcome"] != "confirmed"
    else:
        assert (entry["outcome"], line.jobs()) == ("confirmed", {}), entry
    assert {path.name: path.read_text() for path in line.home.iterdir()} == {"file": "precious\n"}
    assert line.names() == ["alice"]


def test_a_console_server_that_goes_away_midway_proves_nothing(launch, host, stack, tmp_path):
    class Dropping(Relay):
        dropped = False

        def to_host(self, data):
            if b"exit" in data and not self.dropped:
                self.dropped = True
                raise ConnectionAbortedError
            return data

    line, gateway, client = start(launch, host, stack, tmp_path, "bash", {}, Dropping)
    client.send(DO)
    entry = gateway.logout(patience=40)
    assert (entry["outcome"], line.jobs()) == ("confirmed", {}), entry


def test_a_raw_port_gets_no_telnet(launch, stack, tmp_path):
    line = stack.enter_context(SerialLine(tmp_path / "host", raw=True))
    gateway = launch(LINE + 'protocol = "raw"', before=line)
    client = gateway.call()
    log_in(client)
    client.send(b"printf 'noise \\377\\372 \\377\\375\\022\\n'; sleep 999\r")
    client.until(b"\xff\xfd\x12")
    client.close()
    assert (gateway.logout()["outcome"], line.jobs()) == ("confirmed", {})
