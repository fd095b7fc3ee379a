"""Edits of JSON with comments change the value as asked, and keep every comment."""

import copy
import json
import re

from hypothesis import given
from hypothesis import strategies as st

from hydra_budgeter.setup.jsonc import Document

TEXTS = st.text('a"/*\\,]}é', max_size=4)
VALUES = st.recursive(
    st.integers(0, 9) | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=6,
)
GAPS = st.sampled_from(["", "", " ", "\n  ", "\r\n", '// NOTE "],\n', "/* NOTE , } */"])


@st.composite
def documents(draw):
    value = draw(st.dictionaries(TEXTS, VALUES, min_size=1, max_size=3))
    tokens = re.findall(r'"(?:[^"\\]|\\.)*"|\S', json.dumps(value))
    text = "".join(draw(GAPS) + token for token in tokens) + draw(GAPS)
    return value, text, draw(st.sampled_from(list(paths_in(value))))


def paths_in(value, path=()):
    yield path
    if isinstance(value, (dict, list)):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from paths_in(value[key], (*path, key))


def at(value, path):
    return at(value[path[0]], path[1:]) if path else value


@given(documents())
def test_adding(case):
    value, text, path = case
    document, wanted = Document(text), copy.deepcopy(value)
    if isinstance(at(value, path), dict):
        document.add(path, [1], "new")
        at(wanted, path)["new"] = [1]
    elif isinstance(at(value, path), list):
        document.add(path, {"new": 1})
        at(wanted, path).append({"new": 1})
    assert document.value == wanted
    assert document.text.count("NOTE") == text.count("NOTE")


@given(documents())
def test_removing(case):
    value, text, path = case
    document, wanted = Document(text), copy.deepcopy(value)
    if path:
        has_comments = document.has_comments(path)
        document.remove(path)
        del at(wanted, path[:-1])[path[-1]]
        assert has_comments or document.text.count("NOTE") == text.count("NOTE")
    assert document.value == wanted
