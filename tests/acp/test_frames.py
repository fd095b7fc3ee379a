import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydra_budgeter.acp.frames import Detail, outline_of, read_frame

ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text('a"\\[]{},:é', max_size=6),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text('k"{'), inner, max_size=3),
    max_leaves=12,
)
AWKWARD = {
    "deep lists": "[" * 100_000 + "]" * 100_000,
    "deep objects": '{"a":' * 5000 + '"]}"' + "}" * 5000,
    "deep, with spaces": "[ 1, " * 3000 + "2" + " ]" * 3000,
    "a long string": json.dumps('"\\😀' * 400_000),
    "a long number": "9" * 10_000,
    "many parts": json.dumps([["a"]] * 300_000),
}


@given(ANY_JSON)
def test_the_outline_of_an_ordinary_value_is_that_value(value):
    assert outline_of(json.dumps([value]).encode()).body == [value]


@pytest.mark.parametrize("value", AWKWARD.values(), ids=AWKWARD)
def test_what_a_verdict_needs_is_found_behind_an_awkward_value(value):
    text = f'{{"params":{{"x":{value},"sessionId":"s"}},"method":"session/prompt","id":7}}'
    body = read_frame(text.encode()).body
    assert (body["id"], body["method"], body["params"]["sessionId"]) == (7, "session/prompt", "s")


@pytest.mark.parametrize(("opening", "closing"), [(b"[", b"]"), (b'{"a":', b"}")])
@pytest.mark.parametrize(
    ("depth", "detail"), [(200, Detail.WHOLE), (201, Detail.OUTLINE), (5000, Detail.OUTLINE)]
)
def test_the_depth_limit_is_the_same_on_every_python(opening, closing, depth, detail):
    assert read_frame(opening * depth + b"1" + closing * depth).detail is detail


def test_a_frame_that_is_too_deep_and_has_too_many_parts_still_gives_its_start():
    text = (
        '{"id":7,"params":{"sessionId":"s","x":' + '[ "a",' * 200_000 + "1" + "]" * 200_000 + "}}"
    )
    frame = read_frame(text.encode())
    assert (frame.detail, frame.body["id"], frame.body["params"]["sessionId"]) == (
        Detail.START,
        7,
        "s",
    )


@pytest.mark.parametrize(
    "data", [b"", b"]]]", b'{"a":', b'["' + b'\\"' * 10**6, b"[" * 10**6], ids=range(5)
)
def test_what_is_not_json(data):
    assert read_frame(data) == (None, Detail.NOTHING)
