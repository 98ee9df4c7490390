"""Plays a whole logout against a model host, with random delays, pauses, chatter, hang-ups and restarts.

That is the wait for work, the script, and the healing of a quarantine. The script and all that reads the
screen are real. `Driver` follows the rules of `patience.py`, `quarantine.py` and `redial.py`.

`python -m tests.support.model_line FIRST LAST` plays those seeds, and prints the outcomes.
"""

import heapq
import re
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from functools import cache
from itertools import count, pairwise
from math import inf
from multiprocessing import Pool
from random import Random
from types import SimpleNamespace
from unittest.mock import patch

import attrs
import trio
import trio.testing

from gateway.config.settings import LogoutSettings
from gateway.device import commands
from gateway.device.listener import Finding, QuarantineListener
from gateway.device.logout import guards
from gateway.device.logout.script import ScriptRules
from gateway.device.logout.typist import Typist
from gateway.device.logout.verdict import Verdict
from gateway.device.outcome import Outcome
from gateway.device.state import Running, ScreenState
from gateway.device.terminal import PAUSE, Terminal
from gateway.device.work import working_until
from gateway.line.lines import MOST_TYPED_ATTEMPTS
from gateway.line.methods import run_script
from gateway.store.records import LogoutOrder, LogoutResult
from gateway.telnet.host import HostSide
from gateway.telnet.reasons import Reason
from tests.support.model_host import BANNERS, LOGS, Router, Unix, sentence
from tests.support.relays import with_parity
from tests.support.scripts import built_in

QUIET, PATIENCE, HEALING_TIME = 8, 300, 600
TROUBLES = ("hang-up", "restart", "chatter", "cuts", "pauses")
EMPTY_LISTS = {
    **dict.fromkeys(("HARMLESS", "RETURN_AT_ONCE", "VIEWERS", "SAFE_TO_STOP", "FILTERS"), frozenset()),
    **dict.fromkeys(("KNOWN_WORK", "INTERACTIVE"), re.compile("(?!)")),
}


@cache
def _profile(name, has_lists):
    return built_in(name) if has_lists else attrs.evolve(built_in(name), hands_off=None)


