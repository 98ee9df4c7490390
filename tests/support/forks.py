"""Starts `python -m gateway ...` by forking a server that has already imported the package.

Imports are nine tenths of what a command costs, and the tests run a thousand commands. Each is still a
process of its own, with the caller's environment and folder, its own signals and its exit status, and an
upgrade replaces it with a fresh interpreter. Its limits and namespaces are the server's, so a test of those,
or of imports, runs `tools.COMMAND`.
"""

import atexit
import gc
import importlib
import io
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import redirect_stderr
from functools import cache
from pathlib import Path

_LONGEST_MESSAGE = 1 << 17
_asking = threading.Lock()


class Fork:
    """The part of `subprocess.Popen` that tests use. The three streams are open files."""

    def __init__(self, arguments, *, stdin, stdout, stderr, env=None):
        self.args = [str(each) for each in arguments]
        self.returncode = None
        request = {
            "arguments": self.args,
            "env": dict(os.environ if env is None else env),
            "cwd": os.getcwd(),
        }
        self.pid = _ask(request, [file.fileno() for file in (stdin, stdout, stderr)])

    def poll(self):
        return self._reap(0)

    def wait(self, timeout=None):
        if self._reap(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def _reap(self, timeout):
        """The server leaves the child a zombie until it is asked, so the id cannot pass to another."""
        if self.returncode is None:
            with open(os.pidfd_open(self.pid), "rb", buffering=0) as process:
                if select.select([process], [], [], timeout)[0]:
                    self.returncode = _ask({"reap": self.pid})
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _ask(request, descriptors=()):
    with _asking:
        socket.send_fds(_server(), [json.dumps(request).encode()], descriptors)
        return int(_server().recv(_LONGEST_MESSAGE))


@cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-m", __name__, str(theirs.fileno())]
        process = subprocess.Popen(
            command,
            cwd=Path(__file__).parents[2],
            pass_fds=[theirs.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
        )
    atexit.register(process.wait)
    atexit.register(ours.close)
    return ours


def _import_package():
    gc.disable()
    for module in pkgutil.walk_packages(importlib.import_module("gateway").__path__, "gateway."):
        if module.name != "gateway.__main__":
            importlib.import_module(module.name)
    with redirect_stderr(io.StringIO()):
        _run(["profiles", "unix", "--read", os.devnull])  # this leaves their patterns in `re`'s cache
    gc.freeze()  # or each child's collector would copy every page
    gc.enable()


def _serve(channel):
    """Return only in a child, with what it is to run."""
    while True:
        message, descriptors, _, _ = socket.recv_fds(channel, _LONGEST_MESSAGE, 3)
        if not message:
            sys.exit()
        request = json.loads(message)
        if "reap" in request:
            answer = os.waitstatus_to_exitcode(os.waitpid(request["reap"], 0)[1])
        elif (answer := os.fork()) == 0:
            return request, descriptors
        for descriptor in descriptors:
            os.close(descriptor)
        channel.send(b"%d" % answer)


def _become(request, descriptors):
    for stream, descriptor in enumerate(descriptors):
        os.dup2(descriptor, stream)
        os.close(descriptor)
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    status = _run(request["arguments"])
    if "run" in request["arguments"]:
        sys.exit(status)  # a thread that is left behind must hold up a gateway's stop here too
    sys.stdout.flush()
    os._exit(status)  # taking the interpreter apart would cost more than the command


def _run(arguments):
    sys.argv[1:] = arguments
    sys.orig_argv[1:] = "-m", "gateway", *arguments
    try:
        runpy.run_module("gateway", run_name="__main__", alter_sys=True)
    except SystemExit as end:
        return end.code


if __name__ == "__main__":
    with socket.socket(fileno=int(sys.argv[1])) as channel:
        _import_package()
        work = _serve(channel)
    _become(*work)
