"""The commands that need no running gateway: they start one, or work on its config and its stored files.

Whatever needs trio is imported by the command that uses it, since that takes as long as all other imports.
"""

from argparse import Namespace
from importlib.resources import files
from typing import Any

from gateway.cli.output import AddCommand, complain, print_dialogue, print_json, with_json, without_fraction
from gateway.config.crosschecks import warnings_for
from gateway.config.describe import describe, summarise
from gateway.config.reader import load
from gateway.config.source import find_state_dir
from gateway.errors import Failure
from gateway.net.firewall import REMOVAL_SCRIPT, firewall_script
from gateway.text import printable

_LEVELS = ("debug", "info", "warning", "error")
_DEMO_PORTS = {
    "--port": "the demo's host; else 2323",
    "--status-port": "the status page; else 9728",
    "--metrics-port": "the metrics; else their usual port",
    "--console-port": "the single console line; else any",
    "--rack-port": "the first of the console server's 12; else 7001",
}


def add_commands(add: AddCommand) -> None:
    command = add(run, "serve the hosts of a config file, or one host given by flags")
    command.add_argument("--listen", metavar="ADDRESS", help="where users connect, such as 127.0.0.1:2323")
    command.add_argument("--connect", metavar="ADDRESS", help="the host, such as vax.example:23")
    command.add_argument(
        "--idle-timeout", metavar="DURATION", help="log idle users out after this, such as 15m"
    )
    command.add_argument("--profile", metavar="NAME", help="the built-in profile that ends a job")
    command.add_argument(
        "--metrics", metavar="ADDRESS", help="where metrics are served (127.0.0.1:9727), or off"
    )
    command.add_argument(
        "--log-level", type=str.lower, choices=_LEVELS, default="info", help="info unless set"
    )

    command = add(check, "report every fault in a config, or list its ports and their settings")
    command.add_argument("--host", metavar="NAME", help="give the full account of one host or line")

    command = add(firewall, "print the shell script that sends intercepted callers to the gateway")
    command.add_argument("--remove", action="store_true", help="print the script that undoes it")

    add(init, "print a config to start from", config=False)

    command = add(demo, "show the gateway at work before a built-in host", config=False)
    command.add_argument("--serve", action="store_true", help="stay up, for a real client")
    ports = command.add_argument_group(
        "ports for --serve", "All are on 127.0.0.1. A busy default is passed over."
    )
    for flag, purpose in _DEMO_PORTS.items():
        ports.add_argument(flag, dest=flag, type=int, metavar="PORT", help=purpose)

    command = with_json(
        add(trace, "show the screen and the dialogue of the last logout that was not confirmed")
    )
    command.add_argument("name", metavar="NAME", help="a line, a host, or a session's id")


def run(args: Namespace) -> int:
    from gateway.cli import serving

    return serving.run(args)


def check(args: Namespace) -> int:
    config = load(args.config)
    print(summarise(config) if args.host is None else describe(config, args.host), flush=True)
    for warning in warnings_for(config):
        complain(f"warning: {warning}")
    return 0


def firewall(args: Namespace) -> int:
    if args.remove:  # it reads no config, so that it works however wrong the file is
        print(REMOVAL_SCRIPT, end="")
        return 0
    config = load(args.config)
    if not any(host.intercept or host.source == "client" for host in config.hosts.values()):
        complain('no host has intercept = true or source = "client", so these rules catch no caller')
    print(firewall_script(config), end="")
    return 0


def init(args: Namespace) -> int:
    print(files("gateway.config").joinpath("sample.toml").read_text(encoding="utf-8"), end="")
    return 0


def demo(args: Namespace) -> int:
    from gateway.cli import serving

    return serving.demo(args, {flag: getattr(args, flag) for flag in _DEMO_PORTS})


def trace(args: Namespace) -> int:
    from gateway.store.traces import latest_trace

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
    place, time = found["line"] or found["host"], without_fraction(found["time"])
    print(printable(f"{place}, session {found['session']}, at {time}"))
    print(printable(f"The logout ({found['reason']}) ended as {found['outcome']}: {found['detail']}"))
    print("\nThe dialogue:" if found["dialogue"] else "\nThere was no dialogue.")
    print_dialogue(found["dialogue"])
    print("\nThe screen at the end:" if found["screen"] else "\nThe screen was empty.")
    if found["screen"]:
        for line in found["screen"].split("\n"):
            print("  | " + printable(line.removesuffix("\r")))
