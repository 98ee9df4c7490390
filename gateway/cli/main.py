"""Parses the command line, and turns each failure into a message and a status."""

import io
import os
import sys
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

from gateway import __version__
from gateway.admin.client import AdminError
from gateway.cli import local, remote
from gateway.cli.output import complain
from gateway.config.settings import ConfigError
from gateway.enforce.journal import JournalError
from gateway.net.sockets import ListenError
from gateway.observe.audit import AuditError
from gateway.observe.log import LEVELS
from gateway.state_dir import StateDirError

_DEFAULT_CONFIG = "/etc/telnet-gateway/gateway.toml"
_FAILURES = (AdminError, AuditError, JournalError, ListenError, StateDirError)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    args = _parser().parse_args(argv)
    args.config_given = "config" in args
    if not args.config_given:
        args.config = Path(os.environ.get("TELNET_GATEWAY_CONFIG") or _DEFAULT_CONFIG)
    status = 1
    try:
        status = args.action(args)
        print(end="", flush=True)
    except* ConfigError as group:
        complain(_first(group))
        status = 2
    except* _FAILURES as group:
        complain(_first(group))
    except* BrokenPipeError:  # as in `| head`; without this, the interpreter's last flush would complain too
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    except* OSError as group:
        complain(_first(group))
        status = 1
    except* KeyboardInterrupt:
        status = 130
    return status


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def _parser() -> ArgumentParser:
    with_config = ArgumentParser(add_help=False)
    with_config.add_argument(
        "-c",
        "--config",
        type=Path,
        default=SUPPRESS,
        metavar="FILE",
        help=f"the config file; else $TELNET_GATEWAY_CONFIG, else {_DEFAULT_CONFIG}",
    )
    parser = ArgumentParser(
        prog="telnet-gateway",
        description="A transparent Telnet proxy that really logs users out (RFC 727).",
        epilog="Exit status: 0 done, 1 failed, 2 bad usage or config. To begin: telnet-gateway demo",
        parents=[with_config],
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(action: Callable[[Namespace], int], help: str, *, config: bool = True) -> ArgumentParser:
        command = commands.add_parser(
            action.__name__, help=help, description=help, parents=[with_config] * config
        )
        command.set_defaults(action=action, parser=command)
        return command

    run = add(local.run, "serve the hosts of a config file, or one host given by flags")
    run.add_argument("--listen", metavar="ADDRESS", help="where users connect, such as 127.0.0.1:2323")
    run.add_argument("--connect", metavar="ADDRESS", help="the host, such as vax.example:23")
    run.add_argument("--idle-timeout", metavar="DURATION", help="log idle users out after this, such as 15m")
    run.add_argument("--profile", metavar="NAME", help="the built-in profile that ends a job")
    run.add_argument("--metrics", metavar="ADDRESS", help="where metrics are served (127.0.0.1:9727), or off")
    run.add_argument("--log-level", type=str.lower, choices=LEVELS, default="info", help="info unless set")
    add(local.check, "report every fault in a config, or say what it does")
    add(local.init, "print a config to start from", config=False)
    demo = add(local.demo, "show the gateway at work before a built-in host", config=False)
    demo.add_argument("--serve", action="store_true", help="stay up, for a real client")
    profiles = add(local.profiles, "list the built-in profiles, or print one to adapt", config=False)
    profiles.add_argument("name", nargs="?", metavar="NAME")

    sessions = add(remote.sessions, "list the live sessions")
    logout = add(remote.logout, "force logouts, and wait for their outcomes")
    logout.add_argument("ids", nargs="*", metavar="ID", help="sessions, as `sessions` lists them")
    logout.add_argument("--host", metavar="NAME", help="every session of one host")
    logout.add_argument("--all", action="store_true", help="every session")
    logout.add_argument("--trace", action="store_true", help="show the dialogue with the host")
    message = add(remote.message, "show a line to users")
    message.add_argument("text", metavar="TEXT")
    message.add_argument("--host", metavar="NAME", help="only to the users of one host")
    reload = add(remote.reload, "load the config file again, and print the result")
    release = add(remote.release, "lift a line's quarantine")
    release.add_argument("host", metavar="HOST")
    for command in (sessions, logout, message, reload, release):
        command.add_argument("--json", action="store_true", help="print JSON, for scripts")
    return parser
