"""The journal's rows, field by field, in format 4; and how those of earlier formats become such rows.

Each table maps a key to a JSON object. Every key and word is spelt out here, so that renaming something in
the code cannot change the format.

owed         by session: the job, what its session showed, and the names of its line
quarantined  by the line's address: the same of the job that left it so, and the state of the retry
notices      by session: whose job may be left, where, and why. Formats 1 to 3 lack this table
"""

import ipaddress
import json
import time
from collections.abc import Mapping
from typing import Any

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.device.outcome import Outcome
from gateway.device.state import (
    Command,
    DeviceFacts,
    InnerLogin,
    LoginPrompts,
    Prompts,
    RestartSuspicion,
    Running,
    Stage,
    Style,
    Work,
)
from gateway.store.records import NOWHERE, Job, Notice, PendingLogout, PortNames, Quarantine

FORMAT_VERSION = 4
# Format 1 knew a quarantined line by name alone. While no line has that name, this port marks its address.
UNKNOWN_PORT = 0
_Row = dict[str, Any]
_STAGES = {"outside": Stage.OUTSIDE, "inside": Stage.INSIDE, "working": Stage.RAN_COMMAND}
_SUSPICIONS = {
    "none": RestartSuspicion.NONE,
    "commanded": RestartSuspicion.COMMANDED,
    "unasked": RestartSuspicion.UNASKED,
}
_STYLES = {"unknown": Style.UNKNOWN, "numbers": Style.NUMBERS, "choices": Style.CHOICES, "words": Style.WORDS}
_RUNNING = {
    "nothing": Running.NOTHING,
    "login": Running.LOGIN,
    "script": Running.SCRIPT,
    "logout": Running.LOGOUT,
    "restart": Running.RESTART,
    "list_then_end": Running.LIST_THEN_END,
    "viewer": Running.VIEWER,
    "command": Running.COMMAND,
}
_WORK = {
    "safe_to_stop": Work.SAFE_TO_STOP,
    "interactive": Work.INTERACTIVE,
    "unknown": Work.UNKNOWN,
    "known": Work.KNOWN,
}
_OUTCOMES = {"unconfirmed": Outcome.UNCONFIRMED, "failed": Outcome.FAILED}
_OUTCOME_WORDS = {outcome: word for word, outcome in _OUTCOMES.items()}
_WORDS = {
    value: word for words in (_STAGES, _SUSPICIONS, _STYLES, _RUNNING, _WORK) for word, value in words.items()
}


def write_pending(pending: PendingLogout) -> str:
    own = {
        "names": pending.names,
        "lifts_quarantine": pending.lifts_quarantine,
        "may_type": pending.may_type,
        "working_since": pending.working_since,
        "may_be_called_off": pending.may_be_called_off,
    }
    return json.dumps(write_job(pending.job) | write_facts(pending.facts) | own)


def read_pending(value: str, version: int, hosts: Mapping[str, Host]) -> PendingLogout:
    """Read a row of `owed`, of any format."""
    row = json.loads(value)
    if version == 1:
        return _pending_v1(row, hosts)
    if version == 2:
        row = _from_v2(row, [row["line"]] if row["exclusive"] else []) | {"may_type": True}
    if version <= 3:
        row = _from_v3(row) | {"working_since": None, "may_be_called_off": True}
    return PendingLogout(
        job=read_job(row),
        facts=read_facts(row),
        names=read_names(row),
        lifts_quarantine=row["lifts_quarantine"],
        may_type=row["may_type"],
        working_since=row["working_since"],
        may_be_called_off=row["may_be_called_off"],
    )


def write_quarantine(quarantine: Quarantine) -> str:
    own = {
        "names": quarantine.names,
        "since": quarantine.since,
        "detail": quarantine.detail,
        "retry": quarantine.retry,
        "typed_attempts": quarantine.typed_attempts,
        "listens": quarantine.listens,
        "may_type": quarantine.may_type,
    }
    return json.dumps(write_job(quarantine.job) | write_facts(quarantine.facts) | own)


