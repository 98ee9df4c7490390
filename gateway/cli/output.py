"""What the commands share: how they are declared, and how they print. Untrusted text is escaped first.

`connect` must start at once, so the config's modules are imported only by the argument that needs one.
"""

import json
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Protocol

from gateway.text import printable, table


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print("\n".join(table(header, rows)))


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_dialogue(entries: Sequence[tuple[float, str, str]]) -> None:
    for seconds, who, text in entries:
        print(f'{seconds:8.3f}s  {who:7}  "{printable(text)}"')


def complain(problem: object) -> None:
    for line in str(problem).split("\n"):
        print(printable(line if line.startswith(" ") else f"telnet-gateway: {line}"), file=sys.stderr)


class AddCommand(Protocol):
    """Adds a command named after its function, which returns the exit status. `config` gives it `-c FILE`."""

    def __call__(
        self, action: Callable[[Namespace], int], help: str, *, config: bool = True
    ) -> ArgumentParser: ...


def person(text: str) -> str:
    """Parse an argument that names a person."""
    from gateway.config.access import person_name

    if not (name := person_name(text)):
        raise ArgumentTypeError("give an account, or a certificate's subject such as CN=robot")
    return name


def moment(text: str) -> datetime:
    """Parse an argument that is a time."""
    from gateway.config.values import Invalid, parse_time

    try:
        return parse_time(text)
    except Invalid as error:
        raise ArgumentTypeError(str(error)) from None


def with_json(command: ArgumentParser) -> ArgumentParser:
    command.add_argument("--json", action="store_true", help="print JSON, for scripts")
    return command


def without_fraction(time: str) -> str:
    """Cut an RFC 3339 time in UTC to whole seconds."""
    return time.partition(".")[0] + "Z"


def add_log_options(command: ArgumentParser) -> None:
    """Add the options that `log` and `connect --log` share."""
    command.add_argument("--since", type=moment, metavar="TIME", help="only what was printed then or later")
    command.add_argument("--until", type=moment, metavar="TIME", help="only what was printed by then")
    command.add_argument(
        "--format",
        type=str.lower,
        choices=("text", "cast", "raw"),
        help="rows with their times (the default), asciicast v2, or the exact bytes",
    )


def times_of(args: Namespace, command: ArgumentParser) -> dict[str, float]:
    """Return `since` and `until` in Unix time, where they are given."""
    if [] in (args.since, args.until, args.format):  # how Python 3.11's argparse reads `--since=--`
        command.error("--since, --until and --format each need a value")
    times = {name: time.timestamp() for name in ("since", "until") if (time := getattr(args, name))}
    if len(times) == 2 and times["since"] > times["until"]:
        command.error("--since is later than --until; swap them")
    return times
