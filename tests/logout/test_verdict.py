"""The verdict's table, row by row. docs/logouts.md repeats it."""

import inspect

import pytest

from gateway.device.logout.verdict import HangUp, JobDoubts, OnConnection, ScriptLog, verdict
from gateway.device.state import (
    CurrentPrompt,
    DeviceFacts,
    InnerLogin,
    PromptKind,
    Running,
    ScreenState,
    Sign,
)
from tests.support.tools import ROOT

INNER = (InnerLogin(frozenset(), 0),)
ORDERLY, LOST = HangUp(is_orderly=True, follows_users_line=False), HangUp(False, False)
SENT = OnConnection(has_typed=True, has_sent_logout=True)
REDIAL = {"distrusts_connection": True, "here": OnConnection(is_redial=True)}
REDIAL_AND_KEY = {"distrusts_connection": True, "here": OnConnection(is_redial=True, has_typed=True)}
JOB = {"jobs": JobDoubts({"1 job outlived SIGKILL": frozenset()})}


def at(sign, running, *, spoken=False, **facts):
    current = CurrentPrompt(PromptKind.NAME, sign=sign) if sign else CurrentPrompt()
    return ScreenState(current, DeviceFacts(running=Running[running], **facts), device_has_spoken=spoken)


TABLE = [
    # A prompt after a redial
    (at(Sign.OUTER_LOGIN_PROMPT, "NOTHING"), REDIAL, None, "unconfirmed"),
    (at(Sign.OUTER_LOGIN_PROMPT, "NOTHING", greeted_by_login=True), REDIAL_AND_KEY, None, "unconfirmed"),
    (at(Sign.OUTER_LOGIN_PROMPT, "NOTHING"), REDIAL_AND_KEY, None, "confirmed"),
    (
        at(Sign.OUTER_LOGIN_PROMPT, "LOGOUT", spoken=True, greeted_by_login=True),
        REDIAL_AND_KEY,
        None,
        "confirmed",
    ),
    # A sign that is not the outer login's
    (at(Sign.OUTER_LOGIN_PROMPT, "LOGOUT", inner=INNER), {}, None, None),
    (at(Sign.OUTER_LOGIN_PROMPT, "RESTART", inner=INNER), {"keeps_hands_off": True}, None, None),
    (at(Sign.OUTER_LOGIN_PROMPT, "COMMAND"), {}, None, None),
    (at(Sign.OUTER_LOGIN_PROMPT, "COMMAND"), {"keeps_hands_off": True}, None, None),
    (at(Sign.CONFIRM, "VIEWER"), {}, None, None),
    (at(Sign.CONFIRM, "LIST_THEN_END"), {}, None, None),
    (at(Sign.UNKNOWN_KEY_PROMPT, "NOTHING"), {}, None, None),
    # A sign that is
    (at(Sign.OUTER_LOGIN_PROMPT, "LOGOUT"), {}, None, "confirmed"),
    (at(Sign.CONFIRM, "LOGOUT"), {}, None, "confirmed"),
    (at(Sign.UNKNOWN_KEY_PROMPT, "LOGOUT"), {}, None, "confirmed"),
    (at(Sign.OUTER_LOGIN_PROMPT, "LIST_THEN_END"), {}, None, "confirmed"),
    (at(Sign.CONFIRM, "RESTART"), {}, None, "confirmed"),
    (at(Sign.CONFIRM, "NOTHING"), {}, None, "confirmed"),
    (at(Sign.OUTER_LOGIN_PROMPT, "LOGIN"), {}, None, "confirmed"),
    # Jobs
    (at(Sign.OUTER_LOGIN_PROMPT, "LOGOUT"), JOB, None, "unconfirmed"),
    (at(Sign.OUTER_LOGIN_PROMPT, "SCRIPT"), {"jobs": JobDoubts(is_sweeping=True)}, None, "unconfirmed"),
    (at(Sign.OUTER_LOGIN_PROMPT, "NOTHING"), {"here": OnConnection(met_shell=True)}, None, "unconfirmed"),
    (at(Sign.OUTER_LOGIN_PROMPT, "NOTHING"), JOB | {"keeps_hands_off": True}, None, "confirmed"),
    # A hang-up
    (at(None, "LOGOUT"), {"here": SENT, "hangup_confirms": True}, ORDERLY, "confirmed"),
    (at(None, "LOGOUT"), {"hangup_confirms": True}, HangUp(True, follows_users_line=True), "confirmed"),
    (at(None, "LOGOUT"), {"hangup_confirms": True}, ORDERLY, "unconfirmed"),
    (at(None, "LOGOUT"), {"here": SENT, "hangup_confirms": True} | JOB, ORDERLY, "unconfirmed"),
    (at(None, "LOGOUT"), {"here": SENT, "hangup_confirms": True}, LOST, "unconfirmed"),
    (at(None, "LOGOUT"), {"here": SENT}, ORDERLY, "unconfirmed"),
    (at(None, "NOTHING"), {"here": SENT, "hangup_confirms": True}, ORDERLY, "unconfirmed"),
    (at(None, "LOGOUT", inner=INNER), {"here": SENT, "hangup_confirms": True}, ORDERLY, "unconfirmed"),
    (
        at(None, "LOGOUT"),
        {"here": SENT, "hangup_confirms": True, "distrusts_connection": True},
        ORDERLY,
        "unconfirmed",
    ),
    # Anything else
    (at(None, "LOGOUT"), {"here": SENT}, None, None),
]


@pytest.mark.parametrize(("shown", "done", "hang_up", "outcome"), TABLE)
def test_the_table(shown, done, hang_up, outcome):
    found = verdict(shown, ScriptLog(**done), hang_up)
    assert (found and found.outcome) == outcome


def test_the_manual_has_the_verdicts_own_table():
    manual = (ROOT / "docs/logouts.md").read_text().replace("`", "").replace("|", " ").lower()
    rows = inspect.getmodule(verdict).__doc__.replace("`", "").partition("--\n")[2].splitlines()
    assert len(rows) == 13 and all(" ".join(row.split()) in " ".join(manual.split()) for row in rows)
