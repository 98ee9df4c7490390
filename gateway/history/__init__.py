"""Turns audit logs into one record for each session. It needs no running gateway.

files    finds a log's rotated files, and reads their lines
parsing  turns lines into entries
entries  reports the damaged ones, and merges the files by time
record   says what entries mean for a session, and which sessions a query picks
ledger   gathers the entries by session
stores   keeps the records in temporary files, so that the memory is bounded
runs     works out when each run of the gateway was over, for sessions that never closed
times    reads the times that people write

Plain `json.loads` on each line, with one SQLite table, would take twice as long as these do.
"""
