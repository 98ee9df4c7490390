"""Real clients before the gateway."""

import os
import pty
import random
import select
import signal
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

import pytest

from tests.support.hosts import PROMPT, SerialLine, Telnetd
from tests.support.tools import COMMAND, PATIENCE, eventually, free_port, is_listening, need, running


class Terminal:
    def __init__(self, fd):
        self._fd = fd
        self.seen = b""

    def type(self, keys):
        os.write(self._fd, keys)

    def shows(self, text):
        start, deadline = len(self.seen), time.monotonic() + PATIENCE
        while text not in self.seen[start:]:
            assert select.select([self._fd], [], [], PATIENCE)[0] and time.monotonic() < deadline, self.seen
            self.seen += os.read(self._fd, 1)


@contextmanager
def terminal(*command):
    near, far = pty.openpty()
    try:
        with running("sh", "-c", 'exec "$@" <>"$0" >&0 2>&0', os.ttyname(far), *command):
            yield Terminal(near)
    finally:
        os.close(near)
        os.close(far)


def telnet(port):
    return terminal(need("inetutils-telnet"), "127.0.0.1", port)


def test_telnets_logout_command_ends_the_job(launch, stack, tmp_path):
    line = stack.enter_context(SerialLine(tmp_path / "host"))
    gateway = launch('logout.profile = "unix"', before=line)
    with telnet(gateway.port) as screen:
        screen.shows(b"Escape character")
        time.sleep(0.5)
        screen.type(b"\r")
        screen.shows(b"login: ")
        screen.type(b"alice\r")
        screen.shows(PROMPT)
        assert line.jobs()
        screen.type(b"\x1d")
        screen.shows(b"telnet> ")
        screen.type(b"logout\n")
        screen.shows(b"You have been logged out.")
        screen.shows(b"Connection closed")
    assert not line.jobs()
    gateway.counts(1, "logouts_total", reason="requested", outcome="confirmed")


def test_an_unattended_telnet_is_warned_then_logged_out(launch, stack, tmp_path):
    telnetd = stack.enter_context(Telnetd(tmp_path / "host"))
    gateway = launch('logout.profile = "unix"\nidle.timeout = "5s"', before=telnetd)
    with telnet(gateway.port) as screen:
        screen.shows(PROMPT)
        screen.type(b"sleep 999\r")
        eventually(lambda: "sleep" in telnetd.jobs().values())
        screen.type(b"\x03")
        screen.shows(b"Press a key to stay.")
        screen.shows(b"You have been logged out.")
        assert b"\xf2" not in screen.seen
    gateway.counts(1, "warning_replies_total", reply="dont")
    gateway.counts(1, "logouts_total", reason="idle", outcome="confirmed")
    assert not telnetd.jobs()


def test_demo_serve_takes_a_real_client():
    with running(*COMMAND, "demo", "--serve", stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as demo:
        with telnet(demo.stdout.readline().split()[-1].decode()) as screen:
            screen.shows(b"login: ")
            screen.type(b"alice\r")
            screen.shows(b"alice$ ")
            screen.type(b"\x1d")
            screen.shows(b"telnet> ")
            screen.type(b"logout\n")
            screen.shows(b"You have been logged out.")
        demo.send_signal(signal.SIGINT)
        assert demo.wait(PATIENCE) == 0


def kermit(port, commands):
    return terminal(need("kermit"), "-Y", "-C", f"set host 127.0.0.1 {port} /telnet, {commands}")


def test_kermits_automatic_do_does_not_cut_the_warning_short(serve, host):
    gateway = serve('idle.timeout = "15m"')
    with kermit(gateway.port, "connect") as screen:
        server = host.accept()
        server.send(b"\xff\xfe\x25\xff\xfc\x25")
        refuse_everything(server)
        screen.shows(b"Connecting to host")
        gateway.jump(840)
        screen.shows(b"Press a key to stay.")
        gateway.counts(1, "warning_replies_total", reply="do")
        gateway.jump(40)
        assert gateway.metric("sessions_active") == 1
        gateway.jump(20)
        gateway.counts(1, "logouts_total", reason="idle")


def refuse_everything(server):
    def refuse():
        with suppress(OSError):
            seen = b""
            while byte := server.sock.recv(1):
                seen = seen[-2:] + byte
                if seen[:2] in (b"\xff\xfb", b"\xff\xfd") and len(seen) == 3:
                    server.send((b"\xff\xfe" if seen[1] == 251 else b"\xff\xfc") + byte)

    threading.Thread(target=refuse, daemon=True).start()


@pytest.mark.parametrize("parity", ["none", "even"])
def test_a_kermit_download_outlasts_the_idle_limit(launch, host, stack, tmp_path, parity):
    telnetd = stack.enter_context(Telnetd(tmp_path / "host"))
    payload = random.Random(3).randbytes(200_000)
    (telnetd.home / "file").write_bytes(payload)
    gateway = launch('idle.timeout = "4s"\nidle.warning = "500ms"\nencryption = "refuse"')

    def slowly(near):
        with socket.create_connection(("127.0.0.1", telnetd.port)) as far:
            while ready := select.select([near, far], [], [], PATIENCE)[0]:
                if not (data := ready[0].recv(2048)):
                    return
                (far if ready[0] is near else near).sendall(data)
                time.sleep(len(data) / 50_000)

    host.serve(slowly)
    download = (
        f"input 10 sh$, lineout kermit -Y -I -i -p {parity[0]} -s file, set parity {parity}, "
        f"set file display none, receive {tmp_path}/copy"
    )
    began = time.monotonic()
    with kermit(gateway.port, download + r", echo status=\v(status), pause 60") as screen:
        screen.shows(b"status=0")
        assert not gateway.audit("warning") and time.monotonic() - began > 4
    assert (tmp_path / "copy").read_bytes() == payload


def test_s3270_before_hercules_gets_no_text(serve, host, tmp_path):
    port = free_port()
    (tmp_path / "hercules.cnf").write_text(
        f"ARCHMODE S/370\nMAINSIZE 2\nMAXCPU 1\nCNSLPORT 127.0.0.1:{port}\n0010 3270\n"
    )
    with running(need("hercules"), "-d", "-f", "hercules.cnf", cwd=tmp_path, stdin=subprocess.PIPE):
        eventually(lambda: is_listening(port))
        host.address = f"127.0.0.1:{port}"
        gateway = serve('idle.timeout = "15m"')
        trace = tmp_path / "trace"
        with running(
            need("s3270"),
            "-trace",
            "-tracefile",
            trace,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as s3270:

            def do(action):
                print(action, file=s3270.stdin, flush=True)
                lines = []
                while (line := s3270.stdout.readline()) not in ("ok\n", "error\n", ""):
                    lines.append(line)
                return "".join(line for line in lines if line.startswith("data:"))

            do(f"Connect(127.0.0.1:{gateway.port})")
            screen = eventually(lambda: "Hercules" in (text := do("Ascii()")) and text)
            gateway.jump(840)
            gateway.counts(1, "warning_replies_total", reply="dont")
            assert do("Ascii()") == screen
            gateway.jump(60)
            gateway.counts(1, "logouts_total", reason="idle")
            do("Wait(10,Disconnect)")
            do("Quit()")
            s3270.wait(PATIENCE)
    received = "".join(line.split()[2] for line in trace.read_text().splitlines() if line.startswith("< 0x"))
    assert bytes.fromhex(received).endswith(b"\xff\xef\xff\xfb\x12")  # the last record's end, then WILL alone
