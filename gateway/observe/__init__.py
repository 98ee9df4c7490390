"""One stream of events, feeding the metrics, the audit log and the diagnostics."""
