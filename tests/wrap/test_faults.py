"""`wrap` beside other processes, on a bad disk, and with odd frames and sessions."""

import json
import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.store.homes import budget, sql
from tests.support import AGENT, BUDGETER, budgeter, status, until
from tests.wrap.puppet import PRICES, puppet

ECHO = ["sed", "-u", "s/^/reached the agent /"]
PARAMS = '{"sessionId":"s","prompt":[]}'
PROMPT = f'{{"id":1,"method":"session/prompt","params":{PARAMS}}}'
DEEP = "[" * 5000 + "]" * 5000
PACKINGS = {
    "deep": f'{{"x":{DEEP},"id":1,"method":"session/prompt","params":{PARAMS}}}',
    "large": f'{{"x":"{"x" * 3_000_000}","id":1,"method":"session/prompt","params":{PARAMS}}}',
    "a long number": f'{{"x":{"9" * 9000},"id":1,"method":"session/prompt","params":{PARAMS}}}',
    "batched": f"[{PROMPT}]",
    "batched and deep": f"[{DEEP},{PROMPT}]",
    "escaped": PROMPT.replace("method", "\\u006dethod").replace("/prompt", "/pr\\u006fmpt"),
    "without a session": '{"id":1,"method":"session/prompt"}',
    "after a byte-order mark": f"\ufeff{PROMPT}",
}


def through_wrap(line, agent=ECHO):
    command = [*BUDGETER, "wrap", "--", *agent]
    done = subprocess.run(command, input=f"{line}\n", capture_output=True, text=True, check=True)
    return done.stdout


@pytest.mark.parametrize("line", PACKINGS.values(), ids=PACKINGS)
def test_a_prompt_gets_its_verdict_however_it_is_packed(home, line):
    assert through_wrap(line) == f"reached the agent {line}\n"
    home.conf.write_text("HARD=0")
    replies = [json.loads(each) for each in through_wrap(line).splitlines()]
    assert [each["result"]["stopReason"] for each in replies if "id" in each] == ["refusal"]


def test_the_rest_of_a_batch_goes_on_and_a_prompt_without_an_id_does_not(home):
    home.conf.write_text("HARD=0")
    other = '{"id":2,"method":"x"}'
    unanswerable = PROMPT.replace('"id":1,', "")
    assert f"reached the agent [{other}]\n" in through_wrap(f"[{PROMPT},{other},{unanswerable}]")


def test_a_prompt_that_is_not_json_gets_an_error():
    assert json.loads(through_wrap(PROMPT[:-1] + ",}"))["error"]["code"] == -32600


def test_a_line_past_the_limit_is_refused_from_the_client_and_passed_from_the_agent():
    script = "import hydra_budgeter.wrap.relay as l, hydra_budgeter.cli as c\n"
    script += "l.MAX_LINE_BYTES = 2**20; c.main()"
    long = json.dumps({"id": 5, "params": {"x": "x" * 3_000_000}, "method": "session/prompt"})

    def run(*agent):
        command = [sys.executable, "-c", script, "wrap", "--", *agent]
        return subprocess.run(
            command, input=f"{long}\nnext\n", capture_output=True, text=True
        ).stdout

    error, passed = run(*ECHO).splitlines()
    assert (json.loads(error)["id"], passed) == (5, "reached the agent next")
    talker = "print('y' * 3_000_000); print('next')"
    lines = run(sys.executable, "-c", talker).splitlines()
    assert [line for line in lines if line != error] == ["y" * 3_000_000, "next"]


async def test_a_batch_that_the_agent_cannot_read_leaves_no_hold(editor, home):
    home.conf.write_text("STRICT=true\nRESERVE=1")
    error = json.dumps({"id": None, "error": {"code": -32600, "message": "no batches"}})
    wrap = editor("wrap", agent=["sh", "-c", f"read a; read b; echo '{error}'; read c"])
    wrap.write([json.loads(PROMPT)])
    await until(lambda: budget(home)["held"] == 1)
    wrap.write({})
    await until(lambda: budget(home)["held"] == 0)


@pytest.mark.parametrize("limit", ["RESERVE=4", "RESERVE=0\nTURNS=3"])
def test_six_wraps_race_for_what_three_can_have(editor, home, limit):
    home.conf.write_text(f"STRICT=true\n{limit}")
    wraps = [wrap.begin() for wrap in [editor("wrap") for _ in range(6)]]
    turns = [wrap.start_turn("running; hang") for wrap in wraps]
    for wrap in wraps:
        wrap.read()
    for wrap in wraps:
        wrap.write({"method": "session/cancel", "params": {"sessionId": wrap.session}})
    reasons = [wrap.result(turn)["stopReason"] for wrap, turn in zip(wraps, turns, strict=True)]
    assert sorted(reasons) == ["cancelled"] * 3 + ["refusal"] * 3


