"""The commands that ask a running gateway: each sends one request, and prints the reply as text or JSON."""

import ipaddress
import re
from argparse import Namespace

from gateway.cli.output import (
    AddCommand,
    complain,
    person,
    print_dialogue,
    print_json,
    print_table,
    with_json,
    without_fraction,
)
from gateway.config.access import is_certificate_name
from gateway.config.source import find_state_dir
from gateway.observe.events import LineState
from gateway.server.admin.client import Reply, Request, ask
from gateway.server.admin.command_line import command_line
from gateway.text import count_of, printable, spell_duration

_MOST_CONCERNS_SHOWN = _MOST_WAITS_SHOWN = 8
_UNCHECKED = (
    "warning: nothing was checked, so the next caller gets whatever is still logged in there; "
    "`logout --host NAME` checks a line before it frees it"
)


def add_commands(add: AddCommand) -> None:
    with_json(add(status, "show the gateway at a glance, and what needs a person"))

    command = with_json(add(sessions, "list the live sessions"))
    command.add_argument("--host", metavar="NAME", help="only those of one host or line")

    command = with_json(add(lines, "list the exclusive lines, and their states"))
    command.add_argument("--host", metavar="NAME", help="only those of one host, or one line")
    states = [state.value for state in LineState]
    command.add_argument("--state", type=str.lower, choices=states, help="only those in this state")

    command = with_json(add(logout, "force logouts, and wait for their outcomes"))
    command.add_argument("ids", nargs="*", metavar="ID", help="sessions, as `sessions` lists them")
    command.add_argument(
        "--host", metavar="NAME", help="every session and quarantined line of a host or line"
    )
    command.add_argument(
        "--free", action="store_true", help="with --host: its free lines too, in case one was left logged in"
    )
    command.add_argument(
        "--user", metavar="NAME", help="every session with this login name; needs `identify`"
    )
    command.add_argument(
        "--person", type=person, metavar="NAME", help="every session of this account or certificate"
    )
    command.add_argument("--all", action="store_true", help="every session")
    command.add_argument("--reason", metavar="TEXT", help="why, for the user and the audit log")
    command.add_argument("--trace", action="store_true", help="show the dialogue with the host")

    command = with_json(add(message, "show a line to users"))
    command.add_argument("text", metavar="TEXT")
    command.add_argument("--host", metavar="NAME", help="only to the users of one host or line")

    with_json(add(reload, "load the config file again, and print the result"))

    command = with_json(add(upgrade, "replace the running program with the installed one, keeping sessions"))
    command.add_argument("--force", action="store_true", help="end the TLS sessions, which cannot be kept")

    command = with_json(add(release, "lift quarantines, without checking the lines"))
    command.add_argument("names", nargs="*", metavar="NAME", help="lines, or hosts for all of their lines")
    command.add_argument("--all", action="store_true", help="every quarantined line")
    command.add_argument(
        "--to",
        type=str.strip,
        metavar="WHO",
        help="only let one caller in: an account, a certificate's subject or an IP address",
    )
    command.add_argument("--reason", metavar="TEXT", help="why, for the audit log")

    command = with_json(add(notices, "list the jobs that may be left, as their logouts were not confirmed"))
    command.add_argument("--host", metavar="NAME", help="only those of one host or line")

    command = with_json(add(clear, "clear notices of jobs that may be left, once you have dealt with them"))
    command.add_argument("ids", nargs="*", metavar="ID", help="sessions, as `notices` lists them")
    command.add_argument("--host", metavar="NAME", help="every notice of a host or line")
    command.add_argument("--all", action="store_true", help="every notice")
    command.add_argument("--reason", metavar="TEXT", help="why, for the audit log")


def _ask(args: Namespace, request: Request) -> Reply:
    return ask(find_state_dir(args.config), request)


def status(args: Namespace) -> int:
    report = _ask(args, Request("status"))
    if args.json:
        print_json(report)
    else:
        _print_summary(report)
        _print_working(report["working"])
        _print_concerns(report["attention"])
    return 0


def _print_summary(report: Reply) -> None:
    stopping = ", and is stopping" if report["state"] == "stopping" else ""
    uptime = spell_duration(report["uptime_seconds"], brief=True)
    print(f"telnet-gateway {report['version']}, up {uptime}{stopping}\n")
    past = report["sessions_past_limit"]
    print(f"Sessions  {report['sessions']}" + (f", {past} past the idle limit" if past else ""))
    print(f"Lines     {_counts(report['lines'])}")
    print(f"Logouts   {_counts(report['logouts_last_hour'])} in the last hour")
    if report["page"]:
        print(printable(f"Page      {report['page']}"))


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items() if count) or "none"


