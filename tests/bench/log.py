"""`log --since` for ten minutes, in 100 MiB of one line's recording and in 1 GiB: its time and its memory."""

import json
import os
import shutil
import subprocess
import time
from statistics import median

from gateway.store.recording_format import HEADING, SETTINGS, EntryKind, Segment, encode, folder_of
from gateway.text import rfc3339
from tests.support.tools import COMMAND

START, ROWS_A_SECOND, ROWS_IN_A_FILE = 1_700_000_000, 10, 10_700  # a file of 1 MiB
ROW = b"%78d\r\n"


def _write(folder, numbers):
    for number in numbers:
        rows = range(number * ROWS_IN_A_FILE, (number + 1) * ROWS_IN_A_FILE)
        segment = Segment.named(folder, START * 1000 + rows[0] * 1000 // ROWS_A_SECOND, number)
        entries = [
            encode(START + row / ROWS_A_SECOND, EntryKind.OUTPUT, b"", ROW % row, number) for row in rows
        ]
        segment.path.write_bytes(HEADING + b"".join(entries))


def _search(config, since):
    """Return the seconds, start-up included, those of CPU, and the peak of resident memory in MiB."""
    words = ["log", "db1", "-c", str(config), "--since", rfc3339(since), "--until", rfc3339(since + 600)]
    began = time.monotonic()
    with subprocess.Popen([*COMMAND, *words], stdout=subprocess.PIPE) as process:
        rows = sum(1 for _ in process.stdout)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    assert (process.returncode, rows) == (0, 600 * ROWS_A_SECOND + 1)
    return time.monotonic() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(directory, rounds, _seconds):
    state, config, written = directory / "log-state", directory / "log.toml", 0
    config.write_text('[gateway]\nstate_dir = "log-state"\n')
    (folder := folder_of(state, "db1")).mkdir(parents=True)
    (folder / SETTINGS).write_text(json.dumps({"host": "db1", "line": "db1"}))
    print("\n| `log`, ten minutes out of | median | slowest | CPU | memory |\n|---|---|---|---|---|")
    try:
        for title, files in (("100 MiB", 100), ("1 GiB", 1024)):
            _write(folder, range(written, files))
            written, length = files, files * ROWS_IN_A_FILE // ROWS_A_SECOND
            starts = [START + length * tenths // 10 - 300 for tenths in (1, 5, 9)]
            seconds, cpu, sizes = zip(*[_search(config, since) for since in starts * rounds], strict=True)
            times = " | ".join(f"{each:.2f} s" for each in (median(seconds), max(seconds), median(cpu)))
            print(f"| {title} | {times} | {max(sizes):.0f} MiB |")
    finally:
        shutil.rmtree(state)
