"""Real clients and hosts, which go on through an upgrade."""

import random

from tests.interop.test_clients import terminal
from tests.interop.test_interception import NETWORKS, UNSEEN, assert_alive, connect
from tests.interop.test_transfers import PIPES, join
from tests.support.hosts import PROMPT, Telnetd
from tests.support.peers import DO
from tests.support.site import CLIENT, HOST, HOST_6, Site
from tests.support.tools import eventually, need, running
from tests.upgrade.test_sessions import upgrade


def test_a_job_lives_through_an_upgrade_and_is_logged_out_after_it(launch, stack, tmp_path):
    telnetd = stack.enter_context(Telnetd(tmp_path / "host"))
    gateway = launch('logout.profile = "unix"', before=telnetd)
    with terminal(need("inetutils-telnet"), "127.0.0.1", str(gateway.port)) as screen:
        screen.shows(PROMPT)
        screen.type(b"nohup sleep 999 >/dev/null 2>&1 &\recho $((6")
        eventually(lambda: "sleep" in telnetd.jobs().values())
        upgrade(gateway)
        screen.type(b"*7))th\r")
        screen.shows(b"42th")
        assert "sleep" in telnetd.jobs().values()
        screen.type(b"\x1d")
        screen.shows(b"telnet> ")
        screen.type(b"logout\n")
        screen.shows(b"You have been logged out.")
    assert gateway.logout()["outcome"] == "confirmed"
    eventually(lambda: not telnetd.jobs())


def test_a_zmodem_download_goes_on_and_text_still_waits_for_its_end(launch, host, tmp_path):
    (tmp_path / "received").mkdir()
    (tmp_path / "file").write_bytes(payload := random.Random(2).randbytes(80 << 10))
    gateway = launch()
    with (
        running(need("sz"), "-b", "file", cwd=tmp_path, **PIPES) as sender,
        running(need("rz"), "-b", cwd=tmp_path / "received", **PIPES) as receiver,
    ):
        seen = join(gateway.call().sock, receiver)
        join(host.accept().sock, sender, rate=10_000)
        eventually(lambda: len(seen) > 1000)
        gateway.admin("message", "hello")
        upgrade(gateway)
        assert receiver.wait(60) == 0
        assert eventually(lambda: b"hello" in seen) and seen.index(b"hello") > len(payload)
    assert (tmp_path / "received/file").read_bytes() == payload


def test_intercepted_sessions_go_on_and_new_ones_are_still_intercepted(stack, tmp_path):
    site = stack.enter_context(Site(tmp_path))
    telnet = site.listen(23)
    gateway = site.launch(UNSEEN + 'logout.command = ["true"]\n' + NETWORKS)
    sessions = [connect(site, telnet, ip) for ip in (HOST, HOST_6)]
    assert upgrade(gateway)["sessions"] == 2
    for client, server, _ in sessions:
        assert_alive(client, server)
    assert connect(site, telnet, HOST)[2] == CLIENT
    assert len(gateway.sessions()) == 3
    sessions[0][0].send(DO)
    assert gateway.logout()["outcome"] == "confirmed"
