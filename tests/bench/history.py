"""`history` on a million entries and on ten million: its time and its memory."""

import os
import subprocess
import time
from collections import deque

from gateway.text import rfc3339
from tests.support.tools import COMMAND

ENTRIES = 1_000_000
OPEN_AT_ONCE = 2000
SESSIONS_IN_A_RUN = 100_000


def write_log(path, count):
    """Sessions that overlap, one in five of them forced out, and now and then a crash."""
    with path.open("w") as file:
        for index, fields in zip(range(count), _entries(), strict=False):
            file.write(f'{{"v": 1, "time": "{rfc3339(1_700_000_000 + index * 0.37)}", {fields}}}\n')


def _entries():
    while True:
        run, live = os.urandom(5).hex(), deque()
        yield '"event": "start"'
        for number in range(1, SESSIONS_IN_A_RUN):
            who = (
                f'"session": "{run}-{number}", "host": "host-{number % 500}", '
                f'"client": "192.0.2.{number % 250}:{1024 + number % 60000}"'
            )
            yield (
                f'"event": "connect", {who}, "detail": "198.51.100.1:40112 -> 198.51.100.7:23", '
                '"target": "198.51.100.7:23", "idle_limit_seconds": 900.0'
            )
            live.append(who)
            if len(live) > OPEN_AT_ONCE:
                yield from _ending(live.popleft(), number)


def _ending(who, number):
    if number % 5:
        yield f'"event": "close", {who}, "reason": "host_closed", "seconds": 1480.125'
        return
    who += f', "user": "user{number % 1000}"'
    yield f'"event": "login", {who}'
    yield (
        f'"event": "logout", {who}, "reason": "idle", "method": "script", "outcome": "confirmed", '
        '"detail": "script: the login prompt came back", "seconds": 1.25, "idle_seconds": 900.002'
    )
    yield f'"event": "close", {who}, "reason": "logout", "seconds": 1480.125'


def _run(log, *flags):
    """Return the seconds, and the peak of resident memory in MiB."""
    began = time.monotonic()
    process = subprocess.Popen([*COMMAND, "history", *flags, str(log)], stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0
    return time.monotonic() - began, usage.ru_maxrss / 1024


def measure(directory, _rounds, _seconds):
    log, figures = directory / "audit.jsonl", {}
    for count in (ENTRIES, 10 * ENTRIES):
        write_log(log, count)
        for title, flags in (("every session, as a table", []), ("every session, as JSON", ["--json"])):
            figures.setdefault(title, []).append(_run(log, *flags))
    log.unlink()
    print(f"\n| `history`, entries | {ENTRIES:,} | {10 * ENTRIES:,} | growth |\n|---|---|---|---|")
    for title, ((short, small), (long, large)) in figures.items():
        print(
            f"| {title} | {short:.1f} s, {small:.0f} MiB "
            f"| {long:.1f} s, {large:.0f} MiB | {long / short:.1f} x |"
        )
