"""One seeded run. The seed fixes the steps, and not their timing. The model consoles are the judge."""

import random
import signal
import socket
import sqlite3
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from itertools import pairwise
from json import loads
from math import inf
from types import SimpleNamespace

from gateway.errors import Failure
from gateway.server.admin.client import Request, ask
from tests.chaos.faults import prefix_for
from tests.chaos.people import WATCHER, NamingConsole, People
from tests.support.consoles import ConsoleServer, free_ports
from tests.support.damage import DAMAGE
from tests.support.gateways import GatewayProcess
from tests.support.peers import DO
from tests.support.tools import eventually, need, privileged, run

SERVERS, PORTS = 4, 50  # for callers without a name
SIZES = [PORTS] * SERVERS + [5, 5]  # the last two servers are for people, who meet on their few lines
LINE = 'exclusive = true\nlogout.profile = "chaos"\nlogout.timeout = "3s"\nconnect_timeout = "1s"\n'
PROFILE = '[profiles.chaos]\nextends = "quick"\nredraw = "<ctrl-l><ctrl-u>"\n'
# What each server's lines have besides.
KEYS = ["", "", 'logout.grace = "3s"\n', 'logout.keep_connection = true\nidle.timeout = "3s"\n']
KEYS += [People.KEYS, People.KEYS + 'logout.grace = "3s"\n']
# Each run has all of these, in the order of its seed, and USER_STEPS before each.
EVENTS = {
    "reload": 12,
    "heal": 4,
    "crash": 3,
    "outage": 3,
    "upgrade": 2,
    "stop": 1,
    "lock_journal": 1,
    "fill_disk": 1,
    "damage_journal": 1,
    "damage_wal": 1,
}
USER_STEPS, USER_WEIGHTS = 40, {"call": 7, "leave": 3, "come_back": 1, "work": 1, "visit": 4}
STEP_TIME = 0.015
JOURNAL_LAG = 1.0  # a crash may forget a command that began so shortly before it
_TOLD = ("event", "line", "client", "person", "reason", "outcome", "detail")


