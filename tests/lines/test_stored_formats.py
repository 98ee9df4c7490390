"""The journal, the audit log and the trace, word for word: as release 0.3.0 wrote them, and as this one does.

state-0.3.0/ is from a gateway of that release, which was killed. At ports 11921 to 11925: `owed` was in use,
`stuck` quarantined, `held` and `idle` free again, and `unix` owed a command. That release's own writers then
added what is about the host `cs`, so that every field and every word occurs. history.json is what its
`history --json` printed. Never make these files again.
"""

import json
import shutil
from contextlib import closing
from math import inf
from pathlib import Path

import attrs
import pytest

from gateway.config.address import Address
from gateway.device.outcome import Method, Outcome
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
from gateway.net.admission import Refusal
from gateway.observe.audit import Audit
from gateway.observe.events import Event, EventKind
from gateway.store import journal_format
from gateway.store.journal import Journal
from gateway.store.journal_file import JournalFile
from gateway.store.records import Job, PendingLogout, Quarantine
from gateway.store.state_dir import StateDir
from gateway.store.traces import latest_trace
from gateway.telnet.reasons import CloseReason, Reason, WarningReason
from tests.lines.test_migration import LINE, states_of, table, unpack
from tests.support.consoles import ConsoleServer
from tests.support.peers import DO
from tests.support.scripts import shown_by
from tests.support.tools import cli, eventually

RELEASED = Path(__file__).with_name("state-0.3.0")
ENTRIES = [json.loads(line) for line in (RELEASED / "audit.jsonl").read_text().splitlines()]
TRACE = {
    "v": 1,
    "time": "2026-12-31T01:32:34.672Z",
    "session": "bdc75f3c27-2",
    "host": "stuck",
    "line": "stuck",
    "reason": "requested",
    "outcome": "failed",
    "detail": "script: no prompt after 6 keys",
    "dialogue": [[0.278, "host", "$ "]]
    + [[seconds, "gateway", "\x03"] for seconds in (0.278, 0.579, 0.88, 1.181, 1.484, 1.784)],
    "screen": "\r\n$ ",
}
WORDS = {
    "stage": {"outside": Stage.OUTSIDE, "inside": Stage.INSIDE, "working": Stage.RAN_COMMAND},
    "running": {
        "nothing": Running.NOTHING,
        "login": Running.LOGIN,
        "script": Running.SCRIPT,
        "logout": Running.LOGOUT,
        "restart": Running.RESTART,
        "list_then_end": Running.LIST_THEN_END,
        "viewer": Running.VIEWER,
        "command": Running.COMMAND,
    },
    "suspicion": {
        "none": RestartSuspicion.NONE,
        "commanded": RestartSuspicion.COMMANDED,
        "unasked": RestartSuspicion.UNASKED,
    },
    "style": {
        "unknown": Style.UNKNOWN,
        "numbers": Style.NUMBERS,
        "choices": Style.CHOICES,
        "words": Style.WORDS,
    },
}


def only(checksum):
    return frozenset({checksum})


def job(session, port, is_owned=False):
    ends = Address("192.0.2.1", 6), Address("192.0.2.2", 7)
    line = f"cs-{port}", Address("127.0.0.1", port)
    return Job(session, "cs", *line, True, "192.0.2.7:5", 1.5, *ends, "al", "CN=al", "f1", "CN=al", is_owned)


FACTS_3 = DeviceFacts(
    stage=Stage.RAN_COMMAND,
    login_prompts=LoginPrompts(outer=only(1), inner=only(2), keys=only(3), passwords=only(4)),
    prompts=Prompts(seen=only(5), used=only(6), own=only(7), doubtful=only(8), own_is_next=True),
    running=Running.COMMAND,
    inner=(InnerLogin(only(9), outer_device=10, device=11, user_logged_in=True, has_prompt=True),),
    list_until=only(12),
    hands_off=True,
    suspicion=RestartSuspicion.UNASKED,
    style=Style.WORDS,
    started_job=True,
    greeted_by_login=True,
    doubts_jobs=True,
)
FACTS_4 = attrs.evolve(
    FACTS_3,
    command=Command(
        is_program=True, is_local=True, may_change_prompt=True, work=Work.KNOWN, showed_restart=True, exit=13
    ),
    awaits_user=True,
    shell_redraws=True,
    prompt_was_brief=True,
    inner=(attrs.evolve(FACTS_3.inner[0], exit=14, is_detachable=True, needs_own_end=True),),
    possible_exit=15,
    left_behind=True,
)
ROW_4 = json.loads("""{
    "session": "a-1", "host": "cs", "line": "cs-1", "connect": ["127.0.0.1", 1], "exclusive": true,
    "client": "192.0.2.7:5", "started": 1.5, "source": ["192.0.2.1", 6], "target": ["192.0.2.2", 7],
    "user": "al", "certificate": "CN=al", "fingerprint": "f1", "person": "CN=al", "is_owned": true,
    "names": {"db": ["cs.example", 2]},
    "learned": {
        "stage": "working", "running": "command", "suspicion": "unasked", "style": "words",
        "doors": {"ways_in": [1], "inner": [2], "keys": [3], "passwords": [4]},
        "prompts": {"seen": [5], "used": [6], "own": [7], "doubtful": [8], "own_is_next": true},
        "command": {"is_program": true, "is_local": true, "may_change_prompt": true, "exit": 13,
                    "work": "known", "showed_restart": true},
        "awaits_user": true, "shell_redraws": true,
        "inner": [{"outer_prompts": [9], "outer_device": 10, "device": 11, "exit": 14, "is_detachable": true,
                   "user_logged_in": true, "has_prompt": true, "needs_own_end": true}],
        "prompt_was_brief": true, "possible_exit": 15, "list_until": [12], "hands_off": true,
        "started_job": true, "greeted_by_login": true, "doubts_jobs": true, "left_behind": true
    }
}""")
NAMES = {"db": Address("cs.example", 2)}
PENDING = PendingLogout(
    job("a-1", 1, True),
    FACTS_4,
    NAMES,
    lifts_quarantine=True,
    may_type=False,
    working_since=3.5,
    may_be_called_off=False,
)
PENDING_ROW = ROW_4 | {
    "working_since": 3.5,
    "may_be_called_off": False,
    "lifts_quarantine": True,
    "may_type": False,
}
QUARANTINE = Quarantine(
    job("a-1", 1, True), 2.5, "why", NAMES, FACTS_4, retry=True, typed_attempts=2, listens=True, may_type=True
)
QUARANTINE_ROW = ROW_4 | {
    "since": 2.5,
    "detail": "why",
    "retry": True,
    "typed_attempts": 2,
    "listens": True,
    "may_type": True,
}


def read_pending(row):
    return journal_format.read_pending(json.dumps(row), 4, {})


def defaults_in(value):
    """The names of the fields, at any depth, that have their default."""
    if isinstance(value, tuple):
        for each in value:
            yield from defaults_in(each)
    elif attrs.has(type(value)):
        for field in attrs.fields(type(value)):
            default = field.default.factory() if isinstance(field.default, attrs.Factory) else field.default
            if getattr(value, field.name) == default:
                yield field.name
            yield from defaults_in(getattr(value, field.name))


def with_one_flag_flipped(row):
    for key, value in row.items() if isinstance(row, dict) else enumerate(row):
        others = [not value] if isinstance(value, bool) else []
        for other in with_one_flag_flipped(value) if isinstance(value, dict | list) else others:
            changed = row.copy()
            changed[key] = other
            yield changed


def test_format_4_stores_every_field():
    assert not [*defaults_in(PENDING), *defaults_in(QUARANTINE)], "store these fields, and set them here"
    assert json.loads(journal_format.write_pending(PENDING)) == PENDING_ROW
    assert json.loads(journal_format.write_quarantine(QUARANTINE)) == QUARANTINE_ROW
    assert read_pending(PENDING_ROW) == PENDING
    assert journal_format.read_quarantine("127.0.0.1:1", json.dumps(QUARANTINE_ROW), 4) == QUARANTINE


def test_format_4_keeps_its_flags_apart():
    rows = list(with_one_flag_flipped(PENDING_ROW))
    assert len(rows) > 10
    assert [json.loads(journal_format.write_pending(read_pending(row))) for row in rows] == rows


@pytest.mark.parametrize("key", WORDS)
def test_format_4_has_a_word_for_every_value(key):
    for word, value in WORDS[key].items():
        row = PENDING_ROW | {"learned": PENDING_ROW["learned"] | {key: word}}
        assert getattr(read_pending(row).facts, key) is value
        assert json.loads(journal_format.write_pending(read_pending(row))) == row
    assert set(WORDS[key].values()) == set(type(value))


def test_format_3_opens_with_every_field_and_word(tmp_path):
    journal = Journal(JournalFile(StateDir(unpack(tmp_path / "state", 3))), {}, None)
    found = {each.job.session: each for each in [*journal.pending_logouts, *journal.quarantines]}
    assert len(found) == 13
    owed, quarantined = job("full-1", 11931), job("full-2", 11932)
    assert found["full-1"] == PendingLogout(owed, FACTS_3, {"cs-11931": owed.connect}, True, False)
    names = {"cs-11932": quarantined.connect}
    assert found["full-2"] == Quarantine(quarantined, 2.5, "why", names, FACTS_3, True, 2, True, True)
    rare = {
        1: {"inner": (InnerLogin(frozenset(), 0, user_logged_in=True, has_prompt=True),)},
        2: {"list_until": frozenset()},
    }
    for n in range(8):
        words = {key: list(values.values())[n % len(values)] for key, values in WORDS.items()}
        facts = DeviceFacts(**words, **rare.get(n, {}))
        heals = dict.fromkeys(("listens", "may_type"), facts.stage is Stage.RAN_COMMAND)
        assert found[f"word-{n}"] == Quarantine(job(f"word-{n}", 11940 + n), 2.5, "why", {}, facts, **heals)
    assert found["bdc75f3c27-5"].facts == DeviceFacts()
    # The checksum of a prompt is part of the format too.
    now = shown_by(None, b"login: ", "ann\r", b"ann\r\n$ ").facts
    assert found["bdc75f3c27-1"].facts.prompts.seen == now.prompts.seen == only(3993045852)