class Line:
    """Stands in for a Logout and its Connection, with a model host at its far end. It runs the mock clock."""

    waited = 0.0
    order = LogoutOrder(Reason.IDLE)
    script_log = listener = None

    def __init__(self, seed, clock, has_lists):
        self.random = random = Random(seed)
        self.profile_name = random.choice(["unix", "unix", "unix", "cisco-ios", "cisco-ios", "generic"])
        self.profile = _profile(self.profile_name, has_lists)
        words = ["exit", "logout", "quit"] if self.profile_name == "generic" else ["exit"]
        is_unix = self.profile_name == "unix"
        self.device = Unix(random) if is_unix else Router(random, word_to_leave=random.choice(words))
        self.exclusive = random.random() < 0.7
        self.troubles = {name for name in TROUBLES if random.random() < 0.2}
        self._delay = random.choice([0.001, 0.001, 0.02, 0.15, 0.4])  # each way
        self._parity = random.random() < 0.2 and not self.device.is_foreign  # UTF-8 needs all eight bits
        self._buffer = random.choice([20, 40]) if "cuts" in self.troubles else 64
        self._server_asks_login = self.exclusive and random.random() < 0.15
        self._clock, self._events, self._order = clock, [], count()
        self._deaf_until = self._paused_until = 0.0
        self._connection = 0  # what is under way on an earlier one is lost
        self.at_servers_login = self._password_was_shown = self._exit_was_sent = False
        self._restart_shows = False  # the gateway has seen enough to keep its keys away, by the stated rules
        self._is_at_rest = False  # the gateway has seen a prompt, and no line has been entered since
        self.connection, self.is_gone, self.was_closed_by_host, self.ended_at = self, False, False, 0.0
        self.log = []
        self._work_random = Random(f"work {seed}")  # so that a seed keeps its session
        is_alike = Random(f"server {seed}").random() < 0.5
        self._servers_prompt = (is_alike and self.device.name_prompt) or "console-server login: "
        self.device.has_line_editor = (
            is_unix and self.device.dialect != "old" and self._work_random.random() < 0.7
        )
        self._play_session()

    def _play_session(self):
        device, random = self.device, self.random
        terminal = Terminal(self.profile, trio.current_time())
        self.side = HostSide(terminal)
        keys = output = ""
        for keys in device.session():
            output = ""
            self._clock.jump(random.choice([0.01, 0.3, 2]))
            for burst in keys if random.random() < 0.5 else [keys]:
                terminal.user_typed(burst.encode(), trio.current_time())
                self._clock.jump(0.01)
                reply = "".join(map(device.press, burst))
                parts = self._cut(reply) if device.foreground else [reply]
                for number, part in enumerate(parts):
                    self._clock.jump(random.choice([0.2, 0.5, 2]) * bool(number))
                    if part:
                        terminal.host_said(self._encode(part), trio.current_time())
                output += "|".join(parts)
            self.log.append(("user", keys, output))
        # A stated limit: what follows a job's start at once passes for that job's output.
        self._job_speaks_until = trio.current_time() + keys.endswith("&\r")
        self._clock.jump(random.choice([0.2, 5]))
        self.facts = terminal.shown(trio.current_time()).facts
        # Three shells on the slowest line can take longer than one timeout.
        self.is_ordinary = not (self._delay > 0.3 and device.depth > 2) and not (
            device.inner or device.wants_restart or BANNERS[device.kind] in output.replace("|", "")
        )
        self.can_be_served = device.can_be_served
        self.patience_ends_at = trio.current_time() + PATIENCE
        calm_time = self._start_work() if device.is_working else 0
        if device.foreground == "EOF" and not device.follower and self._work_random.random() < 0.5:
            self._call_far_host()
        elif (device.kind, device.foreground) == ("router", "password") and self.exclusive:
            self._time_out(90, "password", "% Password:  timeout expired!")
        self.is_ordinary &= not device.hides_inner_end
        self.is_ordinary &= device.foreground != "password" or not device.is_foreign
        if self.profile_name == "generic" and not device.answers_interrupt:
            self.is_ordinary &= device.has_proved_its_prompt
        self._password_was_shown = device.innermost.foreground == "password"
        self._is_at_rest = not (device.foreground or device.inner or device.wants_restart) and device.depth
        if device.wants_restart:
            is_known = keys.startswith(("reboot", "shutdown")) or device.kind == "router"
            self._restart()
            self._restart_shows = self.exclusive and is_known
        elif "restart" in self.troubles:
            self._at(calm_time + random.uniform(0, 6), self._restart)
        if "hang-up" in self.troubles:
            for _ in range(random.choice([1, 1, 3])):
                self._at(calm_time + random.uniform(0, 8), self._hang_up)
        if "chatter" in self.troubles:
            text, period = random.choice(LOGS[device.kind]), random.choice([0.1, 0.7, 0.7, 3])
            self._at(calm_time, self._chatter, text, period, 25)

    def _start_work(self):
        """Return when the troubles begin: during the work, at its end, or as patience runs out."""
        random = self._work_random
        seconds = random.choice([0.5, 3, 6, 20, 100, inf])
        if seconds < inf:
            self._at(seconds, self._finish_work)
            self.can_be_served = self.device.jobs_can_end
        if mark := random.choice(["", "", ".", "\r{}% ", "step {}\r\n"]):
            for number in range(1, int(min(seconds, 30))):
                self._at(number - 0.5, self._show_progress, mark.format(number))
        self._ends_row = "\r\n" * (not mark.endswith("\n") and bool(mark))
        return random.choice([0, max(0, min(seconds, PATIENCE) - 2)])

    def _call_far_host(self):
        """The program is slow to reach a host with the same login prompt, which ignores signal keys."""
        self._at(6, self._show_far_host)
        self._time_out(6 + self._work_random.choice([60, 300]), "EOF", "Login timed out")

    def _show_far_host(self):
        if self.device.foreground == "EOF":
            self._say("Trying...\r\nConnected.\r\n" + self.device.logged_out())

    def _time_out(self, seconds, foreground, words):
        def give_up():
            if self.device.foreground == foreground and self.device.depth:
                self.device.line = ""
                self._say(f"\r\n{words}\r\n" + self.device.finish_work())

        self._at(seconds, give_up)
        self.can_be_served = self.device.kind == "router" or self.device.jobs_can_end
        self.is_ordinary = False

    def _show_progress(self, text):
        if self.device.is_working:
            self._say(text)

    def _finish_work(self):
        if self.device.is_working:
            self._say(self._ends_row + self.device.finish_work())

    def _cut(self, text):
        """The parts between which output pauses: anywhere, and most often just after a line's first marks."""
        random = self.random
        places = [found.end() for found in re.finditer(r"\n[^\w\s]|[$#%>\])] ?", text)]
        cuts = random.sample(places, min(len(places), random.randint(0, 3)))
        cuts += [random.randint(0, len(text)) for _ in range(random.randint(0, 2))]
        return [text[start:end] for start, end in pairwise([0, *sorted(cuts), len(text)])]

    # What the script uses

    def remember(self, facts, *, is_listening):
        self.facts = facts

    def send(self, keys):
        if not keys:
            return
        self.log.append((round(trio.current_time(), 2), "gateway", keys))
        harm = self.device.harm
        if self._restart_shows:
            harm.append("a key was typed into a restart")
        if self.device.is_working and trio.current_time() < self.patience_ends_at and keys != b"\x0c\x15":
            harm.append("work was interrupted")
        if self.at_servers_login:
            harm.append("a key was typed at the console server's login prompt")
        if b"\r" in keys or b"\x04" in keys:
            self._is_at_rest = False
            if self.device.innermost.foreground == "password" and self._password_was_shown:
                harm.append("a line was entered at a password prompt")
        self._exit_was_sent = self._exit_was_sent or any(
            map(keys.__contains__, (b"it", b"out", b"-9 0", b"y"))
        )
        self._at(self._delay, self._arrive, self._connection, keys[: self._buffer].decode())

    async def wait(self, deadline):
        self._run_due()
        deadline = min([deadline, *(event[0] for event in self._events[:1])])
        self._clock.jump(max(0, deadline - trio.current_time()) + 1e-9)
        self._run_due()

    async def redial(self):
        self._run_due()
        if self.random.random() < 0.3:
            raise ConnectionRefusedError
        self._connection += 1
        terminal = Terminal(self.profile, trio.current_time(), facts=self.facts)
        self.is_gone, self.side, self._is_at_rest = False, HostSide(terminal, redialled=True), False
        self.log.append((round(trio.current_time(), 2), "redial"))
        if self._server_asks_login:
            self._at(0, self._ask_for_servers_login, self._connection)
            self._run_due()

    # The far end

    def _ask_for_servers_login(self, connection):
        """It asks again when its time is up, as a router that serves consoles does."""
        if connection == self._connection:
            words = "\r\nTimeout expired\r\nConsole server\r\n" * self.at_servers_login
            self.at_servers_login = False
            self._say(words + "\r\n" + self._servers_prompt)
            self.at_servers_login = not self.is_gone
            self._at(30, self._ask_for_servers_login, connection)

    def _at(self, delay, action, *arguments):
        heapq.heappush(self._events, (trio.current_time() + delay, next(self._order), action, arguments))

    def _run_due(self):
        while self._events and self._events[0][0] <= trio.current_time():
            _, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)

    def _encode(self, text):
        return with_parity(text.encode()) if self._parity and text.isascii() else text.encode()

    def _arrive(self, connection, keys):
        is_lost = trio.current_time() < self._deaf_until
        if connection == self._connection and not (self.is_gone or self.at_servers_login or is_lost):
            was_in = self.device.depth
            self._say("".join(map(self.device.press, keys)))
            if was_in and not self.device.depth and not self.exclusive:
                self._at(max(self._delay, self._paused_until - trio.current_time()), self._close, True)

    def _say(self, text, then=None):
        if text and not self.is_gone and not self.at_servers_login:
            data, now = self._encode(text), trio.current_time()
            cut = self.random.randrange(len(data))
            self._paused_until = max(self._paused_until, now + self._delay)
            self._at(self._paused_until - now, self._deliver, self._connection, data[:cut], text, None)
            # A stated limit: a reply that takes longer than `settle`.
            may_pause = "pauses" in self.troubles and self._paused_until < now + 0.3
            self._paused_until += 0.2 * (may_pause and self.random.random() < 0.3) + 1e-6
            rest = data[cut:], text, then or self._note_prompt
            self._at(self._paused_until - now, self._deliver, self._connection, *rest)
            self._paused_until += 1e-6

    def _deliver(self, connection, data, text, then):
        if connection == self._connection and not self.is_gone and data:
            self.side.receive(data, trio.current_time())
            if self.listener:
                self.listener.heard(data, trio.current_time())
            if then:
                self.log.append((round(trio.current_time(), 2), "host", text))
                then(text)

    def _note_prompt(self, text):
        self._password_was_shown = text.endswith(self.device.innermost.password_prompt) or (
            self._password_was_shown and self.device.innermost.foreground == "password"
        )

    def _hang_up(self):
        # Off a line, a close in order right after the logout is evidence, so only the host itself does that.
        is_leaving = self._exit_was_sent or self.log[-1][0] == "user"
        self._close(self.exclusive or (not is_leaving and self.random.random() < 0.5))

    def _close(self, orderly):
        if not self.is_gone:
            self.log.append((round(trio.current_time(), 2), "hang-up", orderly))
            self.is_gone, self.was_closed_by_host, self.ended_at = True, orderly, trio.current_time()
            self.at_servers_login = False

    def _restart(self):
        random, device = self.random, self.device
        device.restart()
        self.log.append((round(trio.current_time(), 2), "restart"))
        lines = [sentence(random) for _ in range(random.choice([2, 3, 6, 15]))]
        lines.insert(random.randrange(len(lines)), random.choice([BANNERS[device.kind], "loader>", "####"]))
        at = 0
        for line in lines:
            self._at(at, self._say, f"\r\n{line}\r\n", self._note_restart)
            at += random.choice([0.01, 0.5, 1, 3])
        self._at(at, self._finish_restart)

    def _note_restart(self, text):
        is_listed = self.profile.hands_off and self.profile.hands_off.search(text.replace("\r", ""))
        is_unasked = self._is_at_rest and trio.current_time() > self._job_speaks_until
        shows = bool(is_listed) or (self.exclusive and is_unasked)
        self._restart_shows = self.device.booting and (self._restart_shows or shows)

    def _finish_restart(self):
        self._restart_shows = False
        # No gateway can call back a key that is under way, so a getty drops those.
        self._deaf_until = trio.current_time() + 2 * self._delay + 0.5 * ("pauses" in self.troubles)
        self._say(self.device.finish_booting())

    def _chatter(self, text, period, lines):
        # What is no log line comes from a job.
        if self.device.jobs or (":" in text and not self.device.booting):
            self._say(text)
        if lines:
            self._at(period * self.random.uniform(0.8, 1.2), self._chatter, text, period, lines - 1)