class Run(ExitStack):
    """Plays users, operators and mishaps. A user who is no person has an IP address for a name."""

    def __init__(self, directory, seed, fault=None):
        super().__init__()
        self._directory, self._rng, self._fault = directory, random.Random(seed), fault
        self._steps = Counter()
        self._clients, self._departed = [], []  # of sockets and their calls; of calls
        self._repairs, self._story = [], []
        self._forced = []  # each logout that was asked for: its ports, and the times of its start and its end
        self._crashes = []  # their times
        self._blind_spells = []  # from a journal's failure to a crash: what happened in them may go unaudited

    def __enter__(self):
        state = self._directory / "state"
        state.mkdir()
        privileged("mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", state)
        self.callback(run, need("umount"), "--lazy", state)
        self._servers = [
            self.enter_context(ConsoleServer(free_ports(size), is_shared=n % 2 == 0))
            for n, size in enumerate(SIZES)
        ]
        for server in self._servers[SERVERS:]:
            server.consoles = {port: NamingConsole() for port in server.ports}
        self._people = People(self._directory, self._rng)
        self._listen = [free_ports(size) for size in SIZES]
        self._names, self._spellings = [f"cs{n}" for n in range(len(SIZES))], ["127.0.0.1"] * len(SIZES)
        self._consoles = {port: console for each in self._servers for port, console in each.consoles.items()}
        prefix = prefix_for(self._fault) if self._fault else ()
        self._gateway = GatewayProcess(self._directory, SimpleNamespace(address="127.0.0.1:9"), prefix=prefix)
        self._write_config()
        self.enter_context(self._gateway)
        self.callback(self._close_clients)
        return self

    def _write_config(self):
        tables = (
            f'[hosts.{name}]\nlisten = "127.0.0.1:{listen[0]}-{listen[-1]}"\n'
            f'connect = "{spelling}:{server.ports[0]}-{server.ports[-1]}"\n{LINE}{keys}'
            for name, listen, spelling, server, keys in zip(
                self._names, self._listen, self._spellings, self._servers, KEYS, strict=True
            )
        )
        self._gateway.configure(
            gateway='audit = "audit.jsonl"\nsocket = "socket"', more="".join(tables) + PROFILE
        )

    def play(self):
        events = list(Counter(EVENTS).elements())
        self._rng.shuffle(events)
        for event in events:
            self._let_users_act()
            self._take(event)
        for timer in self._repairs:
            timer.join()
        self._people.wait()
        self.stop()
        for server in range(SERVERS):  # whatever is left logged in meets a stranger
            for index in range(PORTS):
                self._dial("127.2.0.1", server, index)
        for line in self._lines_of_people():
            self._people.send_stranger(*line)
        time.sleep(2)
        self._people.wait()
        assert self._gateway.stop() == 0

    def _take(self, step):
        self._steps[step] += 1
        if step in EVENTS:
            self._story.append((time.time(), step))
        getattr(self, step)()

    # Users

    def _let_users_act(self):
        for step in self._rng.choices(list(USER_WEIGHTS), list(USER_WEIGHTS.values()), k=USER_STEPS):
            self._take(step)
            time.sleep(STEP_TIME)

    def call(self):
        number, server, index = self._steps["call"], self._rng.randrange(SERVERS), self._rng.randrange(PORTS)
        self._dial(f"127.1.{number // 250}.{number % 250 + 1}", server, index)

    def _dial(self, user, server, index):
        with suppress(OSError):
            sock = socket.create_connection(("127.0.0.1", self._listen[server][index]), 5, (user, 0))
            self._clients.append((sock, (user, server, index)))
            sock.sendall(f"I am {user}\r".encode())

    def leave(self):
        which, jams, asks = self._rng.random(), self._rng.random() < 0.08, self._rng.random() < 0.2
        if self._clients:
            sock, call = self._clients.pop(int(which * len(self._clients)))
            user, server, index = call
            console = self._consoles[self._servers[server].ports[index]]
            console.stuck |= jams and console.user == user
            if asks:
                self._forced.append([[self._servers[server].ports[index]], time.time(), time.time() + 3])
            with sock, suppress(OSError):
                sock.sendall(DO if asks else b"")
            self._departed.append(call)

    def work(self):
        """A user at a prompt starts a command, and leaves."""
        which, seconds = self._rng.random(), self._rng.uniform(2, 10)
        ready = [
            (sock, (user, server, index))
            for sock, (user, server, index) in self._clients
            if (console := self._consoles[self._servers[server].ports[index]]).user == user
            and console.logins[-1][1] < time.time() - 0.5
        ]
        if ready:
            sock, call = ready[int(which * len(ready))]
            self._clients.remove((sock, call))
            with sock, suppress(OSError):
                sock.recv(65536, socket.MSG_DONTWAIT)  # unread output would turn the close into a reset
                sock.sendall(f"make {seconds:.1f}\r".encode())
                sock.recv(65536)
            self._departed.append(call)

    def come_back(self):
        if self._departed:
            self._dial(*self._departed.pop())

    def visit(self):
        self._people.send_someone(self._lines_of_people())

    def _lines_of_people(self):
        """Each one's name, listening port and console."""
        return [
            (f"{self._names[server]}-{port}", listen, self._consoles[port])
            for server in range(SERVERS, len(SIZES))
            for listen, port in zip(self._listen[server], self._servers[server].ports, strict=True)
        ]

    def _close_clients(self):
        while self._clients:
            self._clients.pop()[0].close()

    # Operators

    def _edit(self):
        server, change = (
            self._rng.randrange(len(SIZES)),
            self._rng.choice(["name", "address", "name and address"]),
        )
        if "name" in change:
            self._names[server] += "x"
        if "address" in change:
            self._spellings[server] = "localhost" if self._spellings[server] == "127.0.0.1" else "127.0.0.1"
        self._story.append((time.time(), f"{self._names[server]} is at {self._spellings[server]}"))
        self._write_config()

    def reload(self):
        self._edit()
        assert not ask(self._gateway.state, Request("reload"))["faults"]

    def heal(self):
        """Repair the devices, and log out the quarantined lines. Users go on meanwhile."""

        def log_out(ports_by_name):
            with suppress(Failure, OSError):  # the gateway may be killed meanwhile
                for name, ports in ports_by_name.items():
                    self._forced.append(forced := [ports, time.time(), inf])
                    try:
                        ask(self._gateway.state, Request("logout", host=name))
                    finally:
                        forced[2] = time.time()

        for console in self._consoles.values():
            console.stuck = False
        for name, server in zip(self._names, self._servers, strict=True):
            rows = ask(self._gateway.state, Request("lines", host=name, state="quarantined"))["lines"]
            lines = {row["line"]: [int(row["line"].rpartition("-")[2])] for row in rows}
            names = {name: server.ports} if len(rows) > 8 else lines
            threading.Thread(target=log_out, args=[names], daemon=True).start()

    def upgrade(self):
        if self._fault:
            return  # the new program would not have it
        with ThreadPoolExecutor() as pool:
            eventually((self._gateway.state / "journal.db-complete").exists)
            upgrading = pool.submit(self._gateway.admin, "upgrade", "--force")  # people use TLS
            self._let_users_act()
        assert upgrading.result().returncode == 0, upgrading.result().stderr

    def stop(self):
        assert self._restart(signal.SIGINT) == 0

    # Mishaps

    def crash(self):
        """Many logouts are about to end."""
        for _ in range(20):
            self.leave()
        time.sleep(self._rng.uniform(0.6, 1.6))
        self._restart(signal.SIGKILL)

    def _restart(self, number, meanwhile=lambda: None):
        if number == signal.SIGKILL:
            self._crashes.append(time.time())
        status = self._gateway.stop(number)
        assert "Traceback" not in self._gateway.log, self._gateway.log
        self._close_clients()
        meanwhile()
        self._edit()
        self._gateway.start()
        return status

    def damage_journal(self):
        self._crash_and_damage("journal.db")

    def damage_wal(self):
        self._crash_and_damage("journal.db-wal")

    def _crash_and_damage(self, name):
        """The latest writes are of users who have just logged in."""
        how, where = self._rng.choice(list(DAMAGE)), self._rng.random()
        path = self._gateway.state / name
        self.heal()
        for _ in range(3):
            self._let_users_act()
        self._story.append((time.time(), f"{name} is {how}"))
        began = time.time()
        self._restart(signal.SIGKILL, lambda: DAMAGE[how](path, int(where * path.stat().st_size)))
        self._blind_spells.append((began, time.time()))
        self.heal()

    def outage(self):
        server = self._rng.choice(self._servers)
        server.go_away()
        self._repairs.append(threading.Timer(self._rng.uniform(0.5, 6), server.come_back))
        self._repairs[-1].start()

    def lock_journal(self):
        with closing(sqlite3.connect(self._gateway.state / "journal.db")) as database:
            database.execute("BEGIN IMMEDIATE")
            self._go_on_without_journal()
        self.heal()

    def fill_disk(self):
        filler = self._gateway.state / "filler"
        with closing(sqlite3.connect(self._gateway.state / "journal.db")) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # or it has room left inside its own file
            run("dd", "if=/dev/zero", f"of={filler}", "bs=64k")
        self._go_on_without_journal()
        filler.unlink()
        self.heal()

    def _go_on_without_journal(self):
        began = time.time()
        for _ in range(3):
            self._let_users_act()
        self._restart(self._rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGINT]))
        self._blind_spells.append((began, time.time()))

    # The verdict

    def _audit(self, event):
        entries = []
        for text in (self._directory / "audit.jsonl").read_text().splitlines():
            with suppress(ValueError):  # a crash may tear a line
                entries.append(loads(text))
        return [
            entry | {"at": datetime.fromisoformat(entry["time"]).timestamp()}
            for entry in entries
            if entry["event"] == event
        ]

    def judge(self):
        """Each kind of finding, with its cases."""
        findings = {"inherited shells": [], "false confirmeds": [], "logouts with no audit entry": []}
        findings["outputs shown to another person"] = self._people.leaks
        findings["watchers whose keys reached the device"] = [
            port for port, console in self._consoles.items() for user, *_ in console.logins if user == WATCHER
        ]
        findings["interrupted commands"] = [
            self._story_around(port, f"make on {port}, stopped at {stopped - began:.2f}:", began, stopped)
            for port, console in self._consoles.items()
            for began, stopped in console.interrupted
            if not self._may_interrupt(port, began, stopped)
        ]
        logouts = {port: [] for port in self._consoles}
        for entry in self._audit("logout"):
            logouts[int(entry["line"].rpartition("-")[2])].append(entry)
        for port, console in self._consoles.items():
            findings["inherited shells"] += [self._story_of(port, *users) for users in console.inherited]
            for user, began, ended in console.logins:
                findings["false confirmeds"] += [
                    self._story_around(
                        port, f"{user}'s, {entry['at'] - began:.2f} s old:", began, entry["at"]
                    )
                    for entry in logouts[port]
                    if entry["outcome"] == "confirmed" and began < entry["at"] < ended
                ]
                next_login = min((start for _, start, _ in console.logins if start >= ended), default=inf)
                is_audited = any(ended - 0.001 <= entry["at"] <= next_login for entry in logouts[port])
                is_excused = any(start < ended + 3 and began < end for start, end in self._blind_spells)
                if ended < inf and not (is_audited or is_excused or console.inherited):
                    findings["logouts with no audit entry"].append(f"{user}'s on {port}")
        return {kind: cases for kind, cases in findings.items() if cases}

    def _may_interrupt(self, port, began, stopped):
        """A logout that was asked for does not wait, and a start cannot wait for what the journal lacks."""
        return (
            any(port in ports and start <= stopped <= end for ports, start, end in self._forced)
            or any(began < crash < min(stopped, began + JOURNAL_LAG) for crash in self._crashes)
            or any(start < stopped and began < end for start, end in self._blind_spells)
        )

    def _story_of(self, port, heir, user):
        """People log in many times, but only an heir's login begins as the last one ends."""
        pairs = [
            each for each in pairwise(self._consoles[port].logins) if (each[0][0], each[1][0]) == (user, heir)
        ]
        (_, began, ended), _ = min(pairs, key=lambda pair: pair[1][1] - pair[0][2])
        return self._story_around(port, f"{heir} got {user}'s, {ended - began:.2f} s old:", began, ended)

    def _story_around(self, port, title, began, ended):
        """The events, and the line's audit entries."""
        story = list(self._story)
        for event in ("connect", "refuse", "held", "take", "working", "logout", "close", "start"):
            story += [
                (entry["at"], " ".join(str(entry.get(key, "")) for key in _TOLD))
                for entry in self._audit(event)
                if entry.get("line", str(port)).endswith(str(port))
            ]
        told = [(at - began, what) for at, what in story if began - 3 < at < ended + 5]
        return title + "".join(f"\n    {at:6.2f} {what}" for at, what in sorted(told))

    def summary(self):
        counts = {
            "logins": sum(len(console.logins) for console in self._consoles.values()),
            "confirmed": sum(entry["outcome"] == "confirmed" for entry in self._audit("logout")),
            "refused": sum(entry.get("count", 1) for entry in self._audit("refuse")),
            "waits": len(self._audit("working")),
            "commands finished": sum(console.finished for console in self._consoles.values()),
            "interrupted": sum(len(console.interrupted) for console in self._consoles.values()),
            "held": len(self._audit("held")),
            "resumed": sum("resumes" in entry for entry in self._audit("connect")),
            "logins of people": sum(len(console.logins) for *_, console in self._lines_of_people()),
            "returns to a login": self._people.returns["any"],
            "of them working": self._people.returns["working"],
            "stuck": self._people.returns["stuck"],
            "takes": len(self._audit("take")),
            "watches": len(self._audit("watch")),
        }
        return ", ".join(f"{count} {what}" for what, count in counts.items())
