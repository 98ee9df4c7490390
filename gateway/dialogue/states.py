"""The states of a logout's dialogue, and every transition between them.

SETTLING      The host may still be reacting to the user's last key, or greeting a new connection.
INTERRUPTING  One of the `interrupt` keys is out. A prompt, or `settle`, ends the wait.
PROBING       A line that only a Unix shell answers is out.
SWEEPING      A shell has answered, and is being asked to list and to end this login's jobs.
LOGGING_OUT   `send`, or an answer to a question that it raised, is out.
LISTENING     `hands_off` has matched, and no key is ever sent again.
ENDED         There is a verdict. Evidence, a hang-up or the time limit can bring it in any state.

An ordinary logout from a Unix shell goes straight down that list, past LISTENING. Whatever goes wrong leads
back to INTERRUPTING, and so does each outer shell.
"""

from enum import Enum, auto


class State(Enum):
    """Where the dialogue on one connection stands."""

    SETTLING = auto()
    INTERRUPTING = auto()
    PROBING = auto()
    SWEEPING = auto()
    LOGGING_OUT = auto()
    LISTENING = auto()
    ENDED = auto()


_FROM_ANY = {State.LISTENING, State.ENDED}

TRANSITIONS: dict[State, set[State]] = {
    State.SETTLING: {State.INTERRUPTING} | _FROM_ANY,
    # The next key; a prompt, with `end_jobs`; a prompt, without it.
    State.INTERRUPTING: {State.INTERRUPTING, State.PROBING, State.LOGGING_OUT} | _FROM_ANY,
    # No answer; an answer.
    State.PROBING: {State.INTERRUPTING, State.SWEEPING} | _FROM_ANY,
    # No answer, or a cut line; the next line; nothing is left that the shell can end.
    State.SWEEPING: {State.INTERRUPTING, State.SWEEPING, State.LOGGING_OUT} | _FROM_ANY,
    # A prompt or silence; a question.
    State.LOGGING_OUT: {State.INTERRUPTING, State.LOGGING_OUT} | _FROM_ANY,
    State.LISTENING: {State.ENDED},
    State.ENDED: set(),
}
