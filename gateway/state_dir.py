"""The state directory: private, and used by one gateway at a time."""

import fcntl
import os
import threading
from contextlib import suppress
from pathlib import Path

from gateway.errors import Failure


class StateDirError(Failure):
    """The state directory cannot be used."""


class StateDir:
    """Holds the directory's lock, for the gateway's life. The kernel drops it at a crash."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._fd: int | None = None
        self._guard = threading.Lock()  # the journal's thread and the admin socket's both call `ensure`

    def ensure(self) -> None:
        """Make and lock the directory, unless the one that is locked is still in its place."""
        with self._guard:
            with suppress(OSError):
                if self._fd is not None and os.path.samestat(os.fstat(self._fd), self.path.stat()):
                    return
            fd = self._lock()
            self.close()
            self._fd = fd

    def _lock(self) -> int:
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            fd = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise StateDirError(
                f"cannot use the state_dir {self.path}: {error.strerror}; "
                "name one that the gateway's user owns"
            ) from None
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(fd)
            raise StateDirError(
                f"another gateway is already running with the state_dir {self.path}; "
                "stop it, or give each its own"
            ) from None
        return fd

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None
