"""Reads profiles: the built-in ones, and a config's own, which may extend any other."""

import re
import warnings
from functools import cache
from importlib.resources import files

import tomli

from gateway.config import values
from gateway.config.values import FAULTY, Faults, Schema, Table, any_table, key_path, read_table
from gateway.device.profile import Answer, Exit, Profile


def _entry(value: object, what: str, required: tuple[str, str], optional: tuple[str, ...] = ()) -> Table:
    table, known = any_table(value), required + optional
    if unknown := sorted(set(table) - set(known)):
        raise values.Invalid(f"unknown key {values.show(unknown[0])}; {values.nearest(unknown[0], known)}")
    if not set(required) <= set(table):
        raise values.Invalid(f"each {what} needs both {' and '.join(required)}")
    return table


def _answer(value: object) -> Answer:
    table = _entry(value, "answer", ("expect", "send"))
    return Answer(values.pattern(table["expect"]), values.keys(table["send"]))


def _exit(value: object) -> Exit:
    table = _entry(value, "exit", ("command", "send"), ("detaches",))
    if not (command := _command_pattern(table["command"])):
        raise values.Invalid("an exit's command is empty; name the program, as in 'picocom'")
    return Exit(command, values.keys(table["send"]), values.flag(table.get("detaches", False)))


def _optional_pattern(value: object) -> re.Pattern[str] | None:
    return None if value == "" else values.pattern(value)


def _hands_off(value: object) -> re.Pattern[str] | None:
    """Compile `hands_off`. Unlike the other patterns, it may match anywhere."""
    if not _optional_pattern(value):
        return None
    with warnings.catch_warnings(action="ignore"):
        return re.compile(values.exact(value), re.MULTILINE)


def _command_pattern(value: object) -> re.Pattern[str] | None:
    """Compile a pattern that must match at the start of a command, and end with a word."""
    return None if value == "" else values.pattern(value, end=r"(?:(?<![\w.-])|(?![\w.-]))")


_answers = values.list_of(_answer, """[{ expect = 'Quit\\? $', send = "y<enter>" }]""")

SCHEMA: Schema = {
    "extends": values.text,
    "description": values.text,
    "interrupt": values.list_of(values.keys, '["<ctrl-c>", "<ctrl-z>"]', least=1),
    "prompt": _optional_pattern,
    "send": values.keys,
    "other_sends": values.list_of(values.keys, '["logout<enter>"]'),
    "abort": lambda value: () if value == "" else values.keys(value),
    "redraw": lambda value: () if value == "" else values.keys(value),
    "answers": _answers,
    "plain_answers": values.flag,
    "escapes": _answers,
    "exits": values.list_of(_exit, """[{ command = 'picocom', send = "<ctrl-a><ctrl-x>" }]"""),
    "confirm": values.pattern,
    "login": _optional_pattern,
    "password": _optional_pattern,
    "leave": _command_pattern,
    "restart": _command_pattern,
    "hands_off": _hands_off,
    "has_login": values.flag,
    "learn_prompt": values.flag,
    "end_jobs": values.flag,
    "hangup_confirms": values.flag,
    "enter": values.enter,
    "settle": values.duration,
}


@cache
def built_in_texts() -> dict[str, str]:
    found = sorted(files("gateway.config").joinpath("builtin").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_text(encoding="utf-8") for file in found}


def read_profiles(own: Table, faults: Faults) -> dict[str, Profile]:
    """Return every profile by name. One with a fault is there too, as FAULTY."""
    built_in = {
        name: read_table(tomli.loads(text)["profiles"][name], SCHEMA, name, faults)
        for name, text in built_in_texts().items()
    }
    tables = {
        name: read_table(table, SCHEMA, key_path("profiles", name), faults) for name, table in own.items()
    }
    profiles = {}
    for name in built_in | tables:
        table = _with_inherited(name, tables, built_in, faults)
        faulty = table is None or FAULTY in table.values()
        profiles[name] = FAULTY if faulty else Profile(name=name, **(table or {}))
    return profiles


def _with_inherited(
    name: str, own: dict[str, Table], built_in: dict[str, Table], faults: Faults
) -> Table | None:
    """Add each key that a profile does not set. To extend its own name is to extend the built-in."""
    table, chain = dict(own[name] if name in own else built_in[name]), [name]
    while (parent := table.pop("extends", None)) is not None:
        if parent is FAULTY:
            return None
        path = key_path("profiles", chain[-1]) + ".extends"
        if parent in built_in and (parent not in own or parent == chain[-1]):
            table = built_in[parent] | table
        elif parent not in own:
            faults.add(
                path, f"there is no profile {values.show(parent)}; {values.nearest(parent, built_in | own)}"
            )
            return None
        elif parent in chain or len(chain) > 16:
            faults.add(
                path, "makes a cycle, or a chain of over 16; end the chain at a profile that extends nothing"
            )
            return None
        else:
            table = own[parent] | table
        chain.append(parent)
    return table
