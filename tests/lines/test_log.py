"""The `log` command, on files that the tests write, on one that a gateway wrote, and beside a gateway."""

import json
import re
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.cli.main import main
from gateway.store import playback
from gateway.store.playback import Selection
from gateway.store.recording_format import HEADING, EntryKind, RecordedEntry, Segment, encode, folder_of
from gateway.store.rendering import FORMATS
from tests.lines.test_recording import ALWAYS, output
from tests.support.gateways import QUICK
from tests.support.peers import DO
from tests.support.tools import COMMAND, cli, eventually, need, run, running

T = 1_800_000_000  # 2027-01-15T08:00:00Z
OUT, MARK, END, GAP, CRASH = list(EntryKind)[:5]
ROW = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}[+-]\d\d:\d\d (.*)")


def store(state, line, *entries, host=None):
    """Write one file. An entry is its seconds after T, its kind, its session and its data."""
    (folder := folder_of(state, line)).mkdir(parents=True, exist_ok=True)
    (folder / "settings.json").write_text(json.dumps({"host": host or line, "line": line}))
    segment = Segment.named(folder, int((T + entries[0][0]) * 1000), 7)
    parts = [encode(T + at, kind, session.encode(), data, 7) for at, kind, session, data in entries]
    segment.path.write_bytes(HEADING + b"".join(parts))
    segment.ids.write_text("".join({f"{entry[2]}\n" for entry in entries if entry[2]}))
    return segment.path


def at(seconds):
    return f"2027-01-15T08:{seconds // 60:02}:{seconds % 60:02}Z"


def rows(text):
    return [ROW.fullmatch(row)[1] for row in text.decode().splitlines()]


@pytest.fixture
def log(tmp_path, capfdbinary):
    (config := tmp_path / "log.toml").write_text('[gateway]\nstate_dir = "."\n[hosts.wrong]\nno = 1')

    def log(*words, status=0):
        assert main(["log", "-c", str(config), *words]) == status
        return capfdbinary.readouterr()

    log.config = config
    return log


def test_the_sample_of_format_1(log, tmp_path):
    shutil.copytree(Path(__file__).with_name("recordings-1"), tmp_path / "recordings")
    assert log("vax", "--format", "raw").out == "Kernel panic\r\nlogin: café\r\n".encode()
    text = log("vax").out
    session = re.search(rb"as session (\S+)", text)[1].decode()
    assert "| Kernel panic" in rows(text) and f"{session} | login: café" in rows(text)
    assert [row for row in rows(log(session).out) if row[0] == "|"] == ["| login: café"]


def test_rows_and_their_times(log, tmp_path):
    pieces = [
        b"10%\r99%\r\0\r",
        b"\n\r\n\x1b[2J\xff caf\xc3",
        b"\xa9\r\n$ ",
        b"l",
        b"s\r\n$ ",
        b"Out of memory\n",
    ]
    store(tmp_path, "db1", *[(2 * number, OUT, "", data) for number, data in enumerate(pieces)])
    expected = ["10%", "99%", "", r"\x1b[2J\xff café", "$ ls", "$ ", "Out of memory"]
    assert rows(log("db1").out) == [f"| {row}" for row in expected]
    assert b":10.000" in log("db1").out.splitlines()[-1]
    assert rows(log("db1", "--since", at(6), "--until", at(8)).out) == ["| ls", "| $ "]


TRICKS = [
    "\n",
    "\r",
    "\x1b[G",
    "\b",
    "\u2028",
    "\u202e",
    "\x85",
    "\v",
    "\t",
    "é€",
    "x" * 700,
    " * a logout begins",
]


