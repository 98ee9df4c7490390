"""The commands that need no running gateway."""

import tomllib
from argparse import Namespace
from importlib.resources import files
from typing import Any

import trio

from gateway import daemon
from gateway.cli.arguments import AddCommand
from gateway.cli.output import complain, print_table
from gateway.config.crosschecks import unguarded_doors
from gateway.config.describe import describe
from gateway.config.errors import ConfigError
from gateway.config.profiles import built_in_texts
from gateway.config.reader import load, read_config
from gateway.config.settings import DEFAULT_METRICS, Config
from gateway.config.values import nearest
from gateway.demo import story
from gateway.net import sockets
from gateway.net.firewall import firewall_script, removal_script
from gateway.observe.log import LEVELS, diagnostics

_FLAGS = {
    "hosts.default.listen": "--listen",
    "hosts.default.connect": "--connect",
    "hosts.default.idle.timeout": "--idle-timeout",
    "hosts.default.logout.profile": "--profile",
    "metrics.listen": "--metrics",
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
        "--log-level", type=str.lower, choices=LEVELS, default="info", help="info unless set"
    )
    add(check, "report every fault in a config, or say what it does")
    command = add(firewall, "print the shell script that sends intercepted callers to the gateway")
    command.add_argument("--remove", action="store_true", help="print the script that undoes it")
    add(init, "print a config to start from", config=False)
    command = add(demo, "show the gateway at work before a built-in host", config=False)
    command.add_argument("--serve", action="store_true", help="stay up, for a real client")
    command = add(profiles, "list the built-in profiles, or print one to adapt", config=False)
    command.add_argument("name", nargs="?", metavar="NAME")


def run(args: Namespace) -> int:
    has_flags = any(
        value is not None
        for value in (args.listen, args.connect, args.idle_timeout, args.profile, args.metrics)
    )
    config = _from_flags(args) if has_flags else load(args.config)
    with diagnostics(args.log_level):
        trio.run(daemon.serve, config)
    return 0


def _from_flags(args: Namespace) -> Config:
    if args.config_given:
        args.parser.error("give either -c FILE, or --listen and --connect with their flags, not both")
    if args.listen is None or args.connect is None:
        args.parser.error("without a config file, both --listen and --connect are needed")
    host: dict[str, Any] = {"listen": args.listen, "connect": args.connect}
    if args.idle_timeout is not None:
        host["idle"] = {"timeout": args.idle_timeout}
    if args.profile is not None:
        host["logout"] = {"profile": args.profile}
    metrics = {"listen": args.metrics} if args.metrics is not None else {}
    if not metrics and not trio.run(
        sockets.is_free, DEFAULT_METRICS
    ):  # a second quick gateway should just start
        complain(f"{DEFAULT_METRICS} is taken, so metrics are off; --metrics names another address")
        metrics = {"listen": "off"}
    try:
        return read_config({"hosts": {"default": host}, "metrics": metrics})
    except ConfigError as error:
        faults = str(error).replace("the command line: ", "")
        for key, flag in _FLAGS.items():
            faults = faults.replace(key, flag)
        raise ConfigError(faults) from None


def check(args: Namespace) -> int:
    config = load(args.config)
    print(describe(config), flush=True)
    for warning in unguarded_doors(config):
        complain(f"warning: {warning}")
    return 0


def firewall(args: Namespace) -> int:
    if args.remove:  # it reads no config, so that it works however wrong the file is
        print(removal_script(), end="")
        return 0
    config = load(args.config)
    if not any(host.intercept or host.source == "client" for host in config.hosts.values()):
        complain('no host has intercept = true or source = "client", so these rules catch no caller')
    print(firewall_script(config), end="")
    return 0


def init(args: Namespace) -> int:
    print(files("gateway.config").joinpath("sample.toml").read_text(encoding="utf-8"), end="")
    return 0


def profiles(args: Namespace) -> int:
    texts = built_in_texts()
    if args.name is None:
        rows = [(name, tomllib.loads(text)["profiles"][name]["description"]) for name, text in texts.items()]
        print_table(("NAME", "FOR"), rows)
    elif args.name.lower() in texts:
        print(texts[args.name.lower()], end="")
    else:
        args.parser.error(f"there is no built-in profile {args.name!r}; {nearest(args.name, texts)}")
    return 0


def demo(args: Namespace) -> int:
    if not args.serve:
        return 0 if trio.run(story.play) else 1
    with diagnostics("info"):
        trio.run(story.serve)
    return 0
