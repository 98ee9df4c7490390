"""A wheel of this release, installed outside the checkout, over the last release's state.

state-0.2.0/ is what that release left when it was killed. One user of `unix` had been logged out, and another
was still there. `stuck` was quarantined.
"""

import gzip
import json
import os
import shutil
import sys
from pathlib import Path

from gateway import __version__
from tests.support.tools import ROOT, eventually, run, running

LEFT = Path(__file__).with_name("state-0.2.0")


def test_a_wheel_takes_over_the_last_releases_state_and_runs_the_demo(tmp_path):
    pip = sys.executable, "-m", "pip", "--quiet"
    assert run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT, timeout=600).returncode == 0
    (wheel,) = tmp_path.glob(f"telnet_gateway-{__version__}-*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    installed = run(*pip, "--python", tmp_path / "venv/bin/python", "install", wheel, timeout=600)
    assert installed.returncode == 0, installed.stderr

    shutil.copy(LEFT / "gateway.toml", tmp_path)
    (tmp_path / "state").mkdir(mode=0o700)
    for packed in LEFT.glob("*.gz"):
        (tmp_path / "state" / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    command = tmp_path / "venv/bin/telnet-gateway"
    outside = {"cwd": tmp_path, "env": {"PATH": os.defpath, "TELNET_GATEWAY_CONFIG": "gateway.toml"}}

    def ask(question, *fields):
        rows = json.loads(run(command, question, "--json", **outside).stdout or "[]")
        return [tuple(row[field] for field in fields) for row in rows]

    with running(command, "run", **outside):
        assert eventually(lambda: ask("lines", "line", "state")) == [("stuck", "quarantined")]
        eventually(lambda: ("recovery",) in ask("history", "reason"))
    assert ask("history", "host", "ending", "reason", "outcome") == [
        ("unix", "logout", "disconnect", "confirmed"),
        ("stuck", "logout", "disconnect", "failed"),
        ("unix", "crash", "recovery", "confirmed"),
    ]
    demo = run(command, "demo", **outside)
    assert demo.returncode == 0 and "the job is gone" in demo.stdout, demo.stderr
