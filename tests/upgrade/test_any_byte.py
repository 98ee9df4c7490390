"""A session's filter is handed over at some byte, and then does all that one does which was left alone."""

import io
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway import saving
from gateway.upgrade import handover
from tests.support.stories import STORIES, cut, length
from tests.support.transcript import Transcript
from tests.telnet.test_wire import TELNETISH

STEPS = st.tuples(st.sampled_from(["client", "host"]), TELNETISH) | st.tuples(
    st.just("wait"), st.sampled_from([0.2, 1, 15])
)


def start():
    return Transcript(timeout=60, warning=30, screen="text", max_duration=200, deferrals=1, accept=False)


def play(t, steps):
    out = [t.at(t.now + what) if side == "wait" else getattr(t, side)(what) for side, what in steps]
    return out, t.events, t.logout, t.watch.typed


def through_a_file(record):
    file = io.BytesIO()
    with socket.socket() as sock:
        handover.write(handover.Handover("", 0, "", None, sock, "", sock, [], record), file)
        file.seek(0)
        return handover.read(file, lambda _: sock).gateway


def compare(story, at):
    before, after = cut(story, at)
    alone, old, new = start(), start(), start()
    play(alone, before)
    play(old, before)
    saving.restore(new.filter, through_a_file(saving.save(old.filter)))
    vars(new.watch).update(vars(old.watch))
    vars(new).update({name: value for name, value in vars(old).items() if name not in ("filter", "watch")})
    after = [*after, ("wait", 300)]
    assert play(new, after) == play(alone, after), f"at byte {at}"


@pytest.mark.parametrize("name", STORIES)
def test_a_story_at_each_byte(name):
    story = STORIES[name]
    places = range(length(story) + 1)
    for at in places:
        if len(places) < 1000 or at % 41 == 0 or not is_in_a_long_step(story, at):
            compare(story, at)


def is_in_a_long_step(story, at):
    before, after = cut(story, at)
    return length(before[-1:]) > 20 and length(after[:1]) > 20


@given(st.lists(STEPS, max_size=8), st.data())
def test_any_stream_at_any_byte(story, data):
    compare(story, data.draw(st.integers(0, length(story))))
