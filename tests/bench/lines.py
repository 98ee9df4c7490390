"""Many lines in ranges: how their costs grow, and how they heal after an outage."""

import socket
import time
from contextlib import ExitStack
from statistics import median

from tests.bench import relays
from tests.bench.scale import print_growth, timed
from tests.support.consoles import ConsoleServer
from tests.support.tools import eventually

FIRST_PORT = 3001
OUTAGE = 120
PROFILE = '[profiles.console]\ninterrupt = ["<ctrl-c>"]\nsend = "exit<enter>"\n'


def rack(name, number, ports, profile="console"):
    """A range of exclusive lines. Callers dial 127.2.0.N, and the console server is at 127.3.0.N."""
    span = f"{FIRST_PORT}-{FIRST_PORT + ports - 1}"
    return (
        f'[hosts.{name}]\nlisten = "127.2.0.{number}:{span}"\nconnect = "127.3.0.{number}:{span}"\n'
        f'exclusive = true\nlogout.profile = "{profile}"\n'
    )


def console_server(ports):
    return ConsoleServer(range(FIRST_PORT, FIRST_PORT + ports), ip="127.3.0.1")


def log_in_everywhere(stack, server):
    for port in server.ports:
        stack.enter_context(socket.create_connection(("127.2.0.1", port))).sendall(b"I am someone\r")
    eventually(lambda: len(server.logged_in()) == len(server.ports), 60)


def _costs(directory, lines):
    more = "".join(rack(f"cs{number}", number, 50) for number in range(1, lines // 50 + 1)) + PROFILE
    began = time.monotonic()
    with relays.gateway(directory, 9, more=more) as relay:
        return {
            "the start (s)": time.monotonic() - began,
            "a reload (s)": timed(lambda: relay.ask("reload")),
            "`lines` (s)": timed(lambda: relay.ask("lines")),
            "a scrape (s)": timed(relay.scrape),
            "memory (MiB)": relay.memory_kib() / 1024,
        }


def measure(directory, rounds, _seconds):
    runs = {1000: [], 10_000: []}
    for _ in range(rounds):
        for lines, results in runs.items():
            results.append(_costs(directory, lines))
    print_growth(
        "lines, in ranges of 50",
        {
            lines: {title: median(run[title] for run in results) for title in results[0]}
            for lines, results in runs.items()
        },
    )


def measure_outage(directory, _rounds, _seconds, lines=500):
    with ExitStack() as stack:
        server = stack.enter_context(console_server(lines))
        relay = stack.enter_context(relays.gateway(directory, 9, more=rack("cs", 1, lines) + PROFILE))

        def count(state):
            time.sleep(0.5)
            return len(relay.ask("lines", state=state)["lines"])

        log_in_everywhere(stack, server)
        server.go_away()
        time.sleep(OUTAGE)
        quarantined = count("quarantined")
        server.come_back()
        healing = timed(lambda: eventually(lambda: count("free") == lines, 600))
        print("\n| lines | away (s) | then quarantined | all free after (s) | target | still logged in |")
        print("|---" * 6 + "|")
        print(f"| {lines} | {OUTAGE} | {quarantined} | {healing:.0f} | <= 90 | {len(server.logged_in())} |")
