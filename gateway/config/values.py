"""Parsers for the values that people write, and `read_table`, which applies a schema of them to a table.

A parser takes what TOML gave, and raises `Invalid` with a message that says how to fix the value.
`read_table` collects those messages in `Faults`, so that one reading reports every fault.
"""

import difflib
import ipaddress
import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, TypeAlias, TypeVar

from gateway.config.address import Address
from gateway.device.profile import KEY_NAMES, Keys
from gateway.errors import ConfigError

T = TypeVar("T")
Parser = Callable[[object], T]

_LONGEST_DURATION = 3650 * 86400
_UNITS = {
    name: seconds
    for names, seconds in (
        ("ms msec millisecond milliseconds", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    )
    for name in names.split()
}
_NUMBER = r"[0-9]{1,12}(?:\.[0-9]{1,12})?"
_DURATION_PART = re.compile(rf"({_NUMBER})\s*([a-z]+)\s*")
TIME_FORMS = (
    'RFC 3339 (2026-03-01T14:00:00Z), a local time ("2026-03-01 14:00"), a date (2026-03-01, at its start), '
    "a time of day (03:00, the latest that is past), or a duration ago (90s, 2h, 7d)"
)
_DATE_AND_TIME = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d(?::?[0-5]\d)?)?)?", re.ASCII
)
_TIME_OF_DAY = re.compile(r"(\d?\d):(\d\d)(?::(\d\d))?", re.ASCII)
_LEAP_SECOND = re.compile(r"(?<=[T ]\d\d:\d\d:)60")
_ADDRESS = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]+)):([0-9]{1,9})")
# What someone meant as a control character, but wrote where TOML keeps the backslash.
_DEAD_ESCAPE = re.compile(r"\\(?:[rnte0]|x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4})")
_SIZE = re.compile(r"(\d{1,15}(?:\.\d{1,9})?)\s*([kmgt])?(ib|b|)")
_SMALLEST_SIZE = 16_000


class Invalid(Exception):
    """A value is wrong. The message says how to fix it."""


def show(value: object) -> str:
    """Write a value as the file might have, briefly, and with nothing invisible."""
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) > 10**30:
        return "a huge number"
    shown = json.dumps(value) if isinstance(value, str | bool) else str(value)
    return shown if len(shown) <= 60 else shown[:57] + "..."


def nearest(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word[:80].lower(), known, n=1)
    return f"did you mean {close[0]}?" if close else f"use one of: {', '.join(known[:30])}"


def text(value: object) -> str:
    if not isinstance(value, str):
        raise Invalid(f"must be text in quotes, not {show(value)}")
    return value


def name(value: object) -> str:
    """Parse a file's name, or one argument of a command."""
    if "\0" in text(value):
        raise Invalid("must not contain a NUL")
    return text(value)


def exact(value: object) -> str:
    """Parse text that must equal a host's, where a pasted look-alike would fail in silence."""
    if re.search("[\u00a0\u2007\u202f]", text(value)):
        raise Invalid("has a non-breaking space; retype its spaces")
    return text(value)


def message(value: object) -> str:
    others = set(re.findall(r"\{[\w ]{1,20}\}", _for_users(value, 1024))) - {"{remaining}"}
    if misspelt := difflib.get_close_matches("{remaining}", others, n=1):
        raise Invalid(f"has {show(misspelt[0])}; did you mean {{remaining}}, the only placeholder?")
    return text(value)


def banner(value: object) -> str:
    return _for_users(value, 8192)


def description(value: object) -> str:
    return _at_most(value, 1024)


def _for_users(value: object, most: int) -> str:
    if re.search(r"\\[rn]", text(value)):
        raise Invalid(r"has a literal \r or \n, as single quotes keep a backslash; use double quotes")
    return _at_most(value, most)


def _at_most(value: object, most: int) -> str:
    if len(text(value).encode()) > most:
        raise Invalid(f"is longer than {most} bytes; shorten it")
    return text(value)


