"""The handover: all that one program tells the next. It holds screen text, so it is only ever in memory.

Format 2 is a line, a JSON document of the length that the line gives, and then bytes:

    telnet-gateway handover 2 52
    {"queue": {"$bytes": 5}, "sock": {"$socket": 7}, ...}hello

Each `$bytes` takes the next so many of those bytes. Each `$socket` is a descriptor that stays open through
the exec, or -1 for one that is closed. Times are those of the monotonic clock, and may be Infinity.
"""

import json
import socket
from collections.abc import Callable
from typing import Any, BinaryIO, TypedDict

from gateway.errors import Failure

JsonObject = dict[str, Any]
FORMAT_VERSION = 2
_MARK = b"telnet-gateway handover "


class HandoverError(Failure):
    """The handover is not one that this program can read."""


class Handover(TypedDict):
    """The document's keys: the old program's state, and the command that asked for the upgrade."""

    version: str  # of the old program
    paused_at: float
    state_dir: str
    lock: int | None  # the descriptor that holds the state directory's lock
    admin_socket: socket.socket
    operator: str
    reply_to: socket.socket  # the operator's command waits there
    ended: list[str]  # the sessions that `--force` ended
    gateway: JsonObject


def write(handover: Handover, file: BinaryIO) -> list[int]:
    """Return the descriptors that it names."""
    pieces: list[bytes] = []
    descriptors = [] if handover["lock"] is None else [handover["lock"]]

    def stand_in(value: object) -> JsonObject:
        if isinstance(value, bytes):
            pieces.append(value)
            return {"$bytes": len(value)}
        if isinstance(value, socket.socket):
            if value.fileno() >= 0:
                descriptors.append(value.fileno())
            return {"$socket": value.fileno()}
        raise TypeError(f"a {type(value).__name__} cannot be handed over")

    document = json.dumps(handover, default=stand_in, separators=(",", ":"), check_circular=False).encode()
    file.writelines([b"%s%d %d\n" % (_MARK, FORMAT_VERSION, len(document)), document, *pieces])
    file.flush()
    return descriptors


def read(file: BinaryIO, socket_of: Callable[[int], socket.socket]) -> Handover:
    """Read a handover, or raise HandoverError. `socket_of` turns a descriptor into its socket."""

    def take(length: int) -> bytes:
        if len(data := file.read(length)) != length:
            raise ValueError("it is cut short")
        return data

    def put_in_place(record: JsonObject) -> Any:
        if "$bytes" in record:
            return take(record["$bytes"])
        if "$socket" not in record:
            return record
        if record["$socket"] >= 0:
            return socket_of(record["$socket"])
        with socket.socket() as closed:
            return closed

    try:
        line = file.readline(100)
        if not line.startswith(_MARK):
            raise ValueError("it has no heading")
        version, length = map(int, line.removeprefix(_MARK).split())
        if version != FORMAT_VERSION:
            raise ValueError(
                f"it has format {version}, and this program reads format {FORMAT_VERSION}; "
                "a restart is needed to go from the running release to this one"
            )
        handover: Handover = json.loads(take(length), object_hook=put_in_place)
        if missing := Handover.__required_keys__.difference(handover):
            raise ValueError(f"it has no {min(missing)!r}")
        return handover
    except (KeyError, ValueError, TypeError, OSError) as error:
        raise HandoverError(f"cannot read the handover: {error}") from None
