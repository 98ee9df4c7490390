"""The `command` method: runs the operator's program, which alone can vouch for the host's processes."""

import os
import signal
import subprocess
from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from gateway.config.settings import LogoutSettings
from gateway.device.outcome import Outcome
from gateway.store.records import Job, LogoutResult
from gateway.telnet.reasons import Reason
from gateway.text import rfc3339, spell_duration

_KEPT_OUTPUT = 200
_FLOOD = 1 << 20
_MOST_FOR_A_HOST = 32
# Past this many in all, a host starts no more than its sure share.
_PLENTY = 64
_SURE_SHARE = 4


async def run_command(settings: LogoutSettings, job: Job, reason: Reason) -> LogoutResult:
    """Run the logout command. Status 0 confirms the logout, and anything else fails it."""
    program = settings.command[0]
    try:
        process = await trio.lowlevel.open_process(
            list(settings.command),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=_environment(job, reason),
            cwd=settings.directory,
            start_new_session=True,  # so that its children can be killed with it
        )
    except OSError as error:
        return LogoutResult(Outcome.FAILED, f"cannot run {program}: {error.strerror}")

    assert process.stdout
    output, status = _OutputTail(), None
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(output.read, process.stdout)
            with trio.move_on_after(settings.timeout):
                status = await process.wait()
            # Its exit is the verdict. A daemon that it started may keep the pipe open for ever.
            nursery.cancel_scope.relative_deadline = 0.1 if status else 0
    finally:
        with trio.move_on_after(5) as scope:
            scope.shield = True
            if status is None:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
        await trio.aclose_forcefully(process.stdout)

    if status == 0:
        return LogoutResult(Outcome.CONFIRMED, f"{program} exited with status 0")
    if status is None:
        end = f"timed out after {spell_duration(settings.timeout)}, and was killed"
    else:
        end = f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"
    return LogoutResult(Outcome.FAILED, f"{program} {end}{output}")


def _environment(job: Job, reason: Reason) -> dict[str, str]:
    """Return the gateway's own environment, with the variables that describe the session."""
    withheld = ("NOTIFY_SOCKET", "GATEWAY_LINE", "GATEWAY_PERSON")
    inherited = {name: value for name, value in os.environ.items() if name not in withheld}
    of_range = {"GATEWAY_LINE": job.line} if job.line != job.host else {}
    return (
        inherited
        | of_range
        | ({"GATEWAY_PERSON": job.person} if job.person else {})
        | {
            "GATEWAY_SESSION": job.session,
            "GATEWAY_HOST": job.host,
            "GATEWAY_REASON": reason.value,
            "GATEWAY_CLIENT": job.client,
            "GATEWAY_STARTED": rfc3339(job.started),
            "GATEWAY_SOURCE_ADDRESS": job.source.host,
            "GATEWAY_SOURCE_PORT": str(job.source.port),
            "GATEWAY_HOST_ADDRESS": job.target.host,
            "GATEWAY_HOST_PORT": str(job.target.port),
        }
    )


class _OutputTail:
    """Reads all that a command writes, so that it never blocks, and keeps only the end."""

    def __init__(self) -> None:
        self._tail = b""
        self._size = 0

    async def read(self, stream: trio.abc.ReceiveStream) -> None:
        async for chunk in stream:
            self._tail = (self._tail + chunk[-_KEPT_OUTPUT:])[-_KEPT_OUTPUT:]
            self._size += len(chunk)

    def __str__(self) -> str:
        if self._size > _FLOOD:
            return f"; it flooded its output with {self._size >> 20} MiB"
        lines = self._tail.decode(errors="replace").strip().splitlines()
        return f"; its last output was: {lines[-1]}" if lines else ""


class CommandSlots:
    """Bounds the commands that run at once. Each host's start in order, and never wait for another's."""

    def __init__(self) -> None:
        self._running: Counter[str] = Counter()
        self._total = 0
        self._waiting: defaultdict[str, trio.lowlevel.ParkingLot] = defaultdict(trio.lowlevel.ParkingLot)

    @asynccontextmanager
    async def slot(self, host: str) -> AsyncIterator[None]:
        # A host that waits has commands running, and the end of one of those wakes it.
        while not self._has_room(host):
            await self._waiting[host].park()
        self._running[host] += 1
        self._total += 1
        self._wake_next(host)
        try:
            yield
        finally:
            self._running[host] -= 1
            self._total -= 1
            self._wake_next(host)

    def _has_room(self, host: str) -> bool:
        running = self._running[host]
        return running < _SURE_SHARE or (running < _MOST_FOR_A_HOST and self._total < _PLENTY)

    def _wake_next(self, host: str) -> None:
        if self._has_room(host):
            self._waiting[host].unpark()
