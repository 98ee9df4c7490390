"""Plays the logout's script against a simulated host, with a made-up clock."""

from functools import cache

from gateway.config.profiles import read_profiles
from gateway.config.values import Faults
from gateway.device.logout.script import Script, ScriptRules
from gateway.device.logout.verdict import ScriptLog
from gateway.device.outcome import Outcome
from gateway.device.state import DeviceFacts
from gateway.device.terminal import Terminal
from gateway.telnet.host import HostSide


def profile(extends=None, **keys):
    faults = Faults("test")
    found = read_profiles({"own": keys | ({"extends": extends} if extends else {})}, faults)["own"]
    faults.raise_any()
    return found


built_in = cache(profile)


def watched(profile, *session, at=-100.0, identify=False):
    """A terminal that has seen a session, which ends `at` that time, a step every 0.2 s.

    Bytes are the host's, text is what the user typed, and a number is so many seconds of silence.
    """
    now = at - sum(part if isinstance(part, int | float) else 0.2 for part in session)
    terminal = Terminal(profile, now, identify=identify)
    for part in session:
        now += part if isinstance(part, int | float) else 0.2
        if isinstance(part, str):
            terminal.user_typed(part.encode(), now)
        elif isinstance(part, bytes):
            terminal.host_said(part, now)
    return terminal


def shown_by(profile, *session):
    return watched(profile, *session).shown(0)


def redialled(profile=None, facts=None):
    return HostSide(Terminal(profile, 0, facts=facts or DeviceFacts()), redialled=True)


class Play:
    """`react` gives the host's answer to each thing typed. `arriving` is what it says unasked, and when."""

    def __init__(self, profile, react, *session, host=None, typed_at=-100, distrusts=False, **options):
        rules = {key: options.pop(key) for key in ("on_line", "quiet", "avoid") if key in options}
        self.host = host or HostSide(watched(profile, *session, at=typed_at))
        self.log = ScriptLog(distrusts, profile.hangup_confirms)
        self.script = Script(ScriptRules(profile, **rules), self.host, self.log, 0.0)
        self.now = 0.0
        self.keys = []  # when each burst was typed, and what
        self._run(react, **options)

    def _run(self, react, *, delay=0.01, arriving=(), limit=30):
        script, arriving = self.script, list(arriving)
        while not script.verdict and self.now < limit:
            if data := script.step(self.now):
                self.keys.append((round(self.now, 2), data))
                if answer := react(data):
                    arriving = sorted([*arriving, (self.now + delay, answer)], key=lambda each: each[0])
            assert script.deadline > self.now
            if script.verdict:
                return
            if arriving and arriving[0][0] <= script.deadline:
                self.now, output = arriving.pop(0)
                self.host.receive(output, self.now)
            else:
                self.now = min(script.deadline, limit)

    @property
    def typed(self):
        return [data for _, data in self.keys]

    @property
    def all_typed(self):
        return b"".join(self.typed)

    @property
    def verdict(self):
        return self.script.verdict or self.script.time_out()

    @property
    def confirmed(self):
        return self.verdict.outcome is Outcome.CONFIRMED


def silent(_):
    return None


def transcript(*steps):
    """A host that expects exactly these keys, in order."""
    steps = list(steps)

    def react(data):
        assert steps, f"typed {data!r} after the transcript's end"
        expected, answer = steps.pop(0)
        assert data == expected
        return answer

    react.left = steps
    return react
