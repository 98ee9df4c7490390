"""Latency and throughput, for each relay in turn, round after round."""

import os
import time
from collections import defaultdict
from contextlib import ExitStack
from statistics import median

from tests.bench import relays
from tests.support.tools import free_port

RUNS = 3
# Each load: its mode and connections, and for each figure its place in the output, its scale and its target.
LOADS = {
    ("keys", 1): [("round trip, median (us)", 1, 1, "<= 1.25"), ("round trip, p99 (us)", 2, 1, "")],
    ("paced", 1): [("round trip after a 5 ms pause, median (us)", 1, 1, "<= 1.25")],
    ("keys", 200): [("keystrokes/s, 200 sessions", 0, 1, ">= 0.8"), ("round trip there, p99 (us)", 2, 1, "")],
    ("text", 1): [("bulk text (MB/s)", 0, 1e6, ">= 0.6")],
    ("binary", 1): [("bulk binary (MB/s)", 0, 1e6, ">= 0.25")],
    ("sessions", 32): [("new sessions/s", 0, 1, ">= 0.3")],
}


def _whole_run(directory, rounds, seconds, tls):
    """Start every relay afresh. Return each load's figures for each relay, as the median of the rounds."""
    host_port, results = free_port(), defaultdict(list)
    older = [relays.older] if os.environ.get("OLDER") else []
    with ExitStack() as stack:
        started = {"direct": relays.Relay(None, host_port)} | {
            start.__name__: stack.enter_context(start(directory, host_port))
            for start in (relays.haproxy, relays.nginx, relays.python, *older, relays.gateway)
        }
        names = [name for name, relay in started.items() if relay.tls_port or not tls]
        for _ in range(rounds):
            for mode, connections in LOADS:
                for name in names:
                    relay = started[name]
                    cpu, began = relay.cpu_seconds(), time.monotonic()
                    front = (
                        (relay.tls_port, connections, seconds, "tls")
                        if tls
                        else (relay.port, connections, seconds)
                    )
                    figures = relays.load(directory, mode, host_port, *front)
                    busy = (relay.cpu_seconds() - cpu) / (time.monotonic() - began)
                    results[mode, connections, name].append([*figures, busy])
    return names, {
        key: [median(column) for column in zip(*rows, strict=True)] for key, rows in results.items()
    }


def measure(directory, rounds, seconds, tls=False):
    runs = []
    for _ in range(RUNS):
        names, run = _whole_run(directory, rounds, seconds, tls)
        runs.append(run)
    header = [
        "over TLS" if tls else "figure",
        *names,
        "ratio",
        *["older's"] * ("older" in names),
        *([] if tls else ["target"]),
        "busy",
    ]
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for load, figures in LOADS.items():
        busy = ", ".join(
            f"{median(run[*load, name][-1] for run in runs):.0%}" for name in ("haproxy", "gateway")
        )
        for title, place, scale, target in figures:
            cells = [f"{median(run[*load, name][place] for run in runs) / scale:,.0f}" for name in names]
            for name in (name for name in ("gateway", "older") if name in names):
                ratios = [run[*load, name][place] / run[*load, "haproxy"][place] for run in runs]
                cells.append(f"{min(ratios):.2f}-{max(ratios):.2f}")
            cells += [*([] if tls else [target]), busy]
            print(f"| {title} | {' | '.join(cells)} |")


def measure_tls(directory, rounds, seconds):
    measure(directory, rounds, seconds, tls=True)
