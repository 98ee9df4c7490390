"""The `history` command. released.jsonl is a real log of release 2ce8ea0, which was killed twice."""

import gzip
import json
import lzma
import random
import signal
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from gateway.cli.main import main
from gateway.config.values import parse_time
from gateway.store.history import LONGEST_LINE, log_time
from tests.support.peers import DO
from tests.support.tools import cli, eventually, need, run

RELEASED = Path(__file__).with_name("released.jsonl")


@pytest.fixture(autouse=True)
def two_hours_east(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EET-2")
        time.tzset()
        yield
    time.tzset()


@pytest.fixture
def history(capsys):
    """Runs the command in this process, and returns its status, its output and its complaints."""

    def history(*arguments):
        try:
            status = main(["history", *map(str, arguments)])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return history


@pytest.fixture
def rows(history):
    def rows(*arguments, fields=None):
        status, output, complaints = history("--json", *arguments)
        assert (status, complaints) == (0, "")
        found = json.loads(output)
        return [tuple(row.get(field) for field in fields.split()) for row in found] if fields else found

    return rows


def at(second):
    return f"2026-03-01T12:{second // 60:02}:{second % 60:02}.000Z"


def entry(second, event, session=None, **fields):
    about = {"session": session, "host": "vax", "client": "192.0.2.7:1024"} if session else {}
    return json.dumps({"v": 1, "time": at(second), "event": event} | about | fields) + "\n"


@pytest.fixture
def log(tmp_path):
    def log(*entries, name="audit.jsonl"):
        data = "".join(entries).encode()
        (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        return tmp_path / name

    return log


def test_a_released_log(rows):
    assert rows(RELEASED, fields="session ending reason outcome") == [
        ("c06a338283-1", "logout", "requested", "confirmed"),
        ("c06a338283-2", "logout", "idle", "confirmed"),
        ("c06a338283-3", "logout", "admin", "confirmed"),
        ("c06a338283-4", "detach", None, None),
        ("c06a338283-5", "crash", "recovery", "confirmed"),
        ("c06a338283-6", "crash", "recovery", "confirmed"),
        ("c06a338283-7", "crash", None, None),
        ("144771c76d-1", "crash", None, None),
        ("67a5836885-1", None, None, None),
    ]
    assert rows(RELEASED, "--host", "pdp", "--at", "2026-12-25T11:53:10Z") == [
        {
            "session": "c06a338283-7",
            "host": "pdp",
            "client": "127.0.0.1:47572",
            "person": None,
            "user": None,
            "started": "2026-12-25T11:53:09.086Z",
            "ended": "2026-12-25T11:53:10.344Z",
            "ending": "crash",
            "reason": None,
            "outcome": None,
        }
    ]


def test_a_real_gateways_crash_and_rotation(launch, tmp_path):
    gateway = launch()
    client, _ = gateway.session()
    client.send(DO)
    gateway.logout()
    gateway.session()
    eventually(lambda: len(gateway.audit("connect")) == 2 and gateway.audit("close"))
    gateway.stop(signal.SIGKILL)
    (tmp_path / "rules").write_text(f"{gateway.state}/audit.jsonl {{\nrotate 5\ncompress\ndateext\n}}\n")
    assert (
        run(need("logrotate"), "--force", "--state", tmp_path / "status", tmp_path / "rules").returncode == 0
    )
    gateway.start().session()
    eventually(lambda: gateway.audit("connect"))
    found = json.loads(gateway.admin("history", "--json").stdout)
    assert [row["ending"] for row in found] == ["logout", "crash", None]
    assert found[1]["ended"] == gateway.audit("start")[0]["time"]


@pytest.mark.parametrize(
    "names",
    [
        ["audit.jsonl.10.gz", "audit.jsonl.2.gz", "audit.jsonl.1", "audit.jsonl"],
        ["audit.jsonl-20260215.gz", "audit.jsonl-20260222.gz", "audit.jsonl-20260301", "audit.jsonl"],
        ["audit.jsonl.2026-02-15.gz", "audit-20260222.jsonl.gz", "audit.2.jsonl", "audit.jsonl.1"],
    ],
)
def test_rotated_files_are_found_and_read_in_order(rows, log, tmp_path, names):
    lines = RELEASED.read_text().splitlines(keepends=True)
    for index, name in enumerate(names):
        log(*lines[6 * index : 6 * index + 6], name=name)
    for other in ("audit.jsonl.swp", "audit-2.jsonl", "old-audit.jsonl"):
        log(entry(0, "connect", "other-1"), name=other)
    (tmp_path / "gateway.toml").write_text('[gateway]\nstate_dir = "."\n[hosts.vax]\ntls.cert = "secret"')
    assert rows("-c", tmp_path / "gateway.toml") == rows(RELEASED)
    assert rows(*(tmp_path / name for name in reversed(names))) == rows(RELEASED)


def test_a_file_that_is_there_twice_gives_each_session_once(rows, log):
    assert rows(RELEASED, log(RELEASED.read_text(), name="copy.gz"), RELEASED) == rows(RELEASED)


def test_standard_input():
    result = cli("history", "-", input=RELEASED.read_text(), stdin=None)
    assert (result.returncode, len(result.stdout.splitlines())) == (0, 10)


@pytest.mark.parametrize(
    ("config", "status", "cause"),
    [
        ('[gateway]\naudit = "-"\nstate_dir = "."', 2, "standard output"),
        ("", 2, "standard output"),
        ("[gateway]\naudit = 1", 2, "gateway.audit"),
        ("[gateway", 2, "history FILE"),
        ('[gateway]\naudit = "nowhere/log"', 1, "there is no audit log"),
    ],
)
def test_a_config_that_leads_to_no_log(history, tmp_path, config, status, cause):
    (tmp_path / "gateway.toml").write_text(config)
    found = history("-c", tmp_path / "gateway.toml")
    assert found[:2] == (status, "") and cause in found[2]


def test_a_file_that_cannot_be_read_gives_no_partial_answer(history, tmp_path):
    (tmp_path / "packed").write_bytes(lzma.compress(RELEASED.read_bytes()))
    for path, cause in (
        (tmp_path / "none", "No such file"),
        (tmp_path, "directory"),
        (tmp_path / "packed", "xz"),
    ):
        status, output, complaints = history(RELEASED, path)
        assert (status, output) == (1, "") and cause in complaints


@pytest.mark.parametrize(
    "damaged",
    [
        b'{"v": 1, "ti',
        b"\xff\xfe",
        b"\0\0\0",
        b"7",
        b'["time"]',
        b"{}",
        b"[" * 100_000,
        b" " * (2 * LONGEST_LINE) + b"x",
        b'{"time": "2026-02-30T12:00:00.000Z", "event": "start"}',
        b'{"time": 1, "event": "start"}',
        b'{"time": "2026-03-01T12:00:00.000Z", "event": ["start"]}',
        entry(1, "connect", "a-2", host=["vax"]).strip().encode(),
        entry(1, "close", "a-1", reason={}).strip().encode(),
        (entry(1, "start").strip() + ", " + entry(1, "start").strip()).encode(),
    ],
    ids=range(14),
)
def test_a_damaged_line_is_reported_and_skipped(history, tmp_path, damaged):
    first, last = entry(0, "connect", "a-1").encode(), entry(2, "close", "a-1", reason="detach").encode()
    (tmp_path / "log").write_bytes(first + damaged + b"\n" + last + damaged)
    status, output, complaints = history("--json", tmp_path / "log")
    assert (status, [row["ending"] for row in json.loads(output)]) == (0, ["detach"])
    assert [line.split(": ")[2] for line in complaints.splitlines()] == [
        f"line {number} is damaged, and was skipped" for number in (2, 4)
    ]


def test_an_id_that_is_not_unicode_is_kept(rows, log):
    assert rows(log(entry(0, "connect", "\ud800-1")), fields="session") == [("\ud800-1",)]


def test_much_damage_floods_no_terminal(history, log):
    complaints = history(log("x\n" * 500))[2].splitlines()
    assert len(complaints) == 21 and "500 damaged lines" in complaints[-1]


def test_a_cut_gzip_file_gives_what_it_has(history, tmp_path):
    (tmp_path / "log").write_bytes(gzip.compress(RELEASED.read_bytes())[:-30])
    status, output, complaints = history(tmp_path / "log")
    assert status == 0 and "c06a338283-7" in output and "cut short" in complaints


def test_what_a_later_release_adds_is_ignored(rows, log):
    path = log(
        entry(0, "connect", "a-1", more={"a": [1]}, user=None, idle_limit_seconds=None),
        "\n",
        entry(1, "handover", "b-1"),
        entry(2, "close", "a-1", reason="detach", time="2026-03-01T14:00:02+02:00", seconds="long"),
    )
    assert rows(path, fields="session ended") == [("a-1", at(2))]


def test_a_crash_ends_at_the_next_start_and_the_first_reason_and_last_outcome_stand(rows, log):
    line = {"host": "cs1", "line": "db1"}
    path = log(
        entry(0, "start"),
        entry(1, "connect", "a-1", **line),
        entry(2, "connect", "a-2"),
        entry(3, "logout", "a-1", reason="idle", outcome="failed", **line),
        entry(3, "close", "a-1", reason="logout", **line),
        entry(10, "start"),
        entry(20, "start"),
        entry(21, "logout", "a-2", reason="recovery", outcome="unconfirmed"),
        entry(22, "connect", "c-1"),
        entry(23, "logout", "a-1", reason="recovery", outcome="unconfirmed", **line),
        entry(24, "logout", "a-1", reason="admin", outcome="confirmed", operator="ann", note="stuck", **line),
    )
    assert rows(path, fields="session ended ending reason outcome operator note") == [
        ("a-1", at(3), "logout", "idle", "confirmed", "ann", "stuck"),
        ("a-2", at(10), "crash", "recovery", "unconfirmed", None, None),
        ("c-1", None, None, None, None, None, None),
    ]
    assert rows(path, "--outcome", "failed") == []
    assert rows(path, "--host", "db1") == rows(path, "--host", "cs1") == rows(path)[:1]


def test_the_detail_is_the_last_logouts_and_a_repeated_entry_counts_once(history, rows, log):
    first = entry(1, "logout", "a-1", reason="idle", outcome="failed", detail="script: no prompt")
    last = entry(3, "logout", "a-1", reason="recovery", outcome="confirmed", detail="command: exit 0")
    path = log(entry(0, "connect", "a-1"), first, entry(2, "start"), last, first, last)
    (row,) = rows(path)
    assert (row["reason"], row["outcome"], row["detail"]) == ("idle", "confirmed", "command: exit 0")
    assert [each["time"] for each in row["logouts"]] == [at(1), at(3)]
    assert history(path)[1].endswith("2 logouts; command: exit 0\n")


def test_a_connection_that_is_kept_lists_each_users_logout(rows, log):
    path = log(
        entry(0, "connect", "a-1"),
        entry(1, "logout", "a-1", user="alice", reason="idle", outcome="confirmed"),
        entry(2, "logout", "a-1", user="bob", reason="max_duration", outcome="confirmed"),
    )
    (row,) = rows(path, "--user", "alice")
    assert row["ending"] is None
    assert [(each["user"], each["reason"]) for each in row["logouts"]] == [
        ("alice", "idle"),
        ("bob", "max_duration"),
    ]


def test_a_held_line_and_the_session_that_resumes_it(history, rows, log):
    path = log(
        entry(0, "connect", "a-1"),
        entry(1, "held", "a-1", grace_seconds=120),
        entry(2, "connect", "a-2", resumes="a-1"),
        entry(2, "close", "a-1", reason="resumed"),
        entry(3, "held", "a-2", grace_seconds=120),
    )
    assert rows(path, fields="ending held resumes") == [("resumed", at(1), None), (None, at(3), "a-1")]
    header, _, second = history(path)[1].splitlines()
    assert second[header.index("ENDING") :].startswith("held ") and "resumes a-1; held from" in second


@pytest.mark.parametrize("later", ["a-3", "b-1"])
def test_an_upgrade_is_no_crash(rows, log, later):
    entries = [entry(0, "start"), entry(1, "connect", "a-1"), entry(2, "upgrade", outcome="ok")]
    entries.append(entry(3, "connect", later))
    assert rows(log(*entries), fields="ending") == [(None,), (None,)]
    assert rows(log(*entries, entry(4, "start")), fields="ending ended") == [("crash", at(4))] * 2


def test_a_host_that_the_log_never_had_is_warned_of(history, rows, log):
    path = log(entry(0, "connect", "a-1"), entry(1, "refuse", host="pdp"), entry(2, "admin", host="vaxx"))
    status, output, complaints = history("--json", "--host", "vaxx", path)
    assert (status, output) == (0, "[]\n") and 'named "vaxx"; did you mean vax?' in complaints
    assert rows(path, "--host", "pdp") == rows(path, "--host", "vax", "--user", "nobody") == []


def test_one_operators_note_is_not_put_down_to_another(rows, log):
    path = log(
        entry(0, "connect", "a-1"),
        entry(1, "logout", "a-1", reason="admin", outcome="failed", operator="ann", note="stuck"),
        entry(2, "logout", "a-1", reason="admin", outcome="failed", operator="bob"),
        entry(3, "logout", "a-1", reason="recovery", outcome="confirmed"),
    )
    assert rows(path, fields="operator note") == [("bob", None)]


def test_sessions_whose_beginning_was_rotated_away(rows, log):
    path = log(
        entry(50, "connect", "a-9"),
        entry(60, "close", "a-2", reason="detach", seconds=55),
        entry(70, "logout", "a-1", reason="recovery", outcome="confirmed", line="vax"),
    )
    assert rows(path, fields="session started ended ending") == [
        ("a-2", at(5), at(60), "detach"),
        ("a-9", at(50), None, None),
        ("a-1", None, at(70), "unknown"),
    ]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--at", "2026-03-01 14:00:15"], "12"),
        (["--at", "2026-03-01T12:00:20Z"], "12"),
        (["--at", "2026-03-01T12:00:20.001Z"], "2"),
        (["--at", "2026-03-01"], ""),
        (["--since", "2026-03-01T12:00:21Z"], "23"),
        (["--since", "1s"], "3"),
        (["--until", "2026-03-01T12:00:09Z"], "1"),
        (["--since", "2026-03-01 14:00:25", "--until", "2026-03-01 14:00:35"], "2"),
        (["--user", "alice"], "12"),
        (["--user", "bob"], "2"),
        (["--user", "ali"], ""),
        (["--user", "alice", "--outcome", "failed"], "1"),
        (["--host", "pdp"], "3"),
        (["--session", "a-2"], "2"),
        (["--session", "a-"], ""),
    ],
)
def test_filters(rows, log, flags, expected):
    path = log(
        entry(0, "connect", "a-1"),
        entry(1, "login", "a-1", user="alice"),
        entry(10, "connect", "a-2"),
        entry(11, "login", "a-2", user="alice"),
        entry(12, "login", "a-2", user="bob"),
        entry(20, "logout", "a-1", user="alice", reason="idle", outcome="failed"),
        entry(20, "close", "a-1", user="alice", reason="logout"),
        entry(30, "close", "a-2", user="bob", reason="detach"),
        entry(40, "connect", "a-3", host="pdp"),
    )
    assert "".join(row["session"][-1] for row in rows(path, *flags)) == expected


