"""Many lines before a model console server, which alone judges who got whose shell."""

import json
import random
import shutil
import signal
import time
from contextlib import suppress

import pytest

from gateway.server.admin.client import Request, ask
from tests.support.consoles import ConsoleServer, free_ports
from tests.support.tools import eventually

LINE = 'exclusive = true\nlogout.profile = "quick"\nlogout.timeout = "2s"\nconnect_timeout = "100ms"\n'


def lines(gateway, **arguments):
    return ask(gateway.state, Request("lines", **arguments))["lines"]


def log_in(gateway, port, name):
    """Return the client, or None if it did not get a shell."""
    with suppress(OSError, AssertionError):
        client = gateway.call(port=port)
        client.send(f"I am {name}\r".encode())
        client.until(b"$ ")
        return client


class Fleet:
    """Plays callers, operators and mishaps. It keeps the config: the lines' names, and which are out."""

    def __init__(self, rng, launch, servers):
        self.rng, self.servers = rng, servers
        self.consoles = {port: console for server in servers for port, console in server.consoles.items()}
        self.listen = dict(zip(self.consoles, free_ports(len(self.consoles)), strict=True))
        self.names = {port: f"line-{port}" for port in self.consoles}
        self.left_out, self.clients, self.callers = set(), [], 0
        self.released = set()  # the users whose shell an operator gave away unchecked
        self.gateway = launch(more=self.tables())

    def tables(self):
        return "".join(
            f'[hosts.{name}]\nlisten = "127.0.0.1:{self.listen[port]}"\nconnect = "127.0.0.1:{port}"\n{LINE}'
            for port, name in self.names.items()
            if port not in self.left_out
        )

    def any_port(self):
        return self.rng.choice(list(self.consoles))

    def call(self):
        port = self.any_port()
        self.callers += 1
        if client := log_in(self.gateway, self.listen[port], f"user-{self.callers}"):
            self.clients.append(client)
            self.consoles[port].stuck = self.rng.random() < 0.15

    def leave(self):
        if self.clients:
            self.clients.pop(self.rng.randrange(len(self.clients))).close()

    def outage(self):
        self.rng.choice(self.servers).go_away()

    def repair(self):
        self.rng.choice(self.servers).come_back()

    def edit(self):
        port, other = self.any_port(), self.any_port()
        match self.rng.randrange(3):
            case 0:
                self.names[port] += "x"
            case 1:
                self.names[port], self.names[other] = self.names[other], self.names[port]
            case 2:
                self.left_out = {port, other}
        self.gateway.configure(more=self.tables())

    def reload(self):
        self.edit()
        assert not ask(self.gateway.state, Request("reload"))["faults"]

    def crash(self):
        self.gateway.stop(signal.SIGKILL)
        self.edit()
        self.gateway.start()

    def release(self):
        if quarantined := lines(self.gateway, state="quarantined"):
            line = self.rng.choice(quarantined)
            self.released.add(self.consoles[int(line["connect"].partition(":")[2])].user)
            ask(self.gateway.state, Request("release", names=[line["line"]]))


@pytest.mark.parametrize("seed", range(2))
def test_no_caller_gets_anothers_shell_unless_it_was_released(launch, stack, seed):
    rng = random.Random(seed)
    fleet = Fleet(rng, launch, [stack.enter_context(ConsoleServer(free_ports(8))) for _ in range(3)])
    weights = {"call": 100, "leave": 30, "outage": 3, "repair": 9, "reload": 8, "crash": 2, "release": 4}
    for step in rng.choices(list(weights), list(weights.values()), k=260):
        getattr(fleet, step)()
        time.sleep(0.02)
    inherited = [owner for console in fleet.consoles.values() for _, owner in console.inherited]
    assert set(inherited) <= fleet.released
    refusals = {entry["reason"] for entry in fleet.gateway.audit("refuse")}
    assert {"busy", "quarantined"} <= refusals and len(fleet.gateway.audit("connect")) > 24
    assert any(entry["reason"] == "recovery" for entry in fleet.gateway.audit("logout"))


