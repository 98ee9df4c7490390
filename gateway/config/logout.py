"""A host's `logout` table: its keys, how they must agree, and its policy in words."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import attrs

from gateway.config import values
from gateway.config.tables import FAULTY, ReportFault, Schema, Table, sound
from gateway.dialogue.profile import Profile
from gateway.protocol.words import Method, spell_duration


@attrs.frozen
class Logout:
    """When a host's jobs are ended, and how."""

    requests: Literal["accept", "refuse"] = "accept"
    on_disconnect: Literal["detach", "logout"] = "detach"
    profile: Profile | None = None
    command: tuple[str, ...] = ()
    methods: tuple[Method, ...] = ()
    timeout: float = 30.0
    hands_off_timeout: float = 600.0  # takes the place of `timeout` while the script may only listen
    trust_connection: bool = False  # a hang-up or a login prompt on a line is the device's own
    quarantine: bool = True
    retry: bool = True  # a line that could not be reached is tried again
    directory: Path | None = None  # where the command runs: beside the config file


def logout_schema(profile: values.Parser[Profile], command: values.Parser[tuple[str, ...]]) -> Schema:
    """The two parsers need the rest of the config: its profiles, and its directory."""
    return {
        "requests": values.word("accept", "refuse"),
        "on_disconnect": values.word("detach", "logout"),
        "profile": profile,
        "command": command,
        "methods": _methods,
        "timeout": values.duration,
        "hands_off_timeout": values.duration,
        "trust_connection": values.flag,
        "quarantine": values.flag,
        "retry": values.flag,
    }


def _methods(value: object) -> tuple[Method, ...]:
    words = values.list_of(values.word(*Method), '["command", "script"]')(value)
    if len(set(words)) < len(words):
        raise values.Invalid("names a method twice; list each once")
    return tuple(map(Method, words))


def read_logout(table: Table, directory: Path, fault: ReportFault, *, exclusive: bool) -> Logout:
    if table is FAULTY:
        return Logout()
    needs = {Method.COMMAND: "command", Method.SCRIPT: "profile"}
    methods = table.get("methods", tuple(method for method, key in needs.items() if key in table))
    for method, key in needs.items():
        if methods is not FAULTY and method in methods and key not in table:
            fault("logout.methods", f'names "{method}", but logout.{key} is not set; set it')
    if exclusive and not methods:
        fault("exclusive", "needs a logout method; set logout.profile or logout.command")
    if exclusive and table.get("on_disconnect") == "detach":
        fault("logout.on_disconnect", 'cannot be "detach" on an exclusive line; set it to "logout"')
    implied = {"methods": methods} | ({"on_disconnect": "logout"} if exclusive else {})
    return Logout(directory=directory, **sound(table | implied))


def describe_logout(logout: Logout, *, exclusive: bool) -> Iterator[str]:
    yield f"A client's LOGOUT request is {'accepted' if logout.requests == 'accept' else 'refused'}."
    if logout.on_disconnect == "logout":
        yield "A client that disconnects is logged out."
    else:
        yield "A client that disconnects is detached: its job may live on."
    if logout.methods:
        names = {
            Method.COMMAND: f"the command {' '.join(logout.command)}",
            Method.SCRIPT: f"the script of profile {logout.profile and logout.profile.name}",
            Method.NATIVE: "the host's native LOGOUT",
        }
        order = ", then ".join(names[method] for method in logout.methods)
        yield f"A logout tries {order}, for up to {spell_duration(logout.timeout)} each."
    else:
        yield "No logout method is set: a logout only closes the connection, and is unconfirmed."
    if exclusive:
        after = "quarantined" if logout.quarantine else "not quarantined"
        yield f"The line is exclusive: one caller at a time, and {after} if a logout is not confirmed."
        if logout.quarantine and not logout.retry:
            yield "A line that cannot be reached is not tried again."
        if logout.trust_connection:
            yield "A hang-up or a login prompt on this line is taken to be the device's own."
