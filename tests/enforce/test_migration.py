"""Format 1 of the journal. The files in journal-1/ are what commit 2ce8ea0 left when it was killed.

It had four exclusive lines: `owed` and `moved` were in use, `stuck` and `absent` quarantined. They led to
ports 11901 to 11904, in the order owed, stuck, moved, absent. A session on `unix`, at 11905,
owed a command.
"""

import gzip
import json
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from gateway.enforce.journal import Journal
from gateway.enforce.journal_file import JournalFile
from gateway.state_dir import StateDir
from tests.support.consoles import ConsoleServer
from tests.support.tools import eventually, free_port, run

LINE = 'exclusive = true\nlogout.profile = "quick"\n'
# Writes the journal as a start does, in a child for each statement, which is killed just before it.
CRASH = """
import itertools, os, shutil, sqlite3, sys
from pathlib import Path
import trio
from gateway.enforce.journal import Journal
from gateway.enforce.journal_file import JournalFile
from gateway.state_dir import StateDir

def connect(*args, connect=sqlite3.connect, **options):
    database = connect(*args, **options)
    database.set_trace_callback(lambda _: next(statements) == last and os.kill(os.getpid(), 9))
    return database

for last in itertools.count():
    state = Path(shutil.copytree(sys.argv[1], f"{sys.argv[1]}-{last}"))
    if not os.fork():
        file, statements = JournalFile(StateDir(state)), itertools.count()
        journal = Journal(file, {}, print)
        sqlite3.connect = connect
        trio.run(journal._flush, file)
        os._exit(0)
    if not os.wait()[1]:
        break
"""


def unpack(state):
    state.mkdir()
    for packed in Path(__file__).with_name("journal-1").iterdir():
        (state / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    return state


def version(state):
    with closing(sqlite3.connect(state / "journal.db")) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def table(name, port, keys=LINE):
    return f'[hosts.{name}]\nlisten = "127.0.0.1:{free_port()}"\nconnect = "127.0.0.1:{port}"\n{keys}'


def test_every_debt_and_quarantine_is_taken_over(launch, tmp_path, stack):
    unpack(tmp_path / "state")
    server = stack.enter_context(ConsoleServer([11901, 11902, 11903, 11904, 11906]))
    for console in server.consoles.values():
        console.user = "alice"
    more = table("owed", 11901) + table("stuck", 11902) + table("moved", 11906)
    gateway = launch(more=more + table("unix", 11905, 'logout.command = ["true"]\n'))

    def states():
        return {row["line"]: row["state"] for row in json.loads(gateway.admin("lines", "--json").stdout)}

    gateway.counts(3, "logouts_total", reason="recovery", outcome="confirmed")
    assert set(server.logged_in()) == {11902, 11904, 11906} and not server.consoles[11906].keys
    assert "quarantined: stuck" in gateway.log and version(gateway.state) == 2

    # From now on the quarantine is known by address. One whose line was left out waits for its name.
    gateway.stop(signal.SIGKILL)
    gateway.configure(more=table("renamed", 11902) + table("absent", 11904))
    gateway.start()
    assert states() == {"renamed": "quarantined", "absent": "quarantined"}
    assert gateway.admin("logout", "--host", "absent").returncode == 0
    eventually(lambda: states()["absent"] == "free")
    assert set(server.logged_in()) == {11902, 11906}


def test_a_crash_at_any_step_of_the_migration_loses_nothing(tmp_path):
    result = run(sys.executable, "-c", CRASH, unpack(tmp_path / "state"))
    assert result.returncode == 0 and not result.stdout, result.stderr
    crashed = list(tmp_path.glob("state-*"))
    for state in crashed:
        journal = Journal(JournalFile(StateDir(state)), {}, None)
        assert {debt.job.connect.port for debt in journal.debts} == {11901, 11903, 11905}
        assert {each.job.line for each in journal.quarantines} == {"stuck", "absent"}
    assert len(crashed) > 10 and {version(state) for state in crashed} == {1, 2}
