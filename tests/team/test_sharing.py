import asyncio
import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import until
from tests.team.server import PASSWORD, TeamServer, on_one_server

STRICT = "STRICT=true\nRESERVE=1"


@pytest.mark.parametrize("limit", ["HARD=10", "TURNS=3"])
@on_one_server
def test_eight_guards_race_for_what_two_can_have(machine, limit):
    machines = [machine(f"m{number}", limit, STRICT) for number in range(8)]
    machines[0].spend(8)
    guards = [guard.begin() for guard in [each.start() for each in machines]]
    turns = [guard.start_turn("running; hang") for guard in guards]
    said = [guard.read()["params"]["update"]["content"]["text"] for guard in guards]
    assert sum("exceeded" in text or "hold the rest" in text for text in said) == 6, said
    for guard in guards:
        guard.write({"method": "session/cancel", "params": {"sessionId": guard.session}})
    reasons = [guard.result(turn)["stopReason"] for guard, turn in zip(guards, turns, strict=True)]
    assert sorted(reasons) == ["cancelled"] * 2 + ["refusal"] * 6
    assert [guard.quit() for guard in guards] == [0] * 8
    assert machines[0].shared("spent", "held", "turns") == (8, 0, 3)


@on_one_server
async def test_the_total_is_exact_after_a_killed_server_and_a_killed_guard(machine, server):
    machines = [machine(f"m{number}", "HARD=1000", STRICT) for number in range(3)]
    guards, turns, stop = [each.guard() for each in machines], [0, 0, 0], threading.Event()
    victim = machines[0].guard()
    victim.start_turn("spend 0.5; hang")
    await until(lambda: machines[1].shared("spent", "held") == (0.5, 0.5))

    def load(number):
        while not stop.is_set():
            assert guards[number].ask("spend 0.25; pause 0.01") == "end_turn"
            turns[number] += 1

    async def more_turns():
        before = list(turns)
        await until(lambda: all(now >= then + 10 for now, then in zip(turns, before, strict=True)))

    with ThreadPoolExecutor(3) as pool:
        loads = [pool.submit(load, number) for number in range(3)]
        try:
            for disturb in (
                server.kill,
                server.start,
                victim.kill_outright,
                server.client.flushall,
            ):
                await more_turns()
                disturb()
            await more_turns()
        finally:
            stop.set()
    assert [each.result() for each in loads] == [None] * 3
    wanted = 0.5 + sum(turns) / 4, 0, 1 + sum(turns)
    onlooker = machine("onlooker", "HARD=1000")
    await until(lambda: onlooker.shared("spent", "held", "turns") == wanted)


@on_one_server
async def test_a_dead_machines_hold_expires_and_a_running_ones_is_renewed(machine):
    first, second = machine("a", top=STRICT), machine("b", top=STRICT)
    guards = first.guard(), second.guard()
    for guard in guards:
        guard.start_turn("hang")
        held = guards.index(guard) + 1
        await until(lambda held=held: first.shared("held") == (held,))
    guards[1].kill_outright()
    await until(lambda: first.shared("held") != (2,))
    assert first.shared("held") == (1,)


@on_one_server
def test_another_machines_spend_cuts_a_turn_off(machine):
    here, there = machine("a", top=STRICT), machine("b")
    guard = here.guard()
    turn = guard.start_turn("running; hang")
    guard.read()
    there.spend(10)
    assert guard.result(turn)["stopReason"] == "cancelled"
    assert 'Turn cut off. Budget "ours": spent $10.00' in guard.shown()


def test_from_shell_act_on_the_server_and_a_refill_undoes_neither(machine, server):
    here, there = machine("a"), machine("b")
    here.spend(4)
    there.spend(7)
    members = [{"name": "b", "spent": 7}, {"name": "a", "spent": 4}]
    assert here.shared("spent", "members") == (11, members)
    assert "$11.00 in all" in here.cli("status").stdout
    worker = there.worker()
    assert not worker.turn()
    here.cli("grant", "2")
    assert worker.turn(1)
    worker.stop()
    assert "Cleared $12.00" in here.cli("reset", "ours").stdout
    here.spend(1)
    server.client.flushall()
    assert there.shared("spent", "granted") == (12, 2), "it has heard of no reset"
    here.status()
    assert there.shared("spent", "granted") == here.shared("spent", "granted") == (1, 0)


def test_any_member_revokes_every_members_grants_and_a_refill_does_not_undo_it(machine, server):
    here, there = machine("a"), machine("b")
    here.spend(11)
    here.cli("grant", "2")
    there.cli("grant", "3", "--budget", "ours")
    assert "name one with --budget" in there.cli("grant", "--revoke").stdout
    assert "Took back $5.00" in there.cli("grant", "--revoke", "--budget", "ours").stdout
    assert not here.once()
    server.client.flushall()
    assert here.shared("spent", "hard") == there.shared("spent", "hard") == (11, 10)
    here.cli("grant", "4")
    assert there.once(0.5)
    assert there.shared("hard") == (14,)


