"""People who are known by a client certificate."""

import json
import signal

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from trustme import LeafCert

from tests.lines.test_line_states import LINE
from tests.net.test_tls import CA, MUTUAL, as_client, certificates  # noqa: F401
from tests.support.peers import DO
from tests.support.tools import eventually, script


def without_subject(name):
    usual = CA.issue_cert(name)
    cert = x509.load_pem_x509_certificate(usual.cert_chain_pems[0].bytes())
    times = cert.not_valid_before_utc, cert.not_valid_after_utc
    builder = x509.CertificateBuilder(
        cert.issuer, x509.Name([]), cert.public_key(), 7, *times, [*cert.extensions]
    )
    signed = builder.sign(
        serialization.load_pem_private_key(CA.private_key_pem.bytes(), None), hashes.SHA256()
    )
    return LeafCert(usual.private_key_pem.bytes(), signed.public_bytes(serialization.Encoding.PEM), [])


ANN, BOB, EVE = map(without_subject, ("ann.example", "bob.example", "eve.example"))
KEYS = (
    LINE.replace("4s", "1s")
    + MUTUAL
    + 'access.write = ["DNS:ann.example", "DNS:bob.example", "127.0.0.0/8"]\n'
)


def log_in(gateway, host):
    client, server = as_client(gateway.call(), ANN), host.accept()
    server.send(b"$ ")
    client.expect(b"$ ")
    client.send(b"./update\r")
    server.expect(b"./update\r")
    server.send(b"./update\r\n")
    client.expect(b"./update\r\n")
    return client, server


def state(gateway):
    return json.loads(gateway.admin("lines", "--json").stdout)[0]["state"]


def crash_with_a_login(gateway, host, left):
    client, _ = log_in(gateway, host)
    client.close() if left == "working" else client.send(DO)
    eventually(lambda: state(gateway) == left)
    gateway.stop(signal.SIGKILL)


def test_a_certificate_is_no_address_and_does_not_replace_its_live_connection(launch, host):
    gateway = launch(KEYS)
    client, server = log_in(gateway, host)
    with pytest.raises(OSError):  # it is closed without a word
        as_client(gateway.call(), EVE).sock.recv(1)
    assert b"held by DNS:ann.example" in as_client(gateway.call(), ANN).until(b"\n")
    client.send(b"x")
    server.expect(b"x")
    refusals = eventually(lambda: gateway.audit("refuse")[1:] and gateway.audit("refuse"))
    assert [(each["reason"], each["person"][4:7]) for each in refusals] == [
        ("denied", "eve"),
        ("busy", "ann"),
    ]


@pytest.mark.parametrize("left", ["working", "quarantined"])
def test_ownership_outlasts_a_crash(launch, host, left):
    gateway = launch(KEYS)
    crash_with_a_login(gateway, host, left)
    gateway.start()
    server = host.accept()
    assert b"held by DNS:ann.example" in as_client(gateway.call(), BOB).until(b"\n")
    as_client(gateway.call(), ANN).send(b"y")
    server.expect(b"y")
    assert state(gateway) == "busy"


@pytest.mark.parametrize("left", ["working", "quarantined"])
def test_ownership_ends_where_the_journal_may_lack_a_later_login(launch, host, left):
    gateway = launch(KEYS)
    crash_with_a_login(gateway, host, left)
    mark = gateway.state / "journal.db-complete"
    mark.unlink()
    for _ in ("with the doubt", "after the journal is whole again"):
        gateway.start()
        host.accept()
        assert b"held by DNS:ann.example" in as_client(gateway.call(), ANN).until(b"\n")
        assert state(gateway) == left
        eventually(mark.exists)
        gateway.stop(signal.SIGKILL)


def test_release_to_a_person_lets_in_only_them(launch, host):
    gateway = launch(KEYS)
    client, server = log_in(gateway, host)
    client.send(DO)
    eventually(lambda: state(gateway) == "quarantined")
    server.send(b"ann's secret")
    assert gateway.admin("release", "vax", "--to", "DNS:bob.example").returncode == 0
    assert b"quarantined" in as_client(gateway.call(), ANN).until(b"\n")
    bob = as_client(gateway.call(), BOB)
    bob.send(b"y")
    server.until(b"y")
    server.send(b"new")
    bob.expect(b"new")


def test_a_logout_command_is_given_the_person(launch, host, tmp_path):
    script(tmp_path / "end", "echo $GATEWAY_PERSON >seen")
    gateway = launch(MUTUAL + 'logout.command = ["./end"]')
    as_client(gateway.call(), ANN).send(DO)
    assert gateway.logout()["person"] == (tmp_path / "seen").read_text().strip() == "DNS:ann.example"