@pytest.fixture
def rack(launch, stack):
    """Three lines in one range, of which the first two are quarantined."""
    server, listen = stack.enter_context(ConsoleServer(free_ports(3))), free_ports(3)
    first, second, last = server.ports
    gateway = launch(
        more=f'[hosts.cs]\nlisten = "127.0.0.1:{listen[0]}-{listen[2]}"\n'
        f'connect = "127.0.0.1:{first}-{last}"\n'
        f'description = "Rack 4"\n{LINE}[hosts.cs.ports.{second}]\nname = "db"\n'
    )
    for port, console in zip(listen[:2], server.consoles.values(), strict=False):
        client = log_in(gateway, port, "alice")
        console.stuck = True
        client.close()
    eventually(lambda: len(lines(gateway, state="quarantined")) == 2)
    return gateway, server, listen


def test_lines_logout_and_release_as_an_operator_types_them(rack):
    gateway, server, listen = rack
    first, second, last = server.ports
    log_in(gateway, listen[2], "bob")
    stuck, db, busy = json.loads(gateway.admin("lines", "--json").stdout)
    expected = {"line": "db", "host": "cs", "connect": f"127.0.0.1:{second}", "description": "Rack 4"}
    assert (
        db.items() >= (expected | {"state": "quarantined", "session": None}).items()
        and "script" in db["detail"]
    )
    assert (stuck["line"], busy["line"], busy["state"]) == (f"cs-{first}", f"cs-{last}", "busy")
    assert [
        each["id"] for each in json.loads(gateway.admin("sessions", "--host", busy["line"], "--json").stdout)
    ] == [busy["session"]]
    header, row = gateway.admin("lines", "--host", "db").stdout.splitlines()
    assert header.index("STATE") == row.index("quarantined")
    assert gateway.metric("line_quarantined", host="cs", line="db") == 1

    server.consoles[second].stuck = False
    result = gateway.admin("logout", "--host", "cs", "--reason", "ticket 7", "--json")
    outcomes = {each["line"]: each["outcome"] for each in json.loads(result.stdout)}
    assert outcomes == {busy["line"]: "confirmed", "db": "confirmed", stuck["line"]: "failed"}
    assert result.returncode == 1 and set(server.logged_in()) == {first}
    (entry,) = gateway.audit("admin")
    assert entry["note"] == "ticket 7" and entry["operator"] == gateway.audit("logout")[-1]["operator"]

    assert gateway.admin("release", "cs", "--to", "192.0.2.1").returncode == 1
    assert gateway.admin("release", "db", "--to", "192.0.2.300").returncode == 2
    assert "an account" in gateway.admin("release", "db", "--to", "no-such-account").stderr
    result = gateway.admin("release", "--all", "--json")
    assert json.loads(result.stdout) == {"released": True, "lines": [stuck["line"]]}
    assert "nothing was checked" in result.stderr and len(lines(gateway, state="free")) == 3


def test_a_state_dir_that_is_removed_is_made_again_with_its_socket_journal_and_log(rack):
    gateway, _, _ = rack
    shutil.rmtree(gateway.state)
    eventually(lambda: gateway.metric("journal_errors_total") and gateway.metric("admin_socket_errors_total"))
    assert len(lines(gateway, state="quarantined")) == 2
    ask(gateway.state, Request("release", names=["db"]))
    eventually(lambda: gateway.audit("admin"))
    gateway.stop(signal.SIGKILL)
    assert "was removed" in gateway.log
    gateway.start()
    eventually(lambda: "these lines are quarantined: cs-" in gateway.log)
    assert gateway.metric("line_quarantined") == 1


def test_recovery_goes_to_the_old_address_and_a_line_left_out_is_logged_out_first(launch, stack):
    server, listen = stack.enter_context(ConsoleServer(free_ports(3))), free_ports(2)
    old, new, absent = server.ports

    def table(name, here, there):
        return f'[hosts.{name}]\nlisten = "127.0.0.1:{here}"\nconnect = "127.0.0.1:{there}"\n{LINE}'

    gateway = launch(more=table("a", listen[0], old) + table("b", listen[1], absent))
    assert log_in(gateway, listen[0], "alice") and log_in(gateway, listen[1], "bob")
    gateway.stop(signal.SIGKILL)
    gateway.configure(more=table("a", listen[0], new))
    gateway.start().logout(2)
    assert server.logged_in() == {absent: "bob"} and not server.consoles[new].keys
    assert gateway.metric("logouts_total", host="b", outcome="failed") == 1

    gateway.stop(signal.SIGKILL)
    gateway.configure(more=table("c", listen[1], absent))
    gateway.start()
    eventually(lambda: log_in(gateway, listen[1], "carol"))
    assert not server.consoles[absent].inherited
