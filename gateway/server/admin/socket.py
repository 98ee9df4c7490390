"""Serves the admin socket, to the gateway's own user and root alone."""

import json
import os
import pwd
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import islice

import trio

from gateway.net.sockets import peer_uid
from gateway.observe.observer import Observer
from gateway.pace import Gate, give_way
from gateway.server.admin.client import (
    LONGEST_REQUEST,
    SOCKET_NAME,
    BadRequest,
    Reply,
    Request,
    parse_request,
    socket_address,
)
from gateway.server.admin.commands import Commands, Operator
from gateway.store.state_dir import StateDir, StateDirError

_UNREADY_NAME = "admin.new"
_IO_TIME = 10.0
_MOST_CONNECTIONS = 96
# A `logout` may wait for minutes on one host. These leave room for the commands that do not wait.
_MOST_LOGOUTS = 64
_CHECK_INTERVAL = 2.0
_NAME_TIME = 1.0
_TOKENS_AT_ONCE = 1000
# Takes `--force`, the operator, and the connection on which the new program answers. It returns why not.
Upgrade = Callable[[bool, str, socket.socket], Awaitable[str]]


class SocketFile:
    """The socket's file, which the server makes again if it is removed. Each method may block on the disk."""

    def __init__(self, state_dir: StateDir) -> None:
        self.path = state_dir.path / SOCKET_NAME
        self._state_dir = state_dir
        self._made: os.stat_result | None = None

    def listen(self) -> socket.socket:
        """Make the socket. Any that is there is a dead gateway's, since this one holds the lock."""
        self._state_dir.ensure()
        sock = socket.socket(socket.AF_UNIX)
        try:
            # It gets its name last, so that a command which finds the file can connect.
            unready = self.path.with_name(_UNREADY_NAME)
            unready.unlink(missing_ok=True)
            with socket_address(unready) as address:
                sock.bind(address)
            unready.chmod(0o600)  # nobody can connect before `listen`
            sock.listen()
            unready.replace(self.path)
            self._made = self.path.stat()
        except OSError as error:
            sock.close()
            raise StateDirError(
                f"cannot make the admin socket in {self._state_dir.path}: {error.strerror or error}"
            ) from None
        return sock

    def adopt(self, sock: socket.socket) -> socket.socket:
        """Take over the socket that the program before an upgrade made."""
        with suppress(OSError):  # then it is made again
            self._made = self.path.stat()
        return sock

    def is_in_place(self) -> bool:
        try:
            return self._made is not None and os.path.samestat(self._made, self.path.stat())
        except OSError:
            return False

    def remove(self) -> None:
        if self.is_in_place():
            with suppress(OSError):
                self.path.unlink()


