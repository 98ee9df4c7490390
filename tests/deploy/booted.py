"""The docs' install commands, word for word, under real systemd. `make test-systemd` runs these, in order.

IMAGE names the folder of the container's image, which is built if it is not there.
"""

import json
import os
import re
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from tests.deploy.container import CLONE, Container, documented
from tests.support.hosts import answer_options
from tests.support.peers import DO
from tests.support.screens import Screen
from tests.support.tools import ROOT, eventually, need_root, script

CONFIG, AUDIT = "/etc/telnet-gateway/gateway.toml", "/var/lib/telnet-gateway/audit.jsonl"
TYPO = f"echo 'idle.timout = 5' >>{CONFIG}"
# Real telnetd and util-linux's login, behind the wrapper of docs/unix-host.md.
TELNETD = """[Service]
ExecStart=socat tcp-listen:2300,bind=127.0.0.1,reuseaddr,fork \
    "exec:/usr/sbin/telnetd -h -E /usr/local/bin/noted,nofork"
"""
# A client and a host, each in a network namespace, with the container as their router.
SITE = """
echo 1 >/proc/sys/net/ipv4/ip_forward
wire() {
    ip netns add $1; ip link add $1 type veth peer eth0 netns $1
    ip address add $2.1/24 dev $1; ip link set $1 up
    ip -n $1 address add $2.10/24 dev eth0; ip -n $1 link set eth0 up; ip -n $1 route add default via $2.1
}
wire client 198.51.100
wire host 192.0.2
echo the host >/run/greeting
for port in 23 24; do
    systemd-run -p NetworkNamespacePath=/run/netns/host socat -U tcp-listen:$port,fork open:/run/greeting
done
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    need_root()
    box = Container(Path(os.environ["IMAGE"]), tmp_path_factory.mktemp("container"))
    box.boot()
    try:
        box.shell(documented("operating.md", "systemctl enable"))
        box.shell("telnet-gateway status")
        box.shell("install deploy/end-job /usr/local/bin/; useradd -m alice; echo alice:sesame | chpasswd")
        script(box.path("/usr/local/bin/noted"), documented("unix-host.md", "--note"))
        box.path("/etc/systemd/system/telnetd.service").write_text(TELNETD)
        yield box
    finally:
        box.halt()
        shutil.rmtree(box.root)


@pytest.fixture
def box(installed):
    """The example config, edited to lead to the container's own telnetd, and a gateway that runs it."""
    edits = "s/unix.example:23/127.0.0.1:2300/; s,192.0.2.0/24,127.0.0.0/8,"
    installed.shell(f"sed '{edits}' deploy/examples/unix-host.toml >{CONFIG}")
    installed.shell("systemctl start telnetd; systemctl reload-or-restart telnet-gateway")
    return installed


@pytest.fixture
def user(box):
    """alice, with a job that outlives a hang-up."""
    with closing(box.call(23)) as client:
        for prompt, keys in ((b"login: ", b"alice"), (b"Password: ", b"sesame")):
            answer_options(client, until=prompt)
            client.send(keys + b"\r\n")
        answer_options(client, until=b"$ ")
        client.send(b"nohup sleep 999 >/dev/null 2>&1 &\r\n")
        eventually(lambda: "sleep" in jobs(box))
        yield client


def jobs(box):
    names = box.run("ps -u alice -o comm=").stdout.split()
    return [name for name in names if name in ("sh", "sleep")]


def unit(box, name):
    return box.shell(f"systemctl show telnet-gateway --value --property {name}")


def entries(box, event, log=AUDIT):
    return [
        each for each in map(json.loads, box.path(log).read_text().splitlines()) if each["event"] == event
    ]


def assert_works_then_logs_out(box, user):
    user.send(b"echo $((6 * 7))\r\n")
    user.until(b"42\r\n")
    before = len(entries(box, "logout"))
    user.send(DO)
    (entry,) = eventually(lambda: entries(box, "logout")[before:], 40)
    assert (entry["outcome"], entry["user"], jobs(box)) == ("confirmed", "alice", [])


def test_a_logout(box, user):
    assert_works_then_logs_out(box, user)


def write_ssh_config(box, extra=""):
    """The container's telnetd stands in for the line, so no console server is in between."""
    config = re.search(r"(?s)```toml\n(.*?)```", (ROOT / "docs/ssh.md").read_text())[1]
    config += f"logout.trust_connection = true\n{extra}\n"
    box.path(CONFIG).write_text(config.replace("cs1.example:2005", "127.0.0.1:2300"))
    box.shell(documented("ssh.md", "telnet-gateway check"))


def test_the_guide_to_ssh(box):
    """ann's desk is the container too."""
    box.shell("ssh-keygen -q -t ed25519 -N '' -f ann; systemctl start ssh")
    box.shell(documented("ssh.md", "apt install"))
    box.shell(documented("ssh.md", "sshd_config.d"))
    box.shell(documented("ssh.md", "authorized_keys"))
    write_ssh_config(box)
    box.path("/etc/ssh/ssh_config.d/gw.conf").write_text(
        f"Host gw\nHostName 127.0.0.1\nUser ann\nIdentityFile {CLONE}/ann\nStrictHostKeyChecking accept-new\n"
    )
    assert box.shell("ssh gw").splitlines()[1].split()[:4] == ["db1", "free", "-", "write,watch,take"]
    assert box.run("ssh gw id").returncode == 1

    before = len(entries(box, "logout"))
    with Screen(*box.inside("exec env TERM=vt100 ssh -t gw db1")) as ann:
        for prompt, keys in ((b"login: ", b"alice\r"), (b"Password: ", b"sesame\r")):
            ann.until(prompt)
            ann.send(keys)
        ann.until(b"$ ")
        ann.send(b"\x1dl")
        assert ann.wait() == 0
    (entry,) = eventually(lambda: entries(box, "logout")[before:], 40)
    assert (entry["outcome"], entry["person"], jobs(box)) == ("confirmed", "ann", [])


