"""Decisions, without I/O or a clock: bytes and the time go in, commands and events come out."""
