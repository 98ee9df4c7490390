"""The command `profiles`: it lists them, prints one, or tries one on a console capture."""

import json
import tomllib
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from gateway.cli.arguments import AddCommand
from gateway.cli.output import complain, print_table
from gateway.config.profiles import built_in_texts, read_profiles
from gateway.config.reader import load
from gateway.config.tables import Faults
from gateway.config.values import nearest
from gateway.errors import Failure
from gateway.terminal.capture import Finding, findings
from gateway.text import printable


def add_commands(add: AddCommand) -> None:
    command = add(profiles, "list the built-in profiles, print one to adapt, or try one on a capture")
    command.add_argument("name", nargs="?", metavar="NAME")
    command.add_argument(
        "--read",
        type=Path,
        metavar="FILE",
        help="show what the profile takes each line of a console capture for; with -c, your own profiles too",
    )
    command.add_argument("--json", action="store_true", help="with --read, print JSON")


def profiles(args: Namespace) -> int:
    texts = built_in_texts()
    if args.read:
        _read(args)
    elif args.json:
        args.parser.error("--json goes with --read FILE")
    elif args.name is None:
        rows = [(name, tomllib.loads(text)["profiles"][name]["description"]) for name, text in texts.items()]
        print_table(("NAME", "FOR"), rows)
    elif args.name.lower() in texts:
        print(texts[args.name.lower()], end="")
    else:
        args.parser.error(f"there is no built-in profile {args.name!r}; {nearest(args.name, texts)}")
    return 0


def _read(args: Namespace) -> None:
    if args.name is None:
        args.parser.error("--read needs a profile, as in: profiles generic --read FILE")
    known = (
        load(args.config).profiles if args.config_given else read_profiles({}, Faults("built-in profiles"))
    )
    if not (profile := known.get(args.name) or known.get(args.name.lower())):
        hint = "" if args.config_given else "; for one of your own, name its config with -c"
        args.parser.error(f"there is no profile {args.name!r}; {nearest(args.name, known)}{hint}")
    assert profile
    try:
        capture = args.read.open("rb")
    except OSError as error:
        raise Failure(f"cannot read the capture {args.read}: {error.strerror}") from None
    with capture:
        (_print_json if args.json else _print_lines)(findings(capture, profile))


def _print_lines(found: Iterable[Finding]) -> None:
    finding = None
    for finding in found:
        print(f'{finding.line:7}  {finding.kind:9}  "{printable(finding.text)}"')
    if not finding:
        complain("the profile knows no line of this capture")


def _print_json(found: Iterable[Finding]) -> None:
    """One object at a time, since a capture may be of any size."""
    print("[", end="")
    for number, finding in enumerate(found):
        print("," * bool(number), json.dumps(finding._asdict()), sep="\n  ", end="")
    print("\n]")
