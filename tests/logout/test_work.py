"""What counts as working, on model-written transcripts. Bytes are the host's, and text is the user's."""

from math import inf

import pytest

from tests.support.scripts import built_in, watched

QUIET = 60
SHELL = b"ann@box:~$ "
CURSES = b"\x1b[?1049h\x1b[H\x1b[2J\x1b[1;1HOrders\x1b[1;70H12:01:07\x1b[10;1HCustomer \x1b[10;20H"
LOGINS = {
    "unix": (b"box login: ", "ann\r", b"ann\r\n" + SHELL, 2),
    "cisco-ios": (b"Username: ", "ann\r", b"ann\r\nr1#", 2),
    "openvms": (b"Username: ", "ann\r", b"ann\r\n$ ", 2),
    "generic": (b"Username: ", "ann\r", b"ann\r\nsw1> ", 2),
}


def enter(line, output=b""):
    return f"{line}\r", line.encode() + b"\r\n" + output


def session(*steps, profile="unix"):
    return watched(built_in(profile), *LOGINS[profile], *steps, at=0)


def works_until(*steps, profile="unix"):
    return session(*steps, profile=profile).working_until(2, QUIET)


@pytest.mark.parametrize(
    "steps",
    [
        enter("./flash"),
        enter("./flash", b"Erasing...."),
        enter("./flash", b"Writing\r\n"),
        enter("./flash", b"Writing image:\r\n"),
        (*enter("./flash"), b"\rUpdating, do not power off: 40%", b"\rUpdating, do not power off: 41%"),
        enter("./flash", b"\r 40% "),
        enter("./flash", b"[####      ]"),
        enter("./flash", b"[=====>    ]"),
        enter("./flash", b"Block (12/400)"),
        enter("./flash", b"Copying [3/9] "),
        enter("./flash", b"Writing ****"),
        enter("./flash", b"Erasing... [OK]\r\n"),
        enter("./flash", b"Is the image valid? yes\r\nWriting\r\n"),
        (*enter("./flash", b"Go on? [y/N] "), *enter("y")),
        (*enter("./flash", b"Go on? [y/N] "), "y", b"y\r\n"),
        (*enter("./flash", b"Press any key to start"), " ", b"\r\n"),
        (*enter("./flash", b"Image: "), *enter("a.bin")),
        (*enter("./flash"), *enter("ls")),
        enter("./flash", b"\x1b[?1049h\x1b[5;10HWriting the image, please wait"),
        enter("sleep 40 && touch done; ./flash"),
        enter("make && make install"),
        enter("cd /src; ./build"),
        enter("for f in *; do gzip $f; done"),
        enter("cat image | ./burn"),
        enter("cat image > /dev/mtd0"),
        enter("./flash | less"),
        enter("./top"),
        enter("sh -c 'sleep 10; ./flash'"),
        enter("python3 flash.py"),
        enter("ssh far ./flash"),
        enter("sudo -u root ./flash"),
        enter("sudo apt upgrade", b"Do you want to continue? [Y/n] "),
        (*enter("sudo dpkg -i a.deb", b"[sudo] password for ann: "), "secret\r", b"\r\nKeep it? "),
        enter("LANG=C /sbin/mke2fs /dev/sdb", b"Writing superblocks and filesystem accounting information: "),
        enter("env A=1 nice -n 5 make", b"Target: "),
        enter("sh -c 'apt upgrade'", b"Go on? "),
        (*enter("apt install a", b"Continue? [Y/n] "), *enter("y", b"Replace it? ")),
        (*enter("sleep 1"), *enter("./flash"), SHELL + b"./flash\r\n"),
        (*enter("./flash", SHELL), 2, "\x1b[A", b"./flash", "\r", b"\r\n"),
        (*enter("ssh far", b"ann@far:~$ "), 2, *enter("./flash")),
        (*enter("picocom /dev/ttyS0", b"Terminal ready\r\n"), "\r", b"\r\nroot@b:~# ", *enter("./flash")),
        (*enter("python3", b"Python 3.12\r\n>>> "), 2, *enter("flash()")),
        (*enter("psql", b"db=# "), 2, *enter("vacuum full;")),
        (*enter("sudo -i", b"root@box:~# "), 2, *enter("./flash")),
        enter("out=$(make)"),
        enter("log=`./flash`"),
        enter('log="$(./flash)" ls'),
        enter("date +$(./flash)"),
        (*enter("make"), *enter("ls"), b"cost: 5 $ each\r\n"),
        (*enter("./flash"), *enter("exit"), b"ann$ Writing\r\n"),
        (*enter("make", b"confirm> "), 2, *enter("yes")),
        (*enter("./flash", b"[build]"), 2, *enter("ls")),
        enter("./flash", b"\rFlashing image [00:41]"),
        enter("./flash", b"\rTransfer (00:41)"),
        enter("./flash", b"Writing the boot block: "),
        enter("./flash", b"1. Checking image\r\n2. Copying files\r\n"),
        enter("./flash", b"\x1b[?1049h\x1b[5;10HDo not power off\x1b[9;1H+--------+"),
        enter("sqlite3 a.db '.shell ./flash'", b"Restoring..."),
        enter("dpkg -i a.deb | less", b"one\r\n:"),
        enter("dpkg -l; dpkg -i a.deb", b"Keep it? "),
        enter("tar xf test.tar", b"Next volume: "),
        enter("make", b"check> "),
        (*enter("make \\", b"> "), 2, *enter("install")),
    ],
    ids=repr,
)
def test_work_is_waited_for(steps):
    assert works_until(*steps) == inf


