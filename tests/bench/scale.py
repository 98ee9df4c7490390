"""Many sessions and many hosts: memory, idle CPU, and how the costs grow."""

import socket
import time
from contextlib import ExitStack
from functools import partial
from statistics import median

from tests.bench import relays
from tests.support.gateways import http_get

SESSIONS = 5000


def timed(action):
    began = time.monotonic()
    action()
    return time.monotonic() - began


def _open(stack, relay, listener, count):
    """Each session has shown a screen of text, and has had a key typed."""
    pairs = []
    for _ in range(count):
        client = stack.enter_context(socket.create_connection(("127.0.0.1", relay.port)))
        server = stack.enter_context(listener.accept()[0])
        server.sendall(b"text " * 4000)
        client.recv(20000, socket.MSG_WAITALL)
        client.send(b"x")
        server.recv(1)
        pairs.append((client, server))
    return pairs


def _sessions(directory, count, rounds):
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        relay = stack.enter_context(relays.gateway(directory, listener.getsockname()[1]))
        _open(stack, relay, listener, 1)[0][1].close()
        empty, pairs = relay.memory_kib(), []
        figures = {"opening them (s)": timed(lambda: pairs.extend(_open(stack, relay, listener, count)))}
        figures["memory for each (KiB)"] = (relay.memory_kib() - empty) / count
        figures["a scrape (s)"] = median(timed(relay.scrape) for _ in range(rounds))
        figures["a reload (s)"] = median(timed(lambda: relay.ask("reload")) for _ in range(rounds))
        return figures


def _idle_cpu(directory, count):
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        relay = stack.enter_context(relays.gateway(directory, listener.getsockname()[1]))
        _open(stack, relay, listener, count)
        time.sleep(1)
        before = relay.cpu_seconds()
        time.sleep(10)
        return {"CPU while idle (% of a core)": (relay.cpu_seconds() - before) * 10}


def _hosts(directory, counts, rounds):
    runs = {count: [] for count in counts}
    for _ in range(rounds):
        for count in counts:
            began = time.monotonic()
            with relays.gateway(directory, 9, more_hosts=count - 2) as relay:
                http_get(f"http://127.0.0.1:{relay.metrics_port}/readyz")
                start = time.monotonic() - began
                runs[count].append(
                    (start, timed(relay.scrape), timed(relay.scrape), timed(partial(relay.ask, "reload")))
                )
    titles = ("the start (s)", "the first scrape (s)", "a later scrape (s)", "a reload (s)")
    return {
        count: dict(zip(titles, map(median, zip(*runs[count], strict=True)), strict=True)) for count in counts
    }


def print_growth(noun, by_count):
    (few, small), (many, large) = by_count.items()
    print(f"\n| {noun} | {few:,} | {many:,} | growth, for {many // few} x |\n|---|---|---|---|")
    for title in small:
        print(f"| {title} | {small[title]:.3g} | {large[title]:.3g} | {large[title] / small[title]:.1f} x |")


def measure(directory, rounds, _seconds):
    counts = (SESSIONS // 10, SESSIONS)
    print_growth(
        "sessions",
        {count: _sessions(directory, count, rounds) | _idle_cpu(directory, count) for count in counts},
    )
    print_growth("hosts", _hosts(directory, (200, 2000), rounds))
