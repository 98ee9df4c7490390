"""Metrics, the audit log and diagnostics, in good times and bad."""

import errno
import json
import os
import re
import signal
import subprocess
from contextlib import closing, suppress
from pathlib import Path
from threading import get_ident

import pytest
import trio

from gateway.observe.events import Event, EventKind
from gateway.observe.metrics import Metrics
from gateway.observe.observer import Observer
from gateway.observe.writer import LineWriter
from tests.support.gateways import QUICK
from tests.support.peers import DO, echo, shell
from tests.support.tools import eventually, need, run


def test_every_label_set_is_there_at_zero(serve):
    text = serve().get("/metrics")[1]
    assert len(re.findall(r'(?m)^telnet_gateway_logouts_total\{host="vax",.*\} 0.0$', text)) == 8 * 3
    assert len(re.findall(r"(?m)^telnet_gateway_connections_refused_total\{.*\} 0.0$", text)) == 6
    assert "_created" not in text and "process_resident_memory_bytes" in text
    checked = run(need("promtool"), "check", "metrics", input=text, stdin=None)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_routes(serve):
    gateway = serve()
    assert [gateway.get(path)[0] for path in ("/healthz", "/readyz", "/metrics?x=1", "/")] == [
        200,
        200,
        200,
        404,
    ]
    assert gateway.get("/metrics", Accept="application/openmetrics-text; version=1.0.0")[1].endswith(
        "# EOF\n"
    )
    assert gateway.get("/metrics", Accept="application/openmetrics-text; version=x.y")[0] == 200
    for request, status in (
        (b"POST /metrics HTTP/1.0\r\n\r\n", b"405"),
        (b"\xff\xfd\x12\r\n\r\n", b"400"),
        (b"GET /" + b"a" * 20000, b"400"),
    ):
        caller = gateway.call(port=gateway.metrics_port)
        caller.send(request)
        assert caller.rest().split()[1] == status


def test_stalled_metrics_requests_lock_nobody_out(serve):
    gateway = serve()
    stalled = [gateway.call(port=gateway.metrics_port) for _ in range(100)]
    assert gateway.get("/healthz")[0] == 200
    gateway.jump(5)
    assert all(caller.rest() == b"" for caller in stalled)


def test_the_audit_log_tells_a_sessions_story_without_its_password(launch, host, tmp_path):
    host.serve(shell)
    gateway = launch(QUICK + 'exclusive = true\nidle.timeout = "2s"', flags=["--log-level", "debug"])
    client = gateway.call()
    client.send(b"hunter2\xff\xfa\x18hunter2\xff\xf1")
    client.until(b"hunter2")
    client.rest()
    gateway.stop()
    start, *entries, stop = gateway.audit()
    assert (start["event"], stop["event"]) == ("start", "stop")
    assert [entry["event"] for entry in entries] == ["connect", "warning", "logout", "close"]
    for entry in entries:
        assert entry["v"] == 1 and re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]{12}Z", entry["time"])
        assert (entry["session"], entry["host"]) == (entries[0]["session"], "vax")
    assert entries[2].items() >= {"reason": "idle", "method": "script", "outcome": "confirmed"}.items()
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"hunter2" in path.read_bytes()]
    assert {oct(path.stat().st_mode)[-2:] for path in (gateway.state, *gateway.state.iterdir())} == {"00"}

    gateway.start().call()
    assert eventually(lambda: gateway.audit("connect")[1:])[0]["session"] != entries[0]["session"]