def read_quarantine(key: str, value: str, version: int) -> Quarantine:
    """Read a row of `quarantined`, of any format."""
    if version == 1:
        return _quarantine_v1(key, value)
    row = json.loads(value)
    if version == 2:
        row = _from_v2(row, row["names"])
    if version <= 3:
        row = _from_v3(row)
        is_own = row["retry"] or row["typed_attempts"] > 0 or row["learned"]["stage"] == "working"
        row |= {"listens": is_own, "may_type": is_own}
    return Quarantine(
        job=read_job(row),
        names=read_names(row),
        since=row["since"],
        detail=row["detail"],
        facts=read_facts(row),
        retry=row["retry"],
        typed_attempts=row["typed_attempts"],
        listens=row["listens"],
        may_type=row["may_type"],
    )


def write_notice(notice: Notice) -> str:
    row = {
        "session": notice.session,
        "host": notice.host,
        "line": notice.line,
        "client": notice.client,
        "user": notice.user,
        "person": notice.person,
        "time": notice.time,
        "outcome": _OUTCOME_WORDS[notice.outcome],
        "detail": notice.detail,
        "dropped": notice.dropped,
    }
    return json.dumps(row)


def read_notice(value: str) -> Notice:
    row = json.loads(value)
    return Notice(
        session=row["session"],
        host=row["host"],
        line=row["line"],
        client=row["client"],
        user=row["user"],
        time=row["time"],
        outcome=_OUTCOMES[row["outcome"]],
        detail=row["detail"],
        dropped=row["dropped"],
        person=row["person"],
    )


def read_names(row: _Row) -> PortNames:
    return {name: Address(*connect) for name, connect in dict(row["names"]).items()}


def write_job(job: Job) -> _Row:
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
        "person": job.person,
        "is_owned": job.is_owned,
    }


def read_job(row: _Row) -> Job:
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
        person=row["person"],
        is_owned=row["is_owned"],
    )


def write_facts(facts: DeviceFacts) -> _Row:
    """Write what is known of a device. Prompts are checksums, so this holds no text of the screen."""
    login_prompts, prompts, command = facts.login_prompts, facts.prompts, facts.command
    written = {
        "stage": _WORDS[facts.stage],
        "doors": {
            "ways_in": list(login_prompts.outer),
            "inner": list(login_prompts.inner),
            "keys": list(login_prompts.keys),
            "passwords": list(login_prompts.passwords),
        },
        "prompts": {
            "seen": list(prompts.seen),
            "used": list(prompts.used),
            "own": list(prompts.own),
            "doubtful": list(prompts.doubtful),
            "own_is_next": prompts.own_is_next,
        },
        "running": _WORDS[facts.running],
        "command": {
            "is_program": command.is_program,
            "is_local": command.is_local,
            "may_change_prompt": command.may_change_prompt,
            "showed_restart": command.showed_restart,
            "work": _WORDS[command.work],
            "exit": command.exit,
        },
        "prompt_was_brief": facts.prompt_was_brief,
        "awaits_user": facts.awaits_user,
        "shell_redraws": facts.shell_redraws,
        "inner": [
            {
                "outer_prompts": list(inner.outer_prompts),
                "outer_device": inner.outer_device,
                "device": inner.device,
                "exit": inner.exit,
                "is_detachable": inner.is_detachable,
                "user_logged_in": inner.user_logged_in,
                "has_prompt": inner.has_prompt,
                "needs_own_end": inner.needs_own_end,
            }
            for inner in facts.inner
        ],
        "possible_exit": facts.possible_exit,
        "list_until": None if facts.list_until is None else list(facts.list_until),
        "hands_off": facts.hands_off,
        "suspicion": _WORDS[facts.suspicion],
        "style": _WORDS[facts.style],
        "started_job": facts.started_job,
        "greeted_by_login": facts.greeted_by_login,
        "doubts_jobs": facts.doubts_jobs,
        "left_behind": facts.left_behind,
    }
    return {"learned": written}


