"""The `connect` command: a person's way to a line, through the socket that `server/people.py` serves.

It reads no config, and imports only the standard library and the Telnet parser, so that it starts at once.
This module reads the words and asks the gateway. `relay` carries the session.
"""

import json
import os
import shlex
import socket
import sys
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from typing import Any, NoReturn

from gateway.cli.output import AddCommand, add_log_options, complain, print_table, times_of
from gateway.cli.relay import STDIN, Relay
from gateway.errors import Failure
from gateway.text import printable

DEFAULT_SOCKET = "/run/telnet-gateway/socket"
_HELP = "open a line, or list the lines that you may use"
# What can be done with a line besides writing to it. Each is a flag, and an action of the socket's protocol.
_ACTIONS = {
    "watch": "show the line's output, and send it nothing",
    "take": "log the line's holder out, and open it",
    "log": "print the line's recording",
}
_LOG_OPTIONS = ("since", "until", "format")
_LONGEST_REPLY = 64 << 20  # a list of every line
_REPLY_TIME = 15.0
_LOG_TIME = 90.0  # longer than the gateway waits for its disk
_SEATING_TIME = 3600.0  # a caller may wait for a logout, which the gateway's config limits


def add_commands(add: AddCommand) -> None:
    _add_local_words(add(connect, _HELP, config=False))


def parser() -> ArgumentParser:
    """Build a parser for this command alone, without importing the others."""
    command = ArgumentParser(prog="telnet-gateway connect", description=_HELP)
    command.set_defaults(action=connect, parser=command)
    _add_local_words(command)
    return command


def _add_local_words(command: ArgumentParser) -> None:
    _add_words(command)
    command.add_argument(
        "--socket", metavar="PATH", help=f"the gateway's; else $TELNET_GATEWAY_SOCKET, else {DEFAULT_SOCKET}"
    )
    command.epilog = (
        "With no NAME, it reads $SSH_ORIGINAL_COMMAND. On a terminal, ^] ? lists the escape keys."
    )


def _add_words(command: ArgumentParser) -> None:
    """Add all that a caller by SSH may say. None of it may name a file, a socket or a command."""
    command.add_argument("name", nargs="?", metavar="NAME", help="a line or a host")
    actions = command.add_mutually_exclusive_group()
    for action, help in _ACTIONS.items():
        actions.add_argument(f"--{action}", dest="wanted", action="store_const", const=action, help=help)
    command.add_argument("--reason", metavar="TEXT", help="with --take: what the holder is told")
    add_log_options(command)


class _SshWords(ArgumentParser):
    """Reads $SSH_ORIGINAL_COMMAND."""

    def error(self, message: str) -> NoReturn:
        super().error(printable(message[:200]))

    def read(self, text: str) -> Namespace:
        _add_words(self)
        try:
            return self.parse_args(shlex.split(text))
        except ValueError as error:
            self.error(f"the words cannot be read: {str(error).lower()}")


def _words(args: Namespace) -> Namespace:
    """Merge the caller's words with those of sshd's ForceCommand, whose flags always hold."""
    words, command = args, args.parser
    if args.name is None and (text := os.environ.get("SSH_ORIGINAL_COMMAND")):
        command = _SshWords(prog="ssh -t GATEWAY", description=_HELP, allow_abbrev=False)
        words = command.read(text)
        if args.wanted and words.wanted not in (None, args.wanted):
            command.error(f"only --{args.wanted} is allowed here")
        for option in ("wanted", "reason", *_LOG_OPTIONS):
            setattr(words, option, getattr(args, option) or getattr(words, option))
    if words.wanted and words.name is None:
        command.error(f"--{words.wanted} needs the NAME of a line")
    if words.reason is not None and words.wanted != "take":
        command.error("--reason goes with --take")
    if words.wanted != "log" and any(getattr(words, option) is not None for option in _LOG_OPTIONS):
        command.error("--since, --until and --format go with --log")
    words.times = times_of(words, command)
    return words


