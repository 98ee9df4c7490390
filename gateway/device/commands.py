"""What a line that was entered at a command prompt means for a logout.

Each list here is incomplete. A command that is on none is taken to run for a while, to print anything, and
to do harm if it is started.
"""

import re

import attrs

from gateway.device.profile import Profile
from gateway.device.state import Command, Running, Work

RETURN_AT_ONCE = frozenset(
    ": alias cd clear date echo export history mkdir popd printf pushd pwd set setenv stty sync touch "
    "trap true ulimit umask unset".split()
)
HARMLESS = frozenset(
    ": [ cat cd clear df du echo false free grep head less ls more ping printf ps pwd sleep tail test "
    "true uptime w wc who".split()
)
VIEWERS = frozenset(
    "cat display dmesg grep head journalctl less logread man more most nano pg sho show tail type vi view "
    "vim watch zcat zless zmore".split()
)
# Programs that never show another machine's login prompt.
LOCAL_PROGRAMS = frozenset(
    "apt apt-get bzip2 cat cp curl dd df dmesg dnf dpkg du ed emacs find fsck git grep gzip head "
    "htop iostat journalctl less login logread ls make man md5sum mkfs more mount mtr mv nano opkg "
    "pg ping ping6 ps rm rpm rsync scp sha256sum sleep sort tail tar tcpdump top traceroute vi view "
    "vim vmstat watch wget xz yes yum zcat zless".split()
)
# The same on network devices, which also take any abbreviation.
LOCAL_DEVICE_COMMANDS = frozenset(
    "clear commit configure copy debug delete dir display enable erase format login monitor more "
    "ping save show terminal traceroute verify write".split()
)
# Programs that run other things.
INTERPRETERS = frozenset(
    "ash bash busybox csh dash env ksh nice nohup perl python python3 ruby sh sudo tcsh timeout "
    "xargs zsh".split()
)
# Safe to stop, like VIEWERS and HARMLESS. A file transfer cannot finish without its client anyway.
SAFE_TO_STOP = frozenset(
    "atop btop debug dir directory ed edit emacs exit htop id iftop info iostat iotop joe kermit logout mg "
    "monitor mpstat mtr nvim pico ping6 rb read rx rz sb sx sz tcpdump top traceroute uname vmstat "
    "whoami yes".split()
)
# These are safe to stop behind a `|`.
FILTERS = frozenset("awk column cut egrep fgrep jq nl sed sort tr uniq".split())
KNOWN_WORK = re.compile(
    r"""(?x) (?<![^\s;&|(`'"/]) (?:
        apt | apt-get | aptitude | dpkg | dpkg-reconfigure | do-release-upgrade | dnf | yum | rpm | zypper
      | pacman | apk | opkg | emerge | pkg | pkg_add | pkgadd | installp | freebsd-update
      | make | gmake | ninja | dd | mkfs(?:\.\w+)? | mke2fs | mkswap | newfs | fsck(?:\.\w+)? | e2fsck
      | resize2fs | xfs_repair | badblocks | mdadm | pvmove | cryptsetup | rsync | tar | cp | mv | dump
      | restore | flashrom | flashcp | flash_erase | nandwrite | mtd | fwupdmgr | swupdate | rauc
      | grub-install | update-grub | update-initramfs
    ) (?![^\s;&|)`'"])
    """
)
# With these arguments such a program only shows something, often in a pager.
_QUERY = re.compile(
    r"""(?x) (?: dpkg [ ]+ (?: -[lLsSc] | --list\w* | --status ) | rpm [ ]+ -q\w*
    | tar [ ]+ -?[zjJv]*t[zjJvf]*
    | (?: apt | dnf | yum ) [ ]+ (?: list | show | search | info | changelog ) ) (?!\S)
    """
)
INTERACTIVE = re.compile(
    r"""(?x) (?: (?:ba|da|a|k|z|t?c|fi)?sh | python[\d.]* | ipython | node | irb | lua | bc ) (?: [ ]+ -\w+ )*
    | su (?: [ ]+ -[lm]? )? (?: [ ]+ \w\S* )?
    | (?: ssh | slogin | rlogin ) (?: [ ]+ -\S+ (?: [ ]+ \S+ )?? )* [ ]+ \S+
    | (?: sqlite3 | mysql | mariadb | psql | gdb | ftp | sftp | vtysh | login | enable ) (?: [ ] [^<]* )?
    """
)
_PRIVILEGE = re.compile(r"(?i)(?:su|sudo|doas|super|passwd|en(?:a(?:b(?:le?)?)?)?)\Z")
_SETS_PROMPT = re.compile(r"(?i)\b(?:PS1|prompt) *=|\Aset +prompt\b")
_CHANGES_PROMPT = re.compile(r"(?:\A|[;&|] *)(?:cd|pushd|popd|source|\.|conda)\b|(?:\A|[;&] *)\. ")
_PREFIX = re.compile(r"\A(?:(?:sudo|doas|exec|time|do)(?: +-\w+)* +|\w+=\S* +)*(?:\S*/(?=\w))?")
_WRAPPERS = re.compile(
    r"""(?x) \A (?: \w+=\S* [ ]+ | (?: (?:/usr)? /bin/ )? (?:
        (?:sudo|doas) (?: [ ]+ -[ug] [ ]+ \S+ | [ ]+ -\S+ )* | (?:env|nohup|time|busybox) (?: [ ]+ -\S+ )*
      | (?:nice|ionice|timeout) (?: [ ]+ [-\d]\S* )*
    ) [ ]+ (?=[^-\s]) )*
    """
)
_FIRST_WORD = re.compile(r"(?:(?:time|\w+=\S*) +)*(\S*)")
_SYSTEM_DIRECTORY = re.compile(r"/(?:usr/)?s?bin/[^/]+\Z")
_HARMLESS_OUTPUT = re.compile(r"\d*>&\d|&?\d*>+ */dev/null")
_LOOKS_LIKE_A_SHELL = re.compile(r"[$#%\u276f\xbb] \Z|@.*[$#]\Z|\A\Z")
_OTHER_LANGUAGES = re.compile(r"(?:>>>|\.\.\.|\(gdb\)|\(Pdb\)|sqlite>|mysql>|\w+=[#>]) \Z")

