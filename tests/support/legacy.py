"""2.9BSD on a simulated PDP-11/70. The disk image is not part of this repository: see docs/tested.md."""

import os
import select
import shutil
import subprocess
import time
from contextlib import ExitStack

from tests.support.tools import PATIENCE, free_port, need, running

USERS = {"sh": ("ann", 101), "csh": ("cal", 102)}
# The machine loses keys that come faster than this.
_KEY_TIME = 0.012
_LINES = 2
_MACHINE = """\
set cpu 11/70 2M
set cpu idle
set rl0 rl02
attach rl0 {disk}
set dz lines=8
set dz 8b
attach dz -m {port}
boot rl0
"""


def type_slowly(send, keys):
    for key in keys:
        send(bytes([key]))
        time.sleep(_KEY_TIME)


class Pdp11(ExitStack):
    """Boots a copy of the disk. Its lines keep their logins at a disconnect, as a console server's do."""

    def __init__(self, directory, image):
        super().__init__()
        self._directory, self._image = directory, image
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def _start(self):
        disk = self._directory / "rl0.dsk"
        if self._image.suffix == ".zst":
            subprocess.run([need("zstd"), "-dqf", self._image, "-o", disk], check=True)
        else:
            shutil.copyfile(self._image, disk)
        disk.chmod(0o644)
        (self._directory / "machine").write_text(_MACHINE.format(disk=disk, port=self.port))
        with ExitStack() as first_boot:
            self._boot(first_boot)
            self._set_up()
        self._boot(self)
        self._console_keys(b"\x04", b"login: ")
        time.sleep(1)  # getty drops what is typed while it sets the line up
        self._console_keys(b"toor\r", b"# ")

    def _boot(self, stack):
        self._console, terminal = os.openpty()
        stack.callback(os.close, self._console)
        command = need("pdp11"), self._directory / "machine"
        stack.enter_context(running(*command, stdin=terminal, stdout=terminal))
        os.close(terminal)
        self._console_keys(b"", b"\r: ")
        self._console_keys(b"rl(0,0)rlunix\r", b"# ")

    def _set_up(self):
        self.run("(echo '/160110.*320/s//160100 300/'; echo w) | ed - /etc/dtab")
        self.run("echo 14console >/etc/ttys")
        for line in range(_LINES):
            self.run(f"rm -f /dev/tty0{line}; /etc/mknod /dev/tty0{line} c 21 {128 + line}")
            self.run(f"echo 12tty0{line} >>/etc/ttys")
        for shell, (name, uid) in USERS.items():
            self.run(f"echo {name}::{uid}:10::/{name}:/bin/{shell} >>/etc/passwd")
            self.run(f"mkdir /{name}; chmod 777 /{name}")
            self.run(f"echo precious >/{name}/file; chmod 666 /{name}/file")
        self.run("sync; sleep 1; sync; sleep 1")

    def _console_keys(self, keys, until):
        type_slowly(lambda key: os.write(self._console, key), keys)
        seen = b""
        while not seen.endswith(until):
            assert select.select([self._console], [], [], PATIENCE)[0], seen
            seen += bytes(byte & 0x7F for byte in os.read(self._console, 4096) if byte & 0x7F not in (0, 127))
        return seen.decode()

    def run(self, command):
        """Run a command as root on the console, and return its output."""
        return self._console_keys(command.encode() + b"\r", b"\n# ").partition("\n")[2].removesuffix("# ")

    def processes(self):
        """The ids of the users' processes, by the kernel's table. `ps` hangs on this disk."""
        rows = [line.split() for line in self.run("pstat -p | grep ' 10[12] '").splitlines()]
        return {int(row[10]) for row in rows if len(row) == 15 and row[5] in ("101", "102") and row[1] != "5"}

    def reset(self):
        """End the users' processes, so that each line shows a getty again."""
        while pids := self.processes():
            self.run(f"kill -9 {' '.join(map(str, pids))}")


def until(peer, marker):
    """Like Peer.until, but blind to the parity bit."""
    seen = b""
    while not seen.endswith(marker):
        assert select.select([peer.sock], [], [], PATIENCE)[0], seen
        byte = peer.sock.recv(1)
        assert byte, seen
        seen += bytes([byte[0] & 0x7F])
    return seen
