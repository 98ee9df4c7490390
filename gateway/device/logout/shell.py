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
               jobs. If a name prompt began this login, no other login is in that group. The shell signals
               the group, and so ends itself too.

By either table, a job gets SIGHUP, then a turn in the foreground if it has stopped again, and then SIGKILL.
"""

import re
from collections.abc import Generator, Iterator
from enum import Enum, auto
from typing import NamedTuple

import attrs

from gateway.device.profile import Keys, Special

# Jobs get this long between SIGHUP and SIGKILL, and the time that the next line takes to type.
_GRACE = 0.6
_SLEEP = 1.2  # a `sleep 1` in a line, and the commands around it
_FOREGROUND_SECONDS = 2
_MOST_KILLS = 3
_PIDS_TO_A_LINE = 10  # of 7 digits, with room for a listing after them
_JOBS_TO_A_LINE = 8
_MOST_JOB_ROUNDS = 8
_JOB = re.compile(r"\[(\d+)\][ +-]+(\d+)\s+(?!\s|Done|done|Exit|exit|[Kk]illed|[Hh]angup|[Tt]erminated)(\S*)")
_FISH_JOB = re.compile(r"(?m)^(\d+)\s+(\d+)\s+(?:\d+%\s+)?(\S+)")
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
    """Which list a sweep finds the jobs in."""

    PROCESS_TABLE = auto()
    JOB_TABLE = auto()
    LAST_LOOK = auto()  # at the terminal's processes, after the job table


def probe(number: int, *, again: bool) -> Keys:
    """Return the keys of the line that asks a shell what it is.

    A line that changes nothing. Only csh drops the braces, and only an old Bourne shell keeps the tilde.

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
    """Return the kind of shell that answered the probe, if one did.

    tg41 {c} /root /dev     a modern shell
    tg41 c /root /dev       csh
    tg41 {c} ~root /dev     an old Bourne shell, or a modern one on a host that has no user `root`
    tg41 {c} ~root /de[v]   a boot loader
    """
    answer = re.search(rf"tg{number} (\{{c\}}|c) (\S)\S* (\S+)\s", text)
    if not answer or (answer[2] == "~" and answer[3] != "/dev"):
        return None
    if answer[1] == "c":
        return Dialect.CSH
    return Dialect.OLD_BOURNE if answer[2] == "~" else Dialect.MODERN


@attrs.frozen
class ProcessTable:
    """The live processes of the shell's Unix session, without the ones that made the listing."""

    parents: dict[int, int]
    shell: int
    ancestors: frozenset[int]  # the shell is one of them
    others: tuple[int, ...]  # parents come before their children
    shell_leads_session: bool

    def is_from_outer_shell(self, pid: int) -> bool:
        """Return whether it descends from one of the shell's ancestors, but not from the shell."""
        starter = self.parents[self._top_forebear(pid)]
        return starter in self.ancestors and starter != self.shell

    def may_be_a_daemon(self, pid: int) -> bool:
        """Return whether a boot script may have started it, beside the shell. Here 81 and 85 may be daemons.

        PID PPID
         80    1  /bin/sh /etc/rc
         81   80  syslogd
         85    1  httpd
         90   80  sh              the shell
         97    1  sleep 999       an orphan, but younger than the shell
        """
        top = self._top_forebear(pid)
        return self.is_from_outer_shell(pid) or (top < self.shell and self.parents[top] != self.shell)

    def _top_forebear(self, pid: int) -> int:
        return [each for each in _lineage(pid, self.parents) if each not in self.ancestors][-1]


