"""The recorder with real ser2net, telnet, pyserial, lrzsz and s3270, and with a disk that stalls."""

import os
import random
import select
import termios
import time

import pytest
import serial

from gateway.store.recording_format import EntryKind, folder_of, segments_in
from tests.interop.test_clients import telnet
from tests.interop.test_transfers import PIPES
from tests.lines.test_recording import entries, marks, output
from tests.support.gateways import QUICK
from tests.support.hosts import PROMPT, SerialLine, answer_options, log_in
from tests.support.mainframe import FORM, RESPONSES, Mainframe, ebcdic, s3270
from tests.support.tools import PATIENCE, eventually, need, running

ALWAYS = 'exclusive = true\nrecord.when = "always"\nlogout.profile = "unix"\n'
SESSIONS = QUICK + 'record.when = "sessions"\n'


class Console(SerialLine):
    def __init__(self, directory):
        super().__init__(directory)
        self._accepter = "telnet(rfc2217),tcp"

    def enter_context(self, manager):
        self.ser2net = super().enter_context(manager)  # it is started last
        return self.ser2net

    def _open(self, end):
        return open(os.open(self.directory / end, os.O_WRONLY | os.O_NOCTTY), "wb")

    def print(self, text):
        """As a kernel does."""
        with self._open("far") as tty:
            tty.write(text)

    @property
    def speed(self):
        with self._open("near") as tty:
            return termios.tcgetattr(tty)[4]


@pytest.fixture
def line(stack, tmp_path):
    return stack.enter_context(Console(tmp_path / "host"))


@pytest.fixture
def gateway(launch, line):
    gateway = launch(ALWAYS, before=line)
    eventually(lambda: marks(gateway))
    return gateway


def assert_is_recorded(gateway, line, text):
    line.print(text)
    eventually(lambda: text in output(gateway))


def test_a_message_with_nobody_connected_has_its_time_and_a_restart_of_ser2net_is_marked(gateway, line):
    before = time.time()
    assert_is_recorded(gateway, line, b"Kernel panic \xff")
    (entry,) = (each for each in entries(gateway) if b"panic" in each.data)
    assert before <= entry.time <= time.time() and not entry.session and not gateway.audit("connect")

    line.ser2net.kill()
    line.ser2net.wait()
    eventually(lambda: marks(gateway, EntryKind.GAP))
    line.enter_context(running(*line.ser2net.args))
    eventually(lambda: "has connected" in marks(gateway)[-1])
    assert_is_recorded(gateway, line, b"Booting")
    kinds = [each.kind for each in entries(gateway) if each.time >= entry.time]
    assert kinds[:2] == [EntryKind.OUTPUT, EntryKind.GAP] and kinds[-2:] == [EntryKind.MARK, EntryKind.OUTPUT]