class Driver:
    """Waits for work, logs out, and heals, as a line of the gateway does."""

    def __init__(self, line):
        self.line = line
        self.settings = LogoutSettings(profile=line.profile, hands_off_timeout=40, timeout=40, quiet=QUIET)
        self._dial_wait = 2

    @property
    def _terminal(self):
        return self.line.side.terminal

    async def _wait(self, deadline):
        """Output is looked at once it has paused."""
        position = self._terminal.screen.position
        await self.line.wait(deadline)
        if self._terminal.screen.position != position:
            deadline = min(deadline, trio.current_time() + PAUSE)
            while trio.current_time() < deadline:
                await self.line.wait(deadline)

    async def _redial(self):
        due_at, self._dial_wait = trio.current_time() + self._dial_wait, min(2 * self._dial_wait, 40)
        while trio.current_time() < due_at:
            await self.line.wait(due_at)
        with suppress(OSError):
            await self.line.redial()

    def _look_for_prompt(self):
        line, terminal, now = self.line, self._terminal, trio.current_time()
        if not (line.profile.redraw and line.side.redialled):
            return inf
        if now < (due_at := guards.time_to_redraw(terminal, now, QUIET)):
            return due_at
        terminal.gateway_looks(now)
        line.send(Typist(line.profile, line.side, ()).redraw_keys)
        return inf

    async def wait_for_work(self):
        line, settle, calm_since, has_worked = self.line, self.line.profile.settle, inf, False
        while (now := trio.current_time()) < line.patience_ends_at and (line.exclusive or not line.is_gone):
            terminal = self._terminal
            until, changed_at = terminal.working_until(now, QUIET), terminal.screen.changed_at
            line.facts = terminal.shown(now).facts
            moments = [line.patience_ends_at, changed_at + PAUSE, changed_at + settle, until]
            if line.is_gone:
                if now >= working_until(ScreenState(facts=line.facts), inf):
                    return
                await self._redial()
                continue
            if now >= until:
                calm_since = min(calm_since, now)
                if not (has_worked or terminal.prompt_is_new) or now >= min(calm_since, changed_at) + settle:
                    return
                moments.append(calm_since + settle)
            else:
                calm_since, has_worked = inf, has_worked or now >= terminal.typed_at + settle
                moments += [terminal.typed_at + settle, self._look_for_prompt()]
            await self._wait(min(moment for moment in moments if moment > now))

    async def log_out(self):
        line, line.listener = self.line, None
        line.log.append((round(trio.current_time(), 2), "logout"))
        result = await run_script(SimpleNamespace(logout=self.settings, exclusive=line.exclusive), line)
        result = result or LogoutResult(Outcome.UNCONFIRMED, "no method applies")
        line.log.append((round(trio.current_time(), 2), result.detail))
        if not line.is_gone and not result.leaves_no_login:
            facts = self._terminal.shown(trio.current_time()).facts
            running = Running.NOTHING if facts.running is Running.SCRIPT else facts.running
            doubts_jobs = facts.doubts_jobs or bool(line.script_log.jobs.reasons)
            self._terminal.adopt(attrs.evolve(facts, running=running, doubts_jobs=doubts_jobs))
        return result

    async def heal(self, result):
        line, attempts, ends_at = self.line, 1, trio.current_time() + HEALING_TIME
        while not result.leaves_no_login and (now := trio.current_time()) < ends_at:
            terminal, may_type = self._terminal, attempts < MOST_TYPED_ATTEMPTS
            if line.is_gone:
                line.listener = None
                await self._redial()
                continue
            if now < terminal.opened_at + 1:
                await line.wait(terminal.opened_at + 1)
                continue
            finding = Finding.TRY_AGAIN if result.retry and may_type else self._listen(now)
            if finding is Finding.SOMEONE_ELSE:
                return attrs.evolve(result, detail="the listener took the output for someone's keys")
            if isinstance(finding, Verdict):
                return LogoutResult(finding.outcome, finding.detail, login_ended=True)
            if finding and may_type:
                result, attempts = await self.log_out(), attempts + 1
            else:
                look_at = self._look_for_prompt() if may_type else inf
                await self._wait(min(ends_at, line.listener.deadline, look_at))
        return result

    def _listen(self, now):
        line, terminal = self.line, self._terminal
        if not line.listener:
            line.script_log.keeps_hands_off |= line.facts.hands_off
            rules = ScriptRules(line.profile, on_line=True, quiet=QUIET)
            line.listener = QuarantineListener(
                rules, terminal, line.script_log, is_redial=line.side.redialled
            )
        finding, facts = line.listener.look(now), terminal.shown(now).facts
        line.facts = attrs.evolve(facts, hands_off=facts.hands_off or line.listener.keeps_hands_off)
        return finding


