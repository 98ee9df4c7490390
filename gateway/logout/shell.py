"""The lines that ask a Unix shell what it is, and have it end this login's jobs.

Each is valid in Bourne shells from 1979 on, in csh and in fish, or else fails without effect. None is longer
than 255 bytes, or holds a `#` or an `@`, which an old terminal takes to erase. Each answer is marked with a
word that the line's echo does not contain, as the line has quotes inside it.

There are three ways to end the jobs. The first that works on the host is used.

PROCESS TABLE  `ps` lists the login's Unix session. All but the shell and its ancestors are signalled. The
               terminal's name only finds that session, since a container's may have the same name.
JOB TABLE      Where `ps` cannot tell sessions, `jobs` lists the shell's own. Any other process that `ps` then
               shows on the terminal is left alone, and leaves a doubt.
PROCESS GROUP  A Bourne shell from before job control has no such list, but shares its process group with its
               jobs and with no other login. It signals the group, and so ends itself too.
"""

import re
from collections.abc import Iterator
from enum import Enum, auto

import attrs

from gateway.terminal.profile import Keys, Special

# Jobs get this long between SIGHUP and SIGKILL, and the time that the next line takes to type.
_GRACE = 0.6
_SLEEP = 1.2  # a `sleep 1` in a line, and the commands around it
_MOST_KILLS = 2
_JOBS_TO_A_LINE = 8
_MOST_JOB_ROUNDS = 8
_LONGEST_LINE = 255
_JOB = re.compile(r"\[(\d+)\][ +-]+(\d+)\s+(?!\s|Done|done|Exit|exit|[Kk]illed|[Hh]angup|[Tt]erminated)(\S*)")
_NO_JOB_TABLE = re.compile(r"(?i)not found|unknown|usage:|invalid|illegal option|Job\s+Group")
END_GROUP: Keys = (b"test -t 0 && { trap '' 1; kill -1 0; sleep 1; kill -9 0; }", Special.ENTER)
# An outer shell dies of that SIGHUP, so a login prompt may come before the SIGKILL.
END_GROUP_TIME = 1.5


class Dialect(Enum):
    """The families of shell that must be told apart."""

    OLD_BOURNE = auto()
    CSH = auto()
    MODERN = auto()


class Route(Enum):
    """Which list a sweep goes by."""

    PROCESS_TABLE = auto()
    JOB_TABLE = auto()
    LAST_LOOK = auto()  # at the terminal's processes, after the job table


def probe(number: int, *, again: bool) -> Keys:
    """A line that changes nothing. Only csh drops the braces, and only an old Bourne shell keeps the tilde.

    A boot loader has an `echo` too, but expands neither the tilde nor the file pattern.

    It begins with both keys that may erase a half-typed line. The colon absorbs the one that does not.
    """
    # The second try also reaches a shell whose output is redirected. A program that only imitates a shell
    # may look for nothing but `; exit`, which a real one just prints here.
    echo = f'echo tg"{number}" {{c}} ~root /de[v]'
    if again:
        return rf"{echo} >/dev/tty \; exit".encode(), Special.ENTER
    return b"@", b"\x15", f" : ; {echo}".encode(), Special.ENTER


def probe_was_cut(text: str) -> bool:
    return "echo" in text and "/de[v]" not in text


def read_probe(number: int, text: str) -> Dialect | None:
    answer = re.search(rf"tg{number} (\{{c\}}|c) (\S)\S* (\S+)\s", text)
    if not answer or (answer[2] == "~" and answer[3] != "/dev"):
        return None
    if answer[1] == "c":
        return Dialect.CSH
    return Dialect.OLD_BOURNE if answer[2] == "~" else Dialect.MODERN


@attrs.frozen
class Step:
    """One line of a sweep."""

    line: str
    delay: float = 0.0  # how long after the step before it may be typed
    answered: bool = True

    @property
    def keys(self) -> Keys:
        return self.line.encode(), Special.ENTER


