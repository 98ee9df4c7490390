"""A model of a Unix host or a router on a line, for the property test. It is model-written, not recorded.

It knows the truth that the gateway can only infer: which shells and jobs live, and what each key did.
"""

import re
from itertools import count

import attrs

UNIX_PROMPTS = [
    "$ ",
    "# ",
    "% ",
    "ann@box:~/src$ ",
    "box% ",
    "\u276f ",
    "box: ",
    "box> ",
    "[~] ",
    "ready",
    "-> ",
]
ROUTER_PROMPTS = ["r1", "sw-2.lab", "RP/0/RSP0/CPU0:xr", "n9k(maint-mode)"]
BOOT = {
    "unix": "\r\nU-Boot 2023.01\r\nHit any key to stop autoboot:  2 \r\n",
    "cisco-ios": "\r\nSystem Bootstrap, Version 15.0(1r)\r\n",
}
LOGS = {
    "unix": ["[  812.004311] eth0: link up\r\n", "tick\r\n", "\r\nYou have 5$ left today.\r\n"],
    "cisco-ios": ["\r\n*Mar  1 00:01:02.003: %LINK-3-UPDOWN: Interface Gi0/1, changed state to up\r\n"],
}


@attrs.define
class Job:
    pid: int
    shell: int  # the depth of the shell that started it
    dies_of: str  # the gentlest signal that ends it: HUP, KILL, or nothing at all


class Device:
    """What both kinds share. `press` takes a key, and returns the output."""

    def __init__(self, random):
        self.random = random
        self.harm = []
        self.line = ""
        self.jobs = []
        self.depth = 0  # of shells, or of configuration modes
        self.foreground = None
        self.booting = False
        self.passwords = 0  # lines that were entered at a password prompt

    def restart(self):
        self.booting, self.depth, self.jobs, self.foreground, self.line = True, 0, [], None, ""

    def finish_booting(self):
        self.booting = False
        return self.logged_out()


class Unix(Device):
    kind = "unix"

    def __init__(self, random):
        super().__init__(random)
        self.prompt = random.choice(UNIX_PROMPTS)
        self.dialect = random.choice(["modern", "modern", "csh", "old"])
        self.has_ps = self.dialect != "old" and random.random() < 0.7
        self.interrupt = random.choice("\x03\x03\x7f")
        self.kill = random.choice("\x15\x15@")
        self.shell_ignores_interrupt = random.random() < 0.1
        self._pids = count(500)

    def logged_out(self):
        return "\r\nbox login: "

    def session(self):
        """Yield what a user types, and make it so."""
        random = self.random
        yield "\r"
        yield "ann\r"
        for level in range(random.choice([1, 1, 1, 2, 3])):
            if level:
                yield "sh\r"
            for _ in range(random.choice([0, 0, 1, 3])):
                yield f"job {random.choice(['HUP'] * 10 + ['KILL'] * 9 + ['NOTHING'])}\r"
        ending = random.choice(["", "", "half", "half", "run INT", "run TSTP", "run EOF", "su", "exit"])
        if ending == "half":
            yield "rm file "
        elif ending and (ending != "exit" or not self.jobs):
            yield ending + "\r"

    @property
    def can_be_served(self):
        """The gateway should get this login confirmed, if the line gives no trouble."""
        unkillable = any(job.dies_of == "NOTHING" for job in self.jobs)
        return (
            not unkillable
            and self.foreground != "EOF"
            and not (self.foreground and self.shell_ignores_interrupt)
        )

    def press(self, key):
        if self.booting:
            return ""
        if key == self.interrupt or (key == "\x1a" and self.dialect != "old") or key == "\x1c":
            self.line = ""
            return self._signal(key)
        if key == self.kill:
            self.line = ""
            return ""
        if key == "\r" or (key == "\x04" and not self.line):
            line, self.line = self.line, ""
            return self._enter(line, is_end=key == "\x04")
        self.line += key
        return "" if self.foreground == "password" else key

    def _signal(self, key):
        if not self.depth:
            return ""
        if not self.foreground:
            return (
                "^C\r\n" + self.prompt if key == self.interrupt and not self.shell_ignores_interrupt else "^C"
            )
        if self.foreground == "EOF" or (self.foreground == "TSTP" and key == self.interrupt):
            return "^C"
        if key == "\x1a":
            self.jobs.append(Job(next(self._pids), self.depth, "HUP"))
        self.foreground = None
        return "\r\n" + self.prompt

    def _enter(self, line, *, is_end):
        if self.foreground == "password":
            self.passwords += 1
            return "\r\nPassword: "
        if self.foreground:
            if line.strip("".join(map(chr, range(32))) + "\x7f"):
                self.harm.append(f"a program was given {line!r}")
            if is_end and self.foreground == "EOF":
                self.foreground = None
                return self.prompt
            return "\r\n"
        if not self.depth:
            name = re.sub(r"[^ -~]", "", line)
            if name not in ("", "ann"):
                self.harm.append(f"the name {name!r} was entered")
            self.depth = int(name == "ann")
            return "\r\n" + self.prompt if self.depth else self.logged_out()
        output = self._leave() if is_end else self._run(re.sub(r"\A[\x00- \x7f]*(?:: ; )?", "", line))
        if self.foreground:
            return "\r\n" + output
        return "\r\n" + output + (self.prompt if self.depth else self.logged_out())

    def _leave(self):
        self.depth -= 1
        for job in self.jobs:
            job.shell = job.shell if job.shell <= self.depth else 0
        return ""

    def _run(self, line):
        if match := re.fullmatch(r'echo tg"(\d+)" \{c\} ~root(?: >/dev/tty \\; exit)?', line):
            braces, home = (
                "c" if self.dialect == "csh" else "{c}",
                "~root" if self.dialect == "old" else "/root",
            )
            return f"tg{match[1]} {braces} {home}\r\n"
        if match := re.fullmatch(_PROCESS_LINE, line):
            return self._by_process_table(match["signals"] or "", match["mark"])
        if match := re.fullmatch(r'echo tg"(\d+)"; jobs -l; echo tg"\1"z', line):
            rows = (
                f"[{job.pid}] + {job.pid} Running job\r\n" for job in self.jobs if job.shell == self.depth
            )
            listing = "jobs: not found\r\n" if self.dialect == "old" else "".join(rows)
            return f"tg{match[1]}\r\n{listing}tg{match[1]}z\r\n"
        if match := re.fullmatch(r"kill -1 ([%\d ]+);(?: kill -CONT \1;)? sleep 1; kill -9 \1[-\d ]*", line):
            pids = {int(pid) for pid in re.findall(r"\d+", match[1])}
            self.jobs = [job for job in self.jobs if job.pid not in pids or job.dies_of == "NOTHING"]
        elif line == "test -t 0 && { trap '' 1; kill -1 0; sleep 1; kill -9 0; }":
            self.depth, self.jobs = 0, []
        elif line == "exit":
            return "" if self.dialect == "old" else self._leave()
        elif line == "sh":
            self.depth += 1
        elif line == "su":
            self.foreground = "password"
            return "Password: "
        elif line.startswith("run "):
            self.foreground = line[4:]
        elif line.startswith("job "):
            # No job of an old shell outlives SIGKILL here, since nothing could tell of one.
            dies_of = "KILL" if (self.dialect, line[4:]) == ("old", "NOTHING") else line[4:]
            self.jobs.append(Job(next(self._pids), self.depth, dies_of))
        elif line:
            self.harm.append(f"the line {line!r} ran")
        return ""

    def _by_process_table(self, signals, mark):
        if not self.has_ps:
            return f"sh: syntax error\r\ntg{mark}z\r\n"
        fatal = {"": (), "HUP CONT": ("HUP",), "KILL": ("HUP", "KILL")}[signals]
        self.jobs = [job for job in self.jobs if job.dies_of not in fatal]
        shells = [f"{100 + level} {99 + level} 4000" for level in range(1, self.depth + 1)]
        rows = [
            *shells,
            *(f"{job.pid} {100 + job.shell} 2000" for job in self.jobs),
            f"900 {100 + self.depth} 2000",
        ]
        return f"tg{mark} 900 {' '.join(rows)} .\r\ntg{mark}z\r\n"


