"""Ending a job on its host: the methods, their order, exclusive lines and the journal."""
