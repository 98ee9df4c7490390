"""Who may do what to a port. `may` is the one place that decides that.

A *person* is a name that something trustworthy has checked: a Unix account on this machine, or the subject
of a client certificate.
"""

import ipaddress
import re
from enum import StrEnum, auto

import attrs

from gateway.config import values
from gateway.config.address import Address, IPNetwork
from gateway.config.values import Invalid, Schema, show

_CERTIFICATE = re.compile(r".*=|(?:DNS|email|URI|IP|SHA256):", re.DOTALL)
_ACCOUNT = re.compile(r"[^\s:,/*@][^\s:,/*]*")
_LOOKS_LIKE_A_NETWORK = re.compile(r"\d+\.[\d.]*(?:/.*)?|\[?[0-9a-fA-F]*:[0-9a-fA-F:.]*\]?(?:/.*)?")
_COMMA = re.compile(r"(?<!\\)((?:\\\\)*),\s*")


class Right(StrEnum):
    """What a caller may do with a port."""

    WRITE = auto()
    WATCH = auto()
    TAKE = auto()


@attrs.frozen
class Identity:
    """Who a caller is."""

    address: Address
    account: str | None = None
    groups: frozenset[str] = frozenset()  # the account's
    certificate: str | None = None  # its subject, or else its alternative names

    @property
    def person(self) -> str | None:
        return self.account or self.certificate


@attrs.frozen
class Listed:
    """One list of an `access` table. An account and a certificate cannot pass for each other."""

    any_person: bool = False
    accounts: frozenset[str] = frozenset()
    groups: frozenset[str] = frozenset()
    certificates: frozenset[str] = frozenset()
    networks: tuple[IPNetwork, ...] = ()
    written: tuple[str, ...] = ()


@attrs.frozen
class Access:
    """A host's `access` table."""

    write: Listed = Listed()
    watch: Listed = Listed()
    take: Listed = Listed()


def may(caller: Identity, right: Right, access: Access | None) -> bool:
    """Return whether a caller has a right. Without `access`, the network may write, and that is all."""
    if access is None:
        return right is Right.WRITE and not caller.address.is_socket
    lists = {
        Right.WRITE: (access.write, access.take),
        Right.WATCH: (access.watch,),
        Right.TAKE: (access.take,),
    }
    return any(_is_in(caller, listed) for listed in lists[right])


def _is_in(caller: Identity, listed: Listed) -> bool:
    if caller.account:
        return listed.any_person or caller.account in listed.accounts or bool(caller.groups & listed.groups)
    if name := caller.certificate:
        has_subject = not re.match(r"(?:DNS|email|URI|IP):", name)
        names = [name] if has_subject else [name, *_COMMA.sub("\\1\n", name).split("\n")]
        return listed.any_person or not listed.certificates.isdisjoint(names)
    return not caller.address.is_socket and any(
        ipaddress.ip_address(caller.address.host) in network for network in listed.networks
    )


def is_certificate_name(name: str) -> bool:
    return bool(_CERTIFICATE.match(name))


def certificate_name(written: str) -> str:
    """Take the spaces out of a subject that is written as openssl prints it: `CN = robot, O = Lab`."""
    return re.sub(r"(\A|[,+])(\w+) = ", r"\1\2=", _COMMA.sub(r"\1,", written.strip()))


def person_name(written: str) -> str:
    """Return an account or a certificate's subject, as the gateway spells it."""
    return certificate_name(written) if is_certificate_name(written) else written.strip()


def _listed(value: object) -> Listed:
    """Parse one list of an `access` table."""
    entries = values.list_of(values.name, '["ann", "@dba", "CN=robot,O=Lab", "192.0.2.64/28"]')(value)
    accounts, groups, certificates, networks = set(), set(), set(), []
    for entry in map(str.strip, entries):
        if is_certificate_name(entry):
            certificates.add(certificate_name(entry))
        elif _LOOKS_LIKE_A_NETWORK.fullmatch(entry):
            networks.append(values.network(entry))
        elif entry.startswith("@") and re.fullmatch(r"[^:,/*@][^:,/*]*", entry[1:]):
            groups.add(entry[1:])
        elif _ACCOUNT.fullmatch(entry):
            accounts.add(entry)
        elif entry != "*":
            raise Invalid(
                f'{show(entry)} is not an account, a "@group", a certificate subject such as "CN=robot", '
                'a network or "*"; give each an entry of its own'
            )
    any_person = "*" in map(str.strip, entries)
    return Listed(
        any_person, frozenset(accounts), frozenset(groups), frozenset(certificates), tuple(networks), entries
    )


ACCESS_SCHEMA: Schema = {right.value: _listed for right in Right}
