"""A gateway with one host, "vax": in a thread under a mock clock, or as a process."""

import json
import os
import signal
import socket
import subprocess
import threading
import urllib.error
import urllib.request
from concurrent.futures import Future
from contextlib import suppress

import trio
import trio.testing
from prometheus_client.parser import text_string_to_metric_families

from gateway.config.reader import load
from gateway.server.gateway import open_gateway
from tests.support.forks import Fork
from tests.support.peers import Peer
from tests.support.tools import COMMAND, PATIENCE, cli, eventually, free_port, need_ipv6

QUICK = 'logout.profile = "quick"\n'
_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def http_get(url, decode=True, **headers):
    try:
        with _opener.open(urllib.request.Request(url, headers=headers), timeout=PATIENCE) as response:
            body = response.read()
            return response.status, body.decode() if decode else body
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


class _Gateway:
    def __init__(self, directory, host, keys="", *, gateway="", more="", ip="127.0.0.1", port=None):
        if ":" in ip:
            need_ipv6()
        directory.mkdir(exist_ok=True)
        self.host, self.ip = host, ip
        self.port, self.metrics_port = port or free_port(), free_port()
        self.path, self.state = directory / "gateway.toml", directory / "state"
        self._clients = []
        self.configure(keys, gateway=gateway, more=more)

    def configure(self, keys="", *, gateway="", more=""):
        listen = f"[{self.ip}]" if ":" in self.ip else self.ip
        self.path.write_text(
            f'[gateway]\nstate_dir = "state"\n{gateway}\n'
            f'[metrics]\nlisten = "127.0.0.1:{self.metrics_port}"\n'
            f'[hosts.vax]\nlisten = "{listen}:{self.port}"\nconnect = "{self.host.address}"\n{keys}\n'
            f'[profiles.quick]\nsettle = "300ms"\ninterrupt = ["<ctrl-c>"]\nsend = "exit<enter>"\n{more}\n'
        )

    def call(self, *, source=None, ip=None, port=None, **options):
        address = (ip or self.ip, port or self.port)
        sock = socket.create_connection(address, PATIENCE, source and (source, 0))
        self._clients.append(Peer(sock, **options))
        return self._clients[-1]

    def session(self):
        """A client and its host, once a byte has crossed to the client."""
        client, server = self.call(), self.host.accept()
        server.send(b">")
        client.expect(b">")
        return client, server

    def get(self, path, **headers):
        return http_get(f"http://127.0.0.1:{self.metrics_port}{path}", **headers)

    def metric(self, name, **labels):
        rows = [row for row in self.get("/metrics")[1].split("\n") if name in row and row[0] != "#"]
        found = [
            sample.value
            for family in text_string_to_metric_families("\n".join(rows))
            for sample in family.samples
            if sample.name in (name, f"telnet_gateway_{name}") and labels.items() <= sample.labels.items()
        ]
        assert found, f"there is no {name} with {labels}"
        return sum(found)

    def counts(self, expected, name, **labels):
        """The metric reaches that value, and is not past it."""
        eventually(lambda: self.metric(name, **labels) >= expected)
        assert self.metric(name, **labels) == expected

    def audit(self, event=None):
        entries = map(json.loads, (self.state / "audit.jsonl").read_text().split("\n")[:-1])
        return [entry for entry in entries if event in (None, entry["event"])]

    def logout(self, number=1, patience=PATIENCE):
        """The audit entry of that logout, once it is there."""
        return eventually(lambda: self.audit("logout")[number - 1 :], patience)[0]

    def _close_clients(self):
        for client in self._clients:
            client.close()


class GatewayThread(_Gateway):
    expected_faults = 0

    def __enter__(self):
        self._clock = trio.testing.MockClock(rate=1)
        started, self._ended = Future(), Future()

        async def serve():
            async with open_gateway(load(self.path)) as self.gateway:
                with trio.CancelScope() as self._scope:
                    started.set_result(trio.lowlevel.current_trio_token())
                    await trio.sleep_forever()

        def run():
            try:
                self._ended.set_result(trio.run(serve, clock=self._clock))
            except BaseException as error:
                (self._ended if started.done() else started).set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        self._token = started.result(PATIENCE)
        return self

    def inside(self, function, *args):
        return trio.from_thread.run(function, *args, trio_token=self._token)

    def freeze(self):
        """Stop the clock, so that no timeout runs out by itself."""

        async def freeze():
            self._clock.rate = 0

        self.inside(freeze)

    def jump(self, seconds):
        """Move the clock on, once the gateway has dealt with what it was sent, and let it react."""

        async def jump():
            await trio.sleep(0.08)  # for threads; a longer cushion would never fit between a drain's polls
            await trio.testing.wait_all_tasks_blocked(0.02)
            self._clock.jump(seconds)
            await trio.testing.wait_all_tasks_blocked(0.02)

        self.inside(jump)

    def __exit__(self, *_):
        self._close_clients()
        if not self._ended.done():
            self._token.run_sync_soon(self._scope.cancel)
        self._ended.result(PATIENCE)
        assert self.gateway.metrics.errors["internal"] == self.expected_faults


class GatewayProcess(_Gateway):
    """It is forked, unless a prefix, another program or options for Popen need a fresh interpreter."""

    def __init__(self, *args, prefix=(), program=COMMAND, flags=(), popen=None, **kwargs):
        super().__init__(*args, **kwargs)
        self._program, self._arguments = [*prefix, *program], ["run", "-c", str(self.path), *flags]
        self._popen = popen or {}
        self._log = self.path.with_name("stderr.log")

    def start(self):
        left_by_a_crash = self._admin_socket()
        with self._log.open("w") as log, open(os.devnull, "r+") as nothing:
            options = {"stdin": nothing, "stdout": nothing, "stderr": log} | self._popen
            if self._program == COMMAND and not self._popen:
                self.process = Fork(self._arguments, **options)
            else:
                self.process = subprocess.Popen([*self._program, *self._arguments], **options)
        try:
            eventually(lambda: self.process.poll() is not None or self._is_up(left_by_a_crash))
        except BaseException:
            self.process.kill()
            raise
        assert self.process.poll() is None, self.log
        return self

    def _admin_socket(self):
        """Its inode, if it is there."""
        with suppress(FileNotFoundError):
            return (self.state / "admin.sock").stat().st_ino

    def _is_up(self, stale_socket):
        has_socket = self._admin_socket() not in (None, stale_socket)
        return has_socket and ("stderr" in self._popen or "metrics are on" in self.log)

    @property
    def log(self):
        return self._log.read_text()

    def admin(self, *arguments):
        return cli(*arguments, "-c", self.path)

    def sessions(self):
        return json.loads(self.admin("sessions", "--json").stdout)

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.process.wait(PATIENCE)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self._close_clients()
        self.stop(signal.SIGKILL)
        assert "Traceback" not in self.log and "internal error" not in self.log, self.log
