import json
import shutil
import tempfile
from pathlib import Path

import pytest

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from tests.core.desk import Desk
from tests.store.homes import edited, said, spent, sql
from tests.support import budgeter_here, store_spend, usd


@pytest.fixture
def desk():
    desk = Desk("HARD=none")
    desk.now = now_ms()
    return desk


def save(desk, **totals):
    for name, total in totals.items():
        desk.read(total, name)
    desk.flush()
    return desk.home.state.read_bytes()


def test_it_is_a_private_map_of_recent_sessions_with_the_older_in_one_sum(desk, home):
    body = json.loads(save(desk, **{f"s{number}": 1.5 for number in range(100)}))
    assert (body["version"], body["older"]) == (3, {"USD": 105})
    assert {name: item["cost"] for name, item in body["sessions"].items()} == {
        f"s{number}": 1.5 for number in range(70, 100)
    }
    assert {path.stat().st_mode & 0o777 for path in (home.state, *home.own.glob("ledger*"))} == {
        0o600
    }


@pytest.mark.parametrize(
    "reset", [lambda home: budgeter_here("reset"), lambda home: home.state.unlink()]
)
def test_a_late_write_never_undoes_a_reset_and_its_entry_is_kept(desk, home, reset):
    save(desk, s=4)
    desk.read(11)
    reset(home)
    desk.flush()
    assert (desk.spent(), spent(home), home.state.exists()) == (0, 0, False)
    assert sql(home, "SELECT sum(micro_cents) FROM entries") == [(usd(11),)]


def test_a_second_reset_is_noticed_though_the_file_stayed_absent(desk, home):
    budgeter_here("reset")
    desk.read(7)
    budgeter_here("reset")
    assert desk.spent() == 0


def test_two_guards_that_find_one_removal_make_one_reset(desk, home):
    other = Desk()
    save(desk, s=4)
    home.state.unlink()
    assert spent(home) == 0, "a command that only reads sees it too"
    save(desk, s=5)
    assert (other.spent(), said(home).count("removed")) == (usd(1), 1)


@pytest.mark.parametrize(
    ("costs", "total"),
    [({"a": 1}, 3), ({"a": 9.5}, 11.5), ({"a": 0, "b": 0}, 0), ({"a": None}, 2), ({"new": 5}, 11)],
)
def test_an_edited_amount_is_adopted_as_an_entry(desk, home, costs, total):
    home.state.write_bytes(edited(save(desk, a=4, b=2), **costs))
    assert spent(home) == total
    save(desk, a=4.25)
    desk.restart()
    assert (desk.spent(), "was edited" in said(home)) == (usd(total + 0.25), True)
    assert sql(home, "SELECT sum(micro_cents) FROM entries WHERE basis = 'edit'") == [
        (usd(total - 6),)
    ]


@pytest.mark.parametrize(
    ("change", "total"),
    [({"currency": None}, 6), ({"currency": "EUR"}, 4), ({"owner": "codex"}, 6), ({"id": "c"}, 6)],
)
def test_a_line_that_is_relabelled_is_not_counted_twice(desk, home, change, total):
    body = json.loads(save(desk, a=4, b=2))
    body["sessions"]["b"] |= change
    for _ in range(2):
        home.state.write_text(json.dumps(body))
        assert desk.spent() == usd(total)


def test_an_editor_that_stays_open_saves_twice_while_the_guard_goes_on(desk, home):
    opened = save(desk, a=9)
    for cost, total in (3, 10), (2, 11):
        save(desk, a=total)
        home.state.write_bytes(edited(opened, a=cost))
        assert desk.spent() == usd(cost + total - 9)


def test_lowering_yesterdays_spend_makes_no_room_today(home):
    desk = Desk("HARD=none\n[day]\nPERIOD=day\nHARD=10")
    save(desk, old=9)
    desk.now += DAY_MS
    home.state.write_bytes(edited(save(desk, new=5), old=1))
    assert (desk.spent(), desk.spent("day")) == (usd(6), usd(5))