@given(st.lists(st.sampled_from(TRICKS).map(str.encode) | st.binary(max_size=4)), st.integers(1, 9))
def test_nothing_printed_passes_for_a_mark_and_no_split_changes_it(pieces, size):
    def written(format, chunks):
        writer = FORMATS[format](Selection({}))
        return b"".join(
            [*(writer.add("db1", RecordedEntry(T, OUT, "", each)) for each in chunks), writer.finish()]
        )

    data = b"".join(pieces)
    chunks = [data[start : start + size] for start in range(0, len(data), size)]
    found = rows(written("text", chunks))
    assert all(row.startswith("| ") and row.isprintable() and len(row) <= 10_002 for row in found)
    assert found == rows(written("text", [data]))
    events = [json.loads(row) for row in written("cast", chunks).splitlines()[1:]]
    assert "".join(event[2] for event in events) == data.decode(errors="replace")


def test_asciinema_reads_a_cast(log, tmp_path):
    store(tmp_path, "db1", (0, MARK, "", b"began"), (1, OUT, "", b"caf\xc3"), (2, OUT, "", b"\xa9!"))
    (cast := tmp_path / "s.cast").write_bytes(log("db1", "--format", "cast").out)
    assert json.loads(cast.read_text().splitlines()[1]) == [0, "m", "began"]
    result = run(need("script"), "-qec", f"{need('asciinema')} cat {cast}", "/dev/null")
    assert (result.returncode, result.stdout) == (0, "café!")
    assert json.loads(log("db1", "--format", "cast", "--since", at(60)).out)["version"] == 2


def test_a_host_is_merged_by_time(log, tmp_path):
    store(tmp_path, "a", (0, OUT, "", b"on"), (1, OUT, "", b"e\nlogin: "), (20, OUT, "", b"x\n"), host="cs")
    store(tmp_path, "b", (0.5, OUT, "r-1", b"two\n"), (9, OUT, "r-2", b"three\n"), host="cs")
    assert rows(log("cs").out) == ["a | one", "b r-1 | two", "a | login: ", "b r-2 | three", "a | x"]


def test_a_session_has_its_own_gaps_and_its_recovery(log, tmp_path):
    store(tmp_path, "vax", (0, GAP, "", b"before"), (1, OUT, "r-1", b"own\n"), (2, OUT, "r-10", b"other\n"))
    store(tmp_path, "vax", (10, GAP, "", b"within"))
    store(tmp_path, "vax", (20, END, "r-1", b"left"), (21, CRASH, "", b"crash"))
    store(tmp_path, "vax", (30, OUT, "r-1", b"recovered\n"), (31, GAP, "", b"after"))
    assert rows(log("r-1").out) == ["| own", "* within", "* left", "* crash", "| recovered"]
    assert rows(log("r-1", "--since", at(5), "--until", at(15)).out) == ["* within"]
    raw = log("r-1", "--format", "raw")
    assert raw.out == b"own\nrecovered\n" and b"within" in raw.err and b"crash" in raw.err


def test_damage_gives_a_warning_and_the_rest(log, tmp_path):
    first = store(tmp_path, "db1", (0, OUT, "", b"one\n"), (1, OUT, "", b"two\n"), (2, OUT, "", b"three\n"))
    last = store(tmp_path, "db1", (3, OUT, "", b"four\n"), (4, OUT, "", b"five\n"))
    first.write_bytes(first.read_bytes().replace(b"two", b"twi"))
    last.write_bytes(last.read_bytes()[:-1])
    last.with_name("settings.json").write_text("{")
    result = log("db1", "--format", "raw")
    assert result.out == b"one\nthree\nfour\n" and result.err.count(b"is damaged") == 2


def test_names_without_a_recording(log, tmp_path):
    assert b"there are no recordings" in log("db1", status=1).err
    path = store(tmp_path, "db1", (0, OUT, "", b"one"))
    assert all(b"db1" in log(name, status=1).err for name in ("db2", "../recordings/db1", ""))
    path.unlink()
    assert b"no recording of db1 is left" in log("db1", status=1).err


