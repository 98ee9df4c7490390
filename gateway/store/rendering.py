"""Writes a recording's entries in the formats of `log`: text, asciicast v2, or the host's own bytes."""

import codecs
import json
import re
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache

from gateway.store.playback import CAUGHT_UP, Selection, play
from gateway.store.recording_format import EntryKind, RecordedEntry
from gateway.text import printable

_LONGEST_ROW = 1000  # characters, before they are escaped
_LONGEST_ROW_TIME = 60.0
_HOLD_TIME, _MOST_HELD = 2.0, 5000  # how long, and for how many later rows, an unfinished row is waited for
_PAUSE, _LONGEST_ECHO = 1.0, 8
_LINE_ENDS = re.compile(r"(\r\0*|\n)")
_Decoder = codecs.getincrementaldecoder("utf-8")


def render(selection: Selection, format: str, *, follow: bool = False) -> Iterator[bytes | str | None]:
    """Yield bytes for standard output, which may be empty, and sentences for standard error.

    While following, None comes before each wait.
    """
    writer = FORMATS[format](selection)
    for played in play(selection, follow=follow):
        if played is None:
            yield b""
        elif played is CAUGHT_UP:
            yield writer.pause()
            yield None
        else:
            line, entry = played
            is_gap = format == "raw" and entry.kind in (EntryKind.GAP, EntryKind.CRASH)
            if is_gap or entry.kind == EntryKind.DAMAGE:
                yield f"warning: {printable(line)}, {_stamp(entry.time)}: {_text_of(entry)}"
            yield writer.add(line, entry)
    yield writer.finish()


def _text_of(mark: RecordedEntry) -> str:
    return printable(mark.data.decode(errors="replace"))


def _stamp(moment: float) -> str:
    """Write a time in the local zone, as `--since` takes it."""
    second = _local_second(int(moment))
    return f"{second[:19]}.{int(moment % 1 * 1000):03}{second[19:]}"


@lru_cache(maxsize=4)
def _local_second(moment: int) -> str:
    return datetime.fromtimestamp(moment, UTC).astimezone().isoformat()


class _Raw:
    """The host's bytes. The other formats build on it."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection

    def add(self, line: str, entry: RecordedEntry) -> bytes:
        return entry.data if entry.kind == EntryKind.OUTPUT else b""

    def pause(self) -> bytes:
        """Return what can be printed, now that all that is written so far has been read."""
        return b""

    def finish(self) -> bytes:
        return b""


class _Row:
    """One row of `log`'s text, which may still be growing."""

    def __init__(self, moment: float, start: str, text: str = "", *, is_finished: bool = False) -> None:
        self.time = self.added_at = moment
        self.start, self.text, self.is_finished = start, text, is_finished


class _SessionOutput:
    """The output of one session, or of a line while it has none."""

    def __init__(self, errors: str) -> None:
        self.decoder = _Decoder(errors)
        self.time = 0.0  # of its last entry
        self.row: _Row | None = None
        self.is_line_empty = True  # nothing has come since the last LF
        self.follows_cr = False


class _Decoded(_Raw):
    """Reads each stream as UTF-8 by itself, so that a character that is split between entries stays whole."""

    errors = "replace"

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        # By line, and by session.
        self._streams: defaultdict[str, dict[str, _SessionOutput]] = defaultdict(dict)

    def add(self, line: str, entry: RecordedEntry) -> bytes:
        streams = self._streams[line]
        if entry.kind == EntryKind.OUTPUT:
            stream = streams.get(entry.session) or streams.setdefault(
                entry.session, _SessionOutput(self.errors)
            )
            stream.time = entry.time
            self._output(line, entry.session, stream, stream.decoder.decode(entry.data))
        else:
            if entry.kind != EntryKind.MARK:  # what follows does not go on from what came before
                self._end_streams(line, [entry.session] if entry.kind == EntryKind.END else list(streams))
            self._mark(line, entry)
        return self._take(entry.time)

    def finish(self) -> bytes:
        for line, streams in self._streams.items():
            self._end_streams(line, list(streams))
        return self._take(0.0)

    def _end_streams(self, line: str, sessions: list[str]) -> None:
        for session in sessions:
            if stream := self._streams[line].pop(session, None):
                self._output(line, session, stream, stream.decoder.decode(b"", final=True))
                if stream.row:
                    stream.row.is_finished = True

    def _output(self, line: str, session: str, stream: _SessionOutput, text: str) -> None:
        raise NotImplementedError

    def _mark(self, line: str, entry: RecordedEntry) -> None:
        raise NotImplementedError

    def _take(self, now: float) -> bytes:
        """Return what is ready to be printed."""
        raise NotImplementedError


