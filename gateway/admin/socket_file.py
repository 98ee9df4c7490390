"""The admin socket's file in the state directory. Everything here may block on the disk."""

import os
import socket
from contextlib import suppress

from gateway.admin.messages import SOCKET_NAME, socket_address
from gateway.state_dir import StateDir, StateDirError

_UNREADY_NAME = "admin.new"


class SocketFile:
    """The admin server owns it, and makes it again if it is removed."""

    def __init__(self, state_dir: StateDir) -> None:
        self.path = state_dir.path / SOCKET_NAME
        self._state_dir = state_dir
        self._made: os.stat_result | None = None

    def listen(self) -> socket.socket:
        """The gateway holds the directory's lock, so a socket that is there already is a dead gateway's."""
        self._state_dir.ensure()
        sock = socket.socket(socket.AF_UNIX)
        try:
            # It gets its name last, so that a command which finds the file can connect.
            unready = self.path.with_name(_UNREADY_NAME)
            unready.unlink(missing_ok=True)
            with socket_address(unready) as address:
                sock.bind(address)
            unready.chmod(0o600)  # nobody can connect before `listen`
            sock.listen()
            unready.replace(self.path)
            self._made = self.path.stat()
        except OSError as error:
            sock.close()
            raise StateDirError(
                f"cannot make the admin socket in {self._state_dir.path}: {error.strerror or error}"
            ) from None
        return sock

    def adopt(self, sock: socket.socket) -> socket.socket:
        """Take over the socket that the program before an upgrade made."""
        with suppress(OSError):  # then it is made again
            self._made = self.path.stat()
        return sock

    def is_in_place(self) -> bool:
        try:
            return self._made is not None and os.path.samestat(self._made, self.path.stat())
        except OSError:
            return False

    def remove(self) -> None:
        if self.is_in_place():
            with suppress(OSError):
                self.path.unlink()
