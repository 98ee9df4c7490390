"""What crosses the admin socket: one JSON line each way. It is internal; the commands are the interface."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import attrs
from attrs.validators import deep_iterable, in_, instance_of, optional

LONGEST_REQUEST = 1 << 20
LONGEST_MESSAGE = 1024
SOCKET_NAME = "admin.sock"
_LONGEST_SOCKET_PATH = 100  # sun_path holds 104 or 108 bytes


class BadRequest(Exception):
    """The gateway will not carry out this request."""


@attrs.frozen
class Request:
    """One admin command, with its arguments."""

    command: Literal["sessions", "logout", "message", "reload", "release"] = attrs.field(
        validator=in_(("sessions", "logout", "message", "reload", "release"))
    )
    ids: list[str] = attrs.field(factory=list, validator=deep_iterable(instance_of(str), instance_of(list)))
    host: str | None = attrs.field(default=None, validator=optional(instance_of(str)))
    all: bool = attrs.field(default=False, validator=instance_of(bool))
    trace: bool = attrs.field(default=False, validator=instance_of(bool))
    text: str = attrs.field(default="", validator=instance_of(str))

    def encode(self) -> bytes:
        return json.dumps(attrs.asdict(self)).encode() + b"\n"


def parse_request(line: bytes) -> Request:
    try:
        return Request(**json.loads(line))
    except (ValueError, TypeError, RecursionError):
        raise BadRequest(
            "the request is not one that this gateway knows; are both the same version?"
        ) from None


@contextmanager
def socket_address(state_dir: Path) -> Iterator[str]:
    """The socket's path, by way of a descriptor (on Linux) where it is too long for a socket address."""
    path = state_dir / SOCKET_NAME
    if len(bytes(path)) <= _LONGEST_SOCKET_PATH:
        yield str(path)
        return
    fd = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{fd}/{SOCKET_NAME}"
    finally:
        os.close(fd)
