"""What a line comes to after editing: as the user typed it, and as the host echoed it."""

import re

_WITHOUT_PARITY = bytes(byte & 0x7F for byte in range(256))
_STROKE = re.compile(
    r"\x1b\[(\d*)([CDKP@])|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)|\x1b\[[0-?]*[@-~]|\x1b[ -/]*.|(.)"
)
_WIDEST = 2000
_WRAPS_FROM = 70  # a line editor sends a CR where a long line goes on in the next row


def as_typed(keys: bytes) -> str:
    """The line, after the usual keys that erase a character, a word or all of it."""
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
    """What a terminal shows of one line. A shell recalls and completes commands by redrawing it."""
    text = _decode(output).rstrip("\r\0")
    if text.isprintable():
        return text
    cells: list[str] = []
    at = 0
    for stroke in _STROKE.finditer(text):
        count, character = min(int((stroke[1] or "1")[:4]), _WIDEST), stroke[3]
        match stroke[2] or {"\b": "D", "\r": "CR"}.get(character):
            case "C":
                at = min(at + count, _WIDEST)
            case "D":
                at = max(0, at - count)
            case "K":
                del cells[at:]
            case "P":
                del cells[at : at + count]
            case "@":
                cells[at:at] = " " * count
                del cells[_WIDEST:]
            case "CR" if at < _WRAPS_FROM or text.startswith(("\x1b", "".join(cells[:2])), stroke.end()):
                at = 0
            case None if character and character.isprintable():
                cells += " " * (at - len(cells))
                cells[at : at + 1] = character
                at += 1
    return "".join(cells)


def _decode(data: bytes) -> str:
    """What is not UTF-8 on an old line is ASCII with a parity bit."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.translate(_WITHOUT_PARITY).decode()
