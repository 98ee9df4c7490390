"""The `telnet-gateway` command."""
