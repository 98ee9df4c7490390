"""Sends a line's recording to `connect --log`.

After the reply come parts. Each is a line of JSON, `{"size": 512, "warning": null, "last": false}`, and then
so many bytes. A log that ends before its last part, or in a line with an `error`, is cut off.

A thread holds the GIL while it reads, so all readers take turns, and each turn is short and ends in a rest.
"""

import json
import socket
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from math import inf
from pathlib import Path
from typing import TypeVar

import trio

from gateway.config.address import Address
from gateway.errors import Failure
from gateway.net import sockets
from gateway.net.admission import Refusal, Refused
from gateway.store.playback import select_line
from gateway.store.rendering import render

_MOST_READERS, _MOST_OF_ONE_ACCOUNT = 16, 4
_LARGEST_PART, _TURN_TIME, _REST_TIME = 64 << 10, 0.002, 0.001
_DISK_TIME, _CLIENT_TIME = 30.0, 600.0  # the client may be writing to a pager
T = TypeVar("T")


class LogSender:
    """Serves all readers of recordings in turn, and limits their number. The gateway has one."""

    def __init__(self) -> None:
        self._readers: Counter[Address] = Counter()
        self._turn = trio.Lock()
        self._thread = trio.CapacityLimiter(1)  # one that hangs on the disk keeps it

    @contextmanager
    def place_for(self, account: Address) -> Iterator[None]:
        if self._readers.total() >= _MOST_READERS or self._readers[account] >= _MOST_OF_ONE_ACCOUNT:
            raise Refused(Refusal.LIMIT, "too many readers", "too many logs are being read; try again soon")
        self._readers[account] += 1
        try:
            yield
        finally:
            self._readers -= Counter([account])

    async def send(
        self,
        sock: socket.socket,
        state_dir: Path | None,
        line: str,
        format: str,
        times: Mapping[str, float],
        check_right: Callable[[], Awaitable[None]],
    ) -> None:
        """Send one recording in parts. `check_right` comes before each, and may raise Refused."""
        with suppress(OSError, trio.TooSlowError):  # the client has gone, or does not read
            try:
                if not state_dir:
                    raise Failure("this gateway keeps no recordings")
                selection = await self._in_turn(lambda: select_line(state_dir, line))
                since, until = times.get("since", -inf), times.get("until", inf)
                pieces, is_last = render(selection._replace(since=since, until=until), format), False
                await _send_all(sock, b"{}\n")
                while not is_last:
                    part, is_last = await self._in_turn(lambda: _next_part(pieces))
                    await check_right()
                    await _send_all(sock, part)
            except Failure as failure:
                await _send_all(sock, json.dumps({"error": str(failure)}).encode() + b"\n")

    async def _in_turn(self, read: Callable[[], T]) -> T:
        try:
            with trio.fail_after(_DISK_TIME):
                async with self._turn:
                    await trio.sleep(_REST_TIME)
                    return await trio.to_thread.run_sync(read, limiter=self._thread, abandon_on_cancel=True)
        except trio.TooSlowError:
            raise Failure("the gateway's disk does not answer") from None
        except OSError as error:
            raise Failure(f"the recording cannot be read: {error.strerror}") from None


def _next_part(pieces: Iterator[bytes | str | None]) -> tuple[bytes, bool]:
    """Read the next part with its heading, and return whether it is the last."""
    data, warning, is_last, end = bytearray(), None, False, time.monotonic() + _TURN_TIME
    for piece in pieces:
        if isinstance(piece, bytes):
            data += piece
        else:
            warning = piece
        if warning or len(data) >= _LARGEST_PART or time.monotonic() > end:
            break
    else:
        is_last = True
    heading = json.dumps({"size": len(data), "warning": warning, "last": is_last})
    return heading.encode() + b"\n" + data, is_last


async def _send_all(sock: socket.socket, data: bytes) -> None:
    with trio.fail_after(_CLIENT_TIME):
        await sockets.send_all(sock, data)
