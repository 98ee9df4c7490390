"""Answers the two questions that are plain on any device: yes to leaving, and no to saving.

A question counts only if every word of it is known here, so a missing word only costs a failed logout.
"""

import re

from gateway.terminal import reading
from gateway.terminal.profile import Keys, Special

# A third choice of ^C is empty here, as echoed keys are taken out.
_CHOICES = re.compile(
    r"(?i)[\[(<]? *\b(?P<yes>y|yes) *(?:[/,|]|or) *(?:n|no)\b(?: *[/,|] *(?:cancel|c|quit|q|))? *[\])>]?"
    r"(?: *[:?]? *[\[(](?:default[ :=]*)?(?:y|yes|n|no|cancel)[\])])?"
)
_POLITE = frozenset(
    "a and are before cli confirm connection console continue current do from it like now of off out "
    "please really session shell sure system terminal that the them these this to want wish would you "
    "your".split()
)
_LEAVES = re.compile(
    r"\b(?:log ?(?:out|off)|sign (?:out|off)|exit|quit|leave|disconnect"
    r"|(?:close|end|terminate) \w* ?session)\b"
)
_LEAVING = frozenset("close disconnect end exit leave log logoff logout quit sign terminate".split())
_SAVING = frozenset({"save", "commit"})
_OF_SAVING = _LEAVING | frozenset(
    "been change changed changes config configuration configurations exiting first flash found has have "
    "is leaving logging made modified pending quitting running settings startup there uncommitted "
    "unsaved warning".split()
)


def plain_answer(reply: str) -> Keys | None:
    """`reply` is the output since the line that raised the question, with that line's echo."""
    text = reading.without_keys(reading.without_logs(reply)).partition("\n")[2].lower()
    choices = list(_CHOICES.finditer(text))
    if len(choices) != 1 or text[choices[0].end() :].strip(" :?.>\r\n"):
        return None
    question = text[: choices[0].start()]
    words = set(re.findall(r"[^\W_]+", question)) - _POLITE
    last_sentence = re.split(r"[.!\n]+\s*(?=\w)", question.strip())[-1]
    spelt_out = choices[0]["yes"] == "yes"
    if words <= _SAVING | _OF_SAVING and _SAVING & set(re.findall(r"\w+", last_sentence)):
        return b"no" if spelt_out else b"n", Special.ENTER_IF_NEEDED
    if words <= _LEAVING and _LEAVES.search(question):
        return b"yes" if spelt_out else b"y", Special.ENTER_IF_NEEDED
    return None
