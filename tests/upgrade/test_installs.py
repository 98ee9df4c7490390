"""From one install to another, and to programs that would not work."""

import json
import shutil
import socket
import subprocess
import sys
import sysconfig
import venv

import pytest

from gateway import __version__
from tests.support.tools import PATIENCE, ROOT, cli, eventually, free_port, need, run


class Install:
    """An environment with its own copy of the package and its own script. It borrows the libraries."""

    def __init__(self, path, version, source=ROOT):
        venv.create(path, symlinks=True)
        site = path / f"lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"
        (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
        self.package = shutil.copytree(source / "gateway", site / "gateway")
        if version:
            self.edit("__init__.py", f'"{__version__}"', f'"{version}"')
        self.path, self.script = path, path / "bin/telnet-gateway"
        self.script.write_text(f"#!{path}/bin/python\nfrom gateway.cli.main import main\nexit(main())\n")
        self.script.chmod(0o755)

    def edit(self, name, old, new):
        text = (self.package / name).read_text()
        assert old in text
        (self.package / name).write_text(text.replace(old, new))


@pytest.fixture(autouse=True)
def without_python_path(monkeypatch):
    """It would put another copy of the package before an install's own."""
    monkeypatch.delenv("PYTHONPATH", raising=False)


@pytest.fixture
def running(launch, tmp_path):
    """A gateway that was started through a link, which by now leads to a second install."""
    link = tmp_path / "current"
    link.symlink_to(Install(tmp_path / "old", "7.0").path)
    gateway = launch('exclusive = true\nlogout.command = ["true"]', program=[link / "bin/telnet-gateway"])
    gateway.client, gateway.server = gateway.session()
    gateway.new = Install(tmp_path / "new", "7.1")
    link.unlink()
    link.symlink_to(gateway.new.path)
    assert_alive(gateway)
    return gateway


def assert_alive(gateway):
    gateway.client.send(b"ping")
    gateway.server.expect(b"ping")
    gateway.server.send(b"pong")
    gateway.client.expect(b"pong")


def test_the_new_install_takes_over(running, tmp_path):
    shutil.rmtree(tmp_path / "old")
    reply = json.loads(running.admin("upgrade", "--json").stdout)
    assert reply.items() >= {"previous": "7.0", "version": "7.1", "sessions": 1}.items()
    assert running.metric("build_info", version="7.1") == 1
    assert_alive(running)
    (entry,) = eventually(lambda: running.audit("upgrade"))
    assert (entry["outcome"], entry["detail"]) == ("ok", "version 7.0 to 7.1; 1 session kept")
    assert "another gateway is already running" in run(running.new.script, "run", "-c", running.path).stderr


def test_release_0_3_0_refuses_and_keeps_its_sessions(launch, tmp_path):
    archive = subprocess.run(
        [need("git"), "archive", "f6197d0", "gateway"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        pytest.skip("this clone lacks release 0.3.0")
    subprocess.run([need("tar"), "x", "-C", tmp_path], input=archive.stdout, check=True)
    link = tmp_path / "current"
    link.symlink_to(Install(tmp_path / "old", None, source=tmp_path).path)
    gateway = launch(program=[link / "bin/telnet-gateway"])
    gateway.client, gateway.server = gateway.session()
    link.unlink()
    link.symlink_to(Install(tmp_path / "new", "7.1").path)
    result = gateway.admin("upgrade")
    assert (
        result.returncode == 1
        and "a restart is needed" in result.stderr
        and "changed nothing" in result.stderr
    )
    assert gateway.metric("build_info", version="0.3.0") == 1
    assert_alive(gateway)


def taken_port(gateway):
    gateway.rival = socket.create_server(("127.0.0.1", port := free_port()))
    gateway.configure(more=f'[hosts.b]\nlisten = "127.0.0.1:{port}"\nconnect = "127.0.0.1:1"')


FAULTS = {
    "No such file": lambda gateway: gateway.new.script.unlink(),
    "No module named": lambda gateway: (gateway.new.package / "net/leg.py").unlink(),
    "it said nothing": lambda gateway: gateway.new.script.write_text("#!/bin/sh\n"),
    "this program reads format 0": lambda gateway: gateway.new.edit(
        "server/upgrade/handover.py", "FORMAT_VERSION = 2", "FORMAT_VERSION = 0"
    ),
    "cannot read the handover: KeyError('start')": lambda gateway: gateway.new.edit(
        "server/upgrade/record.py", 'record["started"]', 'record["start"]'
    ),
    "colour": lambda gateway: gateway.configure("colour = 1"),
    "state_dir: changes only by a restart": lambda gateway: gateway.path.write_text(
        gateway.path.read_text().replace('"state"', '"other"')
    ),
    "cannot open the audit log": lambda gateway: gateway.configure(gateway='audit = "no/where"'),
    "hosts.b.listen: cannot listen": taken_port,
}


@pytest.mark.parametrize("complaint", FAULTS)
def test_a_program_that_would_not_work_changes_nothing(running, complaint, tmp_path):
    good = shutil.copy(running.path, tmp_path / "good.toml")
    FAULTS[complaint](running)
    result = cli("upgrade", "-c", good)
    assert result.returncode == 1 and complaint in result.stderr and "changed nothing" in result.stderr
    assert running.metric("build_info", version="7.0") == 1
    assert_alive(running)
    assert b"busy" in running.call().rest()
    assert eventually(lambda: running.audit("upgrade"))[0]["outcome"] == "failed"


def test_a_program_that_vanishes_after_its_trial_changes_nothing(running):
    running.new.edit(
        "cli/serving.py",
        "daemon.run(config)",
        f"daemon.run(config); __import__('os').unlink('{running.new.script}')",
    )
    assert "cannot start" in running.admin("upgrade").stderr
    assert_alive(running)
    assert b"busy" in running.call().rest()


def test_a_program_that_dies_after_its_trial_is_a_crash(running):
    running.new.edit(
        "server/daemon.py", "    sys.setswitchinterval", "    os._exit(9)\n    sys.setswitchinterval"
    )
    assert running.admin("upgrade").returncode == 1
    assert running.process.wait() == 9 and running.client.rest() == b""
    shutil.copy(ROOT / "gateway/server/daemon.py", running.new.package / "server")
    assert running.start().logout().items() >= {"reason": "recovery", "outcome": "confirmed"}.items()


def test_a_session_that_cannot_be_rebuilt_after_all_is_logged_out(running):
    fault = "    assert sock.getsockname()[1] == 0  # as on trial\n"
    running.new.edit("server/upgrade/record.py", "    gateway.network.check_soon(leg)\n", fault)
    session = running.sessions()[0]["id"]
    result = running.admin("upgrade")
    assert result.returncode == 1 and session in result.stderr
    assert running.client.rest() == b""
    assert running.logout().items() >= {"session": session, "reason": "recovery"}.items()
    running.counts(0, "sessions_active")
    running.counts(1, "internal_errors_total")
    running.stop()
    running.start()  # with a fresh log, as the fixture wants no internal error there


@pytest.mark.parametrize("install", ["old", "new"])
def test_a_stop_during_the_pause_is_not_lost(launch, tmp_path, install):
    one = Install(tmp_path / "one", "7.0")
    name, line = {
        "old": ("server/upgrade/program.py", "    kept = ["),
        "new": ("server/upgrade/incoming.py", "    given = _read(program.HANDOVER_VARIABLE"),
    }[install]
    one.edit(name, line, f"    os.kill(os.getpid(), 15); __import__('time').sleep(0.2)\n{line}")
    gateway = launch(program=[one.script])
    gateway.admin("upgrade")
    assert gateway.process.wait(PATIENCE) == 0
    assert [entry["event"] for entry in gateway.audit()] == ["start", "upgrade", "stop"]
