"""Reading a host's screen, and typing a logout into it. There is no I/O and no clock here."""
