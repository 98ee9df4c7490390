"""The commands that reach a running gateway."""

import json
from argparse import Namespace
from typing import Any

from gateway.admin.client import ask
from gateway.admin.messages import Request
from gateway.cli.arguments import AddCommand
from gateway.cli.output import clock, complain, print_table
from gateway.config.source import find_state_dir
from gateway.protocol.words import count_of, printable


def add_commands(add: AddCommand) -> None:
    sessions_ = add(sessions, "list the live sessions")
    logout_ = add(logout, "force logouts, and wait for their outcomes")
    logout_.add_argument("ids", nargs="*", metavar="ID", help="sessions, as `sessions` lists them")
    logout_.add_argument("--host", metavar="NAME", help="every session of one host")
    logout_.add_argument("--all", action="store_true", help="every session")
    logout_.add_argument("--trace", action="store_true", help="show the dialogue with the host")
    message_ = add(message, "show a line to users")
    message_.add_argument("text", metavar="TEXT")
    message_.add_argument("--host", metavar="NAME", help="only to the users of one host")
    reload_ = add(reload, "load the config file again, and print the result")
    release_ = add(release, "lift a line's quarantine")
    release_.add_argument("host", metavar="HOST")
    for command in (sessions_, logout_, message_, reload_, release_):
        command.add_argument("--json", action="store_true", help="print JSON, for scripts")


def _ask(args: Namespace, request: Request) -> dict[str, Any]:
    return ask(find_state_dir(args.config), request)


def _print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def sessions(args: Namespace) -> int:
    live = _ask(args, Request("sessions"))["sessions"]
    if args.json:
        _print_json(live)
    else:
        rows = [
            (s["id"], s["host"], s["client"], s["state"], clock(s["age_seconds"]), clock(s["idle_seconds"]))
            for s in live
        ]
        print_table(("ID", "HOST", "CLIENT", "STATE", "AGE", "IDLE"), rows)
    return 0


def logout(args: Namespace) -> int:
    if [bool(args.ids), args.host is not None, args.all].count(True) != 1:
        args.parser.error("give session ids, or --host NAME, or --all")
    reply = _ask(args, Request("logout", ids=args.ids, host=args.host, all=args.all, trace=args.trace))
    logouts = reply["logouts"]
    if args.json:
        _print_json(logouts)
    elif logouts:
        for each in (each for each in logouts if "trace" in each):
            print(f"Session {each['id']}:")
            for seconds, who, text in each["trace"]:
                print(f'{seconds:8.3f}s  {who:7}  "{printable(text)}"')
            print()
        rows = [(each["id"], each["host"], each["outcome"], each["detail"]) for each in logouts]
        print_table(("ID", "HOST", "OUTCOME", "DETAIL"), rows)
    elif not reply["unknown"]:
        print("There is no session to log out.")
    for id in reply["unknown"]:
        complain(f"there is no live session {printable(id)}; `telnet-gateway sessions` lists them")
    return int(bool(reply["unknown"]) or any(each["outcome"] != "confirmed" for each in logouts))


def message(args: Namespace) -> int:
    if not args.text.strip():
        args.parser.error("the message is empty")
    reply = _ask(args, Request("message", text=args.text, host=args.host))
    if args.json:
        _print_json(reply)
    else:
        skipped = reply["sessions"] - reply["told"]
        note = f"; {skipped} in record mode or closing cannot show it" if skipped else ""
        print(f"Sent to {count_of(reply['told'], 'session')}{note}.")
    return 0


def reload(args: Namespace) -> int:
    reply = _ask(args, Request("reload"))
    faults = reply["faults"]
    if args.json:
        _print_json({"reloaded": not faults, "hosts": reply["hosts"], "faults": faults})
    elif faults:
        complain("\n".join([*faults, "the reload failed, and changed nothing"]))
    else:
        print(f"Reloaded: {count_of(reply['hosts'], 'host')}.")
    if not faults:
        return 0
    return 2 if reply["bad_file"] else 1


def release(args: Namespace) -> int:
    reply = _ask(args, Request("release", host=args.host))
    if args.json:
        _print_json(reply)
    else:
        print(printable(f"{args.host} {'is released' if reply['released'] else 'was not quarantined'}."))
    return 0