@on_one_server
def test_a_prompt_waits_for_another_machines_hold(machine):
    here, there = (machine(name, top="STRICT=true\nRESERVE=10\nWAIT=1m") for name in "ab")
    holder, waiter = here.guard(), there.guard()
    holder.start_turn("running; hang")
    holder.read()
    turn = waiter.start_turn("spend 1")
    assert "is waiting" in waiter.read()["params"]["update"]["content"]["text"]
    holder.write({"method": "session/cancel", "params": {"sessionId": holder.session}})
    assert waiter.result(turn)["stopReason"] == "end_turn"


@pytest.mark.parametrize("how", ["reset", "rm"])
@on_one_server
def test_a_local_reset_never_clears_a_shared_budget(machine, server, how):
    here = machine("a")
    guard = here.guard()
    guard.ask("spend 4")
    here.cli("grant", "1", "--budget", "ours")
    for total in (5, 6):
        here.cli("reset") if how == "reset" else (here.path / "budgeter-cost.json").unlink()
        guard.ask("spend 1; pause 0.2")
        server.client.flushall()
        assert here.shared("spent", "granted") == (total, 1)
    assert here.status()["budgets"][0]["spent"] == 1


def test_each_member_has_an_account_over_all_its_machines(machine):
    budget = "PER=member\nPERIOD=month\nHARD=3"
    laptop, desktop, other = machine("a", budget), machine("a", budget), machine("b", budget)
    laptop.spend(2)
    desktop.spend(1)
    assert (laptop.once(), other.once()) == (False, True)
    desktop.cli("grant", "1")
    assert (laptop.shared("spent", "hard"), other.shared("spent", "hard")) == ((3, 4), (0, 3))


def test_teams_are_kept_apart_and_periods_expire(machine, server):
    machine("a", "PERIOD=day\nHARD=10", "TEAM=red").spend(10)
    assert machine("b", "PERIOD=day\nHARD=10", "TEAM=blue").shared("spent") == (0,)
    lives = [server.client.ttl(key) for key in server.client.keys("*:day:*")]
    assert lives and all(0 < seconds <= 25 * 3600 for seconds in lives)


def test_members_that_disagree_are_told(machine):
    first = machine("a", "PERIOD=day\nHARD=10")
    first.spend(1)
    second = machine("b", "PERIOD=day\nHARD=20", "TIMEZONE=Asia/Tokyo\nCURRENCY=EUR")
    (problem,) = second.status()["problems"]
    assert "a has HARD=10, TIMEZONE=UTC, CURRENCY=USD, and this machine has HARD=20" in problem
    assert "differs: b has" in first.cli("doctor", code=1).stdout
    assert second.shared("spent") == (0,)


def test_offline_goes_by_the_last_known_total_and_delivers_later(machine, server):
    here, there = machine("a"), machine("b")
    there.spend(7)
    here.spend(1)
    server.kill()
    worker = here.worker()
    assert [worker.turn(2), worker.turn()] == [True, False]
    worker.stop(team_seconds=0)
    assert here.cli("status", "--line").stdout == "ours $10.00/$10.00 hard\n"
    assert "can't be used" in here.status()["problems"][0]
    assert "Nothing was changed" in here.cli("reset", "ours", code=1).stderr
    server.start()
    here.status()
    assert there.shared("spent") == (10,)


async def test_a_frozen_server_refuses_with_the_reason_if_told_to(machine, server):
    here = machine("a", top=f"TEAM_OFFLINE=refuse\n{STRICT}")
    guard = here.guard()
    assert guard.ask("spend 1") == "end_turn"
    server.process.send_signal(signal.SIGSTOP)
    assert guard.ask("waits briefly") == "refusal"
    assert "does not answer in time" in guard.shown()
    server.process.send_signal(signal.SIGCONT)
    await until(lambda: here.shared("spent", "held", "turns") == (1, 0, 1))


@on_one_server
async def test_under_hydra_with_slash_commands_and_the_password_kept_secret(
    daemon, machine, server
):
    conf = f"HARD=none\nDEBUG=true\nTEAM_URL={server.url}\n[ours]\nSHARED=true\nHARD=10"
    each = "\n[each]\nSHARED=true\nPER=member\nHARD=20"
    client, there = await daemon.start(conf + each), machine("b", f"HARD=10{each}")
    session = await client.begin()
    await asyncio.to_thread(there.spend, 6)
    await client.ask(session, "spend 4")
    assert await client.ask(session, "refused") == "refusal"
    await client.ask(session, "/hydra budgeter status")
    assert "b: $6.00" in client.shown(session)
    await client.ask(session, "/hydra budgeter grant 3 --member b")
    assert there.status()["budgets"][2]["hard"] == 23
    await client.ask(session, "/hydra budgeter reset ours")
    assert await client.ask(session, "spend 1") == "end_turn"
    await until(lambda: there.shared("spent") == (1,))
    server.kill()
    await until(lambda: "can't be used" in daemon.log())
    await client.ask(session, "goes on")
    assert "go by the last known total" in client.shown(session)
    shown = (
        await daemon.cli("status") + await daemon.cli("doctor", code=1) + json.dumps(client.updates)
    )
    kept = [
        path for path in daemon.home.path.rglob("*") if path.is_file() and path != daemon.home.conf
    ]
    assert PASSWORD[:6] not in shown + "".join(path.read_text(errors="replace") for path in kept)