def title(value: object) -> str:
    """Parse the name of a host or a line."""
    if not text(value).isprintable() or not 0 < len(text(value).strip()) <= 100:
        raise Invalid("needs a name of 1 to 100 printable characters")
    return text(value)


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise Invalid(f"must be true or false, without quotes, not {show(value)}")
    return value


def count(least: int) -> Parser[int]:
    def parse(value: object) -> int:
        if not isinstance(value, int) or isinstance(value, bool) or not least <= value <= 10**9:
            raise Invalid(f"must be a whole number of at least {least}, without quotes, not {show(value)}")
        return value

    return parse


def word(*choices: str) -> Parser[str]:
    def parse(value: object) -> str:
        if not isinstance(value, str) or value.strip().lower() not in choices:
            raise Invalid(f"must be {' or '.join(map(show, choices))}, not {show(value)}")
        return value.strip().lower()

    return parse


def or_off(parser: Parser[T], off: T) -> Parser[T]:
    def parse(value: object) -> T:
        if isinstance(value, str) and value.strip().lower() == "off":
            return off
        try:
            return parser(value)
        except Invalid as error:
            raise Invalid(f'{error}, or "off"') from None

    return parse


def list_of(parser: Parser[T], example: str, *, least: int = 0) -> Parser[tuple[T, ...]]:
    def parse(value: object) -> tuple[T, ...]:
        if not isinstance(value, list):
            raise Invalid(f"must be a list such as {example}, not {show(value)}")
        if len(value) < least:
            raise Invalid(f"must not be empty; write a list such as {example}")
        items, faults = [], []
        for item in value:
            try:
                items.append(parser(item))
            except Invalid as error:
                faults.append(str(error))
        if faults:
            raise Invalid("; ".join(faults[:10]))
        return tuple(items)

    return parse


def duration(value: object) -> float:
    seconds: float = 0
    if isinstance(value, int | float) and not isinstance(value, bool):
        seconds = value
    elif isinstance(value, str) and len(value) < 100:
        written = value.strip().lower()
        parts = _DURATION_PART.findall(written)
        if re.fullmatch(_NUMBER, written):
            seconds = float(written)
        elif not _DURATION_PART.sub("", written) and all(unit in _UNITS for _, unit in parts):
            seconds = sum(float(number) * _UNITS[unit] for number, unit in parts)
    if not 0 < seconds <= _LONGEST_DURATION:
        raise Invalid(
            f'{show(value)} is not a duration above 0 and under 10 years; write "90s", "15m" or "1h30m"'
        )
    return float(seconds)


def size(value: object) -> int:
    """Parse a size into bytes. A MB is a million, and a MiB is 2 to the 20th."""
    found = _SIZE.fullmatch(str(value).strip().lower()) if type(value) in (str, int) else None
    unit = (1000 if found[3] == "b" else 1024) ** " kmgt".index(found[2]) if found and found[2] else 1
    if not found or float(found[1]) * unit < _SMALLEST_SIZE:
        raise Invalid(f'{show(value)} is not a size of 16 KiB or more; write "500 KiB", "100 MiB" or "2 GiB"')
    return int(float(found[1]) * unit)


def parse_time(written: str, now: datetime | None = None) -> datetime:
    """Read a time in one of the `TIME_FORMS`, and return it in UTC. One without a zone is local."""
    now = (now or datetime.now(UTC)).astimezone(UTC)
    plain = re.sub(r"(?<=\d) (?=[+-]\d)", "", " ".join(written.upper().split()))
    with suppress(ValueError, OverflowError, OSError, Invalid):
        if _DATE_AND_TIME.fullmatch(plain):
            return datetime.fromisoformat(_LEAP_SECOND.sub("59", plain)).astimezone(UTC)
        if clock := _TIME_OF_DAY.fullmatch(plain):
            hour, minute, second = map(int, clock.groups("0"))
            today = now.astimezone().replace(
                hour=hour, minute=minute, second=second, microsecond=0, tzinfo=None
            )
            # When the clocks go back, a time of day comes twice.
            moments = [
                day.replace(fold=fold).astimezone(UTC)
                for day in (today, today - timedelta(days=1))
                for fold in (0, 1)
            ]
            return max(moment for moment in moments if moment <= now)
        if plain == "NOW":
            return now
        if re.search("[A-Z]", plain):  # a bare number may have been meant as a year or an hour
            return now - timedelta(seconds=duration(plain.removesuffix(" AGO")))
    raise Invalid(f"cannot read the time {show(written)}; write {TIME_FORMS}")