class _Cast(_Decoded):
    """The gateway does not keep a terminal's size, so the header has the usual one."""

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        self._start: float | None = None
        self._seconds = 0.0
        self._ready: list[object] = []

    def finish(self) -> bytes:
        self._begin(time.time())
        return super().finish()

    def _begin(self, moment: float) -> float:
        if self._start is None:
            self._start = moment
            self._ready.append({"version": 2, "width": 80, "height": 24, "timestamp": int(moment)})
        return self._start

    def _event(self, moment: float, code: str, text: str) -> None:
        self._seconds = max(self._seconds, moment - self._begin(moment))  # the clock may have been set back
        self._ready.append([round(self._seconds, 6), code, text])

    def _output(self, line: str, session: str, stream: _SessionOutput, text: str) -> None:
        if text:
            self._event(stream.time, "o", text)

    def _mark(self, line: str, entry: RecordedEntry) -> None:
        self._event(entry.time, "m", (f"{line}: " if self._selection.host else "") + _text_of(entry))

    def _take(self, now: float) -> bytes:
        ready, self._ready = self._ready, []
        return "".join([json.dumps(each) + "\n" for each in ready]).encode()


class _Text(_Decoded):
    """Rows in the order of their first bytes. The first `|` or `*` of a row tells output from a mark:

    2026-03-01T02:14:07.312+01:00 | Kernel panic - not syncing
    2026-03-01T02:20:41.006+01:00 5f0c2a91be-7 * ann attached, as session 5f0c2a91be-7
    """

    errors = "backslashreplace"

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        self._rows: deque[_Row] = deque()

    def pause(self) -> bytes:
        if self._rows and abs(time.time() - self._rows[0].time) > _HOLD_TIME:
            self._rows[0].is_finished = True
        return self._take(time.time())

    def _start_of(self, moment: float, line: str, session: str, sign: str) -> str:
        names = (self._selection.host and line, not self._selection.session and session)
        return printable(" ".join([_stamp(moment), *(name for name in names if name), sign]))

    def _output(self, line: str, session: str, stream: _SessionOutput, text: str) -> None:
        if stream.row and _is_new_message(stream.row, stream.time, text):
            stream.row.is_finished = True
        for piece in filter(None, _LINE_ENDS.split(text.lstrip("\0") if stream.follows_cr else text)):
            stream.follows_cr = piece[0] == "\r"
            if piece == "\n" and stream.is_line_empty:
                self._open_row(line, session, stream)
            if piece[0] in "\r\n":
                stream.is_line_empty |= piece == "\n"
                if stream.row:
                    stream.row.is_finished = True
                continue
            stream.is_line_empty, rest = False, piece
            while rest:
                row = self._open_row(line, session, stream)
                room = _LONGEST_ROW - len(row.text)
                row.text, row.added_at, rest = row.text + rest[:room], stream.time, rest[room:]
                row.is_finished = len(row.text) == _LONGEST_ROW

    def _open_row(self, line: str, session: str, stream: _SessionOutput) -> _Row:
        if not stream.row or stream.row.is_finished:
            stream.row = _Row(stream.time, self._start_of(stream.time, line, session, "|"))
            self._rows.append(stream.row)
        return stream.row

    def _mark(self, line: str, entry: RecordedEntry) -> None:
        for session in ("", entry.session):
            if (stream := self._streams[line].get(session)) and stream.row:
                stream.row.is_finished = True
        start = self._start_of(entry.time, line, entry.session, "*")
        self._rows.append(_Row(entry.time, start, _text_of(entry), is_finished=True))

    def _take(self, now: float) -> bytes:
        rows, ready = self._rows, []
        while rows:
            is_in_the_way = len(rows) > _MOST_HELD or (len(rows) > 1 and now - rows[0].time > _HOLD_TIME)
            if not (rows[0].is_finished or is_in_the_way):
                break
            (row := rows.popleft()).is_finished = True
            ready.append(f"{row.start} {printable(row.text.expandtabs())}\n")
        return "".join(ready).encode()


def _is_new_message(row: _Row, now: float, text: str) -> bool:
    """Return whether text that goes on an unfinished row needs a time of its own. The echo of keys does not.

    Here the prompt is hours older than the message:

        db1 login: [86012.4] Out of memory: Killed process 812
    """
    is_echo = len(_LINE_ENDS.split(text, 1)[0]) <= _LONGEST_ECHO
    return now - row.time > _LONGEST_ROW_TIME or (now - row.added_at > _PAUSE and not is_echo)


FORMATS: dict[str, type[_Raw]] = {"text": _Text, "cast": _Cast, "raw": _Raw}