def test_a_search_reads_little_and_misses_nothing(log, tmp_path, monkeypatch):
    for start in range(0, 3000, 500):
        entries = [(start + each, OUT, "", b"%999d\n" % (start + each)) for each in range(500)]
        store(tmp_path, "db1", *entries, host="cs")
    read, sizes = playback._File.read, []
    monkeypatch.setattr(playback._File, "read", lambda *args: sizes.append(data := read(*args)) or data)
    for name in ("db1", "cs"):
        sizes.clear()
        result = log(name, "--format", "raw", "--since", at(1490), "--until", at(1510))
        assert list(map(int, result.out.split())) == list(range(1490, 1511)) and not result.err
        assert sum(map(len, sizes)) < 250_000


def test_many_lines_need_few_descriptors_and_neither_trio_nor_the_server(log, tmp_path):
    for number in range(100):
        store(tmp_path, f"l{number}", (number, OUT, "", b"a\n"), (number + 100, OUT, "", b"b\n"), host="cs")
    result = run(
        *(sys.executable, "-X", "importtime", "-m", "gateway", "log", "cs", "-c", log.config),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (20, 20)),
    )
    assert rows(result.stdout.encode()) == [f"l{each} | {text}" for text in "ab" for each in range(100)]
    assert not re.search(r"\btrio\b|gateway\.server", result.stderr)


def test_follow_survives_rotation_removal_and_a_restart(launch, host, stack, tmp_path):
    gateway, server = launch(ALWAYS + 'record.max_size = "200 KiB"'), host.accept()
    server.send(b"login: ")
    eventually(lambda: output(gateway))
    shown = tmp_path / "shown"
    command = [*COMMAND, "log", "vax", "--follow", "-c", gateway.path]
    stack.enter_context(
        running(*command, stdout=stack.enter_context(shown.open("w")), stderr=subprocess.DEVNULL)
    )
    eventually(lambda: "| login: \n" in shown.read_text())
    server.send(b"".join(b"%d\r\n" % number for number in range(15_000)))
    eventually(lambda: "| 14999\n" in shown.read_text())
    shutil.rmtree(gateway.state / "recordings")
    server.send(b"15000\r\n")
    eventually(lambda: "| 15000\n" in shown.read_text())
    gateway.stop(signal.SIGKILL)
    gateway.start()
    host.accept().send(b"15001\r\n")
    eventually(lambda: "| 15001\n" in shown.read_text())
    assert list(map(int, re.findall(r"\| (\d+)\n", shown.read_text()))) == list(range(15_002))


def test_a_line_that_cannot_be_reached_is_shown(launch, host):
    gateway = launch(ALWAYS)
    server = host.accept()
    assert gateway.metric("line_unreachable", host="vax") == gateway.metric("recordings_failing") == 0
    host.__exit__(None, None, None)
    server.close()
    gateway.counts(1, "line_unreachable", host="vax")
    assert "vax cannot be reached" in gateway.admin("status").stdout
    assert "cannot be reached" in gateway.admin("lines").stdout
    assert "recorded always" in cli("check", "-c", gateway.path).stdout


def test_the_logout_of_a_device_that_is_off_is_counted_apart(launch, host):
    gateway = launch(QUICK + 'exclusive = true\nlogout.timeout = "1s"')
    client, server = gateway.call(), host.accept()
    client.send(b"\r")
    server.expect(b"\r")
    client.send(DO)
    assert gateway.logout()["device_is_off"] is True
    assert (
        gateway.metric("logouts_device_off_total")
        == gateway.metric("logouts_total", outcome="unconfirmed")
        == 1
    )


def test_a_recording_that_cannot_be_written_is_shown(launch, host, tmp_path):
    (tmp_path / "state").mkdir(0o700)
    (obstacle := tmp_path / "state/recordings").touch()
    gateway, server = launch(ALWAYS), host.accept()
    gateway.counts(1, "recordings_failing")
    assert "The recording of vax cannot be written" in gateway.admin("status").stdout
    obstacle.unlink()
    server.send(b"again")
    eventually(lambda: not gateway.metric("recordings_failing"))