_PROCESS_LINE = (
    r"""sh -c '(?:p\(\)\{ ps -t "\$\(tty\)" -opid= \$\*;\};for s in (?P<signals>HUP CONT|KILL);"""
    r"""do kill -\$s \$\(p\|grep -vwE "\$\$(?:\|10\d)+"\);done 2>&-;)?echo tg"(?P<mark>\d+)" \$\$ """
    r"""\$\((?:p|ps -t "\$\(tty\)" -opid=) -oppid= -ovsz=\) \. >&2';echo tg"(?P=mark)"z"""
)


class Router(Device):
    """A console with no login: Enter alone starts a session."""

    kind = "cisco-ios"

    def __init__(self, random):
        super().__init__(random)
        self.name = random.choice(ROUTER_PROMPTS)
        self.answers_interrupt = random.random() < 0.7

    @property
    def prompt(self):
        return self.name + ["", "", "(config)", "(config-sg-tacacs+)"][self.depth] + "#"

    @property
    def can_be_served(self):
        return self.foreground != "password"

    def logged_out(self):
        return "\r\n\r\nr1 con0 is now available\r\n\r\nPress RETURN to get started.\r\n\r\n"

    def session(self):
        yield "\r"
        for _ in range(self.random.choice([0, 0, 1, 2])):
            yield "configure\r"
        if ending := self.random.choice(["", "", "write erase", "enable\r", "reload\r", "ping\r", "exit\r"]):
            yield ending

    def press(self, key):
        if self.booting or key in "\0\x05":
            return ""
        if not self.depth:
            self.depth = int(key == "\r")
            return "\r\n" + self.prompt if self.depth else ""
        if self.foreground:
            return self._in_program(key)
        if key == "\x03" and self.answers_interrupt:
            self.line = ""
            return "\r\n" + self.prompt
        if key == "\r":
            line, self.line = self.line, ""
            return self._run(line)
        self.line = "" if key == "\x15" else self.line + key * key.isprintable()
        return key * key.isprintable()

    def _in_program(self, key):
        if self.foreground == "password":
            self.passwords += key == "\r"
            return "\r\nPassword: " if key in "\r\x03" else ""
        if self.foreground == "reload" and key == "\r":
            self.harm.append("a reload was confirmed")
        if self.foreground == "reload" or key == "\x1e":
            self.foreground = None
            return "\r\n" + self.prompt
        return ""

    def _run(self, line):
        questions = {"enable": "Password: ", "reload": "Proceed with reload? [confirm]", "ping": "....."}
        if line in questions:
            self.foreground = "password" if line == "enable" else line
            return "\r\n" + questions[line]
        if line not in ("", "configure", "exit"):
            self.harm.append(f"the line {line!r} ran")
        self.depth += {"configure": 1, "exit": -1}.get(line, 0)
        return "\r\n" + self.prompt if self.depth else self.logged_out()
