"""The errors that the command reports as a message, since they are no fault of the gateway's."""


class Failure(Exception):
    """Something outside the gateway is in the way. The message names the cause, and the exit status is 1."""


class ConfigError(Exception):
    """A config is refused. It holds every fault that was found, each as a line for people."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults
