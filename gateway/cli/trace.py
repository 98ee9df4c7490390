"""The command `trace`, which prints what `logout.keep_trace` has kept. It needs no running gateway."""

from argparse import Namespace
from typing import Any

from gateway.cli.arguments import AddCommand
from gateway.cli.output import print_dialogue, print_json
from gateway.config.source import find_state_dir
from gateway.errors import Failure
from gateway.logout.traces import latest_trace
from gateway.text import printable


def add_commands(add: AddCommand) -> None:
    command = add(trace, "show the screen and the dialogue of the last logout that was not confirmed")
    command.add_argument("name", metavar="NAME", help="a line, a host, or a session's id")
    command.add_argument("--json", action="store_true", help="print JSON, for scripts")


def trace(args: Namespace) -> int:
    found = latest_trace(find_state_dir(args.config), args.name)
    if found is None:
        raise Failure(
            f"there is no trace of {printable(args.name)}; with `logout.keep_trace = true`, "
            "each logout that is not confirmed leaves one for 7 days"
        )
    if args.json:
        print_json(found)
    else:
        _print_trace(found)
    return 0


def _print_trace(found: dict[str, Any]) -> None:
    place, time = found["line"] or found["host"], found["time"].partition(".")[0] + "Z"
    print(printable(f"{place}, session {found['session']}, at {time}"))
    print(printable(f"The logout ({found['reason']}) ended as {found['outcome']}: {found['detail']}"))
    print("\nThe dialogue:" if found["dialogue"] else "\nThere was no dialogue.")
    print_dialogue(found["dialogue"])
    print("\nThe screen at the end:" if found["screen"] else "\nThe screen was empty.")
    if found["screen"]:
        for line in found["screen"].split("\n"):
            print("  | " + printable(line.removesuffix("\r")))
