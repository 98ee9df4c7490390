"""Writes lines from a thread, so that a full disk or a stalled pipe never stalls a session."""

import errno
import os
import select
import stat
import threading
import time
from collections import deque
from collections.abc import Callable

_QUEUE_LIMIT = 4 << 20
# Lines gather for this long after each write: waking the thread for every one would slow the gateway.
_GATHER = 0.02
_RETRY, _FLUSH_TIME, _CLOSING_TIME = 1.0, 1.0, 5.0
_UNMADE_SIZE = 512  # what a line counts for until it has been made


class LineWriter:
    """Lines that cannot be written wait, in a bounded queue, and are tried again. It owns its descriptor."""

    def __init__(self, fd: int, on_error: Callable[[str], None], *, syncs: bool = False) -> None:
        """With `syncs`, lines in a file count as written only once they would outlast a power cut."""
        self._fd, self._syncs = fd, syncs
        self._on_error = on_error  # called from either thread
        self._queue: deque[bytes | Callable[[], bytes]] = deque()
        self._accepted = self._finished = 0  # in bytes; each is changed by one thread only
        self._wake = threading.Event()
        self._flushes: deque[threading.Event] = deque()
        self.failing = False  # the last write left lines unwritten
        self._switching: int | None = None
        self._lock = threading.Lock()  # guards `_switching`
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="line writer", daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        """Roughly how many bytes wait. It is 0 only when all are written."""
        return self._accepted - self._finished

    def write(self, line: bytes | Callable[[], bytes]) -> None:
        """Take a line, or a function that makes it. Making many in a row costs a third as much."""
        size = len(line) if isinstance(line, bytes) else _UNMADE_SIZE
        if self.backlog + size > _QUEUE_LIMIT:
            self._on_error("its queue is full, so a line was dropped")
            return
        self._accepted += size
        self._queue.append(line)
        if not self._wake.is_set():
            self._wake.set()

    def flush(self) -> None:
        """Block until the lines so far are written, or have failed to be, for a second at most."""
        tried = threading.Event()
        self._flushes.append(tried)
        self._wake.set()
        if not tried.wait(_FLUSH_TIME):
            self.failing = True

    def switch(self, fd: int) -> None:
        """Write to `fd` from now on, the lines that still wait included."""
        with self._lock:
            if self._switching is not None:
                os.close(self._switching)
            self._switching = fd
        self._wake.set()

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(_CLOSING_TIME)

    def _run(self) -> None:
        """Write the queue out, in the thread, until the writer is closed."""
        unwritten = begun = b""  # `begun` is the part of a line that has been written without its end
        while not self._closing or self._queue or unwritten:
            if not unwritten:
                self._wake.wait()
            self._wake.clear()
            flushes = [self._flushes.popleft() for _ in range(len(self._flushes))]
            unwritten += b"".join([self._take_line() for _ in range(len(self._queue))])
            if self._take_new_descriptor():  # the new file gets that line whole
                self._finished -= len(begun)
                unwritten, begun = begun + unwritten, b""
            if written := self._write(unwritten):
                begun = (begun + unwritten[:written]).rpartition(b"\n")[2]
                unwritten = unwritten[written:]
                self._finished += written
            self.failing = bool(unwritten)
            for tried in flushes:
                tried.set()
            if self._closing:
                self._wake.set()
                if unwritten:
                    break
            elif unwritten:
                time.sleep(_RETRY)
            elif written:
                time.sleep(_GATHER)
        os.close(self._fd)

    def _take_line(self) -> bytes:
        line = self._queue.popleft()
        if not isinstance(line, bytes):
            line = line()
            self._finished += _UNMADE_SIZE - len(line)
        return line

    def _take_new_descriptor(self) -> bool:
        """Return whether that changed the file."""
        with self._lock:
            new, self._switching = self._switching, None
        if new is None:
            return False
        old, self._fd = self._fd, new
        same = os.path.sameopenfile(old, new)
        os.close(old)
        return not same

    def _write(self, data: bytes) -> int:
        """Write as much as can be written, and return how many bytes that was."""
        written = 0
        try:
            is_file = stat.S_ISREG(os.fstat(self._fd).st_mode)
            # A pipe that polls as writable takes PIPE_BUF bytes without blocking.
            step = len(data) if is_file else select.PIPE_BUF
            poller = select.poll()
            poller.register(self._fd, select.POLLOUT)
            while written < len(data):
                if not poller.poll(_RETRY * 1000):
                    raise TimeoutError(0, "its reader has stalled")
                written += os.write(self._fd, data[written : written + step])
            if written and is_file and self._syncs:
                _sync(self._fd)
        except OSError as error:
            self._on_error(error.strerror or str(error))
        return written


def _sync(fd: int) -> None:
    """Sync the file. After a failure the lines are not written again, since it may have them."""
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # a file system that cannot sync
            raise