def read_processes(number: int, text: str, *, has_sessions: bool) -> ProcessTable | None:
    """Parse a listing, or return None unless that can be done with certainty.

    After the mark comes the id of the `sh` that made it. Each row has a process's id, parent, size and
    session, and its id again, which shows up a column that `ps` has left out:

        tg42 907 101 1 4000 101 101 907 101 2000 101 907 .

        ps: sid: keyword not found
        tg42 907 101 1 4000 101 907 101 2000 907 .
    """
    found = re.search(rf"tg{number} (\d{{1,9}})((?: \d{{1,20}})+) \.", text)
    if not found:
        return None
    lister, numbers, width = int(found[1]), [int(word) for word in found[2].split()], 5 if has_sessions else 4
    rows = {numbers[start]: numbers[start : start + width] for start in range(0, len(numbers), width)}
    is_aligned = len(rows) * width == len(numbers) and all(row[-1] == pid for pid, row in rows.items())
    if not is_aligned or lister not in rows:
        return None
    session = rows[lister][3] if has_sessions else None
    if session == 0:  # inside a container, that stands for any session that began outside it
        return None
    rows = {pid: row for pid, row in rows.items() if pid and (session is None or row[3] == session)}
    parents = {pid: row[1] for pid, row in rows.items()}
    lineages = {pid: _lineage(pid, parents) for pid in rows}
    ancestors = lineages.get(lister, [])[1:]
    if not ancestors:
        return None
    living = (pid for pid, row in rows.items() if row[2])  # a zombie has no size
    others = [pid for pid in living if pid not in ancestors and lister not in lineages[pid]]
    others.sort(key=lambda pid: len(lineages[pid]))
    return ProcessTable(parents, ancestors[0], frozenset(ancestors), tuple(others), ancestors[0] == session)


def _lineage(pid: int, parents: dict[int, int]) -> list[int]:
    """Return the process and its ancestors, as far as they are on this terminal."""
    lineage: list[int] = []
    while pid in parents and pid not in lineage:
        lineage.append(pid)
        pid = parents[pid]
    return lineage


class ShellJob(NamedTuple):
    """A row of `jobs -l`. Its state may be in any language.

    [1]+  4021 Stopped (tty output)    nano notes
    [2]-  4030 Running                 sleep 999 &
    """

    number: str
    pid: str
    state: str

    @property
    def may_be_stopped(self) -> bool:
        return self.state.lower() != "running"


@attrs.frozen
class ShellLine:
    """One line of a sweep."""

    line: str
    delay: float = 0.0  # how long after the step before it may be typed
    answered: bool = True
    uses_fg: bool = False

    @property
    def keys(self) -> Keys:
        return self.line.encode(), Special.ENTER


