"""The command `profiles`: it lists them, prints one, or says what one takes each line of a capture for."""

import json
import re
from argparse import Namespace
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import tomli

from gateway.cli.output import AddCommand, complain, print_table
from gateway.config.profiles import built_in_texts, read_profiles
from gateway.config.reader import load
from gateway.config.values import Faults, nearest
from gateway.device import prompts
from gateway.device.editing import as_typed
from gateway.device.profile import Profile
from gateway.device.screen import as_text
from gateway.errors import Failure
from gateway.text import printable

_BLOCK = 1 << 16
_LONGEST_LINE = 1000  # only so much of each end of a longer one is read
# `script` saves CR CR LF, and some devices begin a line with a CR.
_LINE_END = re.compile(rb"\r{0,3}\n(?:\r(?![\r\n]))?|\r")


class MatchedLine(NamedTuple):
    """A line of a capture, and the kind of the pattern that fits it."""

    line: int  # from 1
    kind: str
    text: str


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
        _try_on_capture(args)
    elif args.json:
        args.parser.error("--json goes with --read FILE")
    elif args.name is None:
        rows = [(name, tomli.loads(text)["profiles"][name]["description"]) for name, text in texts.items()]
        print_table(("NAME", "FOR"), rows)
    elif args.name.lower() in texts:
        print(texts[args.name.lower()], end="")
    else:
        args.parser.error(f"there is no built-in profile {args.name!r}; {nearest(args.name, texts)}")
    return 0


def _try_on_capture(args: Namespace) -> None:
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


def _print_lines(found: Iterable[MatchedLine]) -> None:
    finding = None
    for finding in found:
        print(f'{finding.line:7}  {finding.kind:9}  "{printable(finding.text)}"')
    if not finding:
        complain("the profile knows no line of this capture")


def _print_json(found: Iterable[MatchedLine]) -> None:
    """Print an array one object at a time, since a capture may be of any size."""
    print("[", end="")
    for number, finding in enumerate(found):
        print("," * bool(number), json.dumps(finding._asdict()), sep="\n  ", end="")
    print("\n]")


def findings(capture: BinaryIO, profile: Profile) -> Iterator[MatchedLine]:
    """Yield the lines that a pattern fits, also where an answer follows a prompt on its line."""
    read = lru_cache(4096)(partial(_classify, profile))
    for number, line in enumerate(_lines(capture), 1):
        if found := read(line):
            yield MatchedLine(number, *found)


def _lines(capture: BinaryIO) -> Iterator[bytes]:
    rest = b""
    while block := capture.read(_BLOCK):
        data = rest + block.replace(b"\0", b"")
        # The last line's end may go on in the next block.
        whole = max(len(data.rstrip(b"\r\n")), len(data) - 8)
        *lines, rest = _LINE_END.split(data[:whole])
        rest = _shortened(rest) + data[whole:]
        yield from map(_shortened, lines)
    yield from _LINE_END.split(rest)


def _shortened(line: bytes) -> bytes:
    return line if len(line) <= 2 * _LONGEST_LINE else line[:_LONGEST_LINE] + line[-_LONGEST_LINE:]


def _classify(profile: Profile, line: bytes) -> tuple[str, str] | None:
    """Return the first kind that fits, and its text. A moving cursor may put several rows in a line."""
    rows = [prompts.without_keys(as_typed(row.encode())) for row in re.split(r"[\r\n]+", as_text(line))]
    patterns = [
        ("login", profile.login),
        ("password", profile.password),
        ("prompt", profile.prompt),
        ("confirm", profile.confirm),
        *(("question", answer.expect) for answer in (*profile.answers, *profile.escapes)),
    ]
    for row in filter(str.strip, rows):
        text = f"\r\n{row}\r\n"
        ends = [2 + end for end in (*prompts.possible_ends(row[:_LONGEST_LINE]), len(row), len(row) + 2)]
        for kind, pattern in patterns:
            if pattern and any(pattern.search(text, max(0, end - 300), end) for end in dict.fromkeys(ends)):
                return kind, row
        if prompts.has_match(row, profile.hands_off):
            return "hands_off", row
    return None
