"""A network that fails under real telnet, ser2net and vim, in namespaces of its own."""

import time

import pytest

from tests.interop.test_clients import terminal
from tests.support.hosts import PROMPT, SerialLine, log_in
from tests.support.site import OTHER_CLIENT, Site, inside, table
from tests.support.tools import eventually, need, within

GATEWAY, PORT = "198.51.100.1", 2323
LINE = 'exclusive = true\nlogout.profile = "unix"\nlogout.grace = "2m"\n'


@pytest.fixture
def site(stack, tmp_path):
    return stack.enter_context(Site(tmp_path))


def serve_line(site, directory, *, raw=False):
    with inside(site.router):
        line = site.enter_context(SerialLine(directory / "host", raw=raw))
    keys = LINE + ('protocol = "raw"' if raw else "")
    return line, site.launch(table("db1", line.address, keys, f"{GATEWAY}:{PORT}"), firewall=False)


def test_vim_outlasts_20_seconds_without_a_network(site, tmp_path):
    line, gateway = serve_line(site, tmp_path)
    telnet = (*within(site.clients), need("inetutils-telnet"), GATEWAY, PORT)
    with terminal(*telnet) as screen:
        screen.shows(b"Escape character")
        time.sleep(0.5)
        screen.type(b"\r")
        screen.shows(b"login: ")
        screen.type(b"alice\r")
        screen.shows(PROMPT)
        screen.type(f"{need('vim')} -u NONE -N -n -i NONE file\r".encode())
        screen.shows(b"precious")
        screen.type(b"A before")
        screen.shows(b"before")
        site.shell("ip link set near down")
    time.sleep(20)  # the user has killed their telnet, and the gateway has heard nothing of that
    assert not gateway.audit("held")
    site.shell("ip link set near up")
    assert b"busy" in site.call(GATEWAY, PORT, (OTHER_CLIENT, 0)).rest()

    with terminal(*telnet) as screen:
        screen.shows(b"Escape character")
        eventually(lambda: len(gateway.audit("connect")) == 2)
        time.sleep(0.5)
        screen.type(b"\x0c")  # in line mode, this would wait for an Enter
        screen.shows(b"^L")
        screen.type(b"\x08 and after\x1b:wq\r")
        screen.shows(PROMPT)
        assert screen.seen.count(b"and after") <= 1  # telnet does not echo
        screen.type(b"\x1d")
        screen.shows(b"telnet> ")
        screen.type(b"logout\n")
        screen.shows(b"You have been logged out.")
    assert (line.home / "file").read_text() == "precious before and after\n"
    first, second = gateway.audit("connect")
    assert second["resumes"] == first["session"] and line.names() == ["alice"] and not line.jobs()


@pytest.mark.parametrize("raw", [False, True])
def test_a_caller_replaces_a_connection_that_a_firewall_has_forgotten(site, tmp_path, raw):
    line, _ = serve_line(site, tmp_path, raw=raw)
    old = site.call(GATEWAY, PORT)
    log_in(old)
    assert b"busy" in site.call(GATEWAY, PORT).rest()
    old.send(b"WHO=me\r")
    old.until(b"WHO=me")
    old.until(PROMPT)
    time.sleep(0.3)  # its last acknowledgement would show that it lives
    site.shell(
        "nft 'add table ip test; add chain ip test in { type filter hook input priority 0; }; "
        f"add rule ip test in tcp dport {old.sock.getsockname()[1]} drop'",
        site.clients,
    )
    new = site.call(GATEWAY, PORT)
    new.send(b"echo still $WHO\r")
    new.until(b"still me")
    assert line.names() == ["alice"]
