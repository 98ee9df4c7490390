"""Real hosts: a serial line behind ser2net, and inetutils telnetd."""

import os
import queue
import select
import shlex
import signal
import socket
import sys
import threading
import time
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import pytest

from tests.support.tools import (
    PATIENCE,
    ROOT,
    eventually,
    free_port,
    is_alive,
    is_listening,
    need,
    run,
    running,
    script,
    unavailable,
)

SHELLS = {
    "bash": "bash --norc --noprofile",
    "dash": "dash",
    "ash": "busybox ash",
    "ksh": "ksh",
    "zsh": "zsh -f",
    "csh": "bsd-csh",
    "tcsh": "tcsh",
    "fish": "fish",
}
PROMPT = b"sh$ "


_OWN_PIDS = ("unshare", "--pid", "--fork", "--mount-proc", "--kill-child")


@cache
def _may_have_own_pids():
    return run(need("unshare"), *_OWN_PIDS[1:], "true").returncode == 0


def need_own_pids():
    if not _may_have_own_pids():
        unavailable("the right to make a PID namespace")


def run_with_own_pids(test):
    """Run a test through another pytest, in a PID namespace. Return False if it is to run in this process."""
    if "HAS_OWN_PIDS" in os.environ:
        return False
    need_own_pids()
    command = sys.executable, "-m", "pytest", "-q", f"--basetemp={test.funcargs['tmp_path']}/own", test.nodeid
    # The shell stays as process 1, to reap the orphans.
    result = run(*_OWN_PIDS, "sh", "-c", 'HAS_OWN_PIDS=1 "$@"; exit', "sh", *command, cwd=ROOT)
    assert result.returncode == 0, result.stdout + result.stderr
    if "1 skipped" in result.stdout:
        pytest.skip(result.stdout.splitlines()[-2])
    return True


class _Host(ExitStack):
    """A machine that people log in to.

    Its logins have a PID namespace to themselves, where the test may make one, so that a wrong `kill` in a
    logout reaches nothing else. Put `inside` before a command to run it there. Each process of a login has
    a mark in its environment, by which `jobs` finds it from outside.
    """

    def __init__(self, directory, shell="bash", *, prompt=PROMPT, stty="", has_ps=True, login=None):
        super().__init__()
        self.prompt = prompt
        self.inside = ()
        self._login = login  # the real one, in place of a program that takes any name
        need(SHELLS[shell].split()[0])
        self.directory, self.home = directory, directory / "home"
        self.home.mkdir(parents=True)
        (self.home / "file").write_text("precious\n")
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._mark = f"JOB={directory}"
        (directory / ".cshrc").write_text(f"set prompt='{prompt.decode()}'\n")
        (directory / ".config/fish").mkdir(parents=True)
        (directory / ".local/share/fish/generated_completions").mkdir(parents=True)  # or fish makes them
        (directory / ".config/fish/config.fish").write_text(
            f"function fish_prompt; printf '{prompt.decode()}'; end\n"
        )
        if not has_ps:
            script(directory / "ps", "echo 'ps: invalid option' >&2; exit 1")
        self._start_shell = (
            f"{f'stty {stty};' if stty else ''} cd {self.home}; ulimit -c 0; exec env -i --default-signal "
            f"{self._mark} PATH={directory}:/usr/bin:/bin TERM=vt100 HOME={directory} LANG=C.UTF-8 "
            f"PS1='{prompt.decode()}' {SHELLS[shell]} -i"
        )
        self.callback(self._end_jobs)

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def _boot(self, commands, **options):
        """Run the machine's first process: a shell, which also reaps orphans."""
        if not _may_have_own_pids():
            self.enter_context(running("sh", "-c", commands, **options))
            return
        outer = self.enter_context(running(*_OWN_PIDS, "sh", "-c", commands, **options)).pid
        spaces = f"/proc/{outer}/ns"
        self.inside = need("nsenter"), f"--pid={spaces}/pid_for_children", f"--mount={spaces}/mnt", "--wd=."

    def jobs(self):
        """The name of each live process of a login, by the id that it has for the test."""
        found = {}
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if self._mark.encode() in (process / "environ").read_bytes().split(b"\0") and is_alive(
                    process.name
                ):
                    found[int(process.name)] = (process / "comm").read_text().strip()
        return found

    def _end_jobs(self):
        for pid in self.jobs():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


