"""The journal's rows, field by field, in format 2; and how those of format 1 become such rows.

Both tables map a key to a JSON object. Fields that this release does not know are ignored.

owed         by session: the job, and its clues
quarantined  by the line's address: the job that left it so, its clues, and the state of the retry
"""

import ipaddress
import json
import time
from collections.abc import Mapping
from typing import Any

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.dialogue.clues import Clues
from gateway.enforce.job import Job
from gateway.enforce.records import Debt, Quarantine

FORMAT_VERSION = 2
# Format 1 knew a quarantined line by name alone. While no line has that name, this port marks its address.
UNKNOWN_PORT = 0
_NOWHERE = Address("0.0.0.0", 0)
_Row = dict[str, Any]


def write_debt(debt: Debt) -> str:
    return json.dumps(
        _job_row(debt.job) | _clues_row(debt.clues) | {"lifts_quarantine": debt.lifts_quarantine}
    )


def read_debt(value: str) -> Debt:
    row = json.loads(value)
    return Debt(_job(row), _clues(row), lifts_quarantine=row["lifts_quarantine"])


def write_quarantine(quarantine: Quarantine) -> str:
    own = {
        "names": sorted(quarantine.names),
        "since": quarantine.since,
        "detail": quarantine.detail,
        "retry": quarantine.retry,
        "typed_attempts": quarantine.typed_attempts,
    }
    return json.dumps(_job_row(quarantine.job) | _clues_row(quarantine.clues) | own)


def read_quarantine(value: str) -> Quarantine:
    row = json.loads(value)
    return Quarantine(
        job=_job(row),
        names=frozenset(row["names"]),
        since=row["since"],
        detail=row["detail"],
        clues=_clues(row),
        retry=row["retry"],
        typed_attempts=row["typed_attempts"],
    )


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
    )


def _clues_row(clues: Clues) -> _Row:
    return {
        "hands_off": clues.hands_off,
        "greeted_by_login": clues.greeted_by_login,
        "doubts_jobs": clues.doubts_jobs,
    }


def _clues(row: _Row) -> Clues:
    return Clues(
        hands_off=row["hands_off"], greeted_by_login=row["greeted_by_login"], doubts_jobs=row["doubts_jobs"]
    )


# Format 1. It has names where format 2 has addresses, so the config fills the gap.


def read_debt_v1(value: str, hosts: Mapping[str, Host]) -> Debt:
    row = json.loads(value)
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
    return Debt(job)


def read_quarantine_v1(name: str, why: str) -> Quarantine:
    """`Lines` gives it an address as soon as a line has that name. Its cause is unknown, so no retry."""
    session = why.partition(":")[0].removeprefix("session ")
    now = time.time()
    job = Job(session, name, name, Address(name, UNKNOWN_PORT), True, "", now, _NOWHERE, _NOWHERE)
    return Quarantine(job, frozenset({name}), now, why)


def _may_lead_to(connect: Address, target: Address) -> bool:
    try:
        ipaddress.ip_address(connect.host)
    except ValueError:  # a name, which may well stand for that address
        return connect.port == target.port
    return connect == target
