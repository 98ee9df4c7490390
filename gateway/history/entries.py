"""From the lines of several files to one stream of sound entries, in the order of their times."""

import heapq
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import repeat
from operator import itemgetter
from pathlib import Path
from typing import Any

from gateway.history import files, times

Entry = dict[str, Any]

_TEXT_FIELDS = ("session", "host", "line", "client", "user", "reason", "outcome", "operator", "note")
_TEXT_OR_NONE = frozenset({str, type(None)})
_MOST_REPORTS = 20
_UNREADABLE = (ValueError, TypeError, KeyError, RecursionError)


class Damage:
    """Reports what was skipped, without flooding the terminal. One `history` command owns it."""

    def __init__(self, complain: Callable[[str], None]) -> None:
        self._complain = complain
        self._lines = 0

    def line(self, path: Path, number: int) -> None:
        self._lines += 1
        if self._lines <= _MOST_REPORTS:
            self._complain(f"{path}: line {number} is damaged, and was skipped")

    def rest_of_file(self, path: Path, last_line: int) -> None:
        self._complain(f"{path}: is cut short or damaged after line {last_line}; the rest was skipped")

    def sum_up(self) -> None:
        if self._lines > _MOST_REPORTS:
            self._complain(f"in all, {self._lines} damaged lines were skipped")


def read(paths: list[Path], damage: Damage) -> Iterator[list[Entry]]:
    """An entry has a `time` in the usual form and an `event`, and its text fields hold text or None.

    Every file is opened first, so a rotation meanwhile loses nothing.
    """
    with ExitStack() as stack:
        opened = {path: stack.enter_context(files.open_file(path)) for path in files.oldest_first(paths)}
        yield from _merge(
            [_entries(files.blocks_of(file, path), path, damage) for path, file in opened.items()]
        )
    damage.sum_up()


def _entries(blocks: Iterable[bytes], path: Path, damage: Damage) -> Iterator[list[Entry]]:
    lines_read = 0
    try:
        for block in blocks:
            count = block.count(b"\n") + 1
            if entries := _parse_together(block, count) or _parse_singly(block, path, lines_read, damage):
                yield entries
            lines_read += count
    except files.DamagedFile:
        damage.rest_of_file(path, lines_read)


def _parse_together(block: bytes, line_count: int) -> list[Entry] | None:
    """Much faster than `_parse_singly`, but it gives up unless every line is as the gateway writes it."""
    if len(block) > files.LONGEST_LINE:
        return None
    try:
        entries: list[Entry] = json.loads("[" + block.decode().replace("\n", ",\n") + "]")
        times.check_usual(list(map(itemgetter("time"), entries)))
        "".join(map(itemgetter("event"), entries))  # a join takes nothing but text
        for field in _TEXT_FIELDS:
            "".join(map(dict.get, entries, repeat(field), repeat("")))
    except _UNREADABLE:
        return None
    return entries if len(entries) == line_count else None


def _parse_singly(block: bytes, path: Path, lines_before: int, damage: Damage) -> list[Entry]:
    entries = []
    for number, line in enumerate(block.split(b"\n"), lines_before + 1):
        if entry := _parse(line):
            entries.append(entry)
        elif line.strip() or len(line) > files.LONGEST_LINE:
            damage.line(path, number)
    return entries


def _parse(line: bytes) -> Entry | None:
    try:
        entry: Entry = json.loads(line.decode().lstrip("\0\ufeff"))  # a power cut can leave NULs
        entry["time"] = times.in_usual_form(entry["time"])
    except _UNREADABLE:
        return None
    if len(line) > files.LONGEST_LINE or not isinstance(entry.get("event"), str):
        return None
    return entry if _TEXT_OR_NONE.issuperset(map(type, map(entry.get, _TEXT_FIELDS))) else None


def _merge(sources: list[Iterator[list[Entry]]]) -> Iterator[list[Entry]]:
    """Like heapq.merge, but rotated files do not overlap, so it passes on whole blocks where it can."""
    heads = []
    for rank, source in enumerate(sources):
        if block := next(source, None):
            heads.append((block[0]["time"], rank, block))
    heapq.heapify(heads)
    while heads:
        _, rank, block = heapq.heappop(heads)
        count = len(block)
        if heads and (block[-1]["time"], rank) > heads[0][:2]:
            count = next(n for n, entry in enumerate(block) if (entry["time"], rank) > heads[0][:2])
        yield block[:count]
        if rest := block[count:] or next(sources[rank], []):
            heapq.heappush(heads, (rest[0]["time"], rank, rest))
