"""Writes commands for an operator to paste into a shell."""

import os
import shlex
import shutil
import sys
import sysconfig
from functools import cache
from pathlib import Path

import gateway
from gateway.config.source import DEFAULT_CONFIG

_COMMANDS_WITH_A_NAME = ("release", "trace")
_OPTIONS_WITH_A_NAME = ("--host", "--user")


def command_line(config: Path | None, command: str, *words: str) -> str:
    """Write a `telnet-gateway` command, quoted for a shell.

    It names the config file, unless that is the one which the command finds by itself.

    A name that begins with a dash is written so that it is not read as an option:

        telnet-gateway logout --host=-sw1 --trace
        telnet-gateway release --to ADDRESS -- -sw1
    """
    written, last, rest = ["telnet-gateway", command], [], iter(words)
    if command in _COMMANDS_WITH_A_NAME:
        name = next(rest)
        if name.startswith("-"):
            last = ["--", name]
        else:
            written.append(name)
    for word in rest:
        if word in _OPTIONS_WITH_A_NAME:
            name = next(rest)
            written += [f"{word}={name}"] if name.startswith("-") else [word, name]
        else:
            written.append(word)
    if config and config != DEFAULT_CONFIG:
        written += ["-c", str(config.absolute())]
    return shlex.join(written + last)


_NAME = "telnet-gateway"
_USUAL_PATH = "/usr/local/bin:/usr/bin:/bin"


def for_any_shell(command: str) -> str:
    """Give `telnet-gateway` its full path where a fresh shell, with no venv on PATH, would need it.

    Other programs' commands stay as they are.
    """
    program, space, arguments = command.partition(" ")
    return this_program() + space + arguments if program == _NAME else command


@cache
def this_program() -> str:
    """Return what to type to run this installation."""
    for script in (Path(sys.argv[0]).absolute(), Path(sysconfig.get_path("scripts"), _NAME)):
        if script.name == _NAME and os.access(script, os.X_OK):
            usual = shutil.which(_NAME, path=_USUAL_PATH)
            return _NAME if usual and script.samefile(usual) else shlex.quote(str(script))
    source = Path(gateway.__file__).parents[1]  # which was never installed
    return shlex.join(["env", f"PYTHONPATH={source}", sys.executable, "-m", "gateway"])