class Sweep:
    """Ends the jobs of one shell, a line at a time. The script makes one each time that a shell answers."""

    def __init__(self, dialect: Dialect, route: Route, numbers: Iterator[int]) -> None:
        self.dialect = dialect
        self.route = route
        self.jobs_left: int | None = None  # by the shell's last word, if it has given one
        self.ancestors: frozenset[int] = frozenset()  # they tell this login from one on another terminal
        self.answered_at: float | None = None  # when the shell answered, if its next line is not out yet
        self.is_given_up = False  # so the next sweep goes by the job table, whose lines are short
        self._session = 0
        self._has_ps = False
        self._numbers = numbers
        self._number = 0
        self._rounds = 0
        self._signalled: set[str] = set()  # the process ids of jobs
        self._tried_pids = False
        self.step: Step | None = self._list_processes() if route is Route.PROCESS_TABLE else self._list_jobs()

    @property
    def ends_group(self) -> bool:
        """The shell must signal its process group, in place of `send`."""
        return self.dialect is Dialect.OLD_BOURNE and self.route is Route.JOB_TABLE

    def read(self, text: str) -> bool:
        """Take the output since `step` was typed. Return whether that is over, and `step` is the next."""
        assert self.step
        if not self.step.answered:
            self.step = self._list_jobs(delay=_SLEEP)
            return True
        # The process table goes to stderr, so it shows even where the last mark has been redirected.
        end = re.search(rf"tg{self._number}(?:z|(?: \d+)+ \.)\s", text)
        if end and self.route is Route.JOB_TABLE:
            self.step = self._after_jobs(text[: end.start()])
        elif end:
            self.step = self._after_processes(text[: end.end()])
        return bool(end)

    def _mark(self) -> str:
        self._number = next(self._numbers)
        return f'tg"{self._number}"'

    # By the process table

    def _list_processes(self) -> Step:
        """An old `sh` refuses the `$(`, and so never runs an old `ps`. Solaris wants no `/dev/`."""
        mark, session = self._mark(), " -osid=" if self.route is Route.PROCESS_TABLE else ""
        listing = f"ps -t $(tty|cut -c6-) -opid= -oppid= -ovsz={session}"
        return Step(f"sh -c 'echo {mark} $$ $({listing}) .>&2';echo {mark}z")

    def _signal_processes(self, signals: str, delay: float) -> Step:
        mark, spared = self._mark(), "|".join(["$$", *map(str, sorted(self.ancestors))])
        session = f'p(){{ ps -A -opid= $* -osid=|sed -n "s/ {self._session}$//p";}}'
        kill = f'for s in {signals};do kill -$s $(p|grep -vwE "{spared}");done 2>&-'
        return Step(f"sh -c '{session};{kill};echo {mark} $$ $(p -oppid= -ovsz=) .>&2';echo {mark}z", delay)

    def _after_processes(self, text: str) -> Step | None:
        found = re.search(rf"tg{self._number} (\d+)((?: \d+)*) \.", text)
        lister, rows = (int(found[1]), self._rows(int(found[1]), found[2])) if found else (0, [])
        parents = {row[0]: row[1] for row in rows}
        ancestors = frozenset(_lineage(lister, parents)) - {lister}
        if ancestors:
            living = {row[0] for row in rows if row[2]}  # no zombies
            self.ancestors = ancestors
            self.jobs_left = sum(lister not in _lineage(pid, parents) for pid in living - ancestors)
            self._rounds += 1
        if self.route is Route.LAST_LOOK:
            self.route = self.route if ancestors else Route.JOB_TABLE
            return None
        if ancestors and (not self.jobs_left or self._rounds > 1 + _MOST_KILLS):
            return None
        if ancestors:
            step = self._signal_processes(*(("HUP CONT", 0) if self._rounds == 1 else ("KILL", _GRACE)))
            if len(step.line) <= _LONGEST_LINE:
                return step
        self.route, self._rounds, self._has_ps = Route.JOB_TABLE, 0, bool(found)
        self.jobs_left = None
        return self._list_jobs()

    def _rows(self, lister: int, listing: str) -> list[tuple[int, ...]]:
        """Each process's id, parent and size. The first listing has its session too, and strangers in it."""
        numbers = [int(word) for word in listing.split()]
        width = 4 if self.route is Route.PROCESS_TABLE and not self._session else 3
        rows = list(zip(*(numbers[column::width] for column in range(width)), strict=False))
        if width == 3:
            return rows
        # Inside a container, 0 stands for any session that began outside it.
        self._session = next((row[3] for row in rows if row[0] == lister), 0)
        return [row for row in rows if row[3] == self._session != 0]

    # By the job table

    def _list_jobs(self, delay: float = 0.0) -> Step:
        mark = self._mark()
        return Step(f"echo {mark}; jobs -l; echo {mark}z", delay)

    def _after_jobs(self, text: str) -> Step | None:
        _, mark, listing = text.partition(f"tg{self._number}")
        jobs = _JOB.findall(listing)
        if not mark or (not jobs and _NO_JOB_TABLE.search(listing)):
            return None
        self.jobs_left = len(jobs)
        self._rounds += 1
        fresh = [job for job in jobs if job[1] not in self._signalled][:_JOBS_TO_A_LINE]
        if fresh and self._rounds <= _MOST_JOB_ROUNDS:
            self._signalled.update(pid for _, pid, _ in fresh)
            return Step(self._signal_jobs(fresh), answered=False)
        if jobs and not self._tried_pids:
            # Without job control, some shells cannot signal a job by its number.
            self._tried_pids = True
            pids = " ".join(pid for _, pid, _ in jobs[:_JOBS_TO_A_LINE])
            return Step(f"kill -1 {pids}; sleep 1; kill -9 {pids}", answered=False)
        if self._has_ps and not jobs:
            self.route = Route.LAST_LOOK
            return self._list_processes()
        return None

    def _signal_jobs(self, jobs: list[tuple[str, str, str]]) -> str:
        """SIGKILL must reach a job's whole process group, even if its leader has died of SIGHUP."""
        numbers = " ".join(f"%{number}" for number, _, _ in jobs)
        if self.dialect is Dialect.CSH:
            # It keeps such a job in its table until the next prompt, and continues a stopped one by itself.
            return f"kill -1 {numbers}; sleep 1; kill -9 {numbers}"
        groups = " ".join(f"-{pid}" for _, pid, _ in jobs if int(pid) > 1)
        return f"kill -1 {numbers}; kill -CONT {numbers}; sleep 1; kill -9 {numbers} {groups}"


def _lineage(pid: int, parents: dict[int, int]) -> list[int]:
    """The process and its ancestors, as far as they are on this terminal."""
    lineage: list[int] = []
    while pid in parents and pid not in lineage:
        lineage.append(pid)
        pid = parents[pid]
    return lineage