def read_facts(row: _Row) -> DeviceFacts:
    facts = row["learned"]
    login_prompts, prompts, command = facts["doors"], facts["prompts"], facts["command"]
    return DeviceFacts(
        stage=_STAGES[facts["stage"]],
        login_prompts=LoginPrompts(
            outer=frozenset(login_prompts["ways_in"]),
            inner=frozenset(login_prompts["inner"]),
            keys=frozenset(login_prompts["keys"]),
            passwords=frozenset(login_prompts["passwords"]),
        ),
        prompts=Prompts(
            seen=frozenset(prompts["seen"]),
            used=frozenset(prompts["used"]),
            own=frozenset(prompts["own"]),
            doubtful=frozenset(prompts["doubtful"]),
            own_is_next=prompts["own_is_next"],
        ),
        running=_RUNNING[facts["running"]],
        command=Command(
            is_program=command["is_program"],
            is_local=command["is_local"],
            may_change_prompt=command["may_change_prompt"],
            showed_restart=command["showed_restart"],
            work=_WORK[command["work"]],
            exit=command["exit"],
        ),
        prompt_was_brief=facts["prompt_was_brief"],
        awaits_user=facts["awaits_user"],
        shell_redraws=facts["shell_redraws"],
        inner=tuple(
            InnerLogin(
                outer_prompts=frozenset(inner["outer_prompts"]),
                outer_device=inner["outer_device"],
                device=inner["device"],
                exit=inner["exit"],
                is_detachable=inner["is_detachable"],
                user_logged_in=inner["user_logged_in"],
                has_prompt=inner["has_prompt"],
                needs_own_end=inner["needs_own_end"],
            )
            for inner in facts["inner"]
        ),
        possible_exit=facts["possible_exit"],
        list_until=None if facts["list_until"] is None else frozenset(facts["list_until"]),
        hands_off=facts["hands_off"],
        suspicion=_SUSPICIONS[facts["suspicion"]],
        style=_STYLES[facts["style"]],
        started_job=facts["started_job"],
        greeted_by_login=facts["greeted_by_login"],
        doubts_jobs=facts["doubts_jobs"],
        left_behind=facts["left_behind"],
    )


# Format 3. It leaves out what is empty, has at most one inner login, and knows nothing of the command.


def _from_v3(row: _Row) -> _Row:
    old = row["learned"]
    empty = {
        "stage": "outside",
        "running": "nothing",
        "list_until": None,
        "hands_off": False,
        "suspicion": "none",
        "style": "unknown",
        "started_job": False,
        "greeted_by_login": False,
        "doubts_jobs": False,
    }
    inner = {"device": None, "exit": None, "is_detachable": False, "user_logged_in": True, "has_prompt": True}
    new = {
        "doors": {"ways_in": [], "inner": [], "keys": [], "passwords": []} | old.get("doors", {}),
        "prompts": {"seen": [], "used": [], "own": [], "doubtful": [], "own_is_next": False}
        | old.get("prompts", {}),
        "command": {
            "is_program": False,
            "is_local": False,
            "may_change_prompt": False,
            "showed_restart": False,
            "work": "unknown",
            "exit": None,
        },
        "prompt_was_brief": False,
        "awaits_user": False,
        "shell_redraws": False,
        "inner": [inner | {"needs_own_end": False} | old["inner"]] if old.get("inner") else [],
        "possible_exit": None,
        "left_behind": False,
    }
    return row | {"learned": empty | old | new, "person": row["certificate"], "is_owned": False}


# Format 2. It has no fingerprint, no address for a name, and three facts of what was learned.


def _from_v2(row: _Row, names: list[str]) -> _Row:
    facts = {key: row[key] for key in ("hands_off", "greeted_by_login", "doubts_jobs")}
    return row | {"learned": facts, "fingerprint": None, "names": dict.fromkeys(names, row["connect"])}


# Format 1. It has names where later formats have addresses, so the config fills the gap.


def _pending_v1(row: _Row, hosts: Mapping[str, Host]) -> PendingLogout:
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
    return PendingLogout(job, names={name: job.connect} if job.exclusive else {})


def _quarantine_v1(name: str, why: str) -> Quarantine:
    """Read a quarantine that has only a name. Its cause is unknown, so it is not retried.

    `Lines` gives it an address as soon as a line has that name.
    """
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
