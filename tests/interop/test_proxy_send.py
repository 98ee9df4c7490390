"""Real HAProxy, as a host that takes the gateway's PROXY headers."""

import pytest

from tests.support.peers import echo
from tests.support.tools import eventually, free_port, is_listening, need, running

HAPROXY = """
global
    maxconn 20
listen host
    mode tcp
    timeout connect 9s
    timeout client 9s
    timeout server 9s
    bind 127.0.0.1:{port} accept-proxy
    log stdout format raw daemon
    log-format "%ci %cp %fi %fp"
    server echo {behind}
"""


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_haproxy_learns_who_called_and_what_they_dialled(serve, host, stack, tmp_path, version):
    host.serve(echo)
    port, config, log = free_port(), tmp_path / "haproxy.cfg", tmp_path / "haproxy.log"
    config.write_text(HAPROXY.format(port=port, behind=host.address))
    stack.enter_context(
        running(need("haproxy"), "-db", "-f", config, stdout=stack.enter_context(log.open("w")))
    )
    eventually(lambda: is_listening(port))
    host.address = f"127.0.0.1:{port}"
    gateway = serve(f'proxy_protocol = {{ send = "{version}", accept_from = ["127.0.0.9"] }}')

    def seen_by_haproxy(source, header=b""):
        before, client = len(log.read_text().splitlines()), gateway.call(source=source)
        client.send(header + b"hello")
        client.expect(b"hello")
        own_port = client.sock.getsockname()[1]
        client.close()
        return eventually(lambda: log.read_text().splitlines()[before:])[0], own_port

    seen, own_port = seen_by_haproxy("127.0.0.77")
    assert seen == f"127.0.0.77 {own_port} 127.0.0.1 {gateway.port}"
    seen, _ = seen_by_haproxy("127.0.0.9", b"PROXY TCP6 2001:db8::1 2001:db8::2 5000 23\r\n")
    assert seen == "2001:db8::1 5000 2001:db8::2 23"
    seen, _ = seen_by_haproxy("127.0.0.9", b"PROXY TCP6 2001:db8::1 ::ffff:192.0.2.1 5000 23\r\n")
    assert seen == "2001:db8::1 5000 ::ffff:192.0.2.1 23"
