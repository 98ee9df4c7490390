"""What the command reports as a message, and not as a fault of its own."""


class Failure(Exception):
    """Something outside the gateway is in the way. The message names the cause, and the exit status is 1."""
