"""Answers the questions that are plain on any device: no to saving, and yes to leaving.

A question has three parts, and only the middle one is judged:

    Please save data before logout.   Are you sure to log out?   (y/n)[n]:
    advice                            the asking sentence        choices

No is safe, so that sentence may hold any other words. Yes is not, so every word of it must be known here,
and a missing word only costs a failed logout.
"""

import re

from gateway.device import prompts
from gateway.device.profile import Keys, Special

_LONGEST_QUESTION = 1000

# Such as `(y/n)[n]:`, `y/[n]`, `[no]:`, `[yes,no] (yes)` or `[Y(yes)/N(no)/C(cancel)]`, up to the cursor.
_CHOICES = re.compile(
    r"""(?xi) (?: \b (?:please|press|enter|type|answer|default) \b \W* ){0,3}
    \b (?P<first> y|yes|n|no ) \b
    (?: \W | \b (?:y|yes|n|no|c|cancel|or|for|default|is) \b | (?<=[/|,]) \w+ \b )* \Z
    """
)
_INITIAL_IN_BRACKETS = re.compile(r"(?i)[\[(]([ync])[\])](?:es|o|ancel)\b")  # as in `(Y)es or (N)o`
# A line that starts in lower case goes on with the sentence, and the dot in `startup.cfg` ends none.
_SENTENCE_END = re.compile(r"[.!?]\s+|[.!?](?=[A-Z][a-z])|\n(?!\s*[a-z])")
_CLAUSE_END = re.compile(r"[,;:]\s|,|\s-+\s")

_SAVES = re.compile(r"\b(?:save|commit|be (?:saved|committed))\b")
_NEGATES = re.compile(r"n't\b|\b(?:not|dont|never|no|without|skip|cancel|abort|discard|instead)\b")

_CHANGES = r"(?:(?:all|any|the|these|your|uncommitted|unsaved|pending|configuration) )*changes"
_LEAVES = re.compile(
    rf"""(?x) \b (?:
        (?:log|sign) [ ]? (?:out|off) | (?:exit|quit|leave) (?:[ ](?:the[ ])?config\w*[ ](?:mode|session))?
      | disconnect | (?:close|end|terminate) (?:[ ](?:the|this|your|current|cli))* [ ] (?:session|connection)
      | (?:discard|abandon|lose) [ ] (?:{_CHANGES.replace(" ", "[ ]")})
    ) \b"""
)
_UNSAVED = re.compile(
    rf"\b(?:with {_CHANGES}|without (?:save|saving|commit|committing)(?: {_CHANGES}| (?:the )?config\w*)?)\b"
)
_POLITE = frozenset(
    "and anyway are cli confirm connection console continue current do from like now of ok please really "
    "session shell still sure system terminal that the this to want wish would you your".split()
)
# A clause with one of these tells the user something, and is no part of what is asked.
_STATEMENT = re.compile(
    r"\b(?:is|are|has|have|not|will|please|warning|found|exist|modified|changed|unsaved|uncommitted)\b"
)
_WARNS_OF_HARM = re.compile(
    r"""(?x) \b
    (?: will (?:[ ](?:also|now|then|be|cause[ ][\w ]{1,30}[ ]to))* | this | exiting | leaving | (?:log)?out )
    [ ] (?: reboot | restart | reload | (?:re)?format | (?P<erases> eras | wip(?=e) ) )
    """
)


def plain_answer(reply: str) -> Keys | None:
    """Return the keys that answer the question at the end of `reply`, or None if it is not plain.

    `reply` is the output since the line that raised the question, with that line's echo.
    """
    text = prompts.without_keys(prompts.without_logs(reply)).partition("\n")[2][-_LONGEST_QUESTION:]
    text = _INITIAL_IN_BRACKETS.sub(r"(\1)", text)
    choices = _CHOICES.search(text)
    if not choices or not _offers_choice(choices[0]):
        return None
    before = text[: choices.start()].rstrip(" \r\n?:.,-[(<{'\"")
    *advice, sentence = (" ".join(each.lower().split()) for each in _SENTENCE_END.split(before))
    if any("chang" in each for each in (*advice, sentence)):
        sentence = sentence.replace("discard them", "discard changes")
    clauses = _CLAUSE_END.split(sentence)
    yes, no = (b"y", b"n") if len(choices["first"]) == 1 else (b"yes", b"no")
    if _asks_to_leave(clauses):
        return None if any(map(_warns_of_harm, advice + clauses)) else (yes, Special.ENTER_IF_NEEDED)
    return (no, Special.ENTER_IF_NEEDED) if any(map(_asks_to_save, clauses)) else None


def _offers_choice(ending: str) -> bool:
    """Return whether the end of a line offers yes or no.

    It has both a yes and a no, or one of them as the default in brackets. `Save: no` is only a report.
    """
    has_both = re.search(r"(?i)\by", ending) and re.search(r"(?i)\bn", ending)
    return bool(has_both or re.search(r"[\])]", ending))


def _asks_to_save(clause: str) -> bool:
    """Return whether no would decline to save.

    Save the running configuration to flash:/startup.cfg?      it would
    Don't save?                                                it might save
    """
    verb = _SAVES.search(clause)
    return bool(verb and not _NEGATES.search(clause, 0, verb.start()))


def _asks_to_leave(clauses: list[str]) -> bool:
    """Return whether yes would leave or discard uncommitted changes, and do nothing else.

    Changes are not saved, exit anyway?      it would
    Exit and reboot?                         it would do more
    """
    *statements, question = clauses
    if statements and (question.lstrip().startswith("and ") or not all(map(_STATEMENT.search, statements))):
        return False
    rest, found = _LEAVES.subn("", _UNSAVED.sub("", question))
    return bool(found) and _POLITE.issuperset(re.findall(r"\w+", rest))


def _warns_of_harm(advice: str) -> bool:
    """Return whether the advice says that going on will erase, restart or format something.

    This will erase the flash.                        it does
    Unsaved changes will be erased by a reboot.       it does not
    """
    is_of_changes = re.search("changes|unsaved|uncommitted", advice)
    return any(not (found["erases"] and is_of_changes) for found in _WARNS_OF_HARM.finditer(advice))