def test_the_table_is_in_local_time_and_its_text_stays_text(history, rows, log):
    name = 'e\x1b[2J\n\ud800"}, {"session": '
    path = log(
        entry(0, "connect", "a-1", idle_limit_seconds=900),
        entry(1, "login", "a-1", user="alice"),
        entry(2, "login", "a-1", user=name),
        entry(3, "logout", "a-1", reason="idle", outcome="confirmed"),
        entry(4, "close", "a-1", reason="logout"),
    )
    header, row = history(path)[1].splitlines()
    assert row.isprintable() and row[header.index("STARTED") :].startswith("2026-03-01 14:00:00")
    assert row.endswith("the limit was 15 minutes; earlier: alice")
    assert rows(path, fields="user earlier_users idle_limit_seconds") == [(name, ["alice"], 900)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-03-01T14:00:00Z", "2026-03-01T14:00:00.000Z"),
        ("2026-03-01t14:00:00.123456789z", "2026-03-01T14:00:00.123Z"),
        ("2026-03-01 14:00:00 -05:00", "2026-03-01T19:00:00.000Z"),
        ("2016-12-31T23:59:60Z", "2016-12-31T23:59:59.000Z"),
        ("2026-03-01 14:00", "2026-03-01T12:00:00.000Z"),
        ("2026-03-01", "2026-02-28T22:00:00.000Z"),
        ("01:59", "2026-03-01T23:59:00.000Z"),
        ("2:00", "2026-03-02T00:00:00.000Z"),
        ("02:00:01", "2026-03-01T00:00:01.000Z"),
        ("2h", "2026-03-01T22:00:00.000Z"),
        ("1h30m ago", "2026-03-01T22:30:00.000Z"),
    ],
)
def test_times(text, expected):
    assert log_time(parse_time(text, datetime(2026, 3, 2, tzinfo=UTC))) == expected


@pytest.mark.parametrize(
    "text",
    [
        "",
        "yesterday",
        "24:00",
        "3:60",
        "2026",
        "2026-02-30",
        "01/03/2026",
        "2 moons",
        "0001-01-01",
        "\x1b[2J",
    ],
)
def test_a_bad_time_is_told_the_forms(history, text):
    status, output, complaints = history(f"--at={text}", RELEASED)
    assert (status, output) == (2, "") and "\x1b" not in complaints
    assert all(form in complaints for form in ("RFC 3339", "2026-03-01 14:00", "date", "2h"))


@pytest.mark.parametrize("flag", ["--at", "--since", "--until"])
def test_two_dashes_are_no_time(history, flag):
    assert history(f"{flag}=--", RELEASED)[:2] == (2, "")


def test_a_span_that_ends_before_it_begins(history):
    assert "swap them" in history("--since", "1h", "--until", "2h", RELEASED)[2]


@pytest.mark.parametrize("seed", range(5))
def test_records_that_leave_memory_come_back_whole_and_in_order(rows, log, monkeypatch, seed):
    """Against a model, with long sessions, late logouts, crashes, and a clock that is set back."""
    chance, lines, model, live, run_number, second = random.Random(seed), [], {}, [], 0, 100
    for number in range(600):
        second += chance.choice([0, 1, 1, 2]) - (20 if number % 150 == 149 else 0)
        roll = chance.random()
        if roll < 0.01:
            lines.append(entry(second, "start"))
            for session in live:
                model[session] |= {"ended": at(second), "ending": "crash"}
            live, run_number = [], run_number + 1
        elif roll < 0.4 or not live:
            live.append(session := f"run{run_number}-{number}")
            lines.append(entry(second, "connect", session))
            model[session] = {"session": session, "started": at(second)}
        elif roll < 0.55:
            lines.append(entry(second, "login", session := chance.choice(live), user=f"user{number}"))
            model[session]["user"] = f"user{number}"
        elif roll < 0.7:
            session, outcome = chance.choice(list(model)), chance.choice(["confirmed", "failed"])
            reason = chance.choice(["admin", "recovery"])
            last = {"outcome": outcome, "detail": f"try {number}"}
            lines.append(entry(second, "logout", session, reason=reason, line="vax", **last))
            model[session] = {"reason": reason} | model[session] | last
        else:
            live.remove(session := chance.choice(live))
            lines.append(entry(second, "close", session, reason="detach", seconds=0))
            model[session] |= {"ended": at(second), "ending": "detach"}

    monkeypatch.setattr("gateway.store.history.RECORDS_IN_MEMORY", 3)
    fields = "started session user ended ending reason outcome detail"
    found = rows(log(*lines), fields=fields)
    assert [row[0] for row in found] == sorted(row[0] for row in found)
    assert sorted(found) == sorted(tuple(map(row.get, fields.split())) for row in model.values())


