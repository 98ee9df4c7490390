"""Starts the installed program with a handover: first in a child, on trial, and then in this process.

It gets the command line that the gateway was started with. The environment tells it where the handover is.
Both are part of the handover's format, as is the answer that ends a trial.
"""

import gc
import os
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NoReturn

import trio

from gateway.errors import Failure
from gateway.text import printable

HANDOVER_VARIABLE = "TELNET_GATEWAY_HANDOVER"  # a descriptor
TRIAL_VARIABLE = "TELNET_GATEWAY_TRIAL"  # the same, but none of the sockets that it names has come along
PASSED = "can take over as version "
SIGNALS = (signal.SIGHUP, signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_TRIAL_TIME = 60.0
_LONGEST_COMPLAINT = 1000


class UpgradeError(Failure):
    """The old program goes on."""


@contextmanager
def memory_file() -> Iterator[BinaryIO]:
    with open(os.memfd_create("handover"), "w+b") as file:
        yield file


@contextmanager
def without_collections() -> Iterator[None]:
    """Pause the garbage collector. A handover makes many objects and no garbage, while all wait."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@contextmanager
def signals_kept_waiting() -> Iterator[None]:
    """Keep signals for the next program.

    This program would never act on them, and they would kill the next before it has handlers.

    Only this thread blocks them. One that another thread takes is raised again here, to wait with the rest.
    """
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    handlers = {each: signal.signal(each, lambda number, _: signal.raise_signal(number)) for each in SIGNALS}
    try:
        yield
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def command_line() -> list[str]:
    """Return how this process was started. A script is run by itself, as its interpreter may change."""
    if sys.orig_argv[1:] == sys.argv and os.access(sys.argv[0], os.X_OK):
        return [os.path.abspath(sys.argv[0]), *sys.argv[1:]]
    return [sys.executable, *sys.orig_argv[1:]]


async def try_out(command: list[str], handover: BinaryIO) -> str:
    """Return the program's version if it starts, accepts the config and reads the handover."""
    handover.seek(0)
    try:
        with trio.fail_after(_TRIAL_TIME):
            child = await trio.run_process(
                command,
                env=os.environ | {TRIAL_VARIABLE: str(handover.fileno())},
                pass_fds=[handover.fileno()],
                capture_stdout=True,
                capture_stderr=True,
                check=False,
                deliver_cancel=_kill,
            )
    except OSError as error:
        raise UpgradeError(f"cannot start {command[0]}: {error.strerror}") from None
    except trio.TooSlowError:
        raise UpgradeError(f"the new program did not finish its trial in {_TRIAL_TIME:.0f} seconds") from None
    _, passed, version = child.stdout.decode(errors="replace").partition(PASSED)
    if child.returncode or not passed:
        said = child.stderr.decode(errors="replace")[-_LONGEST_COMPLAINT:].strip().splitlines()
        why = "\n".join(map(printable, said)) or "it said nothing"
        raise UpgradeError(f"the new program failed its trial, with status {child.returncode}: {why}")
    return printable(version.strip())


async def _kill(child: trio.Process) -> None:
    child.kill()


def become(command: list[str], handover: BinaryIO, descriptors: Iterable[int]) -> NoReturn:
    """Replace this program, or raise UpgradeError with nothing changed."""
    handover.seek(0)
    kept = [handover.fileno(), *descriptors]
    try:
        for fd in kept:
            os.set_inheritable(fd, True)
        os.execve(command[0], command, os.environ | {HANDOVER_VARIABLE: str(handover.fileno())})
    except OSError as error:
        for fd in kept:
            os.set_inheritable(fd, False)
        raise UpgradeError(f"cannot start {command[0]}: {error.strerror}") from None
