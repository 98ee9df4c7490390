"""Telnet's names (RFC 854 and 855), and the options that the gateway cares about."""

EOF, SUSP, ABORT, EOR = range(236, 240)  # RFC 1184 and 885
SE, NOP, DM, BRK, IP, AO, AYT, EC, EL, GA, SB, WILL, WONT, DO, DONT, IAC = range(240, 256)

BINARY = 0
ECHO = 1
SUPPRESS_GO_AHEAD = 3
LOGOUT = 18
TERMINAL_TYPE = 24
END_OF_RECORD = 25
WINDOW_SIZE = 31
LINEMODE = 34
ENCRYPT = 38
TN3270E = 40
COM_PORT = 44  # RFC 2217
START_TLS = 46

# These never cross. After SUPDUP (21) or compression (85 to 87) the stream would no longer be Telnet.
HIDDEN = frozenset({LOGOUT, 21, 85, 86, 87})
# Each encryption option, and the first byte of the subnegotiation after which ciphertext follows.
ENCRYPTION_STARTS = {ENCRYPT: 3, START_TLS: 1}
# The commands that stand for a key that a person pressed.
KEY_COMMANDS = frozenset({IP, BRK, AO, EC, EL, EOF, SUSP, ABORT})
ACCEPTANCE_OF = {WILL: DO, DO: WILL, WONT: DONT, DONT: WONT}
REFUSAL_OF = {WILL: DONT, DO: WONT}

END_SUBNEGOTIATION = bytes([IAC, SE])
END_RECORD = bytes([IAC, EOR])
WILL_LOGOUT = bytes([IAC, WILL, LOGOUT])
WONT_LOGOUT = bytes([IAC, WONT, LOGOUT])
DO_LOGOUT = bytes([IAC, DO, LOGOUT])


WITHOUT_PARITY = bytes(range(128)) * 2  # for `bytes.translate`; it clears each high bit


def unfinished_command(sent: bytes) -> bytes:
    """Return the start of the command that `sent` stops in: nothing, IAC, or IAC and a verb.

    `sent` must begin between commands.
    """
    verb = sent[-1:] if sent and WILL <= sent[-1] <= DONT else b""
    body = sent[: len(sent) - len(verb)]
    iacs = len(body) - len(body.rstrip(b"\xff"))
    return b"\xff" + verb if iacs % 2 else b""


def instead_of(unsent: bytes, unfinished: bytes) -> bytes:
    """Return the least that must be sent when `unsent` is dropped, for the stream to stay well framed."""
    kept = 0
    while unfinished and kept < len(unsent):
        unfinished = unfinished_command(unfinished + unsent[kept : kept + 1])
        kept += 1
    dropped = unsent[kept:].replace(b"\xff\xff", b"")
    inside_subnegotiation = END_SUBNEGOTIATION in dropped.partition(bytes([IAC, SB]))[0]
    return unsent[:kept] + (END_SUBNEGOTIATION if inside_subnegotiation else b"")