def test_an_alert_is_sent_once_for_the_whole_team(machine, tmp_path):
    top = f"ON_ALERT=sh -c 'cat >> \"$0\"' {tmp_path}/alerts"
    here, there = machine("a", "SOFT=5\nHARD=10", top), machine("b", "SOFT=5\nHARD=10", top)
    for each in (here, there, here):
        each.spend(4.5)
    there.cli("reset", "ours")
    here.spend(5)
    alerts = map(json.loads, (tmp_path / "alerts").read_text().splitlines())
    wanted = [("soft", "b"), ("hard", "a"), ("reset", "b"), ("soft", "a")]
    assert [(alert["event"], alert["member"]) for alert in alerts] == wanted


async def test_whoever_pays_is_alerted_though_the_spender_has_no_alerts(machine, tmp_path):
    (heard := tmp_path / "alerts").touch()
    machine("payer", top=f"ON_ALERT=tee -a {heard}").worker()
    machine("spender").spend(11)
    await until(heard.read_text)
    assert json.loads(heard.read_text())["event"] == "hard"


def test_a_prompt_that_is_decided_offline_says_so(machine, server):
    worker = machine("a").worker()
    server.process.send_signal(signal.SIGSTOP)
    assert worker.turn(1)
    assert "does not answer in time" in worker.told()


def test_offline_spend_right_after_a_reset_is_delivered(machine, server):
    here, there = machine("a"), machine("b")
    there.spend(2)
    here.cli("reset", "ours")
    server.kill()
    there.spend_offline(7)
    server.start()
    here.status()
    assert there.shared("spent") == here.shared("spent") == (7,)


def test_bad_settings_publish_nothing(machine, server):
    here = machine("a", "HARD=ten")
    assert "HARD" in here.cli("reset", "ours", code=1).stderr
    assert server.client.keys() == []


@pytest.mark.parametrize(
    ("budget", "old", "new", "spent", "members"),
    [
        ("HARD=20", "HARD=20", "HARD=20\nDIR=/elsewhere", 0, [("a", 0)]),
        ("HARD=20\nPER=member", "MEMBER=a", "MEMBER=c", 0, [("a", 8), ("c", 0)]),
    ],
)
def test_an_edit_neither_doubles_nor_swallows_spend(machine, budget, old, new, spent, members):
    here = machine("a", budget)
    here.spend(8)
    here.edit(old, new)
    parts = [{"name": name, "spent": amount} for name, amount in members]
    assert here.shared("spent", "members") == (spent, parts)


def test_a_last_known_total_is_not_taken_for_another_currency(machine):
    machine("a").spend(12)
    here = machine("b")
    assert here.shared("spent") == (12,)
    here.edit("MEMBER=b", "MEMBER=b\nCURRENCY=EUR")
    assert here.shared("spent") == (0,)


def test_sharing_a_budget_keeps_its_own_reset(machine):
    here = machine("a")
    here.edit("SHARED=true", "SHARED=false")
    here.spend(9)
    here.cli("reset", "ours")
    here.edit("SHARED=false", "SHARED=true")
    assert here.shared("spent") == (0,)


def test_a_reset_on_one_server_is_none_on_another(machine, server, tmp_path):
    machine("b").spend(9)
    here, trial = machine("a"), TeamServer(tmp_path)
    try:
        here.edit(server.url, trial.url)
        here.cli("reset", "ours")
    finally:
        trial.kill()
    here.edit(trial.url, server.url)
    assert here.shared("spent") == (9,)


@pytest.mark.parametrize(
    "server", [("--rename-command", "AUTH", "", "--rename-command", "HELLO", "")], indirect=True
)
def test_the_servers_own_errors_do_not_repeat_the_password(machine):
    text = machine("a").cli("status").stdout
    # Valkey asks for the password before it says that it doesn't know a command.
    assert "unknown command" in text or "refuses the password" in text
    assert PASSWORD[:6] not in text


@on_one_server
async def test_catching_up_after_a_reset_or_damage_is_exact(daemon, machine, server):
    client = await daemon.start(f"HARD=none\nTEAM_URL={server.url}\n[ours]\nSHARED=true\nHARD=10")
    there, known = machine("b"), await client.begin()
    await client.ask(known, "spend 4")
    await daemon.stop_guard()
    for path in daemon.home.own.glob("ledger.db*"):
        path.write_text("")
    await daemon.start_guard()
    await daemon.expect(spent=4)
    await daemon.stop_guard()
    await client.ask(known, "spend 0.5")
    await client.ask(new := await client.begin(), "spend 2")
    await daemon.recorded(new, 2)
    await daemon.cli("reset")
    await daemon.start_guard()
    await until(lambda: there.shared("spent") == (6.5,))
    await daemon.expect(spent=0)
