"""Exclusive lines: their states and holds, the journal, and recovery."""