class AdminServer:
    """Takes requests, and keeps its socket in place. The daemon owns it."""

    def __init__(
        self,
        file: SocketFile,
        commands: Commands,
        observer: Observer,
        on_remade: Callable[[], Awaitable[None]],
        inherited: socket.socket | None = None,
    ) -> None:
        """Make the socket, unless an upgrade has left one, or raise StateDirError."""
        self.upgrade: Upgrade | None = None
        self.gate = Gate()  # while it is shut, commands wait in the kernel
        self._file = file
        self._commands = commands
        self._observer = observer
        self._on_remade = on_remade
        self.sock = file.adopt(inherited) if inherited else file.listen()
        self._room = trio.Semaphore(_MOST_CONNECTIONS)
        self._logouts = 0
        self._disk_thread, self._name_thread = trio.CapacityLimiter(1), trio.CapacityLimiter(1)

    @property
    def connections(self) -> int:
        return _MOST_CONNECTIONS - self._room.value

    def close(self) -> None:
        self.sock.close()
        self._file.remove()

    async def run(self) -> None:
        async with trio.open_nursery() as connections:
            while True:
                async with trio.open_nursery() as accepting:
                    accepting.start_soon(self._accept, connections)
                    sock = await self._remake_when_removed()
                    accepting.cancel_scope.cancel()
                self.sock.close()
                self.sock = sock
                connections.start_soon(self._on_remade)

    async def _remake_when_removed(self) -> socket.socket:
        def remake() -> socket.socket | None:
            return None if self._file.is_in_place() else self._file.listen()

        while True:
            await trio.sleep(_CHECK_INTERVAL)
            try:
                if sock := await trio.to_thread.run_sync(
                    remake, limiter=self._disk_thread, abandon_on_cancel=True
                ):
                    self._observer.admin_socket_failed(
                        f"{self._file.path} was removed, and has been made again"
                    )
                    return sock
            except StateDirError as error:
                self._observer.admin_socket_failed(f"{self._file.path} was removed, and {error}")

    async def _accept(self, connections: trio.Nursery) -> None:
        self.sock.setblocking(False)
        while True:
            await trio.lowlevel.wait_readable(self.sock)
            await self.gate.wait_until_open()
            await self._room.acquire()
            try:
                connections.start_soon(self._serve, self.sock.accept()[0])
            except OSError:  # out of descriptors; the command waits in the backlog
                self._room.release()
                await trio.sleep(0.1)

    async def _serve(self, sock: socket.socket) -> None:
        try:
            with sock:
                uid = peer_uid(sock)
                await self._exchange(trio.SocketStream(trio.socket.from_stdlib_socket(sock)), uid)
        except (trio.BrokenResourceError, trio.TooSlowError):
            pass
        except Exception as error:
            self._observer.fault("an admin command", error)
        finally:
            self._room.release()

    async def _exchange(self, stream: trio.SocketStream, uid: int) -> None:
        """Read one request, carry it out, and send the reply."""
        try:
            if uid not in (0, os.geteuid()):
                raise BadRequest("only the gateway's own user and root may use its admin socket")
            request = parse_request(await _read_line(stream))
            operator = Operator(uid, await self._account_name(uid))
            if request.command == "upgrade":
                if not self.upgrade:
                    raise BadRequest("only a gateway that `run` started can be upgraded")
                with socket.socket(fileno=os.dup(stream.socket.fileno())) as reply_to:
                    raise BadRequest(await self.upgrade(request.force, operator.name, reply_to))
            reply = await self._carry_out(request, operator)
        except BadRequest as error:
            reply = {"error": str(error)}
        data = await _encode(reply)
        with trio.fail_after(_IO_TIME):
            await stream.send_all(data)

    async def _carry_out(self, request: Request, operator: Operator) -> Reply:
        if request.command != "logout":
            return await self._commands.carry_out(request, operator)
        if self._logouts >= _MOST_LOGOUTS:
            raise BadRequest(
                f"{_MOST_LOGOUTS} logout commands are waiting already; give one of them many ids"
            )
        self._logouts += 1
        try:
            return await self._commands.carry_out(request, operator)
        finally:
            self._logouts -= 1

    async def _account_name(self, uid: int) -> str:
        """Look up an account's name. Its number stands in if it has none, or the lookup hangs."""
        with trio.move_on_after(_NAME_TIME), suppress(KeyError):
            entry = await trio.to_thread.run_sync(
                pwd.getpwuid, uid, limiter=self._name_thread, abandon_on_cancel=True
            )
            return entry.pw_name
        return str(uid)


async def _encode(reply: Reply) -> bytes:
    """Write a reply as one line of JSON, in slices, so that no session waits for a long list."""
    tokens, line = json.JSONEncoder().iterencode(reply), bytearray()
    while text := "".join(islice(tokens, _TOKENS_AT_ONCE)):
        line += text.encode()
        await give_way()
    return bytes(line + b"\n")


async def _read_line(stream: trio.SocketStream) -> bytes:
    data = b""
    with trio.fail_after(_IO_TIME):
        while b"\n" not in data and (more := await stream.receive_some()):
            data += more
            if len(data) > LONGEST_REQUEST:
                raise BadRequest("the request is longer than 1 MiB")
    return data.partition(b"\n")[0]
