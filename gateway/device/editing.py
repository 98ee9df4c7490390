"""Works out a line's final text after editing or pasting, from the user's keys or from the host's echo."""

import re
import unicodedata

from gateway.telnet.codes import WITHOUT_PARITY

_STYLE = re.compile(r"\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)|\x1b\[[0-?]*[hlmn]|\x1b[()].|\x1b[=>]|[\0\a\x0e\x0f]")
_STROKE = re.compile(r"\x1b\[([0-?]*)([@-~])|([^\0-\x1f\x7f-\x9f]+)|\x1b[ -/]*.|.", re.S)
_WIDEST = 2000
_WRAPS_FROM = 70  # a line editor sends a CR where a long line goes on in the next row
_NARROWEST, _USUAL_WIDTH = 40, 80
_SEPARATOR = re.compile("[;&|]")
_MOST_STROKES = 100_000  # over all the widths that are tried for one line
_WRAPPED_BY_BUSYBOX = re.compile(r"(?<=[\r\n])([ -~]{80})\r\r\n")
_INCOMPLETE = re.compile(
    r"\A[<$]|[<>$]\Z|.{35} [*+]\Z|.{70}[*+]\Z|\u2026"  # the marks of a line that is scrolled sideways
    r"|\^[A-Z\[]|\\n"  # a key that no editor took, or a newline
    r"|![^\s=(]|\A\^"  # the shell has yet to put in a part of its history
)


def as_typed(keys: bytes) -> str:
    """Return the line, after the usual keys that erase a character, a word or all of it."""
    typed = _decode(keys)
    if typed.isprintable():
        return typed
    line = ""
    for key in typed:
        if key in "\b\x7f":
            line = line[:-1]
        elif key == "\x15":
            line = ""
        elif key == "\x17":
            line = line[: line.rstrip().rfind(" ") + 1]
        elif key not in "\0\x11\x13":
            line += key
    return line


def as_echoed(output: bytes) -> str:
    """Return what a terminal shows of one line. A shell recalls and completes by redrawing it."""
    text = _decode(output).rstrip("\r\0")
    if text.isprintable():
        return text
    text = _STYLE.sub("", text)
    row, at = "", 0
    for stroke in _STROKE.finditer(text):
        action, count, characters = _parse(stroke)
        if action != "\r":
            row, at = _edit(row, at, action, count, characters) or (row, at)
            row, at = row[: max(_WIDEST, len(text))], max(0, min(at, max(_WIDEST, len(text))))
        elif at < _WRAPS_FROM or text.startswith(("\x1b", row[:2]), stroke.end()):
            at = 0
    return row


def recalled_line(output: bytes, prompt: str) -> str | None:
    """Return the command as the shell finally drew it, or None if a part of it may be missing.

    `output` runs from the prompt to the LF that answers Enter. Here bash draws three lines over one another:

        $
        (reverse-i-search)`pin': ping host && touch done
        $ ping host && touch done

    The width at which the shell wraps is unknown. So the output is drawn at each width that it fits.
    From 80 columns up all must show the same command, and no narrower one may show a longer list.
    """
    text, prompt = _STYLE.sub("", _without_zsh_leftovers(_decode(output))), prompt.rstrip()
    text = _WRAPPED_BY_BUSYBOX.sub(r"\1", text[max(0, text.find(prompt)) :])
    if not prompt or len(text) > _MOST_STROKES or not all(map(_fills_one_column, set(text))):
        return None
    strokes = [_parse(stroke) for stroke in _STROKE.finditer(text)]
    readings: dict[int, str | None] = {}
    for tried, width in enumerate(range(_NARROWEST, _WIDEST), 1):
        if tried * len(strokes) > _MOST_STROKES:
            return None
        lines, has_reached_margin = _draw(strokes, width)
        if lines and lines[0].startswith((prompt, " " * len(prompt))):  # zsh may move right with spaces
            readings[width if has_reached_margin else _WIDEST] = _command(lines, prompt)
        if not has_reached_margin:
            break
    usual = {line for width, line in readings.items() if width >= _USUAL_WIDTH}
    line = usual.pop() if len(usual) == 1 and not has_reached_margin else None
    # A prompt in the middle of a line was drawn again at its start, so that width is too narrow.
    rivals = (other for other in readings.values() if other and f"{prompt} " not in other)
    separators = len(_SEPARATOR.findall(line or ""))
    return None if any(len(_SEPARATOR.findall(other)) > separators for other in rivals) else line