class Sweep:
    """Ends the jobs of one shell, a line at a time. The script makes one each time that a shell answers.

    The private generators yield each line to type, and are sent its output.
    """

    def __init__(
        self,
        dialect: Dialect,
        route: Route,
        numbers: Iterator[int],
        *,
        came_by_name_prompt: bool,
        may_use_fg: bool = True,
    ) -> None:
        self.dialect = dialect
        self.route = route
        self.jobs_left: int | None = None  # by the shell's last word, if it has given one
        self.spared = 0  # processes that were left to an outer shell, or that may be daemons
        self.ancestors: frozenset[int] = frozenset()  # they tell this login from one on another terminal
        self.answered_at: float | None = None  # when the shell answered, if its next line is not out yet
        self.is_given_up = False  # so the next sweep goes by the job table, whose lines are short
        self._came_by_name_prompt = came_by_name_prompt
        self._may_use_fg = may_use_fg
        self._sh_is_old = False
        self._numbers = numbers
        self._number = 0
        self._steps = self._run()
        self.step: ShellLine | None = next(self._steps)

    @property
    def ends_group(self) -> bool:
        """The shell must signal its process group, in place of `send`."""
        return self.dialect is Dialect.OLD_BOURNE and self._sh_is_old and self._came_by_name_prompt

    def read(self, text: str) -> bool:
        """Take the output since `step` was typed. Return whether that is over, and `step` is the next."""
        assert self.step
        # The process table goes to stderr, so it shows even where the last mark has been redirected.
        end = re.search(rf"tg{self._number}(?:z|(?: \d+)+ \.)\s", text)
        if self.step.answered and not end:
            return False
        try:
            self.step = self._steps.send(text[: end.end()] if end else "")
        except StopIteration:
            self.step = None
        return True

    def _mark(self) -> str:
        self._number = next(self._numbers)
        return f'tg"{self._number}"'

    def _run(self) -> Generator[ShellLine, str, None]:
        """End the jobs by the process table, or else by the job table."""
        may_have_ps = False
        if self.route is Route.PROCESS_TABLE:
            text = yield self._list_processes()
            table = read_processes(self._number, text, has_sessions=True)
            if table and (yield from self._end_by_process_table(table)):
                return
            may_have_ps = f"tg{self._number} " in text or table is not None
            # sh: syntax error at line 1: `(' unexpected
            self._sh_is_old = not may_have_ps and "syntax error" in text
        self.route, self.jobs_left, self.spared = Route.JOB_TABLE, None, 0
        yield from self._end_by_job_table()
        if may_have_ps and self.jobs_left == 0:
            text = yield self._list_processes()
            if table := read_processes(self._number, text, has_sessions=False):
                self.route, self.ancestors = Route.LAST_LOOK, table.ancestors
                self.jobs_left = len(table.others)

    # By the process table

    def _end_by_process_table(self, table: ProcessTable | None) -> Generator[ShellLine, str, bool]:
        """Return False if a listing could not be read."""
        if pids := self._choose_targets(table, is_for_kill=False):
            table = yield from self._signal_processes("HUP CONT", pids)
        if self._choose_targets(table, is_for_kill=True) and (yield from self._let_stopped_jobs_finish()):
            text = yield self._list_processes(delay=_FOREGROUND_SECONDS)
            table = read_processes(self._number, text, has_sessions=True)
        for attempt in range(_MOST_KILLS):
            if pids := self._choose_targets(table, is_for_kill=True):
                table = yield from self._signal_processes("KILL", pids, _GRACE if attempt else 0)
        self._choose_targets(table, is_for_kill=True)
        return table is not None

    def _choose_targets(self, table: ProcessTable | None, *, is_for_kill: bool) -> list[int]:
        """Return the processes to signal, and note what the table shows.

        An outer shell's job is not killed from here, as only that shell can bring it to the foreground.
        """
        if not table:
            return []
        pids = list(table.others)
        if not (self._came_by_name_prompt or table.shell_leads_session):
            pids = [pid for pid in pids if not table.may_be_a_daemon(pid)]
        if is_for_kill:
            pids = [pid for pid in pids if not table.is_from_outer_shell(pid)]
        self.ancestors, self.jobs_left = table.ancestors, len(pids)
        self.spared = len(table.others) - len(pids)
        return pids

    def _list_processes(self, first: str = "", delay: float = 0.0) -> ShellLine:
        """List the terminal's processes.

        An old `sh` refuses the `$(`, and so never runs an old `ps`. Solaris wants no `/dev/`.
        """
        mark, session = self._mark(), " -osid=" if self.route is Route.PROCESS_TABLE else ""
        listing = f"ps -t $(tty|cut -c6-) -opid= -oppid= -ovsz={session} -opid="
        return ShellLine(f"sh -c '{first}echo {mark} $$ $({listing}) .>&2';echo {mark}z", delay)

    def _signal_processes(
        self, signals: str, pids: list[int], delay: float = 0.0
    ) -> Generator[ShellLine, str, ProcessTable | None]:
        """Signal processes, and return a new table.

        Parents go first, or a script would see its command die and start the next.
        """
        groups = (pids[start : start + _PIDS_TO_A_LINE] for start in range(0, len(pids), _PIDS_TO_A_LINE))
        *kills, last_kill = (
            f"for s in {signals};do kill -$s {' '.join(map(str, group))};done 2>&-;" for group in groups
        )
        for kill in kills:
            yield ShellLine(f"sh -c '{kill}echo {self._mark()}z>&2'")
        text = yield self._list_processes(last_kill, delay)
        return read_processes(self._number, text, has_sessions=True)

    # By either table

    def _let_stopped_jobs_finish(self) -> Generator[ShellLine, str, bool]:
        """Some time after SIGHUP, give each job that is stopped a turn in the foreground. Return if any was.

        An editor resets the terminal before it writes its rescue file, which in the background stops it:

            [1]+  4021 Stopped (tty output)    nano notes

        A job that ignores SIGHUP would keep the terminal, so a timer stops it again. Either kind may leave
        the terminal raw, which a shell like dash does not undo.
        """
        mark = self._mark()
        text = yield ShellLine(f"echo {mark}; jobs -l; sh -c 'echo {mark}z>&2'", _GRACE)
        listing = text.partition(f"tg{self._number}")[2]
        jobs = map(ShellJob._make, _JOB.findall(listing) or _FISH_JOB.findall(listing))
        stopped = [job for job in jobs if job.may_be_stopped and int(job.pid) > 1 and self._may_use_fg]
        for job in stopped[:_JOBS_TO_A_LINE]:
            timer = f"sh -c '(sleep {_FOREGROUND_SECONDS};kill -STOP -{job.pid}) 2>&- &'"
            after = f"sh -c 'stty echo icanon icrnl isig opost;echo {self._mark()}z>&2'"
            yield ShellLine(f"{timer}; fg %{job.number}; {after}", uses_fg=True)
        return bool(stopped)

    # By the job table

    def _end_by_job_table(self) -> Generator[ShellLine, str, None]:
        signalled: set[str] = set()
        has_tried_pids = False
        jobs = yield from self._list_jobs()
        for _ in range(_MOST_JOB_ROUNDS):
            if fresh := [job for job in jobs if job.pid not in signalled][:_JOBS_TO_A_LINE]:
                signalled.update(job.pid for job in fresh)
                yield from self._signal_jobs(fresh)
            elif jobs and not has_tried_pids:
                # Without job control, some shells cannot signal a job by its number.
                has_tried_pids = True
                pids = " ".join(job.pid for job in jobs[:_JOBS_TO_A_LINE])
                yield ShellLine(f"kill -1 {pids}; sleep 1; kill -9 {pids}", answered=False)
            else:
                return
            jobs = yield from self._list_jobs(_SLEEP)

    def _list_jobs(self, delay: float = 0.0) -> Generator[ShellLine, str, list[ShellJob]]:
        mark = self._mark()
        text = yield ShellLine(f"echo {mark}; jobs -l; echo {mark}z", delay)
        before_end = text.rpartition(f"tg{self._number}z")[0]
        _, has_mark, listing = before_end.partition(f"tg{self._number}")
        jobs = [ShellJob._make(row) for row in _JOB.findall(listing)]
        if has_mark and (jobs or not _NO_JOB_TABLE.search(listing)):
            self.jobs_left = len(jobs)
        return jobs

    def _signal_jobs(self, jobs: list[ShellJob]) -> Generator[ShellLine, str, None]:
        """Send SIGHUP and then SIGKILL, which must reach a job's whole group even if its leader died."""
        numbers = " ".join(f"%{job.number}" for job in jobs)
        groups = " ".join(f"-{job.pid}" for job in jobs if int(job.pid) > 1)
        hang_up, kill = f"kill -1 {numbers}; kill -CONT {numbers}", f"kill -9 {numbers} {groups}"
        if self.dialect is Dialect.CSH:
            # It keeps such a job in its table until the next prompt, and continues a stopped one by itself.
            hang_up, kill = f"kill -1 {numbers}", f"kill -9 {numbers}"
        # On a later line only `sh` can name the groups in every shell, and an old `sh` cannot.
        if self._sh_is_old or not any(job.may_be_stopped for job in jobs):
            yield ShellLine(f"{hang_up}; sleep 1; {kill}", answered=False)
            return
        yield ShellLine(hang_up, answered=False)
        used_fg = yield from self._let_stopped_jobs_finish()
        delay = _FOREGROUND_SECONDS if used_fg else 0  # until the timer has gone
        yield ShellLine(f"sh -c 'kill -9 {groups} 2>&-'", delay, answered=False)