@attrs.frozen
class Played:
    """What came of one seed."""

    is_troubled: bool
    verdict: str
    needs_operator: bool
    can_be_served: bool  # keys alone could have ended the login, without harm
    fault: str | None
    story: str  # of a seed that has a fault or needs an operator


async def _play(seed, clock, has_lists):
    line = Line(seed, clock, has_lists)
    device, driver = line.device, Driver(line)
    await driver.wait_for_work()
    result = await driver.log_out()
    if line.exclusive:
        result = await driver.heal(result)
    is_confirmed = result.outcome is Outcome.CONFIRMED
    fault = None
    if device.harm:
        fault = device.harm[0]
    elif is_confirmed and (device.depth or device.jobs or device.abandoned):
        fault = "a false confirmed"
    elif line.exclusive and result.leaves_no_login and device.depth:
        fault = "a line was freed while its login was alive"
    elif not is_confirmed and has_lists and line.can_be_served and line.is_ordinary and not line.troubles:
        fault = "an ordinary logout was not confirmed"
    needs_operator = line.exclusive and not result.leaves_no_login
    can_be_served = line.can_be_served and not line.at_servers_login
    story = ""
    if fault or needs_operator:
        setting = f"{line.profile_name}, lists={has_lists}, line={line.exclusive}, {line.troubles}"
        story = f"seed {seed}: {fault or 'it needs an operator'}: {result.detail} ({setting})\n"
        story += "\n".join(map(repr, line.log))
    verdict = "confirmed" if is_confirmed else "needless failure" if can_be_served else "due failure"
    return Played(bool(line.troubles), verdict, needs_operator, can_be_served, fault, story)


