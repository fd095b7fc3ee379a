"""Replays what real agents sent."""

import json
import sys

import pytest

from tests.support import SHARED, needs_shared, status

pytestmark = needs_shared
RATES = "[price:g*]\nINPUT=2\nCACHE_READ=0.2\nOUTPUT=10"
PLAYER = """
import json, sys
for _, frames in json.load(open(sys.argv[1])):
    sys.stdin.readline()
    for frame in frames:
        print(json.dumps(frame), flush=True)
sys.stdin.read()
"""


def lives(name):
    """For each process of the agent: each frame of the client's, and those that answered it."""
    found = []
    for row in map(
        json.loads, (SHARED / "traces" / f"agent-{name}.jsonl").read_text().splitlines()
    ):
        if row["frame"].get("method") == "initialize":
            found.append([])
        if row["from"] == "client":
            found[-1].append((row["frame"], []))
        else:
            found[-1][-1][1].append(row["frame"])
    return found


def play(editor, tmp_path, proxy, steps):
    (tmp_path / "steps").write_text(json.dumps(steps))
    client = editor(proxy, agent=[sys.executable, "-c", PLAYER, tmp_path / "steps"])
    for asked, answers in steps:
        client.write(asked)
        for answer in answers:
            if proxy == "wrap":
                assert client.read() == answer
            elif "id" in answer:
                client.result(answer["id"])
    assert client.quit() == 0
    return client


@pytest.mark.parametrize(
    ("name", "spent"), [("claude-sigterm", 0.1785), ("claude", 0.147), ("opencode", 0.08625)]
)
def test_agents_that_report_a_cost(editor, tmp_path, name, spent):
    for steps in lives(name):
        play(editor, tmp_path, "wrap", steps)
    assert (status()["spent"], status()["estimated"]) == (spent, 0)


@pytest.mark.parametrize(
    ("name", "turns", "spent"),
    [("codex", 1, 0.005), ("codex", 2, 0.02), ("gemini", 1, 0.0055), ("gemini", 2, 0.022)],
)
def test_agents_that_report_none(editor, home, tmp_path, name, turns, spent):
    home.conf.write_text(RATES)
    steps = lives(name)[0][: 2 + turns]
    play(editor, tmp_path, "wrap", steps)
    assert status()["spent"] == spent
    assert play(editor, tmp_path, "meter", steps).costs()[-1] == spent


def test_codex_over_cancels_and_loads(editor, home, tmp_path):
    home.conf.write_text(RATES)
    for steps in lives("codex"):
        play(editor, tmp_path, "wrap", steps)
    assert status()["spent"] == 0.05, "ten calls"
