"""From the lines of several files to one stream of sound entries, in the order of their times."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from gateway.history import files
from gateway.history.parsing import Entry, parse_block, parse_line

_MOST_REPORTS = 20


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
    """Every file is opened first, so a rotation meanwhile loses nothing."""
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
            if entries := parse_block(block, count) or _parse_singly(block, path, lines_read, damage):
                yield entries
            lines_read += count
    except files.DamagedFile:
        damage.rest_of_file(path, lines_read)


def _parse_singly(block: bytes, path: Path, lines_before: int, damage: Damage) -> list[Entry]:
    entries = []
    for number, line in enumerate(block.split(b"\n"), lines_before + 1):
        if entry := parse_line(line):
            entries.append(entry)
        elif line.strip() or len(line) > files.LONGEST_LINE:
            damage.line(path, number)
    return entries


def _merge(sources: list[Iterator[list[Entry]]]) -> Iterator[list[Entry]]:
    """Like heapq.merge, but rotated files do not overlap, so it passes on whole blocks where it can."""
    heads = []
    for rank, source in enumerate(sources):
        if block := next(source, None):
            heads.append((block[0].time, rank, block))
    heapq.heapify(heads)
    while heads:
        _, rank, block = heapq.heappop(heads)
        count = len(block)
        if heads and (block[-1].time, rank) > heads[0][:2]:
            count = next(n for n, entry in enumerate(block) if (entry.time, rank) > heads[0][:2])
        yield block[:count]
        if rest := block[count:] or next(sources[rank], []):
            heapq.heappush(heads, (rest[0].time, rank, rest))
