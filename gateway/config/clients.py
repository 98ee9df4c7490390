"""A host's `clients`: other limits for the callers from some networks."""

from math import inf

from gateway.config import idle, values
from gateway.config.port import ClientRule
from gateway.config.tables import FAULTY, Faults, ReportFault, Schema, Table, any_table, merged, read_table

SCHEMA: Schema = {
    "from": values.list_of(values.network, '["192.0.2.64/28"]', least=1),
    "idle": idle.SCHEMA,
    "max_duration": values.or_off(values.duration, inf),
}


def list_of_entries(value: object) -> tuple[Table, ...]:
    if isinstance(value, dict):
        raise values.Invalid("must be a list of tables; write double brackets, as in [[hosts.vax.clients]]")
    return values.list_of(any_table, '[{ from = ["192.0.2.64/28"], idle.timeout = "1h" }]')(value)


def read_entries(entries: tuple[Table, ...], path: str, faults: Faults) -> tuple[Table, ...]:
    """Parse each entry once, however many hosts it serves. People count entries from 1."""
    parsed = []
    for number, entry in enumerate(entries, start=1):
        parsed.append(read_table(entry, SCHEMA, f"{path}[{number}]", faults))
        if "from" not in entry:
            faults.add(f"{path}[{number}].from", 'is required; add a line such as from = ["192.0.2.64/28"]')
    return tuple(parsed)


def lay_over(host: Table, entries: tuple[Table, ...], fault: ReportFault) -> tuple[ClientRule, ...]:
    """What an entry does not set is the host's own."""
    limits = {"idle": host.get("idle", {}), "max_duration": host.get("max_duration", inf)}
    return tuple(
        _rule(limits, entry, f"clients[{number}]", fault)
        for number, entry in enumerate(entries, start=1)
        if entry.get("from", FAULTY) is not FAULTY
    )


def _rule(limits: Table, entry: Table, path: str, fault: ReportFault) -> ClientRule:
    def report(key: str, problem: str) -> None:
        if "idle" in entry:  # else it is the host's own fault, and reported there
            fault(f"{path}.{key}", problem)

    table = merged(limits, entry)
    return ClientRule(table["from"], idle.read_idle(table["idle"], report), table["max_duration"])
