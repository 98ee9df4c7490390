"""1,000 lines each print ten rows of 100 bytes a second, and the gateway or real conserver records them."""

import re
import selectors
import socket
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from tempfile import mkdtemp

from gateway.store.recording_format import EntryKind, decode, folder_of, segments_in
from tests.bench import lines, relays
from tests.support.tools import eventually, free_port, need, running

LINES, ROWS_A_SECOND, USERS, RACK = 1000, 10, 200, 32
PORTS = range(lines.FIRST_PORT, lines.FIRST_PORT + LINES)
AT_ONCE = 20  # so many lines print together, and the others are spread over the tenth of a second


def row(port, number):
    return (b"line %d row %d " % (port, number)).ljust(98, b".") + b"\r\n"


class Consoles(ExitStack):
    def __init__(self):
        super().__init__()
        self.rows = 0  # that each has printed
        self._socks = {}
        self._listeners = self.enter_context(selectors.DefaultSelector())
        for port in PORTS:
            listener = self.enter_context(socket.create_server((f"127.3.0.{RACK}", port)))
            self._listeners.register(listener, selectors.EVENT_READ, port)

    def accept_all(self):
        while len(self._socks) < LINES:
            ready = self._listeners.select(60)
            assert ready, f"only {len(self._socks)} lines were dialled"
            for key, _ in ready:
                sock = self._socks[key.data] = self.enter_context(key.fileobj.accept()[0])
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def print_for(self, seconds):
        due = time.monotonic()
        for _ in range(round(seconds * ROWS_A_SECOND)):
            for start in range(0, LINES, AT_ONCE):
                due += AT_ONCE / LINES / ROWS_A_SECOND
                time.sleep(max(0, due - time.monotonic()))
                for port in PORTS[start : start + AT_ONCE]:
                    self._socks[port].sendall(row(port, self.rows))
            self.rows += 1

    def printed(self, port):
        return b"".join(row(port, number) for number in range(self.rows))


def _family(pid):
    """conserver has a process for every 16 lines."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *(each for child in children for each in _family(child))]


def _cpu_seconds(pids):
    """With that of threads that have ended, which `Relay.cpu_seconds` misses."""
    return sum(time.clock_gettime(~int(pid) << 3 | 2) for pid in pids)  # as clock_getcpuclockid(3) has it


def _memory_mib(pids, field):
    rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(text.partition(f"\n{field}:")[2].split()[0]) for text in rollups) / 1024


def _costs(pid, consoles, seconds):
    consoles.accept_all()
    consoles.print_for(2)
    pids = _family(pid)
    before = _cpu_seconds(pids)
    consoles.print_for(seconds)
    return [(_cpu_seconds(pids) - before) / seconds, _memory_mib(pids, "Rss"), _memory_mib(pids, "Pss")]


def _conserver(directory, seconds):
    logs = Path(mkdtemp(dir=directory))
    (config := logs / "conserver.cf").write_text(
        f"default * {{ master localhost; logfile {logs}/&.log; rw *; type host; host 127.3.0.{RACK}; }}\n"
        "access * { trusted 127.0.0.1; }\n"
        + "".join(f"console c{port} {{ port {port}; protocol telnet; }}\n" for port in PORTS)
    )
    command = need("conserver"), "-E", "-C", config, "-M", "127.0.0.1", "-p", free_port()
    with Consoles() as consoles, running(need("taskset"), "-c", relays.RELAY_CORE, *command) as process:
        costs = _costs(process.pid, consoles, seconds)
        time.sleep(1)
        for port in PORTS:
            logged = re.sub(rb"\[-- .*? --.*?\]\r?\n", b"", (logs / f"c{port}.log").read_bytes())
            assert logged == consoles.printed(port), f"conserver's log of {port} is not whole"
    return costs


def _recorded(state, port):
    entries = []
    for segment in segments_in(folder_of(state, f"cs-{port}")):
        with segment.path.open("rb") as file:
            entries += decode(file, segment, is_growing=True)
    return b"".join(entry.data for entry in entries if entry.kind == EntryKind.OUTPUT)


@contextmanager
def _printing(consoles):
    def print_rows():
        while not is_over.is_set():
            consoles.print_for(1)

    is_over, thread = threading.Event(), threading.Thread(target=print_rows)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def _gateway(directory, seconds):
    """The echo is timed afterwards, under the same load, since conserver has no typists to pay for."""
    state, echo_port = Path(mkdtemp(dir=directory)), free_port()
    more = lines.rack("cs", RACK, LINES) + 'record.when = "always"\n' + lines.PROFILE
    with Consoles() as consoles, relays.gateway(directory, echo_port, more=more, state=state) as relay:
        costs = _costs(relay.pid, consoles, seconds)
        with _printing(consoles):
            _, *echo = relays.load(directory, "typists", echo_port, relay.port, USERS, seconds / 2)
        began = time.monotonic()
        eventually(
            lambda: all(_ends_with(state, port, row(port, consoles.rows - 1)) for port in PORTS[::-50])
        )
        delay = time.monotonic() - began
        time.sleep(1)
    for port in PORTS:  # it has been killed
        assert _recorded(state, port) == consoles.printed(port), f"the recording of {port} is not whole"
    with relays.gateway(directory, echo_port := free_port()) as relay:
        _, _, control_p99, _ = relays.load(directory, "typists", echo_port, relay.port, USERS, seconds / 2)
    return [*costs, *(figure / 1000 for figure in (*echo, control_p99)), delay]


def _ends_with(state, port, data):
    return segments_in(folder_of(state, f"cs-{port}"))[-1].path.read_bytes().endswith(data)


def measure(directory, rounds, seconds):
    runs = [(_conserver(directory, 10 * seconds), _gateway(directory, 10 * seconds)) for _ in range(rounds)]
    theirs, ours = (
        [median(figures) for figures in zip(*side, strict=True)] for side in zip(*runs, strict=True)
    )
    print(f"\n| recording {LINES:,} lines | conserver | gateway | ratio | target |\n" + "|---" * 5 + "|")
    titles = {
        "CPU (share of a core)": "<= 1.5",
        "resident memory (MiB)": "<= 1",
        "proportional memory (MiB)": "",
    }
    for (title, target), their, our in zip(titles.items(), theirs, ours, strict=False):
        print(f"| {title} | {their:.3g} | {our:.3g} | {our / their:.2f} | {target} |")
    titles = {
        "echo, median (ms)": "",
        "echo, p99 (ms)": "< 25",
        "echo, worst (ms)": "",
        "echo of a gateway without lines, p99 (ms)": "",
        "the last row is in its file after (s)": "< 1",
    }
    for (title, target), our in zip(titles.items(), ours[len(theirs) :], strict=True):
        print(f"| {title} | | {our:.2f} | | {target} |")
