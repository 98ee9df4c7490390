"""A profile: the keys and patterns that log a user out of one kind of host."""

import re
from enum import Enum, auto
from string import ascii_lowercase

import attrs

from gateway.protocol.telnet import BRK, IAC, IP


class Special(Enum):
    """The keys that are more than fixed bytes."""

    ENTER = auto()  # its bytes depend on the profile and on the session
    WAKE = auto()  # an Enter that is typed once, and only where an empty line can do no harm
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
    "wake": Special.WAKE,
    "cr": b"\r",
    "lf": b"\n",
    "nul": b"\0",
    "del": b"\x7f",
    "iac-ip": bytes([IAC, IP]),
    "iac-brk": bytes([IAC, BRK]),
    "pause": Special.PAUSE,
}


# "Last login: " and its like report a login, and ask for none.
USUAL_LOGIN = re.compile(
    r"(?i)(?<!last )(?<!failed )(?<!ful )(?<!previous )(?<![\w/@-])"
    r"(?:login|logon|user ?(?:name|id)?)(?: as)? ?: *\Z"
)
USUAL_PASSWORD = re.compile(
    r"(?i)(?<![a-z/@])(?:pass ?(?:word|phrase|code)|passwd|secret|pin)(?:[>?]|\b[^\r\n]{0,100}:) *\Z"
)


@attrs.frozen
class Answer:
    """A question that the host may ask, and the keys that answer it."""

    expect: re.Pattern[str]
    send: Keys


@attrs.frozen
class Profile:
    """The config owns these. Every pattern but `hands_off` is anchored to the end of the text."""

    name: str
    prompt: re.Pattern[str]
    send: Keys
    interrupt: tuple[Keys, ...]
    confirm: re.Pattern[str]
    answers: tuple[Answer, ...] = ()
    escapes: tuple[Answer, ...] = ()
    login: re.Pattern[str] | None = USUAL_LOGIN
    password: re.Pattern[str] | None = USUAL_PASSWORD
    hands_off: re.Pattern[str] | None = None
    learn_prompt: bool = False
    end_jobs: bool = False
    hangup_confirms: bool = False
    enter: bytes | None = None  # None: what the connection's protocol calls for
    settle: float = 1.0
    description: str = ""


# What is watched for on a host that has no profile. Nothing is ever typed from it.
NO_PROFILE = Profile(
    name="",
    prompt=re.compile(r"(?:(?:\A|[\r\n])[$#%>] ?|[\w\])~/:][$#>] ?|[^\s\d]% |\S [$#%] )\Z"),
    send=(),
    interrupt=(),
    confirm=USUAL_LOGIN,
)
