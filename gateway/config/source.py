"""From a file, as people really save and type it, to a TOML document or the real cause of its failure."""

import codecs
import os
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from gateway.config.errors import ConfigError
from gateway.protocol.words import printable

_SIZE_LIMIT = 4 << 20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
# tomllib's time and memory grow with the square of a dotted key's length.
_DEEP_KEY = re.compile(r"""(?m)(?:^[ \t\[]{0,80}|[{,][ \t]{0,80})(?:[\w"' \t-]{1,200}\.){40}""")
_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)")
# What a line that tomllib rejects may hold, and how to mend it. The first match wins.
_CAUSES = (
    (r"^\s*(```|~~~)", "this is a Markdown code fence; delete the line, and its twin"),
    (r"[\u00a0\u2000-\u200a\u202f\u3000]", "it has a non-breaking space; retype its spaces"),
    (r"[\u200b-\u200f\u2060\ufeff]", "it has an invisible character; retype the line"),
    (r"[\u2018-\u201f\u00ab\u00bb]", 'it has curly quotes; use straight ones (")'),
    (r"^\s*[\w.-]+\s*=\s*(True|False|TRUE|FALSE)\s*(#|$)", "write true or false in lower case"),
    (r"^\s*(;|//)", "a comment starts with #"),
    (r"^\s*[\w.-]+\s*:", "write key = value, not key: value"),
    (r'=\s*"[^"]*\\[^btnfru"\\]', "write a pattern in single quotes, where a backslash is itself"),
)
_UNQUOTED = re.compile(
    r"""=\s*\[?\s*((?:\[[0-9a-fA-F:]+\]|[^\s"'\[\]{},#=])[^"'\]{},#=]*?)\s*(?=[\]},#]|$)"""
)


def read_text(path: Path) -> str:
    return decode(read_bytes(path), str(path))


def read_bytes(path: Path) -> bytes:
    try:
        # Without O_NONBLOCK, opening a FIFO that nobody writes to would never return.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
            os.set_blocking(file.fileno(), stat.S_ISFIFO(os.fstat(file.fileno()).st_mode))
            data = file.read(_SIZE_LIMIT + 1) or b""
    except FileNotFoundError:
        raise ConfigError(f"{path}: no such file; `telnet-gateway init` prints one to start from") from None
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > _SIZE_LIMIT:
        raise ConfigError(f"{path}: is larger than 4 MiB, so it is not read; is it the right file?")
    return data


def decode(data: bytes, name: str) -> str:
    encoding = next((encoding for marks, encoding in _MARKS if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data:
        raise ConfigError(
            f"{name}: has NUL bytes, so it is UTF-16 without a BOM, or not text; save it as UTF-8"
        )
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8"):
            raise ConfigError(f"{name}: is damaged {encoding.upper()}; save it as UTF-8") from None
        line = len((error.object[: error.start] + b".").splitlines())
        raise ConfigError(
            f"{name}: line {line} is not UTF-8 (byte 0x{error.object[error.start]:02x}); "
            "it looks like Latin-1 or Windows-1252, so save the file as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse(text: str, name: str) -> dict[str, Any]:
    too_deep = ConfigError(f"{name}: is nested too deeply to be a config")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:  # TOMLDecodeError, or a number too long for int()
        raise ConfigError(_explain(str(error), text, name)) from None


def _explain(message: str, text: str, name: str) -> str:
    place = _PLACE.search(message)
    if not place:
        return f"{name}: {printable(message[:200])}"
    lines = text.rstrip("\n").split("\n")
    number = min(int(place.group(1) or len(lines)), len(lines))
    line = lines[number - 1][:200]
    cause = _cause(line) if "twice" not in message and "overwrite" not in message else "it is set twice"
    problem = printable(message[: place.start()][:200]) + (f": {cause}" if cause else "")
    return f"{name}: line {number}: {problem}\n    {printable(line.expandtabs())}"


def _cause(line: str) -> str | None:
    for pattern, cause in _CAUSES:
        if re.search(pattern, line):
            return cause
    for value in _UNQUOTED.findall(re.sub(r"""".*?"|'.*?'""", '""', line)):
        if not re.fullmatch(r"true|false|\d+(\.\d+)?", value):
            return f'text needs quotes: write "{printable(value)}"'
    return None


def find_state_dir(path: Path) -> Path:
    """Read `state_dir` alone, however wrong the rest of the file is."""
    try:
        table = parse(read_text(path), str(path)).get("gateway")
    except ConfigError:
        table = _salvage_state_dir(path)
        if not table:
            raise
    value = table.get("state_dir") if isinstance(table, dict) else None
    if not isinstance(value, str) or not value or "\0" in value:
        raise ConfigError(
            f"{path}: gateway.state_dir: is not set, and admin commands reach the gateway through it"
        )
    return path.absolute().parent / os.path.expanduser(value)


def _salvage_state_dir(path: Path) -> dict[str, Any] | None:
    try:
        text = read_text(path)
    except ConfigError:
        if not path.is_file() or not os.access(path, os.R_OK):
            return None
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            text = file.read(_SIZE_LIMIT)
    for line in re.findall(
        r"""(?m)^[ \t]*(?:gateway\.)?(state_dir[ \t]*=[ \t]*(?:"[^"\n]*"|'[^'\n]*'))""", text
    ):
        try:
            return tomllib.loads(line)
        except ValueError:
            continue
    return None