def test_a_gateway_goes_on_from_the_state_of_0_3_0(launch, tmp_path, stack):
    state = unpack(tmp_path / "state", 3)
    shutil.copytree(RELEASED / "traces", state / "traces", copy_function=shutil.copy)  # so they are not old
    server = stack.enter_context(ConsoleServer([11921, 11922, 11923]))
    server.consoles[11921].user, server.consoles[11922].user = "ann", "bob"
    more = table("owed", 11921) + table("stuck", 11922) + table("held", 11923)
    gateway = launch(more=more + table("unix", 11925, 'logout.command = ["true"]\n'))
    gateway.counts(2, "logouts_total", reason="recovery", outcome="confirmed")
    eventually(lambda: states_of(gateway) == {"owed": "free", "stuck": "quarantined", "held": "free"})
    assert server.logged_in() == {11922: "bob"} and "every line" not in gateway.log
    assert json.loads(gateway.admin("trace", "stuck", "--json").stdout) == TRACE
    assert "(requested) ended as failed: script: no prompt" in gateway.admin("trace", "stuck").stdout


def test_history_reads_the_audit_log_of_0_3_0_as_that_release_did():
    result = cli("history", RELEASED / "audit.jsonl", "--json")
    rows, released = json.loads(result.stdout), json.loads((RELEASED / "history.json").read_text())
    assert not result.stderr and len(released) == 12
    assert [{key: row[key] for key in then} for row, then in zip(rows, released, strict=True)] == released


def test_the_audit_log_is_written_with_the_events_and_fields_of_0_3_0(tmp_path):
    for number, entry in enumerate(ENTRIES):
        fields = {key: inf if value is None else value for key, value in entry.items()}
        del fields["v"], fields["time"]
        path = tmp_path / str(number)
        with closing(Audit(path, pytest.fail)) as audit:
            audit.record(Event(EventKind(fields.pop("event")), **fields))
            audit.flush()
        assert json.loads(path.read_text()) | {"time": entry["time"]} == entry


@pytest.mark.parametrize(
    ("kind", "event", "field", "words"),
    [
        (Reason, "logout", "reason", "requested idle max_duration disconnect admin shutdown recovery"),
        (Method, "logout", "method", "command script native"),
        (Outcome, "logout", "outcome", "confirmed unconfirmed failed"),
        (WarningReason, "warning", "reason", "idle max_duration host"),
        (CloseReason, "close", "reason", "logout detach host_closed error resumed"),
        (Refusal, "refuse", "reason", "denied limit busy quarantined tls proxy_header"),
    ],
)
def test_renaming_a_value_cannot_change_a_stored_word(kind, event, field, words):
    assert set(words.split()) <= {entry[field] for entry in ENTRIES if entry["event"] == event}
    assert set(words.split()) <= {member.value for member in kind}


def test_a_trace_is_written_with_the_fields_and_words_of_0_3_0(serve):
    gateway = serve(LINE + 'logout.timeout = "700ms"\nlogout.keep_trace = true')
    client, server = gateway.session()
    client.send(b"x" + DO)
    server.expect(b"x")
    server.send(b"x")
    server.until(b"\x03")
    gateway.logout()
    trace = json.loads(eventually(lambda: "".join(map(Path.read_text, gateway.state.glob("traces/*")))))
    assert trace.keys() >= TRACE.keys()
    assert trace.items() >= {"v": 1, "line": "vax", "reason": "requested", "outcome": "failed"}.items()
    assert {who for _, who, _ in trace["dialogue"]} == {"host", "gateway"}


@pytest.mark.parametrize("damaged", ["", "[]", "7", '{"w": 1}', '{"v": "1"}', '{"v": 1, "sessiom": "a-2"}'])
def test_a_damaged_trace_hides_no_older_one(tmp_path, damaged):
    trace = {"v": 1, "session": "a-1", "host": "vax", "line": None}
    (tmp_path / "traces").mkdir()
    (tmp_path / "traces/1.json").write_text(json.dumps(trace))
    (tmp_path / "traces/2.json").write_text(damaged)
    assert latest_trace(tmp_path, "vax") == trace
