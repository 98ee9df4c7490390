"""Lines: each owns one connection to a host, and whatever is logged in there.

    Attachment  one client's socket          as long as that client is connected
    Login       what may be logged in        until a logout is confirmed
    Line        the connection to the host   as long as its port is configured, or it has a login

An exclusive port has one Line, which callers take in turn. Any other port makes a private Line for each
caller. What may look like special cases are only combinations of the three:

    a session         a writer and a login
    a logout          the script has the keyboard
    grace             a login, and no writer
    keep_connection   a new login, and the same writer
    working           a login whose logout waits for a command; its client only looks
    a recovery        a login from the journal, for which the line dials
    a quarantine      a login whose logout failed. It is stored, and it is what any unexpected exit leaves

An idle logout begins in `telnet/logout_option.py`, whose clock tells the `Attachment`. That asks the `Line`,
whose task runs the `Logout`. `methods.py` plays the script over the `Connection`, and `logout.py` reports the
outcome.
    review       keeps the journal up to date with a live login's screen, and with reloads
    patience     the wait for a working command, before a logout's methods
    quarantine   when a line is quarantined, and how it heals
    recovery     logouts without a session: after a crash, or an operator's
    returning    an owner's return to a login
    readers      the recording and the watchers, which read the output beside the writer
    redial       the backoff by which all of these keep a line connected

`Lines` finds the line behind a port, also through reloads that rename or move it.
"""
