"""`make screenshot`: takes the README's picture of the status page, from `demo --serve`."""

import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.status.browser import open_browser
from tests.support.tools import COMMAND, PATIENCE, running


@contextmanager
def served_demo():
    """Yield the address that the demo prints for its page."""
    with running(
        *COMMAND, "demo", "--serve", stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as demo:
        yield next(found[0] for line in demo.stdout if (found := re.search(r"http://\S+", line)))
        demo.send_signal(signal.SIGINT)
        assert demo.wait(PATIENCE) == 0


if __name__ == "__main__":
    with served_demo() as url, open_browser() as browser:
        browser.open(url)
        # The picture is for everyone, so it does not name the machine that took it.
        browser.run("document.querySelector('#machine').textContent = 'gw1'")
        Path(sys.argv[1]).write_bytes(browser.picture(down_to="#sessions"))