_QUOTED = re.compile(
    r"""\\.|'[^']*'|"(?:\\.|[^"\\])*"|`[^`]*`|\$\((?:[^()]|\([^()]*\))*\)|\$\{[^}]*\}""", re.S
)
# A `;` before a digit is a VMS file's version.
_SEPARATOR = re.compile(r"(&&|\|\||;(?![\d*-])|\n|(?<![<>|])&(?!>)|[()]|(?<!\S)[{}](?![^\s;&]))")
_LOOPS = frozenset({"for", "foreach", "while", "until", "select", "repeat"})
_OPENERS = (_LOOPS - {"repeat"}) | {"if", "case", "switch", "begin", "(", "{"}
_CLOSERS = frozenset({"done", "fi", "esac", "end", "endif", "endsw", ")", "}"})
_HEADERS = frozenset({"for", "foreach", "select", "case", "switch"})  # what follows them is no command
_KEYWORDS = _OPENERS | _CLOSERS | {"do", "then", "else", "elif", "and", "or", "!"}


@attrs.frozen
class Meaning:
    """What a line starts."""

    running: Running
    command: Command = attrs.Factory(Command)
    is_named_by_path: bool = False
    is_list: bool = False  # an interrupt key could start a command that is not known to be harmless
    is_unfinished: bool = False  # the shell will ask for another line before it runs any
    starts_job: bool = False
    sets_prompt: bool = False


@attrs.frozen
class _Parsed:
    """A shell's line."""

    commands: list[str]  # those that run in the foreground, in order; a pipeline is one
    has_loop: bool = False
    has_job: bool = False
    is_unfinished: bool = False


