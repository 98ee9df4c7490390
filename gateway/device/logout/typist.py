"""Turns keys into bytes, at a pace that a small console survives, and enters no line that came out cut."""

import re
from collections import deque
from enum import Enum, auto

import attrs

from gateway.device import prompts
from gateway.device.profile import Keys, Profile, Special
from gateway.device.terminal import Terminal
from gateway.telnet.codes import ABORT, EOF, IAC, IP, SUSP
from gateway.telnet.host import HostSide

_PAUSE_KEY = 0.5
# RFC 1184: in LINEMODE the client turns these keys into signals, by sending IP, SUSP, ABORT or EOF.
_LINEMODE_COMMANDS = {
    key: bytes([IAC, command])
    for key, command in {b"\x03": IP, b"\x1a": SUSP, b"\x1c": ABORT, b"\x04": EOF}.items()
}
_LINE_KILLS = (b"\x05", b"\x15", b"@")
_LINE_END = re.compile(rb"(\r[\n\0]?|\n)")
_ECHO_SAMPLE = 4  # so many of a line's characters in a row show that the host echoes at all
_LONGEST_ECHO_WAIT = 5  # in units of `settle`, on a line so slow that the echo is still coming


@attrs.frozen
class _Pace:
    """The size of a burst, and the shortest and longest wait for its echo."""

    burst: int
    least_gap: float
    most_gap: float


# Some consoles keep only 64 bytes of a burst. After a line that was cut all the same, typing slows down.
_BRISK = _Pace(burst=48, least_gap=0.08, most_gap=0.25)
_CAREFUL = _Pace(burst=14, least_gap=0.2, most_gap=1.0)


class Echo(Enum):
    """What a line's echo must be, before the line is entered."""

    WHOLE_IF_LONG = auto()  # a line that fits in one burst goes with its Enter
    WHOLE = auto()  # unless the host echoes nothing
    REQUIRED = auto()  # the prompt may be a password's or a menu's, and neither echoes a line


class _Delay(Enum):
    """What comes between two bursts."""

    PAUSE = auto()  # the profile's own
    GAP = auto()  # between two bursts
    FIRST_ECHO = auto()  # of one space, before more is typed at a prompt that may be no command's
    WHOLE_ECHO = auto()  # before a line is entered
    REACTION = auto()  # to an answer that may need no Enter


