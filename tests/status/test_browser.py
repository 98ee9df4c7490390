"""The status page in real Chromium."""

import shlex
import time
from urllib.parse import quote

import pytest

from tests.status.browser import DESKTOP, PHONE, open_browser
from tests.status.screenshot import served_demo
from tests.support.peers import DO, shell
from tests.support.tools import cli, eventually, free_port, script

MARKUP = """"'></title><img/src=x><b/id=injected>{{7*7}}"""
NO_STATE_IS_CUT_OFF = """
return [...document.querySelectorAll(".port > span")].every((each) => each.scrollWidth <= each.clientWidth);
"""
# The lowest contrast between any text and what is behind it, as WCAG 2 defines that.
LOWEST_CONTRAST = """
const luminance = (colour) => {
  const [r, g, b] = colour.match(/[\\d.]+/g).map((each) => each / 255)
    .map((each) => (each <= 0.04045 ? each / 12.92 : ((each + 0.055) / 1.055) ** 2.4));
  return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
};
const behind = (element) => {
  const colour = getComputedStyle(element).backgroundColor;
  return colour === "rgba(0, 0, 0, 0)" ? behind(element.parentElement) : colour;
};
return Math.min(...[...document.body.querySelectorAll("*")].filter((each) => each.innerText).map((each) => {
  const ratio = luminance(getComputedStyle(each).color) / luminance(behind(each));
  return Math.max(ratio, 1 / ratio);
}));
"""


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def page(launch):
    def start(keys=""):
        port = free_port()
        return launch(keys, more=f'[status]\nlisten = "127.0.0.1:{port}"'), f"http://127.0.0.1:{port}/"

    return start


def fits_the_window(browser, size):
    return browser.run("return document.documentElement.scrollWidth") <= size[0]


def test_the_demo_shows_which_line_is_stuck_why_and_what_to_type(browser):
    with served_demo() as url:
        backgrounds = set()
        for size in (DESKTOP, PHONE):
            for scheme in ("light", "dark"):
                browser.open(url, size, scheme)
                assert browser.complaints() == [] and fits_the_window(browser, size)
                assert browser.run(LOWEST_CONTRAST) >= 4.5
                first_command = "document.querySelector('.concern code').getBoundingClientRect()"
                assert browser.run(f"return {first_command}.bottom") < size[1], "without scrolling"
                assert browser.run(NO_STATE_IS_CUT_OFF)
                backgrounds.add(browser.run("return getComputedStyle(document.body).backgroundColor"))
        assert len(backgrounds) == 2
        loaded = browser.run("return performance.getEntriesByType('resource').map(each => each.name)")
        assert loaded and all(name.startswith(url) for name in loaded)

        states = {text[2:] for text in browser.texts(".port > span")}
        assert states == {"free", "busy", "held", "logging out", "quarantined"}
        assert browser.texts(".concern h3") == ["db1 is quarantined, and refuses callers"]
        assert "may still be logged in" in browser.texts(".concern p")[0]
        log_out, trace, _ = (shlex.split(command)[1:] for command in browser.texts(".concern code"))
        assert "Checking the file systems" in cli(*trace).stdout
        assert cli(*log_out).returncode == 0
        eventually(lambda: browser.texts("#attention") == ["✓ Nothing needs a person"])


def test_markup_stays_text(browser, page, tmp_path):
    script(tmp_path / "fail", f"echo {shlex.quote(MARKUP)} >&2; exit 1")
    description = f"description = '''{MARKUP} {'long' * 30}'''\n"
    gateway, url = page(description + 'exclusive = true\nidentify = true\nlogout.command = ["./fail"]')
    client, server = gateway.session()
    name = "<b/id=injected>"
    server.send(b"\r\nlogin: ")
    time.sleep(0.5)
    client.send(name.encode() + b"\r\n")
    server.send(server.until(b"\r\n") + b"$ ")
    eventually(lambda: gateway.sessions()[0]["user"])
    browser.open(url, PHONE)
    assert browser.texts("#sessions td[data-name=user]") == [name]

    client.send(DO)
    eventually(lambda: "is quarantined" in gateway.admin("status").stdout)
    browser.open(f"{url}?q={quote(MARKUP)}", PHONE)
    assert browser.run("return document.querySelector('[name=q]').value") == MARKUP
    for place in (".concern p", ".facts dd", ".port small", "#logouts .detail"):
        assert MARKUP in browser.run("return document.querySelector(arguments[0]).textContent", place)
    assert browser.texts("#injected") == [] and browser.complaints() == []
    assert fits_the_window(browser, PHONE)


def test_a_refresh_keeps_the_filter_the_focus_and_the_place(browser, page, host):
    host.serve(shell)
    gateway, url = page()
    clients = [gateway.call(source="127.0.0.7") for _ in range(45)] + [gateway.call()]
    eventually(lambda: len(gateway.sessions()) == 46)
    browser.open(url, PHONE)
    browser.type("[name=q]", "127.0.0.7")
    eventually(lambda: len(browser.texts("#sessions tbody tr")) == 45)

    row = "document.querySelectorAll('#sessions tbody tr')[30]"
    place = browser.run(f"window.row = {row}; row.scrollIntoView(); return row.getBoundingClientRect().top")
    # Callers who come at once are listed in any order.
    by_address = {"{}:{}".format(*client.sock.getsockname()): client for client in clients[:-1]}
    listed = [by_address[row["client"]] for row in gateway.sessions() if row["client"] in by_address]
    for client in listed[:10]:
        client.send(DO)  # rows go from above it, and a concern comes
    eventually(lambda: len(browser.texts("#sessions tbody tr")) == 35 and browser.texts(".concern"))
    assert browser.run("return row.isConnected && row.getBoundingClientRect().top") == pytest.approx(
        place, abs=2
    )
    assert browser.run("return [document.activeElement.value, location.search]") == [
        "127.0.0.7",
        "?q=127.0.0.7",
    ]

    # What the refreshes have made of the page is what a fresh load shows.
    shape = "return [...document.querySelectorAll('main *')].map(each => [each.tagName, each.id])"
    eventually(lambda: len(browser.texts("#logouts tbody tr")) == 10)
    refreshed = browser.run(shape)
    browser.open(url + "?q=127.0.0.7")
    assert refreshed == browser.run(shape)


def test_a_gateway_that_is_down_does_not_look_well(browser, page):
    gateway, url = page()
    browser.open(url)
    assert "Nothing needs a person" in browser.texts("body")[0]
    gateway.stop()
    text = eventually(lambda: "does not answer" in (text := browser.texts("body")[0]) and text)
    assert "Nothing needs a person" not in text
    gateway.start()
    eventually(lambda: "Nothing needs a person" in browser.texts("body")[0])


def test_the_filter_works_without_scripts(browser, page):
    gateway, url = page()
    gateway.session()
    browser.open(url, scripts=False)
    browser.type("[name=q]", "pdp")
    browser.click("#filter button")
    eventually(lambda: browser.texts("#sessions .empty") == ["No session fits the filter."])
    browser.click("#filtered a")
    eventually(lambda: browser.texts("#sessions tbody th") == ["vax"])
