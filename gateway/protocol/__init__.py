"""Decisions, without I/O or a clock: bytes and the time go in, actions come out."""