class Typist:
    """After `start`, call `step` on output and at `deadline`, while it is `busy`."""

    def __init__(self, profile: Profile, host: HostSide[Terminal], avoid: tuple[Keys, ...]) -> None:
        self._screen = host.terminal.screen
        self._settle = profile.settle
        self._raw = host.raw
        self._linemode = host.options.linemode
        self._enter = _enter_for(profile, host)
        self._avoided = [b"".join(map(self._bytes_of, keys)) for keys in avoid]
        self.redraw_keys = b"".join(map(self._bytes_of, profile.redraw)) * self.may_type(profile.redraw)
        self._pace = _BRISK
        self._unsent: deque[bytes | _Delay] = deque()
        self._echo = Echo.WHOLE_IF_LONG
        self._line = self._burst = b""  # what has been typed of this line, and the last of that
        self._whole = b""  # all that is to be typed
        self._line_position = self._burst_position = 0
        self._sent_at = 0.0
        self.deadline = 0.0
        self.gave_up = False  # the last line was not echoed as it was typed, and so was not entered
        self.has_given_up_before = False

    @property
    def busy(self) -> bool:
        return bool(self._unsent)

    @property
    def is_careful(self) -> bool:
        return self._pace is _CAREFUL

    def start(self, keys: Keys, now: float, echo: Echo) -> None:
        """Cut keys into bursts, with the waits that belong between them."""
        self._unsent.clear()
        self.has_given_up_before |= self.gave_up
        self._echo, self.gave_up, self._line, self._sent_at = echo, False, b"", now
        # A line is typed at a fresh prompt, so it can do without a key that would only empty it.
        keys = tuple(key for key in keys if key not in _LINE_KILLS or self.may_type((key,)))
        if not self.may_type(keys):
            self.gave_up = True
            return
        self._whole = b"".join(map(self._bytes_of, keys))
        if echo is Echo.REQUIRED:
            self._unsent += [b" ", _Delay.FIRST_ECHO]
        run = b""
        for key in keys:
            if key is Special.PAUSE:
                self._add_run(run)
                self._unsent.append(_Delay.PAUSE)
                run = b""
            elif key is Special.ENTER_IF_NEEDED:
                self._add_run(run)
                self._unsent.append(_Delay.REACTION)
                run = self._enter
            else:
                run += self._bytes_of(key)
        self._add_run(run)

    def may_type(self, keys: Keys) -> bool:
        return not any(each and each in b"".join(map(self._bytes_of, keys)) for each in self._avoided)

    def is_only_echo(self, reply: str) -> bool:
        return reply.encode(errors="replace") in self._whole

    def is_being_echoed(self) -> bool:
        return bool(self._line) and self._has_echoed(_Delay.GAP)

    def slow_down(self) -> None:
        self._pace = _CAREFUL

    def stop(self) -> None:
        self._unsent.clear()

    def step(self, now: float) -> bytes:
        """Return the next burst, if it is due."""
        while self._unsent:
            item = self._unsent[0]
            if isinstance(item, bytes):
                self._unsent.popleft()
                self._note(item, now)
                return item
            if not self._is_over(item, now):
                break
            if self._unsent:
                self._unsent.popleft()
        return b""

    def _bytes_of(self, key: bytes | Special) -> bytes:
        if isinstance(key, Special):
            return b"" if key is Special.PAUSE else self._enter
        if self._raw and key.startswith(bytes([IAC])):
            return b""
        return _LINEMODE_COMMANDS.get(key, key) if self._linemode else key

    def _goes_at_once(self, data: bytes) -> bool:
        return len(data) <= self._pace.burst and self._echo is Echo.WHOLE_IF_LONG

    def _add_run(self, run: bytes) -> None:
        if self._goes_at_once(run):
            self._unsent += [run] if run else []
            return
        *parts, rest = _LINE_END.split(run)
        items: list[bytes | _Delay] = []
        for line, end in zip(parts[::2], parts[1::2], strict=True):
            if self._goes_at_once(line + end):
                items += [line + end, _Delay.GAP]
            else:
                items += [*self._in_bursts(line)[:-1], _Delay.WHOLE_ECHO, end, _Delay.GAP]
        self._unsent += (items + self._in_bursts(rest))[:-1]

    def _in_bursts(self, line: bytes) -> list[bytes | _Delay]:
        """Cut after a space where there is one, and follow each burst with a gap."""
        items: list[bytes | _Delay] = []
        size = self._pace.burst
        while line:
            cut = size if len(line) <= size else line.rfind(b" ", size // 2, size) + 1 or size
            items += [line[:cut], _Delay.GAP]
            line = line[cut:]
        return items

    def _note(self, burst: bytes, now: float) -> None:
        if not self._line:
            self._line_position = self._screen.position
        self._line = _LINE_END.split(self._line + burst)[-1]
        self._burst, self._burst_position = burst, self._screen.position
        self._sent_at = now
        self.deadline = now + self._pace.least_gap

    def _is_over(self, wait: _Delay, now: float) -> bool:
        """Return whether a wait has ended. Give the line up if its echo has not come as it must."""
        if wait is _Delay.PAUSE:
            self.deadline = self._sent_at + _PAUSE_KEY
            if now < self.deadline:
                return False
            self._sent_at = now
            return True
        if wait is _Delay.REACTION:
            self.deadline = self._sent_at + self._settle
            if self._screen.text(self._burst_position).strip() not in self._line.decode(errors="replace"):
                self.stop()
            return now >= self.deadline or not self.busy
        if self._has_echoed(wait):
            self.deadline = self._sent_at + self._pace.least_gap
            return now >= self.deadline
        if wait is _Delay.GAP:
            self.deadline = self._sent_at + self._pace.most_gap
            return now >= self.deadline
        quiet_at = max(self._sent_at, self._screen.changed_at) + self._settle
        self.deadline = min(quiet_at, self._sent_at + _LONGEST_ECHO_WAIT * self._settle)
        if now >= self.deadline and (self._echo is Echo.REQUIRED or self._echoes_at_all()):
            self._pace = _CAREFUL if wait is _Delay.WHOLE_ECHO else self._pace
            self.gave_up = True
            self.stop()
        return now >= self.deadline

    def _has_echoed(self, wait: _Delay) -> bool:
        if wait is _Delay.WHOLE_ECHO:
            typed, echo = self._line, self._screen.text(self._line_position)
        else:
            typed, echo = self._burst, self._screen.text(self._burst_position)
        if wait is _Delay.FIRST_ECHO:
            # A menu would act on the space, and a password prompt show a star or nothing.
            return " " in echo and prompts.is_blank(echo)
        # A line editor draws more than it is sent, so the characters need only be there in their order.
        shown = iter(echo.lower())
        return all(character in shown for character in _visible(typed))

    def _echoes_at_all(self) -> bool:
        echo = "".join(self._screen.text(self._line_position).lower().split())
        line = _visible(self._line)
        starts = range(0, min(len(line), _BRISK.burst) - _ECHO_SAMPLE, _ECHO_SAMPLE)
        return sum(line[start : start + _ECHO_SAMPLE] in echo for start in starts) >= 2


def _visible(typed: bytes) -> str:
    """Return what an echo must show: printable ASCII, but not what a line kill takes back."""
    return re.sub(rb"[^!-~]", b"", typed.rpartition(b"\x15")[2]).decode().lower()


def _enter_for(profile: Profile, host: HostSide[Terminal]) -> bytes:
    if host.options.linemode and profile.enter in (None, b"\r", b"\r\0"):
        return b"\r\n"  # the host passes on a bare CR as it is, and no program takes that for a line's end
    if profile.enter is None and host.raw:
        return b"\r"
    if profile.enter in (None, b"\r\0"):
        return b"\r" if host.options.binary_to_host else b"\r\0"
    assert profile.enter is not None
    return profile.enter