class SerialLine(_Host):
    """Two joined ptys: ser2net serves one, and agetty the other. A close leaves the shell running."""

    def __init__(self, *args, raw=False, **options):
        super().__init__(*args, **options)
        self._accepter = "tcp" if raw else "telnet,tcp"

    def _start(self):
        near, far = self.directory / "near", self.directory / "far"
        ends = (f"pty,raw,echo=0,link={end},ignoreeof" for end in (near, far))
        self.enter_context(running(need("socat"), *ends))
        eventually(lambda: near.exists() and far.exists())
        login = self._login or script(
            self.directory / "start", f'echo "$2" >>{self.directory}/names; {self._start_shell}'
        )
        getty = f"env --default-signal setsid -wc {need('agetty')} -J -i -L -l {login} - 9600 vt100"
        tty = os.open(far, os.O_RDWR | os.O_NOCTTY)
        self.callback(os.close, tty)
        loop = f"while [ -e {far} ]; do {getty}; done"
        self._boot(loop, stdin=tty, stdout=tty, stderr=tty)
        with open(os.open(near, os.O_RDONLY | os.O_NOCTTY), "rb", buffering=0) as line:
            seen = b""
            while not seen.endswith(b"login: "):  # agetty drops what is typed while it starts
                assert select.select([line], [], [], PATIENCE)[0] and len(seen) < 200, seen
                seen += line.read(100)
        config = self.directory / "ser2net.yaml"
        config.write_text(
            f"connection: &line\n  accepter: {self._accepter},127.0.0.1,{self.port}\n"
            f"  connector: serialdev(nouucplock),{near},9600n81,local\n"
        )
        self.enter_context(running(need("ser2net"), "-n", "-u", "-c", config))
        eventually(lambda: is_listening(self.port))

    def names(self):
        """Everything that was submitted at the login prompt."""
        return (self.directory / "names").read_text().splitlines()


class Telnetd(_Host):
    def __init__(self, directory, before_shell="", *, flags="", **options):
        super().__init__(directory, **options)
        self._flags = flags
        self._before_shell = before_shell

    def _start(self):
        login = self._login or script(self.directory / "start", f"{self._before_shell}\n{self._start_shell}")
        listen = f"tcp-listen:{self.port},bind=127.0.0.1,reuseaddr,fork"
        serve = f"exec:{need('telnetd')} {self._flags} -h -E {login},nofork"
        self._boot(f"{shlex.join([need('socat'), listen, serve])}; exit")
        eventually(lambda: is_listening(self.port))


def log_in(client, prompt=PROMPT):
    client.send(b"\r")  # agetty says nothing to a new caller
    client.until(b"login: ")
    client.send(b"alice\r")
    client.until(prompt.rstrip())


def refuse_options_until_prompt(client):
    """Play the plainest of Telnet clients."""
    answer_options(client, until=PROMPT, lets=())


def answer_options(client, until, *, does=(), lets=(1, 3)):
    """Play a client that `does` some options, and `lets` the host do some: by default, echo."""
    seen = b""
    while not seen.endswith(until):
        byte = client.sock.recv(1)
        assert byte, seen
        seen += byte
        if seen[-3:-1] == b"\xff\xfb":
            client.send((b"\xff\xfd" if seen[-1] in lets else b"\xff\xfe") + byte)
        elif seen[-3:-1] == b"\xff\xfd":
            client.send((b"\xff\xfb" if seen[-1] in does else b"\xff\xfc") + byte)
    return seen


def delayed(port, round_trip):
    """A handler for FakeHost.serve that leads to `port` over a slow line."""

    def carry(source, sink):
        line = queue.SimpleQueue()

        def deliver():
            with suppress(OSError):
                for due, data in iter(line.get, None):
                    time.sleep(max(0, due - time.monotonic()))
                    sink.sendall(data)
                sink.shutdown(socket.SHUT_WR)

        thread = threading.Thread(target=deliver, daemon=True)
        thread.start()
        with suppress(OSError):
            while data := source.recv(65536):
                line.put((time.monotonic() + round_trip / 2, data))
        line.put(None)
        thread.join()

    def handler(near):
        with socket.create_connection(("127.0.0.1", port)) as far:
            threading.Thread(target=carry, args=[near, far], daemon=True).start()
            carry(far, near)

    return handler
