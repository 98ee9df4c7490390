"""What crosses the admin socket: one JSON line each way. It is internal; the commands are the interface."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NoReturn, get_args

import attrs
from attrs.validators import deep_iterable, in_, instance_of, optional

from gateway.errors import Failure

LONGEST_REQUEST = 1 << 20
LONGEST_TEXT = 1024  # of a message or a reason
SOCKET_NAME = "admin.sock"
_LONGEST_SOCKET_PATH = 100  # sun_path holds 108 bytes
_ANSWER_TIME = 60.0
# The gateway bounds each logout by the config's timeouts, which a client cannot know.
_LOGOUT_ANSWER_TIME = 3600.0

CommandName = Literal[
    "status", "sessions", "lines", "logout", "message", "reload", "release", "upgrade", "notices", "clear"
]
Reply = dict[str, Any]
_is_list_of_text: Any = deep_iterable(instance_of(str), instance_of(list))
_is_text_or_none = optional(instance_of(str))


class BadRequest(Exception):
    """The gateway will not carry out this request."""


@attrs.frozen
class Request:
    """One admin command, with its arguments."""

    command: CommandName = attrs.field(validator=in_(get_args(CommandName)))
    ids: list[str] = attrs.field(factory=list, validator=_is_list_of_text)
    names: list[str] = attrs.field(factory=list, validator=_is_list_of_text)
    host: str | None = attrs.field(default=None, validator=_is_text_or_none)
    user: str | None = attrs.field(default=None, validator=_is_text_or_none)
    person: str | None = attrs.field(default=None, validator=_is_text_or_none)
    state: str | None = attrs.field(default=None, validator=_is_text_or_none)
    to: str | None = attrs.field(default=None, validator=_is_text_or_none)
    note: str | None = attrs.field(default=None, validator=_is_text_or_none)
    all: bool = attrs.field(default=False, validator=instance_of(bool))
    free: bool = attrs.field(default=False, validator=instance_of(bool))
    force: bool = attrs.field(default=False, validator=instance_of(bool))
    trace: bool = attrs.field(default=False, validator=instance_of(bool))
    text: str = attrs.field(default="", validator=instance_of(str))

    def encode(self) -> bytes:
        """Write only the fields that are set, since `upgrade` goes to a version that may lack others."""
        unset = Request(self.command)
        fields = {name: value for name, value in attrs.asdict(self).items() if value != getattr(unset, name)}
        return json.dumps({"command": self.command} | fields).encode() + b"\n"


def parse_request(line: bytes) -> Request:
    try:
        return Request(**json.loads(line))
    except (ValueError, TypeError, RecursionError):
        raise BadRequest(
            "the request is not one that this gateway knows; are both the same version?"
        ) from None


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """Yield the socket's path, by way of a descriptor where it is too long for a socket address."""
    if len(bytes(path)) <= _LONGEST_SOCKET_PATH:
        yield str(path)
        return
    fd = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{fd}/{path.name}"
    finally:
        os.close(fd)


class AdminError(Failure):
    """The gateway cannot be reached, or has refused the request."""


class _ReplyObject(dict[str, Any]):
    """An object in a reply. If it lacks a field, the gateway is of another version."""

    def __missing__(self, field: str) -> NoReturn:
        raise AdminError(
            f"the gateway's reply has no `{field}`, so it is another version than this command; "
            "run `telnet-gateway upgrade`, or restart it"
        )


def ask(state_dir: Path, request: Request) -> Reply:
    """Send one request to a running gateway, and return its reply."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(_LOGOUT_ANSWER_TIME if request.command in ("logout", "upgrade") else _ANSWER_TIME)
        try:
            with socket_address(state_dir / SOCKET_NAME) as address:
                sock.connect(address)
            sock.sendall(request.encode())
            with sock.makefile("rb") as file:
                reply: Reply = json.loads(file.readline(), object_hook=_ReplyObject)
        except (FileNotFoundError, ConnectionRefusedError):
            raise AdminError(
                f"the gateway is not running: nothing listens on {state_dir / SOCKET_NAME}"
            ) from None
        except PermissionError:
            raise AdminError(
                f"permission denied for {state_dir}; run this as the gateway's user or root"
            ) from None
        except TimeoutError:
            raise AdminError("the gateway did not answer in time") from None
        except (ConnectionError, ValueError):
            raise AdminError("the gateway closed the connection before it answered") from None
        except OSError as error:
            raise AdminError(f"cannot reach the gateway in {state_dir}: {error.strerror or error}") from None
    if "error" in reply:
        raise AdminError(reply["error"])
    return reply
