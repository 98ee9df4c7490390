"""Recordings on disk, in format 1.

    recordings/PORT/settings.json       the port's host, and how much of it is kept
    recordings/PORT/START-SALT.rec      a heading line, and then entries, in the order in which they happened
    recordings/PORT/START-SALT.ids      the sessions that have entries in that file, one to a line

START is the time of the file's first entry, in milliseconds. An entry is:

    2 bytes   F5 1E
    4         CRC-32 of all that follows, started from SALT
    8         Unix time, as a double
    1         its kind
    1, 2      the lengths of the next two
              its session's id, if it has one
              the host's bytes, or a mark's text in UTF-8

Numbers are big-endian. After damage a reader looks for the next entry whose checksum fits. No device knows
SALT, so none can print something that passes for an entry.
"""

import re
import struct
from collections.abc import Iterator
from enum import IntEnum
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import quote
from zlib import crc32

from gateway.errors import Failure

FOLDER, SETTINGS = "recordings", "settings.json"
HEADING = b"telnet-gateway recording 1\n"
LONGEST_DATA = 1024  # so that damage takes little with it
_ANY_HEADING = re.compile(rb"telnet-gateway recording (\d+)\n")
FILE_NAME = re.compile(r"(\d{13,})-([0-9a-f]{8})\.rec")
_START = b"\xf5\x1e"
_HEAD, _BODY = struct.Struct(">2sI"), struct.Struct(">dBBH")
_LONGEST_ENTRY = _HEAD.size + _BODY.size + 255 + LONGEST_DATA
_READ_SIZE = 16 << 10


class EntryKind(IntEnum):
    """The numbers are part of the format."""

    OUTPUT = 0
    MARK = 1
    END = 2  # the mark that ends a session
    GAP = 3  # a mark for output that is missing, of every session on the port
    CRASH = 4  # a gap that has ended every session on the port
    DAMAGE = 255  # never stored: a reader has skipped bytes


class RecordedEntry(NamedTuple):
    """Some of a host's output, or a mark, with its time."""

    time: float
    kind: int
    session: str
    data: bytes


class Segment(NamedTuple):
    """One file of a port's recording."""

    start: int  # in milliseconds
    salt: int
    path: Path

    @classmethod
    def named(cls, folder: Path, start: int, salt: int) -> "Segment":
        return cls(start, salt, folder / f"{start:013}-{salt:08x}.rec")

    @property
    def ids(self) -> Path:
        return self.path.with_suffix(".ids")


def folder_of(state_dir: Path, port: str) -> Path:
    """Return a port's folder. Any name of a port becomes one safe file name."""
    name = quote(port, safe="").replace(".", "%2E")
    return state_dir / FOLDER / (name if len(name) <= 200 else sha256(name.encode()).hexdigest())


def segments_in(folder: Path) -> list[Segment]:
    """Return a port's files, oldest first."""
    names = (FILE_NAME.fullmatch(path.name) for path in folder.iterdir())
    return sorted(Segment(int(name[1]), int(name[2], 16), folder / name[0]) for name in names if name)


def encode(time: float, kind: int, session: bytes, data: bytes, salt: int) -> bytes:
    body = _BODY.pack(time, kind, len(session), len(data)) + session + data
    return _HEAD.pack(_START, crc32(body, salt)) + body


def decode(file: BinaryIO, segment: Segment, *, is_growing: bool = False) -> Iterator[RecordedEntry]:
    """Yield the entries from the file's position on, and one of kind DAMAGE for each stretch that is skipped.

    The unfinished end of a file that `is_growing` is no damage, and the file is left positioned before it.
    """
    if not file.tell():
        heading = _ANY_HEADING.match(file.read(2 * len(HEADING)))
        if heading and heading[0] != HEADING and not _begins_entry(file, heading.end(), segment.salt):
            raise Failure(f"{segment.path} has format {int(heading[1])}; a newer telnet-gateway reads it")
        file.seek(len(HEADING) if heading and heading[0] == HEADING else 0)
    data, at, skipped, time, is_at_end = b"", 0, 0, segment.start / 1000, False
    while True:
        if not is_at_end and len(data) - at < _LONGEST_ENTRY:
            more = file.read(_READ_SIZE)
            data, at, is_at_end = data[at:] + more, 0, not more
            continue
        if found := _entry_at(data, at, segment.salt):
            if skipped:
                yield RecordedEntry(time, EntryKind.DAMAGE, "", b"%d" % skipped)
            (entry, at), skipped = found, 0
            time = entry.time
            yield entry
        elif at == len(data) or (is_growing and is_at_end and data.find(_START, at + 1) < 0 and not skipped):
            break
        else:
            following = data.find(_START, at + 1)
            following = following if following >= 0 else max(at + 1, len(data) - 1)
            skipped, at = skipped + following - at, following
    file.seek(at - len(data), 1)
    if skipped:
        yield RecordedEntry(time, EntryKind.DAMAGE, "", b"%d" % skipped)


def _begins_entry(file: BinaryIO, position: int, salt: int) -> bool:
    """Return whether a sound entry is here. If so, what read as a later format's number is damage."""
    file.seek(position)
    return _entry_at(file.read(_LONGEST_ENTRY), 0, salt) is not None


def _entry_at(data: bytes, at: int, salt: int) -> tuple[RecordedEntry, int] | None:
    body = at + _HEAD.size
    session = body + _BODY.size
    if session > len(data):
        return None
    start, checksum = _HEAD.unpack_from(data, at)
    time, kind, session_size, size = _BODY.unpack_from(data, body)
    end = session + session_size + size
    if start != _START or end > len(data) or crc32(data[body:end], salt) != checksum:
        return None
    return RecordedEntry(
        time, kind, data[session : end - size].decode(errors="replace"), data[end - size : end]
    ), end
