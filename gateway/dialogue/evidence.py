"""What one logout has learned, over all of its connections, and the verdict that follows from it."""

from collections.abc import Iterator
from itertools import count

import attrs

from gateway.dialogue.clues import Clues
from gateway.dialogue.shell import Route, Sweep
from gateway.protocol.words import Outcome, count_of

TRUST_HINT = "if the line has modem control or leads straight to the device, set logout.trust_connection"
_NO_SHELL = frozenset({0})  # stands for a login that no process table will be matched with


@attrs.frozen
class Verdict:
    """How a dialogue ended. The detail holds no word of what was on the screen."""

    outcome: Outcome
    detail: str
    final: bool = True  # otherwise the host hung up, and another connection could settle it


@attrs.define
class Evidence:
    """The script owns one for a logout. It outlasts each Dialogue, as a redial starts a new one."""

    clues: Clues
    # The connection may be a console server's, whose hang-ups and login prompts say nothing of the device.
    distrusts_connection: bool = False
    keys: int = 0
    prompts: int = 0  # at which the logout, or the probe before it, was typed
    sends: int = 0
    numbers: Iterator[int] = attrs.Factory(lambda: count(41))  # for marking the shell's answers
    # Why jobs may be alive even if the login has ended, and the login's shells, if they are known.
    _doubts: dict[str, frozenset[int]] = attrs.field(init=False)
    _sweeping: bool = attrs.field(init=False, default=False)

    @_doubts.default
    def _earlier_doubts(self) -> dict[str, frozenset[int]]:
        return {"an interrupted logout may have left its jobs": frozenset()} if self.clues.doubts_jobs else {}

    @property
    def has_sent(self) -> bool:
        return self.sends > 0

    @property
    def doubts_jobs(self) -> bool:
        """Jobs may be alive that no later logout would learn of, since their shell is gone."""
        return bool(self._doubts)

    def logout_sent(self) -> None:
        self.sends += 1

    def key_sent(self) -> None:
        self.keys += 1

    def prompt_found(self) -> None:
        self.prompts += 1

    def hands_off(self) -> None:
        self.clues = attrs.evolve(self.clues, hands_off=True)

    def input_ended(self) -> None:
        self._doubts["^D may have ended a shell, and left its jobs"] = frozenset()

    def sweep_began(self) -> None:
        self._sweeping = True

    def sweep_ended(self, sweep: Sweep) -> None:
        self._sweeping = False
        if sweep.ends_group or (sweep.route is Route.PROCESS_TABLE and sweep.jobs_left == 0):
            # That also covers what an inner shell left behind, unless it was on another terminal.
            self._doubts = {
                doubt: shells
                for doubt, shells in self._doubts.items()
                if shells and not shells & sweep.ancestors
            }
        if sweep.jobs_left:
            self._doubts[f"{count_of(sweep.jobs_left, 'job')} outlived SIGKILL"] = (
                sweep.ancestors or _NO_SHELL
            )
        elif sweep.jobs_left is None and not sweep.ends_group:
            self._doubts["the shell could not list its jobs"] = frozenset()

    def login_ended(self, how: str, *, doubt: str = "") -> Verdict:
        if self._sweeping:
            doubt = "the shell was gone before it had ended its jobs"
        if doubts := [*self._doubts, *filter(None, [doubt])]:
            return Verdict(Outcome.UNCONFIRMED, f"the login ended, but {doubts[0]}")
        return Verdict(Outcome.CONFIRMED, how)

    def progress(self) -> str:
        if not self.prompts:
            return f"no prompt after {count_of(self.keys, 'key')}"
        if not self.sends:
            return f"found {count_of(self.prompts, 'prompt')}, but no shell that would end its jobs"
        return f"typed the logout at {count_of(self.sends, 'prompt')}, but saw no confirmation"
