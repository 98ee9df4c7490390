"""One session misbehaves. What happens to another's keystrokes, and to the gateway's memory?"""

import socket
import threading
import time
from contextlib import suppress

from tests.bench import relays
from tests.support.peers import FakeHost
from tests.support.tools import free_port

# Each flood: who sends it, how it starts, what it repeats, and whether the other side reads.
FLOODS = {
    "client: NOPs": ("client", b"", b"\xff\xf1", True),
    "client: DONT LOGOUT": ("client", b"", b"\xff\xfe\x12", True),
    "client: WILL LOGOUT": ("client", b"", b"\xff\xfb\x12", True),
    "client: escaped 255s": ("client", b"", b"\xff\xff", True),
    "client: an endless subnegotiation": ("client", b"\xff\xfa\x18", b"a\xff\xff", True),
    "client: terminal reports": ("client", b"", b"\x1b[0n", True),
    "client: text, to a stalled host": ("client", b"", b"text", False),
    "host: text": ("host", b"", b"text", True),
    "host: text, to a stalled client": ("host", b"", b"text", False),
    "host: unknown commands": ("host", b"", b"\xff\x01", True),
}


def _flooded(directory, seconds, sender, start, unit, is_read):
    def send(sock):  # and never read
        sock.sendall(start)
        while True:
            sock.sendall(unit * 16384)

    def receive(sock):
        while is_read and sock.recv(1 << 18):
            pass
        over.wait()

    def call():  # again and again, as the gateway drops some flooders
        while not over.is_set():
            with suppress(OSError), socket.create_connection(("127.1.0.1", relay.port)) as sock:
                (send if sender == "client" else receive)(sock)

    over, echo_port = threading.Event(), free_port()
    with (
        FakeHost() as host,
        relays.gateway(directory, echo_port, other_port=host.port, more_hosts=1) as relay,
    ):
        host.serve(receive if sender == "client" else send)
        quiet = relay.memory_kib()
        threading.Thread(target=call, daemon=True).start()
        time.sleep(seconds)
        early = relay.memory_kib()
        _, median, p99, _ = relays.load(directory, "keys", echo_port, relay.port, 1, 2 * seconds)
        over.set()
        return median / 1000, p99 / 1000, early - quiet, relay.memory_kib() - early


def measure(directory, _rounds, seconds):
    print("\n| flood | echo, median (ms) | echo, p99 (ms) | memory at first (KiB) | and then (KiB) |")
    print("|---" * 5 + "|")
    for title, flood in FLOODS.items():
        print("| {} | {:.2f} | {:.2f} | {:+,} | {:+,} |".format(title, *_flooded(directory, seconds, *flood)))
