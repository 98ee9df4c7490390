"""What a session has shown, as one frozen value: the current prompt, and the facts about the device."""

from enum import Enum, IntEnum, auto

import attrs

# Checksums of prompts, from `prompts.py`. They tell a prompt that was seen before, and hold none of its text.
Checksums = frozenset[int]
NO_CHECKSUMS: Checksums = frozenset()


class PromptKind(Enum):
    """Where a line would go, if it were entered now."""

    OTHER = auto()
    NAME = auto()
    PASSWORD = auto()
    KEY = auto()  # no one is logged in, and a key would start a login
    COMMAND = auto()


class Trust(IntEnum):
    """How sure it is that a line is a command prompt."""

    LOOKS = auto()  # it looks like one, and that is all
    REDRAWN = auto()  # a line or a login led to it, and it has been drawn again
    USED = auto()  # it took a line, echoed it and came back; or the same device's prompt in another mode did
    OWN = auto()  # it is the first after a login, or the user has set it
    KNOWN = auto()  # the profile's `prompt` matches


class Sign(Enum):
    """A sign of the end: a line which suggests that no one is logged in."""

    OUTER_LOGIN_PROMPT = auto()  # the login prompt that this session began with
    CONFIRM = auto()  # the profile's pattern
    UNKNOWN_KEY_PROMPT = auto()  # its words ask for no key, but the user's first key brought a prompt


class Running(Enum):
    """What the last line that was entered has started, until a command prompt follows."""

    NOTHING = auto()
    LOGIN = auto()
    SCRIPT = auto()  # one of the gateway's own lines
    LOGOUT = auto()
    RESTART = auto()
    LIST_THEN_END = auto()  # such as `make; exit`
    VIEWER = auto()  # it is known only to show text
    COMMAND = auto()


class Work(IntEnum):
    """How much harm it could do to stop a command. That of a list is the most of any of its parts."""

    SAFE_TO_STOP = auto()
    INTERACTIVE = auto()  # a shell, a REPL or a remote login, which is safe to stop at its own prompt
    UNKNOWN = auto()
    KNOWN = auto()  # it changes the system, and is not to be stopped even at a question


class Stage(Enum):
    """How far the session has come."""

    OUTSIDE = auto()
    INSIDE = auto()  # a name was given, or a command prompt has shown
    RAN_COMMAND = auto()  # a command was entered, so another name prompt is an inner login's


class RestartSuspicion(Enum):
    """Why the device may be restarting, whatever it prints."""

    NONE = auto()
    COMMANDED = auto()
    UNASKED = auto()  # there was output that nobody asked for


class Style(Enum):
    """How the user has talked to the device."""

    UNKNOWN = auto()
    NUMBERS = auto()  # by nothing but numbers and single keys
    CHOICES = auto()  # the screen lists numbered choices
    WORDS = auto()


class SignSource(Enum):
    """What a sign of the end comes from."""

    LOGOUT = auto()
    RESTART = auto()
    NO_COMMAND = auto()  # the device's own timeout, a crash, or a caller who never logged in
    LOCAL_COMMAND = auto()  # the device's own timeout, or the output of a command that connects nowhere
    INNER_LOGIN = auto()
    COMMAND = auto()  # its output, or an inner login that it has opened


@attrs.frozen
class LoginPrompts:
    """The prompts that let someone in, each compared as a whole line."""

    outer: Checksums = NO_CHECKSUMS  # those through which the session itself came in
    inner: Checksums = NO_CHECKSUMS  # the name prompts of inner logins
    keys: Checksums = NO_CHECKSUMS  # those that only asked for a key
    passwords: Checksums = NO_CHECKSUMS


@attrs.frozen
class Prompts:
    """The command prompts that a session has shown, by how well each is proven."""

    seen: Checksums = NO_CHECKSUMS
    used: Checksums = NO_CHECKSUMS
    own: Checksums = NO_CHECKSUMS
    doubtful: Checksums = NO_CHECKSUMS  # a password prompt followed their answer, so they may ask for a name
    own_is_next: bool = False


@attrs.frozen
class InnerLogin:
    """A login or a tmux session that a command of the outer login has opened. See `inner_logins.py`."""

    outer_prompts: Checksums
    outer_device: int  # the name in the prompt at which that command was entered
    device: int | None = None  # the name in its own first prompt, if that is another
    exit: int | None = None  # the checksum of the profile's entry for the program that leads to it
    is_detachable: bool = False
    user_logged_in: bool = False  # its login prompt was answered, and has not come back
    has_prompt: bool = False
    needs_own_end: bool = False  # it may have the outer login's prompts, so those prove nothing


@attrs.frozen
class Command:
    """What is known of the last command that was entered."""

    is_program: bool = False  # and no function or alias, so ^Z stops all of it
    is_local: bool = False  # it is known not to connect to another machine
    may_change_prompt: bool = False
    showed_restart: bool = False  # `hands_off` matched while it ran
    work: Work = Work.UNKNOWN
    exit: int | None = None  # the checksum of its entry in the profile's `exits`


