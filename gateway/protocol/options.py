"""What client and host have agreed, as far as the gateway needs to know."""

from gateway.protocol.telnet import BINARY, DO, END_OF_RECORD, TN3270E, WILL, WONT


class Options:
    """Overhears negotiation. An option is on for one side once it said WILL and the other said DO."""

    __slots__ = ("_said",)

    def __init__(self) -> None:
        self._said: set[tuple[int, bool, int]] = set()  # (option, the client performs it, WILL or DO)

    def overhear(self, verb: int, option: int, *, from_client: bool) -> None:
        if option not in (BINARY, END_OF_RECORD, TN3270E):
            return
        by_client = from_client == (verb in (WILL, WONT))
        if verb in (WILL, DO):
            self._said.add((option, by_client, verb))
        else:
            self._said -= {(option, by_client, WILL), (option, by_client, DO)}

    def _is_on(self, option: int, *, by_client: bool) -> bool:
        return (option, by_client, WILL) in self._said and (option, by_client, DO) in self._said

    @property
    def binary_to_host(self) -> bool:
        return self._is_on(BINARY, by_client=True)

    @property
    def record_mode(self) -> bool:
        """The session carries 3270 or 5250 records, which any text would corrupt."""
        sides = (True, False)
        return any(self._is_on(TN3270E, by_client=side) for side in sides) or all(
            self._is_on(option, by_client=side) for option in (BINARY, END_OF_RECORD) for side in sides
        )