@pytest.mark.parametrize(
    ("profile", "steps"),
    [
        ("cisco-ios", (*enter("copy tftp flash", b"Source filename []? "), *enter("a", b"Loading a: !!!!"))),
        ("cisco-ios", (*enter("copy tftp flash", b"Erase flash: before copying? [confirm]"), "\r", b"\r\n")),
        ("cisco-ios", enter("write memory", b"Building configuration...\r\n")),
        ("cisco-ios", enter("show tech-support | redirect flash:tech")),
        ("openvms", enter("BACKUP/IMAGE DKA0: MKA500:A.BCK")),
        ("openvms", enter("@BUILD", b"%BUILD-I-START, compiling\r\n")),
        ("generic", enter("upgrade image", b"Please wait: ")),
    ],
    ids=repr,
)
def test_work_on_other_devices_is_waited_for(profile, steps):
    assert works_until(*steps, profile=profile) == inf


@pytest.mark.parametrize(
    "steps",
    [
        (),
        ("make", b"make"),
        enter("make", b"done\r\n" + SHELL),
        enter("make &", b"[1] 40\r\n" + SHELL),
        enter("less notes", b"one\r\n:"),
        enter("man make"),
        enter("dmesg | less"),
        enter("ps ax | sort | less"),
        enter("git log", b"commit 1\r\n:"),
        enter("sudo vi /etc/hosts", CURSES),
        enter("sudo -u www vi a"),
        enter("env TERM=vt100 /usr/bin/top", CURSES),
        enter("cd /tmp && nano a", CURSES),
        enter("ping far", b"64 bytes from far\r\n"),
        enter("tail -f log | grep make"),
        enter("cat > notes"),
        enter("python3", b"Python 3.12\r\n>>> "),
        (*enter("python3", b">>> "), *enter("1", b"1\r\n>>> ")),
        (*enter("python3", b">>> "), *enter("if a:", b"... ")),
        enter("bash", SHELL),
        enter("sh", b"$ "),
        enter("su -", b"Password: "),
        enter("ssh far", b"ann@far:~$ "),
        enter("picocom /dev/ttyS0", b"Terminal ready\r\n"),
        enter("tmux", CURSES),
        enter("echo 'a", b"> "),
        enter("make \\", b"> "),
        enter("dpkg -i it's.deb", b"> "),
        enter("dpkg -l | less", b"one\r\n:"),
        enter("sudo apt show vim", b"one\r\n:"),
        enter("tar tzf a.tgz | more", b"one\r\n--More--"),
        enter("rpm -qa | less", b"one\r\n(END)"),
        enter("cd src && make", b"done\r\n[src]$ "),
        enter("make", b"failed\r\n[2] $ "),
        (*enter("make"), *enter("top"), SHELL + b"top\r\n" + CURSES),
        (*enter("./enter", b"root@jail:/# "), 2, *enter("top", b"tasks\r\n")),
        enter("./orders", b"\x1b[?1049h\x1b[9;10H<  OK  >\x1b[5;10HSaved..."),
        enter("./orders", b"\x1b[?1049h\x1b[5;10HDo not power off. Start?\x1b[9;10H<Yes>  <No>"),
        enter("./orders", b"Shipping address: "),
        enter("./orders", b"Updating order 7. Quantity: "),
        enter("./orders", b"Start time [12:00]: "),
        enter("./menu", b"1. Orders\r\n2. Stock\r\n"),
        enter("./orders", b"Customer number: "),
        enter("./orders", b"Customer number: ______\b\b\b\b\b\b"),
        (*enter("./orders", b"Customer number: "), "1", b"1", "2", b"2"),
        enter("./orders", b"Discount 10% applied. Next item: "),
        enter("./orders", b"Accept a discount of 10%? "),
        enter("./orders", b"Enter the customer's number "),
        enter("./orders", b"Enter the customer's number:\r\n"),
        enter("./orders", b"ORDERS> "),
        enter("./orders", b"READY\r\n*"),
        enter("/opt/make/orders", b"Customer: "),
        enter("./orders --mode restore", b"Customer: "),
        enter("./orders", b"Delete the order?\r\n"),
        enter("./orders", b"Press any key to continue..."),
        enter("./report", b"one\r\n--More--(40%)"),
        enter("./orders", CURSES),
        (*enter("./orders", CURSES), "1", b"1", "\t", b"\x1b[11;20H"),
        (*enter("./orders", CURSES), "1\r", b"1\x1b[11;20H"),
        (*enter("./orders", CURSES), "\x1b[B"),
        (*enter("./orders", b"Delete it? [y/N] "), b"\r\n[  812.004311] eth0: link up\r\n"),
    ],
    ids=repr,
)
def test_what_waits_for_the_user_delays_a_logout_by_quiet_at_most(steps):
    assert works_until(*steps) <= QUIET


