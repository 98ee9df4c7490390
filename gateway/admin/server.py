"""Serves the admin socket, to the gateway's own user and root alone."""

import json
import os
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import trio

from gateway.admin.commands import carry_out
from gateway.admin.messages import LONGEST_REQUEST, BadRequest, parse_request, socket_address
from gateway.server import Gateway
from gateway.state_dir import StateDirError

_IO_TIME = 10.0
_MOST_CONNECTIONS = 64


@contextmanager
def admin_socket(state_dir: Path) -> Iterator[socket.socket]:
    """The caller holds the directory's lock, so a socket that is there already is a dead gateway's."""
    with socket.socket(socket.AF_UNIX) as sock, socket_address(state_dir) as address:
        try:
            Path(address).unlink(missing_ok=True)
            sock.bind(address)
            os.chmod(address, 0o600)  # nobody can connect before `listen`
            sock.listen()
        except OSError as error:
            raise StateDirError(
                f"cannot make the admin socket in {state_dir}: {error.strerror or error}"
            ) from None
        try:
            yield sock
        finally:
            with suppress(OSError):
                os.unlink(address)


async def serve_admin(sock: socket.socket, gateway: Gateway) -> None:
    listener = trio.SocketListener(trio.socket.from_stdlib_socket(sock))
    room = trio.Semaphore(_MOST_CONNECTIONS)

    async def serve(stream: trio.SocketStream) -> None:
        try:
            async with stream:
                await _exchange(stream, gateway)
        except (trio.BrokenResourceError, trio.TooSlowError):
            pass
        except Exception as error:
            gateway.observer.fault("an admin command", error)
        finally:
            room.release()

    async with trio.open_nursery() as nursery:
        while True:
            await room.acquire()
            try:
                nursery.start_soon(serve, await listener.accept())
            except OSError:  # out of descriptors; the command waits in the backlog
                room.release()
                await trio.sleep(0.1)


async def _exchange(stream: trio.SocketStream, gateway: Gateway) -> None:
    try:
        user = _peer_user(stream)
        if user not in (0, os.geteuid()):
            raise BadRequest("only the gateway's own user and root may use its admin socket")
        reply = await carry_out(parse_request(await _read_line(stream)), gateway, user)
    except BadRequest as error:
        reply = {"error": str(error)}
    with trio.fail_after(_IO_TIME):
        await stream.send_all(json.dumps(reply).encode() + b"\n")


async def _read_line(stream: trio.SocketStream) -> bytes:
    data = b""
    with trio.fail_after(_IO_TIME):
        while b"\n" not in data and (more := await stream.receive_some()):
            data += more
            if len(data) > LONGEST_REQUEST:
                raise BadRequest("the request is longer than 1 MiB")
    return data.partition(b"\n")[0]


def _peer_user(stream: trio.SocketStream) -> int:
    if sys.platform != "linux":
        return os.geteuid()  # the socket's mode is the only guard here
    _, user, _ = struct.unpack("iII", stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return int(user)
