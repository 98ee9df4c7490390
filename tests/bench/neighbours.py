"""200 users type on a gateway with 2,000 hosts and 1,000 lines, while it is given other work."""

import threading
import time
from contextlib import ExitStack
from statistics import median

from tests.bench import lines, relays
from tests.bench.scale import timed
from tests.support.gateways import http_get
from tests.support.tools import free_port

HOSTS, LINES, USERS = 2000, 1000, 200


def _echo_during(directory, relay, echo_port, seconds, work, *, once=False):
    """The work is repeated back to back. Return the echo's figures in ms, and how long the work took."""
    over, times = threading.Event(), []

    def repeat():
        time.sleep(0.2)  # the users connect
        while not over.is_set() and not (once and times):
            times.append(timed(work))

    thread = threading.Thread(target=repeat)
    thread.start()
    _, *echo = relays.load(directory, "typists", echo_port, relay.port, USERS, seconds)
    over.set()
    thread.join()
    return [figure / 1000 for figure in echo], median(times)


def measure(directory, _rounds, seconds):
    echo_port, more = free_port(), lines.rack("cs", 1, LINES) + lines.PROFILE
    with ExitStack() as stack:
        server = stack.enter_context(lines.console_server(LINES))
        relay = stack.enter_context(relays.gateway(directory, echo_port, more_hosts=HOSTS - 3, more=more))
        lines.log_in_everywhere(stack, server)
        url = f"http://127.0.0.1:{relay.metrics_port}/metrics"

        def log_out():
            outcomes = [each["outcome"] for each in relay.ask("logout", host="cs")["logouts"]]
            assert outcomes == ["confirmed"] * LINES and not server.logged_in()

        works = {
            "nothing": (lambda: time.sleep(1), ""),
            "scrapes": (relay.scrape, "< 25"),
            "scrapes with gzip": (lambda: http_get(url, decode=False, **{"Accept-Encoding": "gzip"}), "< 25"),
            "reloads": (lambda: relay.ask("reload"), "< 50"),
            "`lines`": (lambda: relay.ask("lines"), "< 50"),
            "`logout` of the 1,000 lines": (log_out, "< 50"),
        }
        print("\n| during | echo, median (ms) | p99 (ms) | target | worst (ms) | each takes (s) |")
        print("|---" * 6 + "|")
        for title, (work, target) in works.items():
            once = work is log_out
            length = 3 if once else 10 * seconds  # the logouts last longer than that
            (middle, p99, worst), took = _echo_during(directory, relay, echo_port, length, work, once=once)
            each = f"{took:.2f}" if target else ""
            print(f"| {title} | {middle:.1f} | {p99:.1f} | {target} | {worst:.0f} | {each} |")