def test_a_watcher_reads_a_recording_by_ssh(box):
    """With ann's account from the test above."""
    write_ssh_config(box, 'record.when = "always"')
    eventually(lambda: re.search(r"\| .*login: ", box.run(documented("recording.md", "ssh gw")).stdout))
    assert eventually(lambda: entries(box, "log"))[-1]["person"] == "ann"


def test_a_reload(box, user):
    box.shell(f"echo 'banner = \"Welcome\"' >>{CONFIG}; systemctl reload telnet-gateway")
    assert box.run(f"{TYPO}; systemctl reload telnet-gateway").returncode != 0
    assert_works_then_logs_out(box, user)
    with closing(box.call(23)) as caller:
        answer_options(caller, until=b"Welcome")


def test_logrotate_puts_no_config_live(box, user):
    box.shell(f"echo 'deny = [\"0.0.0.0/0\"]' >>{CONFIG}; logrotate --force /etc/logrotate.d/telnet-gateway")
    eventually(box.path(AUDIT).exists)
    assert_works_then_logs_out(box, user)
    assert entries(box, "connect", f"{AUDIT}.1") and not entries(box, "reload")
    with closing(box.call(23)) as caller:
        answer_options(caller, until=b"login: ")


def test_an_upgrade_keeps_the_process_and_its_sessions(box, user):
    pid = unit(box, "MainPID")
    box.shell("sed -i 's/^__version__.*/__version__ = \"99.0\"/' gateway/__init__.py")
    box.shell(documented("operating.md", "pip install --upgrade"))
    assert "99.0" in box.shell("telnet-gateway status")
    assert (unit(box, "MainPID"), unit(box, "ActiveState")) == (pid, "active")
    assert_works_then_logs_out(box, user)
    assert "crash" not in box.shell("telnet-gateway history")


def test_after_kill_9_it_is_back_and_end_job_finds_the_job(box, user):
    (session,) = json.loads(box.shell("telnet-gateway sessions --json"))
    pid = unit(box, "MainPID")
    box.shell(f"kill -9 {pid}")
    eventually(lambda: unit(box, "MainPID") not in (pid, "0") and unit(box, "ActiveState") == "active")
    assert "crash" in box.shell(f"telnet-gateway history --session {session['id']}")

    assert "util-linux" in box.shell("login --version")
    eventually(lambda: jobs(box) == ["sleep"])
    box.shell(f"end-job {session['id']} {session['target']} {session['source']}")
    assert jobs(box) == []


def test_it_outlasts_a_busy_port(box):
    box.shell(
        "systemctl stop telnet-gateway; systemd-run --unit squatter socat tcp-listen:23,reuseaddr,fork -"
    )
    eventually(lambda: box.shell("ss -Hltn sport = 23"))
    assert box.run("systemctl start telnet-gateway").returncode != 0
    eventually(lambda: int(unit(box, "NRestarts")) > 5, 120)  # systemd's usual limit
    box.shell("systemctl stop squatter")
    eventually(lambda: unit(box, "ActiveState") == "active")


def test_a_typo_at_boot_is_named_in_the_log(box):
    box.shell(TYPO)
    box.halt()
    box.boot()
    eventually(lambda: unit(box, "ActiveState") == "failed")
    assert "did you mean timeout?" in box.shell("journalctl --boot --unit telnet-gateway")


def dial(box, port):
    result = box.run(f"ip netns exec client socat -u tcp:192.0.2.10:{port},connect-timeout=5 -")
    return result.stdout + result.stderr


def build_site(box):
    box.shell(SITE)
    eventually(lambda: "the host" in dial(box, 24))


def test_interception_fails_closed_with_a_typo_at_boot(box):
    box.shell(f"cp deploy/examples/intercept.toml {CONFIG}; systemctl enable --now nftables")
    box.shell(documented("interception.md", "intercept.conf"))
    build_site(box)
    box.shell("systemctl restart nftables")
    eventually(lambda: "telnet_gateway" in box.shell("nft list tables"))
    assert "the host" in dial(box, 23)
    eventually(lambda: entries(box, "connect")[-1]["client"].startswith("198.51.100.10:"))

    box.shell(TYPO)
    box.halt()
    box.boot()
    build_site(box)
    assert "refused" in dial(box, 23)
    eventually(lambda: unit(box, "ActiveState") == "failed")
    assert (unit(box, "NRestarts"), unit(box, "ExecMainStatus")) == ("0", "2")
    assert box.shell("systemctl is-active telnet-gateway-firewall") == "active"
    box.shell("systemctl stop telnet-gateway")
    for flush in ("restart", "reload"):
        box.shell(f"systemctl {flush} nftables")
        eventually(lambda: "refused" in dial(box, 23))

    box.shell(f"sed -i /timout/d {CONFIG}; systemctl start telnet-gateway")
    assert "the host" in dial(box, 23), box.shell(f"tail -n 3 {AUDIT}")


def test_interception_stays_off_once_it_is_removed(box):
    """With the drop-in and the site from the test above. This test's config intercepts nothing."""
    box.shell(documented("interception.md", "--remove"))
    box.shell("systemctl restart nftables; systemctl restart telnet-gateway-firewall")
    assert "telnet_gateway" not in box.shell("nft list tables")
    before = len(entries(box, "connect"))
    assert "the host" in dial(box, 23)
    assert len(entries(box, "connect")) == before
