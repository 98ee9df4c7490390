"""Who may do what: the one decision, and how its lists are read."""

import tomllib

import pytest

from gateway.config.access import Identity, Right, may
from gateway.config.address import SOCKET, Address
from gateway.config.reader import read_config
from gateway.errors import ConfigError

DESK, FAR, LOCAL = Address("192.0.2.65", 5), Address("198.51.100.1", 5), Address(SOCKET, 1000)
CALLERS = {
    "ann": Identity(LOCAL, "ann"),
    "dba": Identity(LOCAL, "bob", frozenset({"dba"})),
    "odd account": Identity(LOCAL, "CN=robot,O=Lab"),
    "robot": Identity(FAR, certificate="CN=robot,O=Lab"),
    "robot at desk": Identity(DESK, certificate="CN=robot,O=Other"),
    "named ann": Identity(FAR, certificate="CN=ann"),
    "by names": Identity(FAR, certificate="DNS:a.example,DNS:b.example"),
    "one odd name": Identity(FAR, certificate="URI:x\\,DNS:b.example"),
    "desk": Identity(DESK),
    "far": Identity(FAR),
}
PERSONS = set(CALLERS) - {"desk", "far"}


def host(keys, gateway='socket = "s"'):
    text = f'[gateway]\n{gateway}\n[hosts.a]\nconnect = "192.0.2.1:23"\n{keys}'
    return read_config(tomllib.loads(text)).hosts["a"]


def allowed(keys, right):
    access = host(keys).access
    return {name for name, caller in CALLERS.items() if may(caller, right, access)}


@pytest.mark.parametrize(
    ("entries", "callers"),
    [
        ("", set()),
        ('"ann"', {"ann"}),
        ('"Ann", "@ann", "dba"', set()),
        ('"@dba"', {"dba"}),
        ('"CN=robot,O=Lab"', {"robot"}),
        ('"CN = robot, O = Lab"', {"robot"}),
        ('"CN=robot"', set()),
        ('"DNS:b.example"', {"by names"}),
        ('"DNS:a.example,DNS:b.example"', {"by names"}),
        ('"192.0.2.64/28"', {"desk"}),
        ('"0.0.0.0/0", "::/0"', {"desk", "far"}),
        ('"*"', PERSONS),
    ],
)
@pytest.mark.parametrize("key", Right)
def test_each_right_is_separate_but_take_includes_write(key, entries, callers):
    for right in Right:
        is_given = right is key or (key, right) == (Right.TAKE, Right.WRITE)
        assert allowed(f"access.{key} = [{entries}]", right) == (callers if is_given else set())


def test_a_port_without_access_takes_only_writers_from_the_network():
    keys = 'listen = "127.0.0.1:2323"'
    assert allowed(keys, Right.WRITE) == set(CALLERS) - {"ann", "dba", "odd account"}
    assert not allowed(keys, Right.WATCH) and not allowed(keys, Right.TAKE)
    assert not allowed("access = {}", Right.WRITE)


@pytest.mark.parametrize("entry", ["", "@", "ann, bob", "a*", "192.0.2.999", "192.0.2.0/33", "@*"])
def test_an_entry_that_names_nobody_is_a_fault(entry):
    with pytest.raises(ConfigError, match=r"access\.write"):
        host(f'access.write = ["{entry}"]')


@pytest.mark.parametrize(("keys", "gateway"), [("", 'socket = "s"'), ('access.write = ["ann"]', "")])
def test_a_port_needs_some_way_in(keys, gateway):
    with pytest.raises(ConfigError, match="listen: is required"):
        host(keys, gateway)
