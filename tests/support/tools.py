"""Small things that many tests need."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

import pytest

from tests.support.forks import Fork

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "gateway"]
PATIENCE = 20
# Each worker has ports of its own, below those that the kernel hands out.
_FIRST_PORT = 12000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw19")[2:]) % 20)
_ports = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 1000))


def wide(*values):
    """A case that `make test` leaves to `make test-shells`."""
    return pytest.param(*values, marks=pytest.mark.wide)


def free_port():
    for port in itertools.islice(_ports, 1000):
        with socket.socket() as sock, suppress(OSError):
            sock.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no free port")


def unavailable(what):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def need(program):
    return shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin:/sbin") or unavailable(program)


def need_root():
    if os.geteuid():
        unavailable("root")


def need_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        unavailable("IPv6 on loopback")


def privileged(*command):
    """Run a command that root may still be denied, as in a container."""
    if (result := run(need(command[0]), *command[1:])).returncode:
        unavailable(f"the right to run {command[0]} ({result.stderr.strip()})")


@contextmanager
def namespace(suffix):
    """A network namespace with nothing but loopback. Yield its name."""
    name = f"telnet-gateway-{os.getpid()}-{suffix}"
    privileged("ip", "netns", "add", name)
    try:
        privileged("ip", "-n", name, "link", "set", "lo", "up")
        yield name
    finally:
        privileged("ip", "netns", "delete", name)


def within(name):
    """What to put before a command, to run it in that namespace."""
    return need("ip"), "netns", "exec", name


def eventually(condition, patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, f"never came true: {condition}"
        time.sleep(0.02)
    return value


def is_listening(port):
    """Asks the kernel, as connecting would be a caller."""
    rows = (
        line.split() for name in ("tcp", "tcp6") for line in Path("/proc/net", name).read_text().splitlines()
    )
    return any(row[1].endswith(f":{port:04X}") and row[3] == "0A" for row in rows)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    except OSError:
        return False


@contextmanager
def running(*command, **options):
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL} | options
    with subprocess.Popen([str(part) for part in command], start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run(*command, **options):
    options = {"stdin": subprocess.DEVNULL, "timeout": 120} | options
    return subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)


def cli(*arguments, input="", stdin=None, env=None):
    """Run a command of the gateway's to its end."""
    with TemporaryFile("w+") as typed, TemporaryFile("w+") as out, TemporaryFile("w+") as err:
        typed.write(input)
        typed.seek(0)
        process = Fork(arguments, stdin=stdin or typed, stdout=out, stderr=err, env=env)
        try:
            process.wait(120)
        finally:
            process.kill()
        out.seek(0)
        err.seek(0)
        result = subprocess.CompletedProcess(process.args, process.returncode, out.read(), err.read())
    assert "Traceback" not in result.stderr
    return result


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path