def test_one_telnet_follows_another_and_only_the_host_echoes(gateway, line):
    for number, user in enumerate([b"alice", b"bob"], 1):
        with telnet(gateway.port) as screen:
            screen.shows(b"Escape character")
            time.sleep(0.5)
            screen.type(b"\r")
            screen.shows(b"login: ")
            screen.type(user + b"\r")
            screen.shows(PROMPT)
            screen.type(b"read -sp Pass'word: ' p; echo ${#p} letters\r")
            screen.shows(b"Password: ")
            screen.type(b"sesame\r")
            screen.shows(b"6 letters")
            screen.shows(PROMPT)
            screen.type(b"\x1d")
            screen.shows(b"telnet> ")
            screen.type(b"logout\n")
            screen.shows(b"You have been logged out.")
        assert screen.seen.count(b"login: " + user) == screen.seen.count(b"read -sp") == 1, screen.seen
        assert b"sesame" not in screen.seen and (user == b"alice" or b"alice" not in screen.seen)
        assert gateway.logout(number)["outcome"] == "confirmed" and not line.jobs()
    assert_is_recorded(gateway, line, b"afterwards")
    assert output(gateway).count(b"6 letters") == 2 and b"sesame" not in output(gateway)
    assert len(marks(gateway, EntryKind.END)) == 2 and not marks(gateway, EntryKind.GAP)
    assert line.names() == ["alice", "bob"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial")
def test_pyserial_changes_the_speed_and_the_line_gets_its_own_back(gateway, line):
    url = f"rfc2217://127.0.0.1:{gateway.port}?ign_set_control"
    with serial.serial_for_url(url, baudrate=19200, timeout=PATIENCE) as port:
        assert line.speed == termios.B19200
        port.write(b"\r")
        assert port.read_until(b"login: ").endswith(b"login: ")
        port.write(b"alice\r")
        assert port.read_until(PROMPT).endswith(PROMPT)
    assert gateway.logout()["outcome"] == "confirmed" and not line.jobs()
    eventually(lambda: line.speed == termios.B9600)
    with serial.serial_for_url(url, baudrate=38400):  # this caller types nothing, so it has no logout
        assert line.speed == termios.B38400
    eventually(lambda: line.speed == termios.B9600)
    assert_is_recorded(gateway, line, b"afterwards")
    assert not marks(gateway, EntryKind.GAP)


def transfer(client, directory, *command):
    """Give the connection to a program until it exits, as a terminal emulator does."""
    with running(need(command[0]), *command[1:], cwd=directory, bufsize=0, **PIPES) as process:
        while ready := select.select([process.stdout, client.sock], [], [], PATIENCE)[0]:
            if client.sock in ready:
                data = client.sock.recv(4096)
                if (len(data) - len(data.rstrip(b"\xff"))) % 2:
                    data += client.sock.recv(1)
                if process.poll() is None:
                    process.stdin.write(data.replace(b"\xff\xff", b"\xff"))
            elif data := process.stdout.read(4096):
                client.send(data.replace(b"\xff", b"\xff\xff"))
            else:
                break
        assert process.wait(PATIENCE) == 0


def test_zmodem_works_each_way_and_is_left_out(gateway, line, tmp_path):
    rows = random.Random(4)
    payload = b"".join(b"PAYLOAD" + rows.randbytes(57) for _ in range(300))
    (tmp_path / "sent").write_bytes(payload)
    (tmp_path / "back").mkdir()
    client = gateway.call()
    client.send(b"\r")
    answer_options(client, b"login: ", does=(0,), lets=(0, 1, 3))
    log_in(client)
    for number, (remote, directory, local) in enumerate(
        [(b"rz -b", tmp_path, ("sz", "-b", "sent")), (b"sz -b sent", tmp_path / "back", ("rz", "-b"))]
    ):
        client.send(b"echo before$((%d)); %s; echo after$((%d))\r" % (number, remote, number))
        client.until(b"**\x18B0")
        transfer(client, directory, *local)
        eventually(lambda number=number: b"after%d" % number in output(gateway))
    assert (line.home / "sent").read_bytes() == (tmp_path / "back/sent").read_bytes() == payload
    assert b"before0" in output(gateway) and b"before1" in output(gateway)
    assert b"PAYLOAD" not in output(gateway) and len(output(gateway)) < 1000
    assert sum("file transfer" in mark for mark in marks(gateway)) == 2


@pytest.mark.parametrize("functions", [None, [RESPONSES]], ids=["tn3270", "tn3270e"])
def test_3270_screens_are_left_out(launch, host, tmp_path, functions):
    gateway = launch(SESSIONS)
    with s3270(tmp_path / "trace") as emulator:
        emulator.start(f"Connect(127.0.0.1:{gateway.port})")
        Mainframe(server := host.accept(), functions).send(FORM + ebcdic("payroll"))
        emulator.finish()
        eventually(lambda: "payroll" in emulator.text())
    server.close()
    eventually(lambda: marks(gateway, EntryKind.END))
    assert not output(gateway) and sum("3270" in mark.split() for mark in marks(gateway)) == 1


def test_two_sessions_at_once_keep_their_ids(launch):
    gateway = launch(SESSIONS)
    sessions = {b"a": gateway.session(), b"b": gateway.session()}
    for _ in range(50):
        for letter, (client, server) in sessions.items():
            server.send(letter)
            client.expect(letter)
    eventually(lambda: len(output(gateway)) == 102)
    for letter, connect in zip(sessions, gateway.audit("connect"), strict=True):
        own = (each for each in entries(gateway) if each.session == connect["session"])
        assert b"".join(each.data for each in own if each.kind == EntryKind.OUTPUT) == b">" + letter * 50


def test_a_reload_turns_the_recording_of_a_session_on_and_off(launch):
    gateway = launch(QUICK)
    client, server = gateway.session()
    for keys, text in [(SESSIONS, b"one"), (QUICK, b"two"), (SESSIONS, b"three")]:
        gateway.configure(keys)
        assert gateway.admin("reload").returncode == 0
        server.send(text)
        client.expect(text)
    eventually(lambda: b"three" in output(gateway))
    assert output(gateway) == b"onethree"
    assert [each.kind for each in entries(gateway)] == [EntryKind.OUTPUT, EntryKind.GAP, EntryKind.OUTPUT]


def test_a_reload_connects_a_free_line_and_lets_it_go(launch, host):
    gateway = launch(QUICK + "exclusive = true")
    gateway.configure(ALWAYS)
    assert not host.was_called() and gateway.admin("reload").returncode == 0
    server = host.accept()
    server.send(b"one")
    gateway.configure(QUICK + "exclusive = true")
    assert gateway.admin("reload").returncode == 0 and server.rest() == b""
    eventually(lambda: marks(gateway, EntryKind.GAP))
    assert output(gateway) == b"one"


def test_a_stalled_disk_stalls_no_session_and_leaves_a_marked_gap(launch, tmp_path):
    gateway = launch(SESSIONS)
    client, server = gateway.session()
    eventually(lambda: output(gateway))
    (segment,) = segments_in(folder_of(gateway.state, "vax"))
    os.mkfifo(pipe := tmp_path / "pipe")  # to open it blocks, until it has a reader
    os.link(pipe, tmp_path / "link")
    (tmp_path / "link").replace(segment.path)
    for _ in range(24 << 4):
        server.send(block := b"x" * (64 << 10))
        client.expect(block)
    client.send(b"key")
    server.expect(b"key")
    assert gateway.metric("recording_errors_total") == 1

    segment.path.unlink()
    pipe.read_bytes()
    eventually(lambda: marks(gateway, EntryKind.GAP))
    server.send(b"again")
    eventually(lambda: output(gateway).endswith(b"again"))
    assert len(marks(gateway, EntryKind.GAP)) == 1
