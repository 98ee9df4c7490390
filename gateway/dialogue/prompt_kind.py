"""The kinds of prompt at which a host's output can stand."""

from enum import Enum, auto


class PromptKind(Enum):
    """Where a line would go, if it were entered now."""

    UNKNOWN = auto()
    LOGIN = auto()  # the host asks for a name
    PASSWORD = auto()
    COMMAND = auto()
    LOGGED_OUT = auto()  # `confirm` matches, at something other than those prompts