def test_the_sum_of_the_older_sessions_can_be_edited_too(desk, home):
    body = json.loads(save(desk, **{f"s{number}": 1 for number in range(40)}))
    home.state.write_text(json.dumps(body | {"older": {"USD": 2.5}}))
    assert desk.spent() == usd(32.5)
    body = json.loads(home.state.read_text())
    assert body["older"]["USD"] + sum(item["cost"] for item in body["sessions"].values()) == 32.5


@pytest.mark.parametrize("has_reset", [False, True])
def test_an_older_copy_loses_nothing_and_brings_nothing_back(desk, home, has_reset):
    copy = save(desk, a=2)
    if has_reset:
        desk.reset()
    save(desk, a=9, b=1)
    home.state.write_bytes(copy)
    assert desk.spent() == usd(8 if has_reset else 10)
    assert said(home).count("An older copy") == 1
    assert json.loads(home.state.read_text())["sessions"]["b"]["cost"] == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:25],
        lambda data: b"",
        lambda data: b"\0" * 99,
        lambda data: b"[]",
        lambda data: b"{}",
        lambda data: b"[" * 10**5,
        lambda data: edited(data, s="11"),
        lambda data: edited(data, s=-5),
        lambda data: edited(data, s=float("nan")),
        lambda data: b'{"version":1,"sessions":{"s":{"cost":"x"}}}',
    ],
)
def test_a_damaged_file_is_kept_aside_and_written_again(desk, home, damage):
    home.state.write_bytes(damaged := damage(save(desk, s=11)))
    assert (spent(home), desk.spent()) == (11, usd(11))
    assert [path.read_bytes() for path in home.path.glob("*.damaged-*")] == [damaged]
    assert json.loads(home.state.read_text())["sessions"]["s"]["cost"] == 11


def test_a_newer_file_is_never_overwritten_and_charges_are_still_recorded(desk, home):
    save(desk, s=1)
    home.state.write_text(newer := '{"version": 4}')
    assert save(desk, s=3) == newer.encode()
    assert "version 4" in desk.outcome.problems[0].text and spent(home) == 3


@pytest.mark.parametrize(("cost", "total"), [(4, 5), (3, 4)])
def test_a_file_that_is_moved_away_and_back_was_no_reset(desk, home, cost, total):
    desk.read(20)
    desk.reset()
    moved = save(desk, s=24)
    home.state.unlink()
    save(desk, s=25)
    assert desk.spent() == usd(1)
    home.state.write_bytes(edited(moved, s=cost))
    assert (spent(home), desk.spent()) == (total, usd(total))
    desk.restart()
    assert (desk.spent(), json.loads(home.state.read_text())["sessions"]["s"]["cost"]) == (
        usd(total),
        total,
    )
    home.state.unlink()
    assert desk.spent() == 0


def test_a_symlink_stays_one_across_file_systems_and_resets(desk, home):
    with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as far:
        save(desk, s=4)
        home.state.symlink_to(shutil.move(home.state, Path(far, "state.json")))
        save(desk, s=5)
        assert (spent(home), said(home)) == (5, "")
        budgeter_here("reset")
        save(desk, s=7)
        assert json.loads(Path(far, "state.json").read_text())["sessions"]["s"]["cost"] == 2
    assert home.state.is_symlink()
    assert desk.spent() == usd(2), "a volume that has gone is no reset"


def test_any_id_and_any_amount_are_stored_and_read_back(desk, home):
    keys = [SessionKey(owner, "half \ud83d\0") for owner in ("one", "two")]
    for each in keys:
        desk.read(10**15, each, folder="/\udcff")
    desk.restart()
    home.state.write_bytes(home.state.read_bytes())
    desk.read(10**15, keys[0])
    assert desk.spent() == pytest.approx(2 * usd(10**15))
    assert len(json.loads(home.state.read_text())["sessions"]) == 2 and said(home) == ""


def test_a_reset_works_while_another_process_is_stuck_with_the_lock(desk, home):
    store_spend(home, "s", 1)
    with desk.store._database.transaction(writes=True):
        assert budgeter_here("reset").stdout == (
            "Cleared $1.00 of spend. Whatever running guards could not save is cleared too.\n"
        )
        assert "another process holds its lock" in budgeter_here("grant", "1", code=1).stderr
    assert desk.spent() == 0
