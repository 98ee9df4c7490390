"""A profile: the keys and patterns that log a user out of one kind of host."""

import re
from enum import Enum, auto
from string import ascii_lowercase

import attrs

from gateway.protocol.telnet import BRK, IAC, IP


class Special(Enum):
    ENTER = auto()  # its bytes depend on the profile and on the session
    PAUSE = auto()


Keys = tuple[bytes | Special, ...]

KEY_NAMES: dict[str, bytes | Special] = {
    **{f"ctrl-{letter}": bytes([code]) for code, letter in enumerate(ascii_lowercase, 1)},
    "ctrl-backslash": b"\x1c",
    "ctrl-caret": b"\x1e",
    "esc": b"\x1b",
    "lt": b"<",
    "backslash": b"\\",
    "enter": Special.ENTER,
    "cr": b"\r",
    "lf": b"\n",
    "nul": b"\0",
    "del": b"\x7f",
    "iac-ip": bytes([IAC, IP]),
    "iac-brk": bytes([IAC, BRK]),
    "pause": Special.PAUSE,
}


@attrs.frozen
class Answer:
    expect: re.Pattern[str]
    send: Keys


@attrs.frozen
class Profile:
    """Every pattern is anchored to the end of the text."""

    name: str
    prompt: re.Pattern[str]
    send: Keys
    interrupt: tuple[Keys, ...]
    confirm: re.Pattern[str]
    answers: tuple[Answer, ...] = ()
    hangup_confirms: bool = False
    enter: bytes = b"\r\0"
    settle: float = 1.0
    description: str = ""