def test_a_torn_last_line_does_not_spoil_the_next(launch, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/audit.jsonl").write_text('{"v": 1, "ti')
    gateway = launch()
    gateway.session()
    gateway.stop()
    assert json.loads((gateway.state / "audit.jsonl").read_text().splitlines()[1])["event"] == "start"


def churn(gateway, count):
    for _ in range(count):
        client = gateway.call()
        client.send(b"x" + DO)
        client.rest()
        client.close()


def test_a_full_audit_disk_stalls_nothing_and_floods_no_log(launch, host):
    host.serve(echo)
    gateway = launch(gateway='audit = "/dev/full"')
    churn(gateway, 100)
    eventually(lambda: gateway.metric("audit_errors_total") and "No space left" in gateway.log)
    assert len(gateway.log.splitlines()) < 30


def test_stalled_pipes_stall_nothing(launch, host):
    host.serve(echo)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    gateway = launch(gateway='audit = "-"', flags=["--log-level", "debug"], popen=pipes)
    churn(gateway, 400)
    eventually(lambda: gateway.metric("audit_errors_total"))
    assert gateway.stop(signal.SIGTERM) == 0


def test_a_writers_queue_is_bounded():
    errors, (reader, writer_end) = [], os.pipe()
    writer = LineWriter(writer_end, errors.append)
    for _ in range(5000):
        writer.write(b"x" * 1023 + b"\n")
    assert 800 < len([error for error in errors if "dropped" in error]) <= 5000 - 4096
    os.close(reader)
    writer.close()


@pytest.mark.parametrize("stolen", [False, True])
def test_when_descriptors_run_out_callers_are_refused_quietly(launch, host, stolen):  # Hyperion 156
    host.serve(echo)
    gateway = launch(prefix=[need("prlimit"), "--nofile=64"])
    eventually(lambda: "max_sessions is lowered" in gateway.log)
    first = gateway.call()
    first.send(b"x")
    first.expect(b"x")
    if stolen:
        in_use = len(os.listdir(f"/proc/{gateway.process.pid}/fd"))
        run("prlimit", f"--nofile={in_use + 1}:", "--pid", gateway.process.pid)
    callers = [gateway.call() for _ in range(150)]
    for caller in callers:
        with suppress(ConnectionError):
            caller.send(b"\n")
    refused = sum(b"full" in caller.until(b"\n") for caller in callers)
    assert refused >= 150 - 15
    first.send(b"still here")
    first.expect(b"still here")
    for caller in callers:
        caller.close()
    run("prlimit", "--nofile=64:", "--pid", gateway.process.pid)
    assert gateway.metric("connections_refused_total", reason="limit") == refused
    assert len(gateway.log.splitlines()) < 30


def test_sigusr1_reopens_the_audit_log_and_reads_no_config(launch):
    gateway = launch()
    eventually(gateway.audit)
    (gateway.state / "audit.jsonl").rename(gateway.state / "audit.jsonl.1")
    gateway.configure('banner = "half edited"')
    gateway.process.send_signal(signal.SIGUSR1)
    eventually((gateway.state / "audit.jsonl").exists)
    client, server = gateway.call(), gateway.host.accept()
    server.send(b">")
    assert client.until(b">") == b">"
    assert [entry["event"] for entry in eventually(gateway.audit)] == ["connect"]


async def test_whoever_waits_for_the_audit_log_finds_its_entry_there(tmp_path):
    path = tmp_path / "audit.jsonl"

    async def emit_and_look(number):
        await trio.sleep(number / 1000)
        observer.emit(Event(EventKind.LOGOUT, session=f"s{number}"))
        await observer.audit_written()
        assert f'"s{number}"' in path.read_text()

    with closing(Observer(Metrics(), path)) as observer:
        async with trio.open_nursery() as nursery:
            for number in range(100):
                nursery.start_soon(emit_and_look, number)


async def test_an_audit_log_that_cannot_be_written_holds_nobody_up():
    metrics = Metrics()
    with closing(Observer(metrics, Path("/dev/full"))) as observer, trio.fail_after(10):
        for _ in range(100):
            observer.emit(Event(EventKind.LOGOUT))
            await observer.audit_written()
    assert metrics.errors["audit"]


async def test_an_entry_is_synced_by_another_thread_before_it_counts_as_written(tmp_path, monkeypatch):
    path, synced = tmp_path / "audit.jsonl", []
    monkeypatch.setattr(os, "fsync", lambda _: synced.append((get_ident(), path.read_text().count("\n"))))
    with closing(Observer(Metrics(), path)) as observer:
        for _ in range(100):
            observer.emit(Event(EventKind.LOGOUT))
        await observer.audit_written()
        assert synced[-1][1] == 100 and len(synced) < 50 and get_ident() not in dict(synced)


@pytest.mark.parametrize(("code", "is_reported"), [(errno.EIO, True), (errno.EINVAL, False)])
def test_a_failed_sync_writes_no_line_twice(tmp_path, monkeypatch, code, is_reported):
    def fail(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)
    path, errors = tmp_path / "log", []
    with closing(LineWriter(os.open(path, os.O_WRONLY | os.O_CREAT), errors.append, syncs=True)) as writer:
        writer.write(b"one\n")
    assert (path.read_text(), errors) == ("one\n", [os.strerror(code)] * is_reported)


@pytest.mark.parametrize("open_ends", [os.pipe, os.openpty])
def test_a_pipe_or_a_terminal_is_not_synced(open_ends, monkeypatch):
    errors, (reader, writer_end) = [], open_ends()
    monkeypatch.setattr(os, "fsync", errors.append)
    with closing(LineWriter(writer_end, errors.append, syncs=True)) as writer:
        writer.write(b"one\n")
        assert os.read(reader, 3) == b"one"
    os.close(reader)
    assert not errors


def test_a_line_that_a_full_disk_tore_is_whole_in_the_next_file(tmp_path, monkeypatch):
    old, new = (os.open(tmp_path / name, os.O_WRONLY | os.O_CREAT) for name in ("old", "new"))
    write, errors = os.write, []

    def write_while_there_is_room(fd, data):
        if fd == old and os.fstat(old).st_size >= 6:
            raise OSError(errno.ENOSPC, "No space left")
        return write(fd, data[:2] if fd == old else data)

    monkeypatch.setattr(os, "write", write_while_there_is_room)
    with closing(LineWriter(old, errors.append)) as writer:
        writer.write(b"one\ntwo\nthree\n")
        eventually(lambda: errors)
        writer.switch(new)
        eventually(lambda: not writer.backlog)
    assert [(tmp_path / name).read_text() for name in ("old", "new")] == ["one\ntw", "two\nthree\n"]
