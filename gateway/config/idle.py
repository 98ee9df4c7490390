"""A host's `idle` table: its keys, how they must agree, and its policy in words."""

from collections.abc import Iterator
from math import inf

from gateway.config import values
from gateway.config.tables import ReportFault, Schema, Table, sound
from gateway.protocol.logout import Idle
from gateway.protocol.words import count_of, spell_duration

SCHEMA: Schema = {
    "timeout": values.or_off(values.duration, inf),
    "warning": values.or_off(values.duration, 0.0),
    "action": values.word("logout", "warn"),
    "activity": values.word("input", "any"),
    "deferrals": values.count(0),
    "message": values.message,
    "screen": values.word("off", "alarm", "text"),
}


def read_idle(table: Table, fault: ReportFault) -> Idle:
    idle = Idle(**sound(table))
    if idle.warning is not None and idle.warning >= idle.timeout:
        fault(
            "idle.warning",
            f"{spell_duration(idle.warning)} is not shorter than idle.timeout "
            f"({spell_duration(idle.timeout)}); the warning falls inside the limit, so shorten it",
        )
    return idle


def describe_idle(idle: Idle) -> Iterator[str]:
    yield from _describe_limit(idle)
    if idle.screen == "alarm":
        yield "A 3270 or 5250 user is warned by the terminal's alarm."
    elif idle.screen == "text":
        yield "A 3270 or 5250 user is warned by the terminal's alarm, and a 3270 user also by text."


def _describe_limit(idle: Idle) -> Iterator[str]:
    if idle.timeout == inf:
        yield "There is no idle limit."
        return
    lead = idle.lead(idle.timeout)
    warned = f"is warned after {spell_duration(idle.timeout - lead)}" if lead else "gets no warning"
    ended = f"and is logged out after {spell_duration(idle.timeout)}"
    without = "input" if idle.activity == "input" else "input or output"
    deferrals = f", with {count_of(idle.deferrals, 'deferral')}" if idle.deferrals else ""
    end = ended if idle.action == "logout" else "but is never logged out for it"
    yield f"An idle user (no {without}) {warned}, {end}{deferrals}."
