"""What a line that the user typed comes to, and what it means for the logout."""

import re

_WITHOUT_PARITY = bytes(byte & 0x7F for byte in range(256))
_LOGOUT = re.compile(
    r"(?i)(?:(?:.*[;&] *(?=exit|logout)| *)"
    r"(?:exit|logout|logoff|log|lo|quit|bye|kjob)(?: +\d+|/\w+)?[ ;]*|\x04)\Z"
)
# After these, a login prompt is another machine's or another account's, and the user's own shell lives on.
_INNER_LOGIN = re.compile(
    r"(?i)\s*(?:sudo +)?(?:\S*/)?(?:telnet|rlogin|rsh|ssh|cu|tip|nc|connect|attach|session|set +host|"
    r"picocom|microcom|kermit|ftp|virsh +console|lxc-console|machinectl +login)\b"
)
_SETS_PROMPT = re.compile(r"(?i)\b(?:PS1|prompt) *=")


def as_edited(keys: bytes) -> str:
    """The line, after the usual keys that erase a character, a word or all of it."""
    try:
        typed = keys.decode()
    except UnicodeDecodeError:
        typed = keys.translate(_WITHOUT_PARITY).decode()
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


def is_logout(line: str) -> bool:
    return bool(_LOGOUT.match(line))


def starts_inner_login(line: str) -> bool:
    return bool(_INNER_LOGIN.match(line))


def sets_prompt(line: str) -> bool:
    return bool(_SETS_PROMPT.search(line))