def address(value: object) -> Address:
    match = _ADDRESS.fullmatch(value.strip()) if isinstance(value, str) else None
    if not match:
        raise Invalid(f'{show(value)} is not an address with a port; write "127.0.0.1:23" or "[::1]:23"')
    bracketed, plain, port = match.groups()
    if not 0 < int(port) < 65536:
        raise Invalid(f"{show(value)} has no valid port; use one from 1 to 65535")
    try:
        if bracketed or re.fullmatch(r"[0-9.]+", plain):
            return Address(str(ipaddress.ip_address(name(bracketed or plain))), int(port))
        if re.fullmatch(r"[\w.-]{1,253}", plain):
            return Address(plain.encode("idna").decode().lower(), int(port))
    except ValueError:
        pass
    raise Invalid(f"{show(bracketed or plain)} is neither an IP address nor a host name; check its spelling")


def host_name(value: object) -> str:
    """Parse a name in the DNS, into the form in which a browser sends it."""
    written = text(value).strip().removesuffix(".")
    if re.fullmatch(r"[\w.-]{1,253}", written):
        with suppress(UnicodeError):
            return written.encode("idna").decode().lower()
    raise Invalid(f'{show(value)} is not a host name; write the name alone, such as "gateway.example"')


def network(value: object) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        interface = ipaddress.ip_interface(text(value).strip())
    except ValueError:
        raise Invalid(f'{show(value)} is not a network; write "192.0.2.0/24" or "2001:db8::/32"') from None
    found = interface.network
    if int(interface.ip) != int(found.network_address):
        raise Invalid(
            f'{show(value)} has host bits set; write "{found}", or "{interface.ip}" for one address'
        )
    if isinstance(found, ipaddress.IPv6Network) and (mapped := found.network_address.ipv4_mapped):
        return ipaddress.IPv4Network((mapped, found.prefixlen - 96))
    return found


def pattern(value: object, end: str = r"\Z") -> re.Pattern[str]:
    """Compile a pattern so that it matches only before `end`, which is the very end of the text."""
    try:
        with warnings.catch_warnings(action="ignore"):
            written = re.compile(exact(value))
            body = re.sub(r"\A(?:\(\?[a-zA-Z]+\))+", "", written.pattern)  # flags may only come first
            close = "\n)" if written.flags & re.VERBOSE else ")"
            anchored = re.compile(f"(?:{body}{close}{end}", written.flags)
    except (re.error, RecursionError, OverflowError, ValueError) as error:
        raise Invalid(f"{show(value)} is not a valid pattern ({error}); fix the regular expression") from None
    if anchored.search(""):
        raise Invalid(
            f"{show(value)} matches empty text, and so any screen; make it match what the host prints"
        )
    return anchored


def keys(value: object) -> Keys:
    """Parse text to type, in which `<enter>` and its like name keys."""
    if not exact(value):
        raise Invalid("must not be empty; name at least one key")
    if dead := _DEAD_ESCAPE.search(text(value)):
        raise Invalid(
            f"would type a backslash and letters for {dead.group()}, as single quotes keep a backslash; "
            "write a key such as <enter>, <cr> or <ctrl-c>, or <backslash> for a real one"
        )
    found = []
    for index, part in enumerate(re.split(r"<([^<>\s]+)>", text(value))):
        if index % 2 and part.lower() not in KEY_NAMES:
            raise Invalid(
                f"has the unknown key <{show(part)[1:-1]}>; {nearest(part, KEY_NAMES)} (<lt> types a <)"
            )
        if part:
            found.append(KEY_NAMES[part.lower()] if index % 2 else part.encode())
    return tuple(found)


