"""The state directory: private, and used by one gateway at a time."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class StateDirError(Exception):
    """The state directory cannot be used."""


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The kernel drops the lock when the process dies, so a crash leaves nothing to clean up."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise StateDirError(
            f"cannot use the state_dir {path}: {error.strerror}; name one that the gateway's user owns"
        ) from None
    try:
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateDirError(
                f"another gateway is already running with the state_dir {path}; stop it, or give each its own"
            ) from None
        yield
    finally:
        os.close(fd)