def test_a_wait_for_a_command_outlasts_a_stop(history, rows, log):
    entries = [
        entry(0, "start"),
        entry(1, "connect", "a-1", line="vax"),
        entry(2, "working", "a-1", line="vax", reason="idle", patience_seconds=3600),
        entry(3, "close", "a-1", line="vax", reason="detach"),
        entry(4, "start"),
        entry(5, "working", "a-1", line="vax", reason="recovery", patience_seconds=3597),
        entry(6, "logout", "a-1", line="vax", reason="recovery", outcome="confirmed"),
    ]
    fields = "ending reason outcome working"
    assert "  working  idle  " in history(log(*entries[:3]))[1]
    assert rows(log(*entries[:4]), fields=fields) == [("detach", "idle", None, at(2))]
    assert "its logout has waited for a command from 2026-03-01 14:00:02" in history(log(*entries[:6]))[1]
    assert rows(log(*entries), fields=fields) == [("detach", "idle", "confirmed", at(2))]
    assert "  waited for a command" in history(log(*entries))[1]
    crashed = log(*entries[:3], *entries[4:6])
    assert rows(crashed, fields="ending ended") == [("crash", at(4))]


def test_the_person_is_shown_and_picked_and_an_older_log_has_only_the_certificate(log, rows, history):
    path = log(
        entry(1, "connect", "a-1", client="socket:1000", person="ann"),
        entry(2, "connect", "a-2", certificate="CN=robot,O=Lab"),
        entry(3, "connect", "a-3", user="ann"),
        entry(4, "take", "a-3", client="socket:1000", person="ann"),
        entry(5, "connect", "a-4", person="CN=\x1b[2J"),
    )
    assert rows(path, fields="person certificate")[:3] == [
        ("ann", None),
        ("CN=robot,O=Lab",) * 2,
        (None, None),
    ]
    assert rows(path, "--person", "ann", fields="session client") == [("a-1", "socket:1000")]
    assert rows(path, "--person", " CN = robot, O = Lab", fields="session") == [("a-2",)]
    table = history(path)[1]
    assert [row.split()[3] for row in table.splitlines()[:4]] == ["PERSON", "ann", "CN=robot,O=Lab", "-"]
    assert "\x1b" not in table and history(path, "--person", "")[0] == 2
