"""The journal's rows, field by field, in format 3; and how those of formats 1 and 2 become such rows.

Both tables map a key to a JSON object. Fields that this release does not know are ignored, but not inside
`learned`: to overlook one of those could make a logout less careful.

owed         by session: the job, what its session showed, and the names of its line
quarantined  by the line's address: the same of the job that left it so, and the state of the retry
"""

import ipaddress
import json
import time
from collections.abc import Mapping
from typing import Any

from gateway import saving
from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.lines.records import Debt, Names, Quarantine
from gateway.logout.job import NOWHERE, Job
from gateway.terminal.shown import Learned

FORMAT_VERSION = 3
# Format 1 knew a quarantined line by name alone. While no line has that name, this port marks its address.
UNKNOWN_PORT = 0
_Row = dict[str, Any]


def write_debt(debt: Debt) -> str:
    own = {"names": debt.names, "lifts_quarantine": debt.lifts_quarantine, "may_type": debt.may_type}
    return json.dumps(_job_row(debt.job) | _learned_row(debt.learned) | own)


def read_debt(value: str, version: int, hosts: Mapping[str, Host]) -> Debt:
    row = json.loads(value)
    if version == 1:
        return _debt_v1(row, hosts)
    if version == 2:
        row = _from_v2(row, [row["line"]] if row["exclusive"] else []) | {"may_type": True}
    return Debt(
        job=_job(row),
        learned=_learned(row),
        names=_names(row),
        lifts_quarantine=row["lifts_quarantine"],
        may_type=row["may_type"],
    )


def write_quarantine(quarantine: Quarantine) -> str:
    own = {
        "names": quarantine.names,
        "since": quarantine.since,
        "detail": quarantine.detail,
        "retry": quarantine.retry,
        "typed_attempts": quarantine.typed_attempts,
    }
    return json.dumps(_job_row(quarantine.job) | _learned_row(quarantine.learned) | own)


def read_quarantine(key: str, value: str, version: int) -> Quarantine:
    if version == 1:
        return _quarantine_v1(key, value)
    row = json.loads(value)
    if version == 2:
        row = _from_v2(row, row["names"])
    return Quarantine(
        job=_job(row),
        names=_names(row),
        since=row["since"],
        detail=row["detail"],
        learned=_learned(row),
        retry=row["retry"],
        typed_attempts=row["typed_attempts"],
    )


def _names(row: _Row) -> Names:
    return {name: Address(*connect) for name, connect in dict(row["names"]).items()}


def _job_row(job: Job) -> _Row:
    return {
        "session": job.session,
        "host": job.host,
        "line": job.line,
        "connect": list(job.connect),
        "exclusive": job.exclusive,
        "client": job.client,
        "started": job.started,
        "source": list(job.source),
        "target": list(job.target),
        "user": job.user,
        "certificate": job.certificate,
        "fingerprint": job.fingerprint,
    }


def _job(row: _Row) -> Job:
    return Job(
        session=row["session"],
        host=row["host"],
        line=row["line"],
        connect=Address(*row["connect"]),
        exclusive=row["exclusive"],
        client=row["client"],
        started=row["started"],
        source=Address(*row["source"]),
        target=Address(*row["target"]),
        user=row["user"],
        certificate=row["certificate"],
        fingerprint=row["fingerprint"],
    )


def _learned_row(learned: Learned) -> _Row:
    """Prompts are checksums here, so this holds no text of the screen."""
    return {"learned": saving.write(Learned, learned)}


def _learned(row: _Row) -> Learned:
    learned: Learned = saving.read(Learned, row["learned"])
    return learned


# Format 2. It has no fingerprint, no address for a name, and three facts of what was learned.


def _from_v2(row: _Row, names: list[str]) -> _Row:
    learned = {key: row[key] for key in ("hands_off", "greeted_by_login", "doubts_jobs")}
    return row | {"learned": learned, "fingerprint": None, "names": dict.fromkeys(names, row["connect"])}


# Format 1. It has names where later formats have addresses, so the config fills the gap.


def _debt_v1(row: _Row, hosts: Mapping[str, Host]) -> Debt:
    name, target = row["host"], Address(*row["target"])
    host = hosts.get(name)
    job = Job(
        session=row["session"],
        host=name,
        line=name,
        connect=host.connect if host and _may_lead_to(host.connect, target) else target,
        exclusive=host.exclusive if host else True,  # in doubt it was a line, which must not be forgotten
        client=row["client"],
        started=row["started"],
        source=Address(*row["source"]),
        target=target,
    )
    return Debt(job, names={name: job.connect} if job.exclusive else {})


def _quarantine_v1(name: str, why: str) -> Quarantine:
    """`Lines` gives it an address as soon as a line has that name. Its cause is unknown, so no retry."""
    session = why.partition(":")[0].removeprefix("session ")
    now = time.time()
    job = Job(session, name, name, Address(name, UNKNOWN_PORT), True, "", now, NOWHERE, NOWHERE)
    return Quarantine(job, now, why, {name: job.connect})


def _may_lead_to(connect: Address, target: Address) -> bool:
    try:
        ipaddress.ip_address(connect.host)
    except ValueError:  # a name, which may well stand for that address
        return connect.port == target.port
    return connect == target
