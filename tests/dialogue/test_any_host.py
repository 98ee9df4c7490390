"""The script method against a model host, with random prompts, delays, chatter, hang-ups and restarts.

LOGOUT_SEEDS=0-100000 runs more than the usual share. With `-s` it prints the outcomes.
"""

import heapq
import os
from collections import Counter
from itertools import count
from random import Random
from types import SimpleNamespace

import trio
import trio.testing

from gateway.config.logout import Logout
from gateway.dialogue.takeover import Takeover
from gateway.dialogue.watch import Watch
from gateway.enforce.methods import run_script
from gateway.protocol.words import Outcome
from tests.support.dialogues import built_in, taken_over
from tests.support.model_host import BOOT, LOGS, Router, Unix
from tests.support.relays import with_parity

SEEDS = range(*map(int, os.environ.get("LOGOUT_SEEDS", "0-250").split("-")))
ONCE_FAILED = [5800, 8667, 66209, 77944]


class Line:
    """Stands in for the HostConnection, with a model host at its far end. It runs the mock clock."""

    def __init__(self, seed, clock):
        self.random = random = Random(seed)
        self.device = random.choice([Unix, Unix, Router])(random)
        self.exclusive = random.random() < 0.7
        self.troubles = {name for name in ("hang-up", "restart", "chatter", "cuts") if random.random() < 0.25}
        self._delay = random.choice([0.001, 0.001, 0.02, 0.15, 0.4])  # each way
        self._parity = random.random() < 0.2 and self.device.prompt.isascii()
        self._buffer = random.choice([20, 40]) if "cuts" in self.troubles else 64
        self._server_asks_login = self.exclusive and random.random() < 0.15
        self._clock, self._events, self._order = clock, [], count()
        self._connection = 0  # what is under way on an earlier one is lost
        self._at_servers_login = self._boot_was_shown = self._password_was_shown = self._exit_was_sent = False
        self._blind_enters = 0
        self.leg, self.gone, self.closed_by_host, self.ended_at = True, False, False, 0.0
        self.log = []
        self._play_session()

    def _play_session(self):
        device, random, now = self.device, self.random, trio.current_time()
        watch = Watch(built_in(device.kind))
        for keys in device.session():
            watch.user_typed(keys.encode(), now - 5)
            output = "".join(map(device.press, keys))
            watch.host_said(self._encode(output), now - 5)
            self.log.append(("user", keys, output))
        self.takeover, self.clues = taken_over(watch), watch.clues()
        # Three shells on the slowest line can take longer than the timeout.
        self.can_be_served = device.can_be_served and not (self._delay > 0.3 and device.depth > 2)
        self._password_was_shown = device.foreground == "password"
        if "hang-up" in self.troubles:
            for _ in range(random.choice([1, 1, 3])):
                self._at(random.uniform(0, 8), self._hang_up)
        if "restart" in self.troubles:
            self._at(random.uniform(0, 6), self._restart)
        if "chatter" in self.troubles:
            self._chatter(random.choice(LOGS[device.kind]), random.choice([0.1, 0.7, 0.7, 3]), 25)

    # What the script uses

    def remember(self, clues):
        self.clues = clues

    def send(self, keys):
        if not keys:
            return
        self.log.append((round(trio.current_time(), 2), "gateway", keys))
        harm = self.device.harm
        if self._boot_was_shown:
            harm.append("a key was typed into a boot")
        if self._at_servers_login:
            harm.append("a key was typed at the console server's login prompt")
        if b"\r" in keys or b"\x04" in keys:
            self._blind_enters += self.device.foreground == "password"
            if self.device.foreground == "password" and (self._password_was_shown or self._blind_enters > 1):
                harm.append("a line was entered at a password prompt")
        self._exit_was_sent = self._exit_was_sent or b"exit" in keys or b"kill -9 0" in keys
        self._at(self._delay, self._arrive, self._connection, keys[: self._buffer].decode())

    async def wait(self, deadline):
        self._run_due()
        limit = trio.current_effective_deadline()
        deadline = min(deadline, limit, *(event[0] for event in self._events[:1]))
        self._clock.jump(max(0, deadline - trio.current_time()) + 1e-9)
        if deadline == limit:
            await trio.lowlevel.checkpoint()
        self._run_due()

    async def redial(self):
        self._run_due()
        if self.random.random() < 0.3:
            raise ConnectionRefusedError
        self._connection += 1
        self.gone, self.takeover = False, Takeover.of_redial()
        self._password_was_shown, self._blind_enters = False, 0
        self.log.append((round(trio.current_time(), 2), "redial"))
        if self._server_asks_login:
            self._say("\r\nconsole-server login: ")
            self._at_servers_login = True

    # The far end

    def _at(self, delay, action, *arguments):
        heapq.heappush(self._events, (trio.current_time() + delay, next(self._order), action, arguments))

    def _run_due(self):
        while self._events and self._events[0][0] <= trio.current_time():
            _, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)

    def _encode(self, text):
        return with_parity(text.encode()) if self._parity else text.encode()

    def _arrive(self, connection, keys):
        if connection == self._connection and not self.gone and not self._at_servers_login:
            was_in = self.device.depth
            self._say("".join(map(self.device.press, keys)))
            if was_in and not self.device.depth and not self.exclusive:
                self._at(self._delay, self._close, True)

    def _say(self, text):
        if text and not self.gone and not self._at_servers_login:
            cut = self.random.randrange(len(text))
            for part in (text[:cut], text[cut:]):
                self._at(self._delay, self._deliver, self._connection, part, text)

    def _deliver(self, connection, part, whole):
        if connection == self._connection and not self.gone and part:
            self.log.append((round(trio.current_time(), 2), "host", part))
            self.takeover.receive(self._encode(part), trio.current_time())
            if whole.endswith(part):
                self._password_was_shown = self._password_was_shown or "Password" in whole
                self._boot_was_shown = self.device.booting and (
                    self._boot_was_shown or whole in BOOT.values()
                )

    def _hang_up(self):
        # Off a line, a close in order right after the logout is evidence, so only the host itself does that.
        self._close(self.exclusive or (not self._exit_was_sent and self.random.random() < 0.5))

    def _close(self, orderly):
        if not self.gone:
            self.log.append((round(trio.current_time(), 2), "hang-up", orderly))
            self.gone, self.closed_by_host, self.ended_at = True, orderly, trio.current_time()
            self._at_servers_login = False

    def _restart(self):
        self.device.restart()
        length = self.random.choice([2, 3, 3, 18])
        for second in range(length):
            self._at(second, self._say, BOOT[self.device.kind])
        self._at(length, lambda: self._say(self.device.finish_booting()))

    def _chatter(self, text, period, lines):
        # What is no log line comes from a job.
        if self.device.jobs or (":" in text and not self.device.booting):
            self._say(text)
        if lines:
            self._at(period * self.random.uniform(0.8, 1.2), self._chatter, text, period, lines - 1)