def _print_working(waits: list[Reply]) -> None:
    if waits:
        print(f"\nWaiting for {count_of(len(waits), 'working command')}:")
    for each in waits[:_MOST_WAITS_SHOWN]:
        waited = spell_duration(each["waited_seconds"], brief=True)
        print(printable(f"  {each['line'] or each['host']}: {_who(each, each['id'])}, for {waited}"))
    if len(waits) > _MOST_WAITS_SHOWN:
        print(f"  `status --json` has the other {len(waits) - _MOST_WAITS_SHOWN}.")


def _who(row: Reply, session: str) -> str:
    name = " as ".join(filter(None, (row["person"], row["user"])))
    caller = " ".join(filter(None, (name, row["client"] and f"from {row['client']}")))
    return ", ".join(filter(None, (caller, f"session {session}")))


def _print_concerns(concerns: list[Reply]) -> None:
    if not concerns:
        print("\nNothing needs a person.")
        return
    print(f"\n{count_of(len(concerns), 'thing')} {'needs' if len(concerns) == 1 else 'need'} a person:")
    for number, concern in enumerate(concerns[:_MOST_CONCERNS_SHOWN]):
        since = f" ({without_fraction(concern['since'])})" if concern["since"] else ""
        print("\n" + printable(f"* {concern['title']}{since}"))
        print(printable(f"  {concern['detail']}"))
        shows_all = number == 0 or concern["kind"] == "not_confirmed"  # which stays until it is cleared
        for step in concern["steps"] if shows_all else concern["steps"][:1]:  # to fit one screen
            print(printable(f"  {step['purpose']}:"))
            print(printable(f"      {step['command']}"))
    if len(concerns) > _MOST_CONCERNS_SHOWN:
        print(f"\n`status --json` has the other {len(concerns) - _MOST_CONCERNS_SHOWN}.")


def sessions(args: Namespace) -> int:
    live = _ask(args, Request("sessions", host=args.host))["sessions"]
    if args.json:
        print_json(live)
        return 0
    rows = [
        (
            each["id"],
            each["line"] or each["host"],
            each["client"],
            each["state"] + (", past the limit" if each["past_limit"] else ""),
            spell_duration(each["age_seconds"], brief=True),
            spell_duration(each["idle_seconds"], brief=True),
            each["person"] or "-",
            each["user"] or "-",
        )
        for each in live
    ]
    print_table(("ID", "HOST", "CLIENT", "STATE", "AGE", "IDLE", "PERSON", "USER"), rows)
    return 0


def lines(args: Namespace) -> int:
    found = _ask(args, Request("lines", host=args.host, state=args.state))["lines"]
    if args.json:
        print_json(found)
        return 0
    rows = [
        (
            each["line"],
            each["connect"],
            each["state"],
            without_fraction(each["since"]),
            each["person"] or "-",
            ", ".join(each["watchers"]) or "-",
            each["description"] or "-",
            "; ".join(filter(None, (_holder(each), each["detail"]))),
        )
        for each in found
    ]
    print_table(("LINE", "CONNECT", "STATE", "SINCE", "PERSON", "WATCHERS", "DESCRIPTION", "DETAIL"), rows)
    return 0


def _holder(line: Reply) -> str | None:
    if not line["session"]:
        return None
    who, idle = _who(line | {"person": None}, line["session"]), line["idle_seconds"]
    return who if idle is None else f"{who}, idle {spell_duration(idle, brief=True)}"


def logout(args: Namespace) -> int:
    by_caller = args.user is not None or args.person is not None
    by_name = args.host is not None or by_caller
    if [bool(args.ids), by_name, args.all].count(True) != 1:
        args.parser.error("give session ids, or --host NAME, or --user NAME, or --person NAME, or --all")
    if args.free and (args.host is None or by_caller):
        args.parser.error("--free goes with --host NAME, and not with --user or --person")
    request = Request(
        "logout",
        ids=args.ids,
        host=args.host,
        user=args.user,
        person=args.person,
        all=args.all,
        free=args.free,
        trace=args.trace,
        note=args.reason,
    )
    reply = _ask(args, request)
    logouts = reply["logouts"]
    if args.json:
        print_json(logouts)
    elif logouts:
        for each in logouts:
            _print_trace(each)
        rows = [
            (each["id"], each.get("line", each["host"]), each["outcome"], each["detail"]) for each in logouts
        ]
        print_table(("ID", "HOST", "OUTCOME", "DETAIL"), rows)
    elif not reply["unknown"]:
        print("There is no session to log out.")
    for id in reply["unknown"]:
        hint = "`telnet-gateway sessions` lists them"
        if id in reply["hosts"]:
            hint = f"for the host or line of that name, run `{command_line(None, 'logout', '--host', id)}`"
        complain(f"there is no live session {printable(id)}; {hint}")
    all_ended = not reply["unknown"] and all(each["outcome"] == "confirmed" for each in logouts)
    return 0 if all_ended else 1