def _without_zsh_leftovers(text: str) -> str:
    """Drop what is no part of the line that zsh has accepted, which it marks by ending bracketed paste.

    A listing of completions may remain below the line. After a search it sends no LF, so output follows.
    """
    drawn, mark, rest = text.rpartition("\x1b[?2004l")
    if not mark or "\x1b[?2004h" not in drawn or "\x1b[?2004h" in rest:
        return text
    return drawn + "\r\n\x1b[J" if rest == "\r\r" else drawn


def _command(lines: list[str], prompt: str) -> str | None:
    """Return what follows the prompt on the last line. Only a listing of completions may stand above it.

    For example:

        $ ls fi
        file1  file2
        $ ls file1
    """
    first, last = (line[len(prompt) :].strip() for line in (lines[0], lines[-1]))
    if len(lines) > 1 and not (lines[-1].startswith(prompt) and first and last.startswith(first.split()[0])):
        return None
    return None if _INCOMPLETE.search(last) or last.count("'") % 2 or last.count('"') % 2 else last


def _draw(strokes: list[tuple[str, int, str]], width: int) -> tuple[list[str], bool]:
    """Return the lines on a screen of that width, and whether a wider screen might show others.

    Wrapped rows are joined. There are no lines if the cursor leaves the screen, or a stroke is unknown.
    """
    rows: dict[int, str] = {}
    y = x = 0
    has_reached_margin = False
    for action, count, characters in strokes:
        if action in ("A", "B", "\n"):
            y += -count if action == "A" else count
        elif action in ("\r", "G"):
            x = count - 1
        elif edited := _edit(rows.get(y, ""), x, action, count, characters):
            row, x = edited
            has_reached_margin |= max(x, len(row)) >= width
            while characters and x > width:
                rows[y], y, x = row[:width], y + 1, x - width
                row = row[width:] + rows.get(y, "")[x:]
            rows[y] = row[:width]
            if action == "J":
                rows = {number: row for number, row in rows.items() if number <= y}
        else:
            return [], has_reached_margin
        if not (0 <= x <= width and 0 <= y < _WIDEST):
            return [], has_reached_margin or x > width
    shown = (rows.get(y, "") for y in range(max(rows, default=0) + 1))
    screen = "".join(row if len(row) == width else row + "\n" for row in shown)
    return screen.rstrip().split("\n"), has_reached_margin


def _parse(stroke: re.Match[str]) -> tuple[str, int, str]:
    """Return a control character or a control sequence's letter, with its count. Or else, text to show."""
    number, letter, characters = stroke.groups("")
    if not letter:
        return "" if characters else stroke[0], 1, characters
    if number and not (number.isdigit() and (letter not in "JK" or number == "0")):
        return stroke[0], 1, ""
    return letter, min(int(number[:4] or 1) or 1, _WIDEST), ""


def _edit(row: str, at: int, action: str, count: int, characters: str) -> tuple[str, int] | None:
    """Return the row and the cursor's column after one stroke, or None if it is no edit within a row."""
    match action:
        case "":
            return row[:at].ljust(at) + characters + row[at + len(characters) :], at + len(characters)
        case "C":
            return row, at + count
        case "D" | "\b":
            return row, at - count
        case "K" | "J":
            return row[:at], at
        case "P":
            return row[:at] + row[at + count :], at
        case "@":
            return row[:at] + " " * count + row[at:], at
    return None


def _fills_one_column(character: str) -> bool:
    return unicodedata.east_asian_width(character) not in "WF" and not unicodedata.combining(character)


def _decode(data: bytes) -> str:
    """Decode UTF-8. On an old line, anything else is ASCII with a parity bit."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.translate(WITHOUT_PARITY).decode()


START, _END = b"\x1b[200~", b"\x1b[201~"
_LONGEST = 400
_COMMENT = re.compile(rb"(?<!\S)#[^\r\n]*")
_LINE_END = re.compile(rb"[\r\n][\r\n\0]*")
_CONTINUATION = re.compile(rb"\\[\r\n][\n\0]?")
_UNREAD_LIST = b" (pasted); (pasted) "


def as_one_line(keys: bytes, *, is_open: bool) -> tuple[bytes, bool]:
    """Join a bracketed paste into one line, and return whether the paste is still open.

    A shell takes the pasted lines as one list, which the next Enter runs.
    """
    before, _, rest = (b"", b"", keys) if is_open else keys.partition(START)
    pasted, end, after = rest.partition(_END)
    if len(pasted) > _LONGEST:
        line = _UNREAD_LIST
    else:
        line = _LINE_END.sub(b"; ", _COMMENT.sub(b"", _CONTINUATION.sub(b"", pasted))).replace(b"\t", b" ")
    return before + line + after, not end
