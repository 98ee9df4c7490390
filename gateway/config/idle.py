"""A host's `idle` table: its keys, and how they must agree."""

from math import inf

from gateway.config import values
from gateway.config.tables import ReportFault, Schema, Table, sound
from gateway.telnet.logout import Idle
from gateway.text import spell_duration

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