def _print_trace(logout: Reply) -> None:
    if "trace" in logout:
        print(f"Session {logout['id']}:")
        print_dialogue(logout["trace"])
        print()


def notices(args: Namespace) -> int:
    found = _ask(args, Request("notices", host=args.host))["notices"]
    if args.json:
        print_json(found)
    else:
        _print_notices(found)
    return 0


def clear(args: Namespace) -> int:
    if [bool(args.ids), args.host is not None, args.all].count(True) != 1:
        args.parser.error("give session ids, or --host NAME, or --all")
    request = Request("clear", ids=args.ids, host=args.host, all=args.all, note=args.reason)
    cleared = _ask(args, request)["cleared"]
    if args.json:
        print_json(cleared)
    elif cleared:
        _print_notices(cleared)
        print(f"Cleared {count_of(len(cleared), 'notice')}. Nothing was checked or ended on the host.")
    else:
        print("There is no notice to clear.")
    return 0


def _print_notices(found: list[Reply]) -> None:
    rows = [
        (
            each["id"],
            each["line"],
            each["client"] or "-",
            each["person"] or "-",
            each["user"] or "-",
            without_fraction(each["time"]),
            each["outcome"],
            each["detail"],
        )
        for each in found
    ]
    print_table(("ID", "HOST", "CLIENT", "PERSON", "USER", "TIME", "OUTCOME", "DETAIL"), rows)
    if dropped := sum(each["dropped"] for each in found):
        print(f"There was no room for {count_of(dropped, 'older notice')}; `history` has their logouts.")


def message(args: Namespace) -> int:
    if not args.text.strip():
        args.parser.error("the message is empty")
    reply = _ask(args, Request("message", text=args.text, host=args.host))
    if args.json:
        print_json(reply)
    else:
        skipped = reply["sessions"] - reply["told"]
        note = f"; {skipped} in record mode or closing cannot show it" if skipped else ""
        print(f"Sent to {count_of(reply['told'], 'session')}{note}.")
    return 0


def reload(args: Namespace) -> int:
    reply = _ask(args, Request("reload"))
    faults = reply["faults"]
    if args.json:
        print_json({"reloaded": not faults, "hosts": reply["hosts"], "faults": faults})
    elif faults:
        complain("\n".join([*faults, "the reload failed, and changed nothing"]))
    else:
        print(f"Reloaded: {count_of(reply['hosts'], 'host')}.")
    if not faults:
        return 0
    return 2 if reply["bad_file"] else 1


def upgrade(args: Namespace) -> int:
    reply = _ask(args, Request("upgrade", force=args.force))
    if args.json:
        print_json(reply)
    else:
        print(
            f"Upgraded from {reply['previous']} to {reply['version']}: "
            f"{count_of(reply['sessions'], 'session')} kept, paused for {reply['pause_seconds']:.2f} s."
        )
        if reply["ended"]:
            print(f"Ended, as they used TLS: {', '.join(reply['ended'])}.")
        if reply["lost"]:
            complain(f"the new program could not take over these sessions: {', '.join(reply['lost'])}")
    return 1 if reply["lost"] else 0


def release(args: Namespace) -> int:
    if bool(args.names) == args.all:
        args.parser.error("give the names of lines or hosts, or --all")
    if args.to is not None:
        return _invite(args)
    reply = _ask(args, Request("release", names=args.names, all=args.all, note=args.reason))
    released = reply["released"]
    if args.json:
        print_json({"released": bool(released), "lines": released})
    elif released:
        for name in released:
            print(printable(f"{name} is released."))
    elif len(args.names) == 1:
        print(printable(f"{args.names[0]} was not quarantined."))
    else:
        print("No line was quarantined.")
    if released:
        complain(_UNCHECKED)
    return 0


def _is_mistyped_address(text: str) -> bool:
    """Return whether text is neither an address nor a person. No account has a colon or a slash."""
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return not is_certificate_name(text) and bool(re.search(r"[:/]|^\d+\.[\d.]*$", text))
    return False


def _invite(args: Namespace) -> int:
    if len(args.names) != 1:
        args.parser.error("--to is for one line; give its name")
    if not args.to or _is_mistyped_address(args.to):
        forms = "an IP address such as 192.0.2.7, an account or a certificate's subject"
        args.parser.error(printable(f"--to takes {forms}, and not {args.to or 'an empty name'}"))
    (name,) = args.names
    reply = _ask(args, Request("release", names=args.names, to=args.to, note=args.reason))
    if args.json:
        print_json({"released": False, "lines": [], "invited": reply["invited"]})
    elif reply["invited"]:
        print(printable(f"For 5 minutes, {name} lets in one caller: {args.to}."))
        print("The logout at the end of that session decides whether the line is free.")
    else:
        print(printable(f"{name} was not quarantined."))
    return 0
