"""Reads both directions of a session, and says what it has shown. There is no I/O and no clock here.

Start at `shown.py` for the value, `learning.py` for the rules that change it, and `terminal.py` for the rest.
"""
