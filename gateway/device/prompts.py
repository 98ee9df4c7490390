"""What one line looks like, and when two prompts are the same.

A line's appearance can withhold a key, or support other evidence. It never confirms a logout by itself.
"""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from zlib import crc32

LONGEST = 200
FAREWELLS = ("", "exit", "logout")  # what a shell says as it ends
_DIRECTORY = re.compile(r"(?<![\w/.-])[~/][^\s$#%>\])]*")
_USER_AT_HOST = re.compile(r"(?<![\w.-])[\w.-]+@[\w.-]+")
_DEVICE = re.compile(r"[\w.@/:|-]*[^\W\d][\w.@/:|-]*")
_DIGITS = re.compile(r"\d+")
_PROMPT_END = re.compile(
    r"""(?x) (?: (?<![#=]) \# | = \# | \$ | (?<!>) > | \w>> | \A>>> | (?<![\d.]) % | [^\W\d]\d+ %
             | \A[@*!.-] ) \Z
    | \A (?: \[ [^\[\]]{1,80} \] | \( [\w.-]{1,30} \) ) \Z
    """
)
_NAME_AND_COLON = re.compile(r"(?:[a-z~/][\w.@~/-]*|[^\s@]+@\S+):\Z", re.ASCII)
_CHOICE = re.compile(
    r"(?i)\b(?:y|yes) ?[/,|] ?(?:n|no)\b|\by or n\b|\[(?:confirm|y|n|yes|no)\]|--\s?more"
    r"|[\[(]\w{1,4}/\w{1,4}[\])]:?\Z"
)
_REQUEST = re.compile(
    r"""(?xi)
      [?\uff1f\u061f] | \.\.\. | [:\uff1a]\Z | [a-z]\.\Z | (?<![\w@/.~-])
      (?:press|enter|type|select|selection|choice|choose|option|name|code|token|continue|login|username|password)
      (?![\w@/.-])
    """
)
_KEY_REQUEST = re.compile(r"(?i)\b(?:press|hit|type|strike)\b.{0,20}(?:enter|return|key|<cr>)")
_MENU_ITEM = re.compile(
    r"""(?xm) (?: ^ [ \t|*]* | [ ]{2} ) [\[(<]? (\d{1,2}|[A-Za-z]) (?: [\])>]+ | [.:] | [ ]?[-=] ) [ \t]+
        [^\W\d] \S{0,24} (?: [ ] \S{1,24} ){0,5} (?= [ ]* \r* $ | [ ]{2} )
    """
)
# In any layout: a 1 before a short text, and then a 2 before another. Or each after its text, and dots.
_FIRST_TWO_ITEMS = re.compile(
    r"""(?xm) (?<![\w.:/-]) 1 [ .)\]>:=-]{1,12} [A-Z][a-z] \D{0,50} 2 [ .)\]>:=-]{1,12} [A-Z][a-z]
    | \.\.\. [ ]? 1 \s \D{0,60} \.\.\. [ ]? 2 \s
    """
)


def whole(line: str) -> int:
    """Return the checksum of a whole line."""
    return crc32(line.strip().encode(errors="replace"))


def stem(line: str) -> str:
    """Return a line without what changes from one showing to the next: its clock and its counters."""
    return _DIGITS.sub("0", line).strip()


@lru_cache(256)
def shape(prompt: str) -> int:
    """Return a checksum that ignores digits and the directory, so `[1] ~> ` and `[2] /> ` share it."""
    return whole(stem(_without_directory(prompt)))


@lru_cache(256)
def device(prompt: str) -> int:
    """Return a checksum that one device's modes share, as `r1>` and `r1(config)#` do. 0 if unnamed."""
    name = _DEVICE.search(_without_directory(prompt))
    return whole(f"device {name[0]}") if name else 0


def names_same_host(prompt: str, other: str) -> bool:
    """Return whether two prompts name one host, as `ann@box:~$ ` and `root@box:/# ` do."""
    first, second = (_USER_AT_HOST.search(each) for each in (prompt, other))
    return bool(first and second and first[0].partition("@")[2] == second[0].partition("@")[2])


@lru_cache(256)
def checksums(prompt: str) -> frozenset[int]:
    return frozenset({shape(prompt), device(prompt)} - {0})


