"""Reads a config file as TOML, in the encodings that editors save, and explains a syntax error."""

import io
import json
import os
import re
import stat
from pathlib import Path
from typing import Any

import tomli

from gateway.errors import ConfigError
from gateway.text import printable

DEFAULT_CONFIG = Path("/etc/telnet-gateway/gateway.toml")
_SIZE_LIMIT = 4 << 20
# What a line that tomli rejects may hold, and how to fix it. The first match wins.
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
    """Decode UTF-8, or UTF-16 or UTF-32 as Windows saves them, with any line ends."""
    try:
        return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data)).read()
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{name}: line {line} is not {error.encoding.upper()} (byte 0x{error.object[error.start]:02x}); "
            "it may be Latin-1 or Windows-1252, so save the file as UTF-8"
        ) from None


def parse(text: str, name: str) -> dict[str, Any]:
    try:
        return tomli.loads(text)
    except (RecursionError, MemoryError):
        raise ConfigError(f"{name}: is nested too deeply to be a config") from None
    except tomli.TOMLDecodeError as error:
        raise ConfigError(f"{name}: {_explain(error)}") from None
    except ValueError as error:  # a number too long for int()
        raise ConfigError(f"{name}: {printable(str(error)[:200])}") from None


def _explain(error: tomli.TOMLDecodeError) -> str:
    lines = error.doc.rstrip("\n").split("\n")
    number = min(error.lineno, len(lines))
    line = lines[number - 1][:200]
    cause = "it is set twice, or a line above is unfinished" if _is_toml(line) else _cause(line)
    problem = printable(error.msg[:200]) + (f": {cause}" if cause else "")
    return f"line {number}: {problem}\n    {printable(line.expandtabs())}"


def _is_toml(line: str) -> bool:
    try:
        return bool(tomli.loads(line))
    except (ValueError, RecursionError):
        return False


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
            return tomli.loads(line)
        except ValueError:
            continue
    return None
