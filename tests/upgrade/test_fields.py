"""Whoever gives a part a new field must say whether an upgrade saves it."""

import ast
import importlib
import inspect
import pkgutil
import textwrap
from collections import Counter, deque

import attrs
import pytest

import gateway
from gateway import saving
from gateway.saving import BadRecord, Fields


def parts():
    names = [each.name for each in pkgutil.walk_packages(gateway.__path__, "gateway.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    classes = {each for module in modules for each in vars(module).values() if inspect.isclass(each)}
    return sorted((each for each in classes if "SAVED" in vars(each)), key=lambda each: each.__name__)


def fields_of(part):
    tree = ast.parse(textwrap.dedent(inspect.getsource(part)))
    assigned = {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    }
    return assigned | (set(attrs.fields_dict(part)) if attrs.has(part) else set())


@pytest.mark.parametrize("part", parts(), ids=lambda part: part.__name__)
def test_every_field_is_saved_or_remade(part):
    assert fields_of(part) == {*part.SAVED.types, *part.SAVED.remade}, (
        f"name each field of {part.__name__} in its SAVED: see gateway/saving.py"
    )
    for kind in part.SAVED.types.values():
        saving._codec(kind)  # raises for a type that cannot be saved


class Sample:
    SAVED = Fields(_recent=deque[bytes], counts=dict[str, int], size=int | None)

    def __init__(self):
        self._recent, self.counts, self.size = deque(maxlen=2), Counter(), None
        self.forgotten = 0


def test_a_forgotten_field_is_found():
    with pytest.raises(AssertionError):
        test_every_field_is_saved_or_remade(Sample)


def test_a_container_keeps_its_kind_and_a_missing_field_its_first_value():
    sample = saving.restore(Sample(), {"recent": [b"a"], "counts": [["x", 2]]})
    assert (sample._recent.maxlen, list(sample._recent)) == (2, [b"a"])
    assert (sample.counts["x"], sample.counts["y"], sample.size) == (2, 0, None)


@pytest.mark.parametrize(
    ("record", "complaint"),
    [
        ({"colour": 1}, "colour: this program has no such field"),
        ({"size": "hunter2"}, "size: a value of type str does not belong here"),
    ],
)
def test_a_record_that_does_not_fit_is_refused_without_quoting_it(record, complaint):
    with pytest.raises(BadRecord) as caught:
        saving.restore(Sample(), record)
    assert str(caught.value) == complaint