def connect(args: Namespace) -> int:
    if not (sys.stdin and sys.stdout and sys.stderr):  # the socket would get that descriptor
        raise Failure("standard input, output and error must be open; use /dev/null for one that is unused")
    words = _words(args)
    path = args.socket or os.environ.get("TELNET_GATEWAY_SOCKET") or DEFAULT_SOCKET
    if words.name is None:
        _print_lines(_ask(path, action="list")["lines"])
        return 0

    if words.wanted == "log":
        wanted = {"action": "log", "name": words.name, "format": words.format or "text", **words.times}
        with socket.socket(socket.AF_UNIX) as sock:
            return print_log(sock, _exchange(sock, path, wanted, _SEATING_TIME)[1])

    action, is_terminal = words.wanted or "write", os.isatty(STDIN)
    request = {"action": action, "name": words.name, "terminal": is_terminal}
    if words.reason:
        request["reason"] = words.reason
    with socket.socket(socket.AF_UNIX) as sock:
        reply, first_output = _exchange(sock, path, request, _SEATING_TIME)
        if reply.get("recorded"):
            complain("this line is recorded")
        relay = Relay(
            sock,
            is_terminal=is_terminal,
            is_raw=bool(reply.get("raw")),
            is_watching=action == "watch",
            request_raw_logout=lambda: _ask(path, action="logout", session=reply["session"]),
        )
        return relay.run(first_output)


def _print_lines(lines: list[dict[str, Any]]) -> None:
    rows = [
        (
            line["name"],
            line["state"] or "-",
            line["holder"] or "-",
            ",".join(line["rights"]),
            line["description"] or "",
        )
        for line in lines
    ]
    if rows:
        print_table(("NAME", "STATE", "HOLDER", "RIGHTS", "DESCRIPTION"), rows)
    else:
        print("There is no line that you may use.")


def print_log(sock: socket.socket, received: bytes) -> int:
    """Print the parts that follow the gateway's reply. Raise Failure unless the last says that it is."""

    def more() -> bytes:
        try:
            if data := sock.recv(1 << 16):
                return data
            cause = "the gateway closed the connection"
        except OSError as error:
            cause = error.strerror or "the gateway has gone quiet"
        raise Failure(f"the log is cut off: {cause}; ask for the rest with --since")

    sock.settimeout(_LOG_TIME)
    while True:
        while b"\n" not in received:
            received += more()
        heading, _, received = received.partition(b"\n")
        part = json.loads(heading)
        if "error" in part:
            raise Failure(f"the log is cut off: {printable(part['error'])}")
        while len(received) < part["size"]:
            received += more()
        sys.stdout.buffer.write(received[: part["size"]])
        sys.stdout.buffer.flush()
        received = received[part["size"] :]
        if part["warning"]:
            complain(part["warning"])
        if part["last"]:
            return 0


def _ask(path: str, **request: str) -> dict[str, Any]:
    with socket.socket(socket.AF_UNIX) as sock:
        return _exchange(sock, path, request, _REPLY_TIME)[0]


def _exchange(
    sock: socket.socket, path: str, request: dict[str, Any], patience: float
) -> tuple[dict[str, Any], bytes]:
    """Return the gateway's reply and the bytes that came behind it, or raise Failure."""
    sock.settimeout(patience)
    try:
        sock.connect(path)
    except OSError as error:
        is_absent = isinstance(error, FileNotFoundError | ConnectionRefusedError)
        advice = "; is it running, with gateway.socket set to that path?" if is_absent else ""
        raise Failure(f"cannot reach a gateway at {path}: {error.strerror or error}{advice}") from None
    received, more = bytearray(), b""
    try:
        with suppress(ConnectionError):  # a refusal may come before the request has been read
            sock.sendall(json.dumps(request).encode() + b"\n")
        while b"\n" not in more and len(received) < _LONGEST_REPLY:
            if not (more := sock.recv(1 << 16)):
                raise ConnectionError
            received += more
    except TimeoutError:
        raise Failure(f"the gateway did not answer within {patience:.0f} seconds") from None
    except ConnectionError:
        raise Failure("the gateway closed the connection without an answer; try again") from None
    line, _, rest = bytes(received).partition(b"\n")
    reply = None
    with suppress(ValueError, RecursionError):
        reply = json.loads(line)
    if isinstance(reply, dict) and "error" in reply:
        raise Failure(printable(str(reply["error"]).strip()))
    if not isinstance(reply, dict) or (request["action"] == "list" and "lines" not in reply):
        raise Failure(f"what answers at {path} is not a gateway")
    return reply, rest
