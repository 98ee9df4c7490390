"""The whole gateway at a glance: what the command `status` prints, and what the status page shows."""