def _without_directory(prompt: str) -> str:
    prompt = prompt.strip()
    if "@" in prompt and prompt[-1] in "$#%>" and (user := _USER_AT_HOST.search(prompt)):
        return user[0] + prompt[-1]
    return _DIRECTORY.sub("~", prompt)


def looks_like_prompt(line: str) -> bool:
    """Return whether a line is short, ends in a prompt's symbol, and asks nothing.

    `db=#`, `[sw1]` and `*` do. `50%` does not.
    """
    line = line.strip()
    if not line or len(line) > LONGEST or line.count(" ") > 6:
        return False
    is_symbol = not line[-1].isascii() and (unicodedata.category(line[-1])[0] == "S" or line[-1] == "\xbb")
    return (is_symbol or bool(_PROMPT_END.search(line))) and not asks(line)


def is_machine_prompt(line: str) -> bool:
    """Return whether it has a name and a prompt's usual last symbol.

    `r1(config)#` and `ann@box:~$ ` do. A command that pauses at `.`, `#` or `[OK]` does not.
    """
    return line.rstrip().endswith(("$", "#", "%", ">")) and bool(device(line))


def is_shell_prompt(line: str) -> bool:
    """Return whether a line is like `board#`. Most loaders end their prompts with `>`."""
    return is_machine_prompt(line) and not line.rstrip().endswith(">")


def may_be_prompt(line: str) -> bool:
    return looks_like_prompt(line) or (bool(_NAME_AND_COLON.match(line.strip())) and not asks(line))


def is_one_word(prompt: str) -> bool:
    """Return whether the prompt is a bare word, such as `Benutzer> `, which might be asking for a name."""
    return prompt.strip().removesuffix(">").strip().isalpha()


def offers_choice(line: str) -> bool:
    """Return whether the line offers choices, so that an empty line would pick the default."""
    return bool(_CHOICE.search(line.strip()))


def is_question(line: str) -> bool:
    """Return whether the line is surely a question. Use this to send a key, and `asks` to withhold one."""
    return offers_choice(line) or "?" in line


def asks(line: str) -> bool:
    """Return whether a line reads as a question. A host's name and a colon, as in `box: `, do not."""
    line = line.strip()
    if _NAME_AND_COLON.match(line):
        line = line[:-1]
    return offers_choice(line) or bool(_REQUEST.search(line))


def asks_for_a_key(line: str) -> bool:
    return bool(_KEY_REQUEST.search(line))


def lists_choices(text: str) -> bool:
    """Return whether the screen is a menu.

    1- Outlet status        Outlets.......1
    2- Restart outlets      Reboot........2
    """
    return len({item[1] for item in _MENU_ITEM.finditer(text)}) >= 2 or bool(_FIRST_TWO_ITEMS.search(text))


# Finding a prompt at the end of the host's text, even if log lines and echoed keys have followed it.

# The longest prompt that is looked for under other text, and how far back. They bound the search.
_LONGEST_PROMPT = 160
DEEPEST_BURIAL = 1024
_MOST_ENDS_IN_A_LINE = 8

_TIME = r"\d\d:\d\d:\d\d"
_CISCO_TAG = r"%[A-Z0-9_-]{1,60}-\d-\w{1,60}[ ]?:"
_LOG_START = re.compile(
    rf"""(?x)
      (?: \d{{1,9}}:[ ] | (?:RP|LC)/[\w/]{{1,30}}: | <\d{{1,3}}> )? [*.%]?
      (?: (?:\d{{4}}[ ])? [A-Z][a-z]{{2}} [ ]+ \d\d? [ ] (?:\d{{4}}[ ])? {_TIME}
        | \[? \d{{4}}[-/]\d\d[-/]\d\d [T ] {_TIME}
        | (?<![\d:]) (?: {_TIME} (?:\.\d+)? | \d+[wd]\d+[dh] ) :[ ]
        | {_CISCO_TAG} )
    | \[ [ ]* \d+\.\d{{3,6}} \]
    | Message[ ]from[ ]syslogd
    | \[ \d+ \] [ +-]+ (?:\d+[ ]+)? (?i:done|exit|hangup|killed|terminated)  # a shell tells of a job's end
    """
)
# "Previous login: 2026-03-01 09:00:00" is no prompt with a log line after it.
_REPORT = re.compile(r"(?i)\b(?:last|previous|failed|successful)\b")
_KEY_ECHO = re.compile(r"\^[@-_?]|[\x00-\x09\x0b\x0c\x0e-\x1f]")
_LINE = re.compile(r"[^\r\n]+")
# Where a prompt under other text may end within a line: at a symbol, or at a space after one.
_LAST_MARK = re.compile(r"[$#%>@]|:(?!\d)|(?<=[^\w\s,]) ")


