"""An upgrade under 2,000 streaming sessions. It fails if a byte goes astray, or a caller is turned away."""

import socket

from tests.bench import relays
from tests.support.streams import Streams

SESSIONS = 2000
INTERVAL = 1.0  # between each session's writes, of 1 KiB on average
TARGET = 1.5


def measure(directory, rounds, _seconds):
    pauses, echoes = [], []
    with (
        socket.create_server(("127.0.0.1", 0), backlog=4096) as listener,
        relays.gateway(directory, listener.getsockname()[1]) as relay,
        Streams(listener, relay.port, SESSIONS, INTERVAL) as streams,
    ):
        for _ in range(rounds):
            streams.wait_for_traffic()
            streams.worst_echo = 0
            reply = relay.ask("upgrade")
            assert reply["sessions"] > SESSIONS and not reply["lost"], reply
            streams.wait_for_traffic()
            pauses.append(reply["pause_seconds"])
            echoes.append(streams.worst_echo)
    print(f"\n| an upgrade under {SESSIONS:,} streaming sessions | measured | target |")
    print("|---" * 3 + "|")
    print(f"| the pause, as `upgrade` reports it (s) | {min(pauses):.2f}-{max(pauses):.2f} | < {TARGET} |")
    print(f"| a typist's worst echo (s) | {min(echoes):.2f}-{max(echoes):.2f} | < {TARGET} |")
    print(f"| bytes lost, repeated or reordered, of {streams.checked / 1e6:.0f} MB | 0 | 0 |")
    print(f"| callers turned away, of {streams.callers} | 0 | 0 |")