async def log_out(seed, clock):
    line = Line(seed, clock)
    device = line.device
    logout = Logout(profile=built_in(device.kind), hands_off_timeout=10, timeout=40)
    result = await run_script(SimpleNamespace(logout=logout, exclusive=line.exclusive), line)
    story = f"seed {seed}: {result}, {line.troubles}\n" + "\n".join(map(repr, line.log[:150]))
    assert not device.harm, f"{device.harm} in {story}"
    if result.outcome is Outcome.CONFIRMED:
        assert not device.depth and not device.jobs, story
    elif line.can_be_served:
        assert line.troubles, story
    return device.kind, "troubled" if line.troubles else "calm", str(result.outcome)


def test_confirmed_is_true_and_nothing_is_harmed():
    outcomes, faults = Counter(), []
    for seed in [*SEEDS, *ONCE_FAILED]:
        clock = trio.testing.MockClock(autojump_threshold=0)
        try:
            outcomes[trio.run(log_out, seed, clock, clock=clock)] += 1
        except AssertionError as fault:
            faults.append(str(fault))
    print(*sorted(outcomes.items()), *(fault.partition("\n")[0] for fault in faults), sep="\n")
    assert not faults, faults[0]
    assert {outcome for _, _, outcome in outcomes} == set(Outcome)
