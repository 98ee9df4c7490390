"""The `log` command: what a line, a host or a session printed. It reads the files, and asks no gateway."""

import sys
from argparse import Namespace
from math import inf

from gateway.cli.output import AddCommand, add_log_options, complain, times_of
from gateway.config.source import find_state_dir
from gateway.config.values import TIME_FORMS
from gateway.errors import Failure
from gateway.store.playback import select
from gateway.store.rendering import render


def add_commands(add: AddCommand) -> None:
    command = add(log, "print the recording of a line, a host or a session")
    command.epilog = f"A TIME is {TIME_FORMS}."
    command.add_argument("name", type=str.strip, metavar="NAME", help="a line, a host, or a session's id")
    add_log_options(command)
    command.add_argument("-f", "--follow", action="store_true", help="go on printing what is recorded")


def log(args: Namespace) -> int:
    times = times_of(args, args.parser)
    if not sys.stdout:
        raise Failure("standard output must be open")
    selection = select(find_state_dir(args.config), args.name)
    selection = selection._replace(since=times.get("since", -inf), until=times.get("until", inf))
    with open(sys.stdout.fileno(), "wb", closefd=False) as output:  # buffered, whatever the environment says
        for piece in render(selection, args.format or "text", follow=args.follow):
            if isinstance(piece, bytes):
                output.write(piece)
            else:
                output.flush()
                if piece:
                    complain(piece)
    return 0
