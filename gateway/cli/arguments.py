"""How each group of commands makes itself known to the parser."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Protocol


class AddCommand(Protocol):
    """Adds a command named after its function, which returns the exit status. `config` gives it `-c FILE`."""

    def __call__(
        self, action: Callable[[Namespace], int], help: str, *, config: bool = True
    ) -> ArgumentParser: ...
