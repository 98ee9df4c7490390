"""Real conserver before the gateway, and real ser2net behind it, with the configs of the guide."""

import os
import re
import time

from tests.interop.test_clients import terminal
from tests.support.hosts import PROMPT, SerialLine
from tests.support.tools import ROOT, eventually, free_port, is_listening, need, running

KEPT = 'exclusive = true\nidentify = true\nidle.timeout = "4s"\nidle.message = ""\nlogout.profile = "unix"\n'
KEPT += "logout.keep_connection = true\n"


def config_from_the_guide(directory, port):
    (config,) = re.findall(
        r"```text\n(# conserver.cf\n.*?)```", (ROOT / "docs/console-server.md").read_text(), re.S
    )
    path = directory / "conserver.cf"
    path.write_text(config.replace("/var/log/conserver", str(directory)).replace("7005", str(port)))
    return path


def test_each_idle_user_is_logged_out_and_conserver_misses_nothing(launch, stack, tmp_path):
    line, port = stack.enter_context(SerialLine(tmp_path / "host")), free_port()
    gateway = launch(KEPT, before=line)
    config = config_from_the_guide(tmp_path, gateway.port)
    stack.enter_context(running(need("conserver"), "-E", "-C", config, "-M", "127.0.0.1", "-p", port))
    eventually(lambda: is_listening(port) and gateway.audit("connect"))

    for number, user in enumerate(["alice", "bob"], 1):
        with terminal(
            need("console"), "-n", "-E", "-M", "127.0.0.1", "-p", port, "-l", user, "db1"
        ) as screen:
            screen.shows(b"for help]")
            screen.type(b"\r")
            screen.shows(b"login: ")
            screen.type(f"{user}\r".encode())
            screen.shows(PROMPT)
            time.sleep(0.5)
            screen.type(b"sleep 999\r")
            eventually(lambda: "sleep" in line.jobs().values())
            if user == "alice":
                time.sleep(3)
                print_numbered_lines(tmp_path / "host/far")
            logout = gateway.logout(number)
        assert (logout["reason"], logout["outcome"], logout["user"]) == ("idle", "confirmed", user)
        assert not line.jobs()
        time.sleep(0.5)
    numbers = re.findall(r"kernel: line (\d+) ", (tmp_path / "db1.log").read_text(errors="replace"))
    assert numbers == [str(number) for number in range(200)]
    assert (
        len(gateway.audit("connect")) == 1 and not gateway.audit("close") and line.names() == ["alice", "bob"]
    )


def print_numbered_lines(console):
    """As a kernel does, from before the idle limit until into the logout."""
    for number in range(200):
        with open(os.open(console, os.O_WRONLY | os.O_NOCTTY), "wb") as file:
            file.write(f"[ {number}.000000] kernel: line {number} \r\n".encode())
        time.sleep(0.015)
