"""Makes one line of a bracketed paste. A shell takes its lines as one list, which the next Enter runs."""

import re

START, _END = b"\x1b[200~", b"\x1b[201~"
_LONGEST = 400
_COMMENT = re.compile(rb"(?<!\S)#[^\r\n]*")
_LINE_END = re.compile(rb"[\r\n][\r\n\0]*")
_CONTINUATION = re.compile(rb"\\[\r\n][\n\0]?")
_UNREAD_LIST = b" (pasted); (pasted) "


def as_one_line(keys: bytes, *, is_open: bool) -> tuple[bytes, bool]:
    """Return the keys without the brackets, and whether the paste is still open."""
    before, _, rest = (b"", b"", keys) if is_open else keys.partition(START)
    pasted, end, after = rest.partition(_END)
    if len(pasted) > _LONGEST:
        line = _UNREAD_LIST
    else:
        line = _LINE_END.sub(b"; ", _COMMENT.sub(b"", _CONTINUATION.sub(b"", pasted))).replace(b"\t", b" ")
    return before + line + after, not end
