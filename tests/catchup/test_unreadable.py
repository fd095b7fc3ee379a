"""A log that is found and can't be read is named until it is mended. 1000 tokens cost a dollar."""

import errno
import gzip
import json
import os
from pathlib import Path

import pytest

from hydra_budgeter.catchup import sweep
from hydra_budgeter.guard import one_shot
from tests.agents import logs
from tests.hooks.agent import PRICES
from tests.support import budgeter_here, status


@pytest.fixture(autouse=True)
def hooks(home, monkeypatch):
    monkeypatch.setattr(sweep, "UNSETTLED_MS", 0)
    home.conf.write_text(f"HARD=50\n{PRICES}")
    Path.home().joinpath(".claude").mkdir()
    budgeter_here("setup", "--terminal")


def problems():
    return json.loads(budgeter_here("status", "--json").stdout)["problems"]


def test_import_names_each_with_its_reason_and_reads_it_once_it_is_mended():
    rows = {name: logs.line(logs.claude_row(name, 1000)) for name in "abcd"}
    packed = logs.append(logs.claude_path("a").with_suffix(".jsonl.gz"), gzip.compress(rows["a"]))
    os.mkfifo(pipe := logs.claude_path("b"))
    wide = logs.append(logs.gemini_path("c"), '{"sessionId": "c"}\n'.encode("utf-16"))
    (link := logs.claude_path("d")).symlink_to("gone")
    said = budgeter_here("import").stderr
    assert f"{packed}: it is compressed." in said and f"{pipe}: it is a pipe." in said
    assert f"{wide}: it is UTF-16 text" in said and f"{link}: it is a link to a file" in said
    pipe.unlink(), link.unlink()
    for name in "abd":
        logs.append(logs.claude_path(name), rows[name])
    wide.write_bytes(logs.line({"sessionId": "c"}) + logs.line(logs.gemini_row("c", input=1000)))
    assert budgeter_here("import").stderr == ""
    assert status()["spent"] == 4


@pytest.mark.parametrize(
    ("call", "code", "reason"),
    [("listdir", errno.EACCES, "permission denied"), ("open", errno.EIO, "input/output error")],
)
def test_a_sweep_comes_back_to_what_is_mended_without_a_change(monkeypatch, call, code, reason):
    """The fault is put in by hand, as permissions don't bind root."""
    log = logs.append(logs.claude_path("s", project="-locked"), logs.claude_row("a", 1000))
    path, owner = (log.parent, "os") if call == "listdir" else (log, "builtins")
    real = os.listdir if call == "listdir" else open

    def failing(name, *more, **options):
        if name == str(path):
            raise OSError(code, os.strerror(code), name)
        return real(name, *more, **options)

    with monkeypatch.context() as faulty:
        faulty.setattr(f"{owner}.{call}", failing)
        later = logs.append(logs.claude_path("t"), logs.claude_row("b", 2000))
        os.utime(later, ns=(0, log.stat().st_ctime_ns + 10**9))
        assert status()["spent"] == 2
        faulty.setattr(one_shot, "sweep", lambda home: pytest.fail("A guard was started."))
        assert [each.partition(". ")[0] for each in problems()] == [f"Can't read {path}: {reason}"]
        assert reason in " ".join(budgeter_here("doctor", code=1).stdout.split())
    assert (status()["spent"], problems()) == (3, [])


@pytest.mark.parametrize("command", ["import", "status"])
def test_a_mended_subagents_calls_are_not_also_charged_in_a_total(home, command):
    home.conf.write_text("HARD=50\n")
    path = logs.append(logs.claude_path("s", "kid"), b"damaged\n")
    total = {"type": "cost-state", "totalCostUSD": 3}
    logs.append(logs.claude_path("s"), logs.claude_row("a", 200_000, output=0), total)
    # A subagent's call is never dated before the first row of its run.
    of_subagent = logs.claude_row("b", 400_000, output=0)
    budgeter_here(command)
    assert status()["spent"] == 1
    logs.append(path, of_subagent)
    budgeter_here(command)
    assert (status()["spent"], problems()) == (3, [])


def test_many_take_a_few_lines_and_are_forgotten_with_their_folder():
    for number in range(40):
        logs.append(logs.claude_path(f"s{number}"), b"damaged\n")
    assert len(said := problems()) == 4
    assert said[-1].startswith("Can't read 37 more log(s): 37 × it has no row of JSON.")
    budgeter_here("setup", "--terminal", "--remove")
    assert problems() == []