def spell_keys(found: Keys) -> str:
    """Undo `keys`."""
    names = {key: f"<{name}>" for name, key in KEY_NAMES.items()}
    return "".join(
        key.decode() if isinstance(key, bytes) and key not in names else names[key] for key in found
    )


def enter(value: object) -> bytes:
    parts = keys(value)
    if not all(isinstance(part, bytes) for part in parts):
        raise Invalid('must not use <enter> or <pause>; write "<cr><nul>", "<cr><lf>" or "<cr>"')
    return b"".join(part for part in parts if isinstance(part, bytes))


# Whole tables.

Schema: TypeAlias = Mapping[str, "Parser[object] | Schema"]
Table = dict[str, Any]
ReportFault = Callable[[str, str], None]  # takes a key below the table that is being read, and its problem
# Stands for a value whose fault is already reported, so that it causes no second one.
FAULTY: Any = object()
_MOST_FAULTS = 1000


class Faults:
    """The faults of one reading of a config, in the order found."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._found: dict[str, None] = {}

    def add(self, path: str, problem: str) -> None:
        self._found[f"{self._source}: {path}: {problem}"] = None
        if len(self._found) >= _MOST_FAULTS:
            raise ConfigError(*self._found, f"{self._source}: stopped after {_MOST_FAULTS} faults")

    def raise_any(self) -> None:
        if self._found:
            raise ConfigError(*self._found)


def key_path(parent: str, key: str) -> str:
    key = key if re.fullmatch(r"[\w-]{1,80}", key, re.ASCII) else json.dumps(key[:80])
    return f"{parent}.{key}" if parent else key


def any_table(value: object) -> Table:
    if not isinstance(value, dict):
        raise Invalid(f"must be a table of keys, not {show(value)}")
    return value


def read_table(
    table: object, schema: Schema, path: str, faults: Faults, *, near: Schema | None = None
) -> Table:
    """Parse each key. `near` is where a key that is unknown here may really belong."""
    if not isinstance(table, dict):
        faults.add(path, f"must be a table, with keys such as {next(iter(schema))}, not {show(table)}")
        return {}
    parsed: Table = {}
    for key, value in table.items():
        here, rule = key_path(path, key), schema.get(key)
        if rule is None:
            faults.add(here, f"unknown key; {_suggest(key, schema, near or {})}")
        elif isinstance(rule, Mapping):
            inner = read_table(value, rule, here, faults)
            parsed[key] = inner if isinstance(value, dict) else FAULTY
        else:
            try:
                parsed[key] = rule(value)
            except Invalid as error:
                faults.add(here, str(error))
                parsed[key] = FAULTY
    return parsed


def _suggest(key: str, schema: Schema, near: Schema) -> str:
    for candidates in (schema, near):
        for path in _paths(candidates):
            if key in (path.rpartition(".")[2], path.replace(".", "_")):
                return f"did you mean {path}?"
    return nearest(key, schema)


def _paths(schema: Schema) -> Iterator[str]:
    for key, rule in schema.items():
        yield key
        if isinstance(rule, Mapping):
            yield from (f"{key}.{inner}" for inner in _paths(rule))


def merged(base: Table, over: Table) -> Table:
    """Lay one parsed table over another, key by key at every depth."""
    result = base | over
    for key, value in over.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            result[key] = merged(base[key], value)
    return result


def sound(table: Table) -> Table:
    """Return the part of a parsed table that had no fault."""
    if table is FAULTY:
        return {}
    return {key: value for key, value in table.items() if value is not FAULTY}
