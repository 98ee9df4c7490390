"""The standard `process_*` metrics, where there is a /proc.

prometheus_client's collector lists every descriptor in one call, and thousands would hold up typing.
"""

import os
import resource
from contextlib import suppress
from functools import cache
from pathlib import Path

from gateway.observe.exposition import Family, Section
from gateway.pace import give_way

_VIRTUAL = Family("process_virtual_memory_bytes", "gauge", "Virtual memory size in bytes.")
_RESIDENT = Family("process_resident_memory_bytes", "gauge", "Resident memory size in bytes.")
_START = Family(
    "process_start_time_seconds", "gauge", "Start time of the process since unix epoch in seconds."
)
_CPU = Family("process_cpu_seconds", "counter", "Total user and system CPU time spent in seconds.")
_OPEN = Family("process_open_fds", "gauge", "Number of open file descriptors.")
_MOST = Family("process_max_fds", "gauge", "Maximum number of open file descriptors.")


async def process_sections() -> list[Section]:
    values: dict[Family, float] = {}
    with suppress(OSError):  # there is no /proc, or no descriptor left to read it with
        field = _stat_fields()
        ticks = os.sysconf("SC_CLK_TCK")
        values[_VIRTUAL] = int(field[23])
        values[_RESIDENT] = int(field[24]) * resource.getpagesize()
        values[_START] = _boot_time() + int(field[22]) / ticks
        values[_CPU] = (int(field[14]) + int(field[15])) / ticks
        values[_OPEN] = await _count_descriptors()
        values[_MOST] = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return [Section.single(family, value) for family, value in values.items()]


def _stat_fields() -> dict[int, bytes]:
    """By their numbers in proc(5). The second, the name in brackets, may hold anything."""
    return dict(enumerate(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split(), 3))


@cache
def _boot_time() -> int:
    return int(Path("/proc/stat").read_bytes().partition(b"\nbtime ")[2].split()[0])


async def _count_descriptors() -> int:
    if count := os.stat("/proc/self/fd").st_size:  # Linux 6.2 and later
        return count
    with os.scandir("/proc/self/fd") as entries:
        for _ in entries:
            count += 1
            await give_way()
    return count