async def test_an_estimate_and_a_hold_bind_other_processes_until_theirs_dies(editor, home):
    home.conf.write_text(f"STRICT=true\nRESERVE=10\n{PRICES}")
    first, second = editor("wrap").begin(), editor("wrap").begin()
    first.start_turn("context 6000; hang")
    await until(lambda: budget(home)["estimated"] == 6)
    assert second.ask("held") == "refusal" and "~$6.00" in second.shown()
    first.kill_outright()
    await until(lambda: budget(home)["held"] == 0)
    assert (second.ask("free"), status()["spent"]) == ("end_turn", 0)


def test_twelve_wraps_that_end_together_lose_nothing(editor, home):
    home.conf.write_text("HARD=none")
    wraps = [wrap.begin() for wrap in [editor("wrap") for _ in range(12)]]
    with ThreadPoolExecutor(12) as pool:
        ends = list(pool.map(lambda wrap: (wrap.ask("spend 0.25"), wrap.quit()), wraps))
    assert (set(ends), status()["spent"]) == ({("end_turn", 0)}, 3)


def without_room():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))


@pytest.mark.parametrize("is_first_run", [True, False])
def test_a_run_that_cannot_record_refuses_until_it_can(editor, home, is_first_run):
    if not is_first_run:
        editor("wrap").begin().quit()
    wrap = editor("wrap", preexec_fn=without_room, stderr=subprocess.PIPE).begin()
    assert wrap.ask("spend 1") == "refusal"
    assert "can't record their cost" in wrap.shown() and wrap.shown().count("ledger.db") == 1
    assert "can't write to this home" in budgeter("status").stdout
    resource.prlimit(wrap.worker(), resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert (wrap.ask("spend 1"), wrap.quit(), status()["spent"]) == ("end_turn", 0, 1)


def test_a_run_whose_disk_fills_names_what_it_could_not_save(editor):
    wrap = editor("wrap", stderr=subprocess.PIPE).begin()
    resource.prlimit(wrap.worker(), resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    assert [wrap.ask("spend 12"), wrap.ask("more")] == ["end_turn", "refusal"]
    assert b"$12.00 of spend could not be saved" in wrap.process.communicate()[1]


@pytest.mark.parametrize("child", ["s:subagent:kid", "never announced"])
def test_an_unannounced_session_spends_as_its_parent(editor, home, child):
    home.conf.write_text("[repo]\nDIR=/repo\nPER=session\nHARD=2")
    wrap = puppet(editor, cwd="/repo")
    turn = wrap.start_turn("go")
    wrap.use(session=child, cost={"amount": 1.5})
    wrap.use(cost={"amount": 0.5})
    wrap.answer(turn, stopReason="end_turn")
    assert wrap.ask("more") == "refusal"


def test_two_agents_that_use_one_id_have_an_account_each(editor, home):
    home.conf.write_text("[each]\nPER=session\nHARD=9")
    for name, amount in ("one", 4), ("two", 3):
        wrap = puppet(editor, name=name)
        wrap.use(cost={"amount": amount})
        wrap.quit()
    assert [account["spent"] for account in status("each")["accounts"]] == [4, 3]


def test_a_load_that_is_sent_before_the_agent_has_named_itself(editor, tmp_path):
    agent = ["sh", "-c", 'sleep "$0"; exec "$@"']
    first = editor("wrap", agent=[*agent, "0", *AGENT, "--keep", str(tmp_path)]).begin()
    first.ask("spend 3")
    first.quit()
    second = editor("wrap", agent=[*agent, "1.5", *AGENT, "--keep", str(tmp_path)])
    second.session = first.session
    second.send("initialize", {})
    second.send("session/load", {"sessionId": first.session, "cwd": "/"})
    assert (second.ask("spend 4"), second.quit(), status()["spent"]) == ("end_turn", 0, 7)


def test_a_ledger_that_cannot_be_read_refuses_with_the_reason(editor, home):
    editor("wrap").begin().quit()
    sql(home, "ALTER TABLE totals RENAME COLUMN turns TO other")
    wrap = editor("wrap").begin()
    assert wrap.ask("spend 1") == "refusal" and "no such column" in wrap.shown()
    assert "no such column" in budgeter("status", code=1).stderr
