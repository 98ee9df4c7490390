"""Plays the logout's dialogue against a simulated host, with a made-up clock."""

from functools import cache

from gateway.config.profiles import read_profiles
from gateway.config.tables import Faults
from gateway.dialogue.clues import Clues
from gateway.dialogue.evidence import Evidence
from gateway.dialogue.script import Dialogue
from gateway.dialogue.takeover import Takeover
from gateway.dialogue.watch import Watch
from gateway.protocol.words import Outcome


def profile(extends=None, **keys):
    faults = Faults("test")
    found = read_profiles({"own": keys | ({"extends": extends} if extends else {})}, faults)["own"]
    faults.raise_any()
    return found


built_in = cache(profile)


def watched(profile, *session, at=-100.0, identify=False):
    """A watch that has seen a session: bytes are the host's, and text is what the user typed."""
    watch = Watch(profile, identify=identify)
    for part in session:
        if isinstance(part, str):
            watch.user_typed(part.encode(), at)
        else:
            watch.host_said(part, at)
    return watch


def taken_over(watch):
    return Takeover(watch.screen, watch.lookout, last_input=watch.last_input)


class Play:
    """`react` gives the host's answer to each thing typed. `arriving` is what it says unasked, and when."""

    def __init__(self, profile, react, *session, host=None, typed_at=-100, evidence=None, **options):
        self.host = host or taken_over(watched(profile, *session, at=typed_at))
        self.evidence = evidence or Evidence(Clues())
        self.dialogue = Dialogue(profile, self.host, self.evidence, 0.0)
        self.now = 0.0
        self.keys = []  # when each burst was typed, and what
        self._run(react, **options)

    def _run(self, react, *, delay=0.01, arriving=(), limit=30):
        dialogue, arriving = self.dialogue, list(arriving)
        while not dialogue.verdict and self.now < limit:
            if data := dialogue.step(self.now):
                self.keys.append((round(self.now, 2), data))
                if answer := react(data):
                    arriving = sorted([*arriving, (self.now + delay, answer)], key=lambda each: each[0])
            assert dialogue.deadline > self.now
            if dialogue.verdict:
                return
            if arriving and arriving[0][0] <= dialogue.deadline:
                self.now, output = arriving.pop(0)
                self.host.receive(output, self.now)
            else:
                self.now = min(dialogue.deadline, limit)

    @property
    def typed(self):
        return [data for _, data in self.keys]

    @property
    def verdict(self):
        return self.dialogue.verdict or self.dialogue.time_out()

    @property
    def confirmed(self):
        return bool(self.dialogue.verdict) and self.dialogue.verdict.outcome is Outcome.CONFIRMED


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
