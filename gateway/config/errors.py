"""How a config is refused."""


class ConfigError(Exception):
    """Every fault that was found, each a line for people."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults
