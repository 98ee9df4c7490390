"""Reads the screen and the hang-up of one connection as evidence, and knows what is none."""

from gateway.dialogue import reading
from gateway.dialogue.evidence import TRUST_HINT, Evidence, Verdict
from gateway.dialogue.profile import Profile
from gateway.dialogue.prompts import Prompts
from gateway.dialogue.takeover import Takeover
from gateway.protocol.words import Outcome

_LATENESS = 0.25  # with which a busy gateway may notice a hang-up


class Judge:
    """The Dialogue owns one, tells it what was typed, and asks it for a verdict."""

    def __init__(self, profile: Profile, host: Takeover, evidence: Evidence, prompts: Prompts) -> None:
        self._profile = profile
        self._lookout = host.lookout
        self._last_input = host.last_input
        self._redialled = host.redialled
        self._evidence = evidence
        self._prompts = prompts
        self._has_typed = False
        self._shell_was_there = False  # when the first key went out, or since
        self.logout_is_out = False  # the gateway has typed it, and no prompt has shown since

    @property
    def after_logout(self) -> bool:
        return self.logout_is_out or self._lookout.logout_entered

    def key_sent(self) -> None:
        if not self._has_typed:
            lookout = self._lookout
            self._shell_was_there = lookout.logged_in and reading.ends_in(
                lookout.prompt, self._profile.prompt
            )
        self._has_typed = True

    def logout_sent(self) -> None:
        self.logout_is_out = True

    def prompt_found(self) -> None:
        self._shell_was_there, self.logout_is_out = True, False

    def read(self, reply: str, *, has_settled: bool) -> Verdict | None:
        """`reply` is the output since the last key, the user's or the gateway's."""
        if self._may_be_the_servers(reply):
            detail = f"the login prompt on a new connection may be the console server's own; {TRUST_HINT}"
            return Verdict(Outcome.UNCONFIRMED, detail)
        if not self._confirms(reply, has_settled=has_settled):
            return None
        if self._evidence.clues.hands_off:
            return Verdict(Outcome.CONFIRMED, "the confirm pattern matched after hands_off")
        cut_short = self._profile.end_jobs and self._shell_was_there and not self.after_logout
        doubt = "a key may have ended the shell before its jobs" if cut_short else ""
        return self._evidence.login_ended("the confirm pattern matched", doubt=doubt)

    def hang_up(self, now: float, *, orderly: bool) -> Verdict:
        """The host's output has ended with no verdict. It was `orderly` if the host itself closed."""
        evidence = self._evidence
        is_prompt = now <= self._last_input.at + self._profile.settle + _LATENESS
        by_the_user = self._lookout.logout_entered and is_prompt and not self._has_typed
        is_sign = orderly and self._profile.hangup_confirms and (self.logout_is_out or by_the_user)
        if is_sign and not evidence.distrusts_connection:
            return evidence.login_ended("the host hung up")
        when = "after" if evidence.has_sent or by_the_user else "before"
        detail = f"the host hung up {when} the logout was typed, without evidence"
        return Verdict(Outcome.UNCONFIRMED, f"{detail}; {TRUST_HINT}" if is_sign else detail, final=False)

    def _confirms(self, reply: str, *, has_settled: bool) -> bool:
        if self._lookout.at_inner_login:
            return False
        half_line = self._last_input.half_line
        if half_line and not self._has_typed and reply.endswith(half_line[-1]) and "\n" not in reply:
            return False  # the echo of a half-typed `grep login: `, say
        if reading.ends_in(reply, self._profile.confirm):
            return True
        return has_settled and self.after_logout and self._prompts.confirmation_is_buried(reply)

    def _may_be_the_servers(self, reply: str) -> bool:
        if not (self._redialled and self._evidence.distrusts_connection):
            return False
        if self._lookout.prompt or self._lookout.saw_restart:
            return False  # the device has spoken on this connection
        is_login = reading.asks_for(reply, self._profile.login, self._profile.password)
        return is_login and (not self._has_typed or self._evidence.clues.greeted_by_login)
