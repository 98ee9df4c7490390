"""What a later logout must know of a session, after a redial or a crash."""

import attrs


@attrs.frozen
class Clues:
    """The journal stores these, so they hold nothing that was typed or shown."""

    hands_off: bool = False  # the host is restarting, or doing something else that no key may interrupt
    greeted_by_login: bool = False  # the user's connection began with a login or password prompt
    doubts_jobs: bool = (
        False  # a logout may have ended the shell and not its jobs, so a login prompt is no proof
    )
