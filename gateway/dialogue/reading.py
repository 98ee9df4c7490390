"""What a stretch of the host's text ends in, when log lines and echoed keys may lie on top of it."""

import re
from collections.abc import Iterator

# The longest prompt that is looked for under other text, and how far back. They bound the search.
_LONGEST_PROMPT = 160
_DEEPEST_BURIAL = 1024

_TIME = r"\d\d:\d\d:\d\d"
_CISCO_TAG = r"%[A-Z0-9_-]{1,60}-\d-\w{1,60}[ ]?:"
_LOG_START = re.compile(
    rf"""(?x)
      (?: \d{{1,9}}:[ ] | (?:RP|LC)/[\w/]{{1,30}}: | <\d{{1,3}}> )? [*.]?
      (?: (?:\d{{4}}[ ])? [A-Z][a-z]{{2}} [ ]+ \d\d? [ ] (?:\d{{4}}[ ])? {_TIME}
        | \[? \d{{4}}[-/]\d\d[-/]\d\d [T ] {_TIME}
        | (?<![\d:]) (?: {_TIME} (?:\.\d+)? | \d+[wd]\d+[dh] ) :[ ]
        | {_CISCO_TAG} )
    | \[ [ ]* \d+\.\d{{3,6}} \]
    | Message[ ]from[ ]syslogd
    """
)
# "Previous login: 2026-03-01 09:00:00" is no prompt with a log line after it.
_REPORT = re.compile(r"(?i)\b(?:last|previous|failed|successful)\b")
_KEY_ECHO = re.compile(r"\^[@-_?]|[\x00-\x09\x0b\x0c\x0e-\x1f]")
# Where a prompt under other text may end: at a line's end, at a symbol, or at a space after one.
_PROMPT_END = re.compile(r"[^\r\n](?=[\r\n]|\Z)|[$#%>@]|:(?!\d)|(?<=[^\w\s,]) ")
_CHOICE = re.compile(r"(?i)\b(?:y|yes) ?[/,|] ?(?:n|no)\b|\by or n\b|\[(?:confirm|y|n|yes|no)\]|--\s?more")
_REQUEST = re.compile(
    r"""(?xi)
      \? | \.\.\. | \b(?:press|enter|type|select|selection|choice|choose|option|name|code|token|continue)\b
    | \b(?:login|username|password)\b | [a-z]+[ ][a-z]+ [^:]* :\s*\Z | [\])]:\s*\Z | [a-z]\.\s*\Z | \A:\Z
    """
)


def last_line(text: str) -> str:
    return text[max(text.rfind("\n"), text.rfind("\r")) + 1 :]


def stem(prompt: str) -> str:
    """A prompt without what changes from one command to the next: its clock and its counters."""
    return re.sub(r"\d+", "0", without_keys(prompt)).strip()


def without_keys(text: str) -> str:
    """Take out control keys, whether they were echoed as they are or as ^C."""
    return _KEY_ECHO.sub("", text)


def without_logs(text: str) -> str:
    """Take off the log lines at the end, and the line ends before them."""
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


def ends_in_log(text: str) -> bool:
    return text.endswith("\n") and bool(_LOG_START.search(last_line(text.rstrip("\r\n"))))


def with_and_without_logs(text: str) -> Iterator[str]:
    yield text
    if (bare := without_logs(text)) != text:
        yield bare


def is_at(text: str, pattern: re.Pattern[str] | None, lines: int = 1) -> bool:
    """Whether the pattern matches within the last lines, which is far cheaper to ask than `ends_in`."""
    start = len(text)
    for _ in range(lines):
        start = max(0, text.rfind("\n", 0, start))
    return bool(pattern and pattern.search(text, max(start, len(text) - _LONGEST_PROMPT * lines)))


def asks_for(text: str, *patterns: re.Pattern[str] | None) -> bool:
    """Whether the output stands at one of these one-line prompts, under log lines or not."""
    return any(is_at(each, pattern) for each in with_and_without_logs(text) for pattern in patterns)


def ends_in(text: str, pattern: re.Pattern[str] | None) -> bool:
    """Whether the pattern matches at the end of the text, or before the log lines there."""
    if pattern is None:
        return False
    if pattern.search(text):
        return True
    bare = without_logs(text)
    return bare != text and bool(pattern.search(bare) or pattern.search(bare + "\r\n"))


def ends_within(text: str, pattern: re.Pattern[str] | None) -> Iterator[int]:
    """Yield each place near the end of the text where the pattern would have matched, had output stopped."""
    if pattern is None:
        return
    for boundary in _PROMPT_END.finditer(text, max(0, len(text) - _DEEPEST_BURIAL)):
        end = boundary.end()
        start = max(0, end - _LONGEST_PROMPT, text.rfind("\n", 0, end))
        if pattern.search(text, start, end):
            yield end


def shows(text: str, pattern: re.Pattern[str] | None) -> bool:
    return any(ends_within(text, pattern))


def standing_line(text: str) -> str:
    """The last line that says anything, under logs, echoed keys and empty lines."""
    return last_line(without_logs(without_keys(text)).rstrip("\r\n"))


def offers_choice(line: str) -> bool:
    """An empty line would pick the default here."""
    return bool(_CHOICE.search(line))


def asks_something(line: str) -> bool:
    """The line reads as a program's question, and not as a command prompt."""
    return offers_choice(line) or bool(_REQUEST.search(line))
