"""The commands that run a gateway. Only they import this, which halves the time that the others take."""

from argparse import Namespace
from typing import Any

import trio

from gateway.cli.demo import serving, story
from gateway.cli.demo.serving import find_ports
from gateway.cli.output import complain
from gateway.config.reader import load, read_config
from gateway.config.settings import DEFAULT_METRICS, Config
from gateway.errors import ConfigError
from gateway.net import sockets
from gateway.observe.log import diagnostics
from gateway.server import daemon

_FLAGS = {
    "hosts.default.listen": "--listen",
    "hosts.default.connect": "--connect",
    "hosts.default.idle.timeout": "--idle-timeout",
    "hosts.default.logout.profile": "--profile",
    "metrics.listen": "--metrics",
}


def run(args: Namespace) -> int:
    has_flags = any(
        value is not None
        for value in (args.listen, args.connect, args.idle_timeout, args.profile, args.metrics)
    )
    config = _from_flags(args) if has_flags else load(args.config)
    with diagnostics(args.log_level):
        daemon.run(config)
    return 0


def _from_flags(args: Namespace) -> Config:
    """Make a config of one host from `run`'s flags. A fault names the flag, and not the key."""
    if args.config_given:
        args.parser.error("give either -c FILE, or --listen and --connect with their flags, not both")
    if args.listen is None or args.connect is None:
        args.parser.error("without a config file, both --listen and --connect are needed")
    host: dict[str, Any] = {"listen": args.listen, "connect": args.connect}
    if args.idle_timeout is not None:
        host["idle"] = {"timeout": args.idle_timeout}
    if args.profile is not None:
        host["logout"] = {"profile": args.profile, "on_disconnect": "logout"}
    metrics = {"listen": args.metrics} if args.metrics is not None else {}
    # A second quick gateway should just start.
    if not metrics and not trio.run(sockets.is_free, DEFAULT_METRICS):
        complain(f"{DEFAULT_METRICS} is taken, so metrics are off; --metrics names another address")
        metrics = {"listen": "off"}
    try:
        return read_config({"hosts": {"default": host}, "metrics": metrics})
    except ConfigError as error:
        faults = str(error).replace("the command line: ", "")
        for key, flag in _FLAGS.items():
            faults = faults.replace(key, flag)
        raise ConfigError(faults) from None


def demo(args: Namespace, ports: dict[str, int | None]) -> int:
    if not args.serve:
        for flag, port in ports.items():
            if port is not None:
                args.parser.error(f"{flag} needs --serve")
        return 0 if trio.run(story.play) else 1
    with diagnostics("info"):
        trio.run(serving.serve, find_ports(ports))
    return 0
