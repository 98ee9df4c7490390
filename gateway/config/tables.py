"""Reads a table by a schema, and collects every fault instead of stopping at the first."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from gateway.config.errors import ConfigError
from gateway.config.values import Invalid, Parser, nearest, show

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
    """The part of a parsed table that had no fault."""
    if table is FAULTY:
        return {}
    return {key: value for key, value in table.items() if value is not FAULTY}