@attrs.frozen
class DeviceFacts:
    """What outlasts a connection. The journal stores it, so it holds nothing that was typed or shown."""

    stage: Stage = Stage.OUTSIDE
    login_prompts: LoginPrompts = LoginPrompts()
    prompts: Prompts = Prompts()
    running: Running = Running.NOTHING
    command: Command = Command()
    prompt_was_brief: bool = False  # more output followed at once, so the command may have printed it
    awaits_user: bool = False  # the command's output rests at a prompt, a question or a full screen
    shell_redraws: bool = False  # it has a line editor, so the profile's `redraw` keys would show its prompt
    inner: tuple[InnerLogin, ...] = ()  # the outermost first
    possible_exit: int | None = None  # of a program that may have led to a prompt like the outer login's
    # A shell runs a list that a key could move on, until one of these prompts is back; if none, until any is.
    list_until: Checksums | None = None
    hands_off: bool = False  # that pattern has matched
    suspicion: RestartSuspicion = RestartSuspicion.NONE
    style: Style = Style.UNKNOWN
    started_job: bool = False
    greeted_by_login: bool = False  # the user's connection began with a name or password prompt
    doubts_jobs: bool = False  # a logout may have ended the shell and not its jobs
    left_behind: bool = False  # a job of an earlier login, or an inner login, may be alive and out of reach

    @property
    def runs_command(self) -> bool:
        return self.running in (Running.COMMAND, Running.VIEWER, Running.LIST_THEN_END)

    @property
    def running_exit(self) -> int | None:
        """The `exits` entry of a program that is running, but has not yet shown another machine."""
        return self.command.exit if self.runs_command else None

    @property
    def may_run_local_command(self) -> bool:
        if self.running is Running.NOTHING:
            return self.prompt_was_brief
        return self.runs_command and self.command.is_local

    @property
    def may_take_any_key(self) -> bool:
        """Whether a command was last seen at a question, which even the `redraw` keys could answer."""
        return self.awaits_user and (self.runs_command or self.list_until is not None)

    @property
    def may_show_another_machine(self) -> bool:
        """Whether an inner login is remembered, or a program that `exits` lists is running."""
        return bool(self.inner) or self.running_exit is not None

    @property
    def is_in_detachable_session(self) -> bool:
        return bool(self.inner) and self.inner[-1].is_detachable

    @property
    def may_be_restarting(self) -> bool:
        return self.hands_off or self.suspicion is not RestartSuspicion.NONE

    def for_operator(self) -> "DeviceFacts":
        """Forget a restart and any doubt about jobs, as an operator who tries again has checked those."""
        no_jobs = attrs.evolve(self, started_job=False, doubts_jobs=False, left_behind=False)
        return attrs.evolve(no_jobs, hands_off=False, suspicion=RestartSuspicion.NONE)


@attrs.frozen
class CurrentPrompt:
    """The line at which the output has paused, since the user or the script last entered one."""

    kind: PromptKind = PromptKind.OTHER
    line: str = attrs.field(default="", repr=False)  # the last that says anything, under logs and echoed keys
    is_open: bool = False  # the cursor is on that line, as at any prompt or question
    trust: Trust = Trust.LOOKS  # of a command prompt
    sign: Sign | None = None
    is_first_question: bool = False  # of the command that is running
    is_late: bool = False  # a login prompt that came some lines and seconds after the user's last key


@attrs.frozen
class ScreenState:
    """Everything that the verdict and the script know of the session."""

    current: CurrentPrompt = CurrentPrompt()
    facts: DeviceFacts = DeviceFacts()
    is_fresh: bool = False  # the current prompt was drawn after the last key
    has_half_line: bool = False
    device_has_spoken: bool = False  # this connection has shown a command prompt or a restart

    @property
    def sign_source(self) -> SignSource | None:
        """What the current sign of the end comes from, if there is one."""
        sign, running = self.current.sign, self.facts.running
        if sign is None:
            return None
        if self.facts.inner:
            return SignSource.INNER_LOGIN
        list_has_ended = running is Running.LIST_THEN_END and sign is Sign.OUTER_LOGIN_PROMPT
        if running is Running.LOGOUT or list_has_ended:
            return SignSource.LOGOUT
        if sign is Sign.UNKNOWN_KEY_PROMPT:
            return SignSource.COMMAND
        if running is Running.RESTART:
            return SignSource.RESTART
        if self.facts.may_run_local_command:
            return SignSource.LOCAL_COMMAND
        if running in (Running.NOTHING, Running.LOGIN, Running.SCRIPT):
            return SignSource.NO_COMMAND
        return SignSource.COMMAND

    @property
    def login_prompt_may_be_this_machines(self) -> bool:
        """Whether it looks like the session's own, under a command not known to lead elsewhere."""
        sign, kind = self.current.sign, self.current.kind
        is_own = sign is Sign.OUTER_LOGIN_PROMPT or (sign is Sign.CONFIRM and kind is PromptKind.KEY)
        return is_own and self.sign_source is SignSource.COMMAND and self.facts.running_exit is None

    @property
    def command_ended_in_restart(self) -> bool:
        """The command seems to have ended in a restart, unless it showed a log or an identical machine.

        $ ./update-firmware
        U-Boot 2023.01
        box login:
        """
        is_here = self.login_prompt_may_be_this_machines and self.current.sign is Sign.OUTER_LOGIN_PROMPT
        return is_here and self.facts.command.showed_restart

    @property
    def outer_login_is_over(self) -> bool:
        return self.sign_source in (SignSource.LOGOUT, SignSource.RESTART, SignSource.NO_COMMAND)
