"""Writes a command for an operator to paste into a shell."""

import shlex
from pathlib import Path

DEFAULT_CONFIG = Path("/etc/telnet-gateway/gateway.toml")


def command_line(config: Path | None, *words: str) -> str:
    """It names the config file, unless that is the one which the command finds by itself."""
    named = ["-c", str(config.absolute())] if config and config != DEFAULT_CONFIG else []
    return shlex.join(["telnet-gateway", *words, *named])