def meaning(line: str, prompt: str, profile: Profile, *, is_unread: bool = False) -> Meaning:
    """Work out what a line starts. It `is_unread` if the shell recalled it in an unreadable way."""
    line = line.strip()
    if line.lower() == profile.logout_line:
        return Meaning(Running.LOGOUT)
    may_be_a_shell = profile.end_jobs or profile.learn_prompt or _LOOKS_LIKE_A_SHELL.search(prompt)
    has_lists = bool(may_be_a_shell) and not _OTHER_LANGUAGES.search(prompt)
    if is_unread:
        return Meaning(Running.COMMAND, Command(may_change_prompt=True), is_list=has_lists)
    parsed = _parse(line) if has_lists else _Parsed([line])
    commands = parsed.commands
    while len(commands) > 1 and not parsed.has_loop and _returns_at_once(commands[0]):
        commands = commands[1:]
    may_follow = commands if parsed.has_loop else commands[1:]
    sets_prompt = bool(_SETS_PROMPT.search(line))
    first = commands[0] if commands and not parsed.has_loop else ""
    first_word = _FIRST_WORD.split(first, 1)[1]
    is_unix = profile.end_jobs or bool(_LOOKS_LIKE_A_SHELL.search(prompt))
    exit = next((each.checksum for each in profile.exits if _knows(each.command, first)), None)
    command = Command(
        is_program="/" in first_word or first_word in LOCAL_PROGRAMS or first_word in INTERPRETERS,
        is_local=all(_is_local(each, is_unix=is_unix) for each in commands),
        may_change_prompt=sets_prompt or bool(_CHANGES_PROMPT.search(line)),
        work=_work_of(commands, line, is_unix=is_unix, is_terminal=exit is not None),
        exit=exit,
    )
    return Meaning(
        _what_runs(commands, profile),
        command,
        is_named_by_path="/" in first_word,
        is_list=not all(map(_is_harmless, may_follow)),
        is_unfinished=parsed.is_unfinished,
        starts_job=parsed.has_job or _program(line) == "bg",
        sets_prompt=sets_prompt,
    )


def may_be_a_name(line: str) -> bool:
    return len(line.split()) == 1 and not _PRIVILEGE.match(line.strip())


def is_repl_prompt(line: str) -> bool:
    return bool(_OTHER_LANGUAGES.search(line)) and not line.endswith("... ")


def _work_of(commands: list[str], line: str, *, is_unix: bool, is_terminal: bool) -> Work:
    """Return how much harm it could do to stop these commands.

    A command `is_terminal` if it shows another machine, as picocom does. `ssh far make` does more.
    """
    has_inner_command = "`" in "".join(commands)
    commands = ["|".join(_WRAPPERS.sub("", part.strip()) for part in each.split("|")) for each in commands]
    if not has_inner_command and all(_is_safe_to_stop(each, is_unix=is_unix) for each in commands):
        return Work.SAFE_TO_STOP
    alone = _PREFIX.sub("", commands[0]) if len(commands) == 1 else ""
    if INTERACTIVE.fullmatch(alone) or re.fullmatch(r"(?:sudo|doas) +-[is]", commands[0]):
        return Work.INTERACTIVE
    stages = [stage for each in commands for stage in each.split("|")]
    programs = [_program(stage) for stage in stages if not _QUERY.match(stage)]
    runs_arguments = has_inner_command or not (INTERPRETERS | {"ssh", "su"}).isdisjoint(programs)
    if is_unix and KNOWN_WORK.search(line if runs_arguments else " ".join(programs)):
        return Work.KNOWN
    is_remote_command = alone.startswith(("ssh", "slogin", "rlogin"))
    return Work.SAFE_TO_STOP if is_terminal and alone and not is_remote_command else Work.UNKNOWN


def _is_safe_to_stop(command: str, *, is_unix: bool) -> bool:
    """Return whether a command or a pipeline is known to lose nothing when it is stopped.

    `cat > notes` only waits for typing, while `cat image > /dev/mtd0` works.
    """
    if re.fullmatch(r"cat *>>? *\S+|date(?: \+\S+)?|\w+=\S*|\x04", command):
        return True
    programs = [_program(stage).lower() for stage in command.split("|")]
    if _writes(command) or _names_a_script(command):
        return False
    if programs[0] in ("show", "sho", "display") or (programs[0] == "sh" and not is_unix):
        return {"append", "redirect", "save", "tee"}.isdisjoint(programs)
    safe = VIEWERS | HARMLESS | SAFE_TO_STOP
    return programs[0] in safe and (safe | FILTERS).issuperset(programs)


def _what_runs(commands: list[str], profile: Profile) -> Running:
    if not commands:
        return Running.NOTHING
    last = commands[-1]
    leaves = last == "\x04" or last.lower() == profile.logout_line or _knows(profile.leave, last)
    if leaves or _knows(profile.restart, last):
        if len(commands) > 1:
            return Running.LIST_THEN_END
        return Running.LOGOUT if leaves else Running.RESTART
    return Running.VIEWER if all(map(_only_shows, commands)) else Running.COMMAND


def _knows(pattern: re.Pattern[str] | None, command: str) -> bool:
    return bool(pattern and (pattern.match(command) or pattern.match(_PREFIX.sub("", command))))


def _program(command: str) -> str:
    return _PREFIX.sub("", command.strip()).partition(" ")[0]


def _is_local(command: str, *, is_unix: bool) -> bool:
    """Return whether a command is known not to connect to another machine.

    `./ping` may be anything. On a router `sh run` is a `show`, and an unknown word is a host to call.
    """
    word = _program(command).lower()
    if not is_unix:
        return len(word) > 1 and any(known.startswith(word) for known in LOCAL_DEVICE_COMMANDS)
    if word in ("show", "display"):
        return True
    programs = map(_program, command.split("|"))
    return not _names_a_script(command) and "`" not in command and LOCAL_PROGRAMS.issuperset(programs)


def _names_a_script(command: str) -> bool:
    """Return whether a program is named by a path outside the system's directories."""
    paths = (
        re.match(r"(?:\S+ +)*?(\S*/" + re.escape(_program(stage)) + ")", stage.strip())
        for stage in command.split("|")
    )
    return any(path and not _SYSTEM_DIRECTORY.match(path[1]) for path in paths)


def _writes(command: str) -> bool:
    """Return whether the command has another inside it, or sends its output to a file."""
    return "`" in command or ">" in _HARMLESS_OUTPUT.sub("", command)


def _returns_at_once(command: str) -> bool:
    if "`" in command or "|" in command:
        return False
    return _program(command) in RETURN_AT_ONCE or bool(re.fullmatch(r"\w+=\S*", command))


def _is_harmless(command: str) -> bool:
    stages = [stage.strip() for stage in command.split("|")]
    return not _writes(command) and all(
        _program(stage) in HARMLESS or re.fullmatch(r"date(?: \+\S+)?|\w+=\S*", stage) for stage in stages
    )


def _only_shows(command: str) -> bool:
    """Return whether a command is known only to show text.

    `show log | include x` counts by its first word, and `unknown | less` by its last.
    """
    programs = [_program(stage).lower() for stage in command.split("|")]
    is_shortened_show = programs[0] == "sh" and bool(re.match(r"sh (?:log|ver)", command))
    shows = programs[0] in ("show", "sho", "display") or is_shortened_show
    pages = programs[-1] in VIEWERS & {"less", "more", "most", "pg"}
    return not _writes(command) and (shows or pages or VIEWERS.issuperset(programs))


def _parse(line: str) -> _Parsed:
    """Split a shell's line into the commands that it runs in the foreground.

    Quoted text is not read. It becomes a `_`, or a backquote if it runs a command.
    """
    line = _QUOTED.sub(lambda quoted: "`" if re.search(r"`|\$\((?!\()", quoted[0].lstrip()) else "_", line)
    is_unfinished = bool(re.search(r"""['"]|(?:\\|&&|\|)\Z""", line))
    line = re.sub(r"\Aforeach [^\n]*|(?<!\S)#[^\n]*", lambda found: "foreach" * (found[0][0] != "#"), line)
    commands: list[str] = []
    depth = list_start = 0
    has_loop = has_job = False
    for piece in _SEPARATOR.split(line):
        words = piece.split()
        while words and words[0] in _KEYWORDS:
            word = words.pop(0)
            depth += (word in _OPENERS) - (word in _CLOSERS and depth > 0)
            has_loop = has_loop or word in _LOOPS
            words = [] if word in _HEADERS or word in _CLOSERS else words
        if piece == "&":
            has_job = True
            commands = commands if depth else commands[:list_start]
        elif piece in (";", "\n"):
            list_start = list_start if depth else len(commands)
        elif words and piece not in ("&&", "||"):
            commands.append(" ".join(words))
    return _Parsed(commands, has_loop, has_job, is_unfinished or depth > 0)