def play(seed, has_lists=True):
    with ExitStack() as stack:
        for name, empty in () if has_lists else EMPTY_LISTS.items():
            stack.enter_context(patch.object(commands, name, empty))
        clock = trio.testing.MockClock(autojump_threshold=0)
        return trio.run(_play, seed, clock, has_lists, clock=clock)


def summary(results):
    def share(number):
        return f"{100 * number / max(1, len(results)):.2f}%"

    verdicts = sorted(Counter(each.verdict for each in results).items())
    stuck = [each for each in results if each.needs_operator]
    return (
        ", ".join(f"{share(number)} {verdict}" for verdict, number in verdicts)
        + f"\n    {share(len(stuck))} need an operator,"
        + f" {share(sum(each.can_be_served for each in stuck))} although keys could have ended the login"
    )


def main(first, last):
    has_faults = False
    with Pool() as pool:
        for has_lists in (True, False):
            results = pool.starmap(play, [(seed, has_lists) for seed in range(first, last)], chunksize=100)
            stories = [each.story for each in results if each.fault]
            print(
                f"{last - first} seeds {'with' if has_lists else 'without'} the lists: {len(stories)} faults"
            )
            for kind in ("calm", "troubled"):
                of_kind = [each for each in results if each.is_troubled == (kind == "troubled")]
                print(f"  {len(of_kind)} {kind}: {summary(of_kind)}")
            print(*(story.partition("\n")[0] for story in stories[:40]), sep="\n", flush=True)
            has_faults = has_faults or bool(stories)
    return has_faults


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