@pytest.mark.parametrize(
    ("profile", "steps"),
    [
        ("cisco-ios", enter("sh run", b"line\r\n --More-- ")),
        ("cisco-ios", enter("ping far", b"!!..")),
        ("cisco-ios", enter("conf t", b"r1(config)#")),
        ("cisco-ios", enter("copy tftp flash", b"Address or name of remote host []? ")),
        ("openvms", enter("MAIL", b"\r\nMAIL> ")),
        ("openvms", enter("MONITOR SYSTEM", CURSES)),
        ("generic", enter("list", b"one\r\n-- More --")),
    ],
    ids=repr,
)
def test_waiting_on_other_devices(profile, steps):
    assert works_until(*steps, profile=profile) <= QUIET


@pytest.mark.parametrize("command", ["less a", "top", "ping far", "sudo nice -n 5 vi a", "sleep 500"])
def test_what_is_safe_to_stop_is_not_waited_for_at_all(command):
    assert works_until(*enter(command, b"text\r\n")) == -inf


def _until_after_ticks(screen, tick, *, gap):
    terminal = session(*enter("./orders", screen))
    for second in range(8, 40):
        data = tick % second
        for number, part in enumerate([bytes([byte]) for byte in data] if gap else [data]):
            terminal.host_said(part, second + number * gap)
            terminal.working_until(second + number * gap, QUIET)
    return terminal.working_until(40, QUIET)


@pytest.mark.parametrize("gap", [0, 0.01], ids=["whole", "byte by byte"])
@pytest.mark.parametrize(
    ("screen", "tick"),
    [
        (b"12:01:07  Choice: ", b"\r12:01:%02d  Choice: "),
        (CURSES, b"\x1b[1;76H%02d\x1b[10;20H"),
        (CURSES, b"\x1b7\x1b[1;70H12:01:%02d\x1b8"),
        (CURSES, b"\x1b7\x1b[1;60H\x1b[7mMon 12:01:%02d PM\x1b[m\x1b8"),
        (CURSES + b"\x1b[1;78H", b"\b\b%02d"),
    ],
)
def test_a_clock_that_ticks_in_place_is_silence(screen, tick, gap):
    assert _until_after_ticks(screen, tick, gap=gap) <= QUIET + 9


@pytest.mark.parametrize(
    ("screen", "tick"),
    [
        (CURSES, b"\x1b[12;10H%02d%%"),
        (CURSES, b"\x1b[12;10Hblock %d at 12:01:08"),
        (b"Written: ", b"\rWritten: %d"),
        (b"Written: ", b"\r\n12:01:%02d Written: "),
    ],
)
def test_a_counter_is_no_clock(screen, tick):
    assert _until_after_ticks(screen, tick, gap=0) >= QUIET + 39


def test_a_comment_that_work_prints_under_a_bare_prompt_starts_nothing_that_was_typed_ahead():
    steps = (b"box login: ", "root\r", b"root\r\n# ", 2, *enter("make"), *enter("exit"), b"# link\r\n")
    assert watched(built_in("unix"), *steps, at=0).working_until(2, QUIET) == inf