def last_line(text: str) -> str:
    return text[max(text.rfind("\n"), text.rfind("\r")) + 1 :]


def without_keys(text: str) -> str:
    """Take out control keys, whether they were echoed as they are or as ^C."""
    return _KEY_ECHO.sub("", text)


def without_logs(text: str) -> str:
    """Take off the log lines at the end, and the line ends before them. This leaves `r1#`:

    r1#
    *Mar  1 00:01:02.003: %LINK-3-UPDOWN: Interface Gi0/1, changed state to up
    """
    while True:
        body = text.rstrip("\r\n")
        line = last_line(body)
        # Only Cisco's tag marks a line as a log before it is complete. A prompt may hold the time, too.
        complete = len(body) < len(text) or ("%" in line and re.search(_CISCO_TAG, line))
        log = _LOG_START.search(line) if complete else None
        if not log or _REPORT.search(line, 0, log.start()):
            return text
        text = body[: len(body) - len(line) + log.start()]
        if log.start():
            return text
        if not _LOG_START.search(last_line(text.rstrip("\r\n"))):
            return text.rstrip("\r\n")


def is_blank(text: str) -> bool:
    """Return whether text holds nothing but log lines and the echo of control keys."""
    return not without_keys(without_logs(text)).strip()


def is_log(line: str) -> bool:
    return bool(_LOG_START.search(line))


def ends_in_log(text: str) -> bool:
    return text.endswith("\n") and is_log(last_line(text.rstrip("\r\n")))


def with_and_without_logs(text: str) -> Iterator[str]:
    yield text
    if (bare := without_logs(text)) != text:
        yield bare
        yield bare + "\r\n"


def is_at(text: str, pattern: re.Pattern[str] | None, lines: int = 1) -> bool:
    """Whether the pattern matches within the last lines, which is far cheaper to ask than `ends_in`."""
    start = len(text)
    for _ in range(lines):
        start = max(0, text.rfind("\n", 0, start))
    return bool(pattern and pattern.search(text, max(start, len(text) - _LONGEST_PROMPT * lines)))


def ends_in(text: str, pattern: re.Pattern[str] | None) -> bool:
    """Whether the pattern matches at the end of the text, or before the log lines there."""
    return bool(pattern and any(map(pattern.search, with_and_without_logs(text))))


def possible_ends(text: str) -> Iterator[int]:
    """Yield each place near the end of the text where a prompt could have ended, had output stopped."""
    for line in _LINE.finditer(text, max(0, len(text) - DEEPEST_BURIAL)):
        early = _LAST_MARK.finditer(text, line.start(), min(line.end() - 1, line.start() + _LONGEST_PROMPT))
        yield from (boundary.end() for boundary in islice(early, _MOST_ENDS_IN_A_LINE))
        yield line.end()


def ends_within(text: str, pattern: re.Pattern[str] | None) -> Iterator[int]:
    """Yield each of the `possible_ends` at which the pattern would have matched."""
    if pattern:
        for end in possible_ends(text):
            if pattern.search(text, max(0, end - _LONGEST_PROMPT, text.rfind("\n", 0, end)), end):
                yield end


def shows(text: str, pattern: re.Pattern[str] | None) -> bool:
    return any(ends_within(text, pattern))


def has_match(text: str, pattern: re.Pattern[str] | None) -> bool:
    """Search all of the text. `^` and `$` match at line ends, whether the host sends CR or LF."""
    if not pattern:
        return False
    return bool(pattern.search(text) or ("\r" in text and pattern.search(re.sub(r"\r+\n?", "\n", text))))


def last_words(text: str) -> str:
    """Return the last line that says anything, under echoed keys and empty lines."""
    text = without_keys(text)
    end = len(text.rstrip())
    return last_line(text[:end]) + text[end:].partition("\r")[0].partition("\n")[0] if end else ""
