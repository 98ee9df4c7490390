"""Ending a job: the script and its verdict, which have no I/O, and the methods that run a logout."""
