import json
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from hydra_budgeter.core.facts import Facts, RowKey, Sums
from hydra_budgeter.store.state import StateFile, locked
from tests.support import budgeter, status, store_spend, usd

ROW = RowKey(0, "", "", "", "", "USD")


def total(home):
    return sum(sums.spent_micro_cents for sums in StateFile(home).read().facts.rows.values())


def opened(home):
    store = StateFile(home)
    epoch = store.sync(Facts()).facts.epoch
    return store, lambda amount: Facts(epoch, rows={ROW: Sums(usd(amount))})


def test_the_file_is_private_json_with_a_version(home):
    store_spend(home, "s", 1)
    assert json.loads(home.state.read_text())["version"] == 2
    assert home.state.stat().st_mode & 0o777 == 0o600


def test_a_version_2_file_keeps_opening(home):
    home.state.write_bytes(Path(__file__).with_name("version-2.json").read_bytes())
    home.conf.write_text("HARD=20\n[repo]\nDIR=/work/app\nHARD=9\n")
    assert (status()["spent"], status()["turns"], status()["hard"]) == (6.5, 3, 22.0)
    assert status("repo")["spent"] == 1.5


@pytest.mark.parametrize(
    "reset", [lambda home: StateFile(home).reset(), lambda h: h.state.unlink()]
)
def test_a_pending_write_never_undoes_a_reset(home, reset):
    store, charge = opened(home)
    store.sync(charge(4))
    reset(home)
    assert store.has_changed()
    assert store.sync(charge(7)).was_reset
    assert total(home) == 0
    assert not home.state.exists()


def test_a_second_reset_is_noticed_though_the_file_stayed_absent(home):
    store, charge = opened(home)
    StateFile(home).reset()
    assert store.sync(charge(7)).was_reset
    assert total(home) == 0


def test_four_processes_lose_nothing(home):
    script = (
        "import sys; from tests.store.test_state import *; from hydra_budgeter.home import Home\n"
        "store, charge = opened(Home.find())\n"
        "for _ in range(50): failure = store.sync(charge(0.01)).failure\n"
        "while failure: failure = store.sync(Facts()).failure"
    )
    root = Path(__file__).parents[2]
    writers = [subprocess.Popen([sys.executable, "-c", script], cwd=root) for _ in range(4)]
    assert [writer.wait() for writer in writers] == [0] * 4
    assert total(home) == usd(2)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:25],
        lambda data: b"",
        lambda data: b"\0" * 99,
        lambda data: b"[]",
        lambda data: b"{}",
        lambda data: b"[" * 10**5,
        lambda data: data.replace(b"1100000000,0,0]]", b'"11",0,0]]'),
        lambda data: data.replace(b"1100000000,0,0]]", b"-5,0,0]]"),
        lambda data: b'{"version":1,"sessions":{"s":{"cost":"x"}}}',
    ],
)
def test_a_damaged_file_is_kept_aside_and_recovered(home, damage):
    store_spend(home, "s", 11)
    home.state.write_bytes(damaged := damage(home.state.read_bytes()))
    assert "damaged" in StateFile(home).sync(Facts()).recovery
    assert [path.read_bytes() for path in home.path.glob("*.damaged-*")] == [damaged]
    assert not StateFile(home).read().recovery
    assert total(home) == usd(11)


def test_a_recovery_keeps_what_another_process_wrote_meanwhile(home):
    store, charge = opened(home)
    store.sync(charge(1))
    store_spend(home, "other", 5)
    home.state.write_text("x")
    store.sync(charge(3))
    assert total(home) == usd(9)


def test_a_recovery_does_not_bring_back_what_was_reset(home):
    store_spend(home, "s", 11)
    budgeter("reset")
    home.state.write_text("{")
    assert total(home) == 0


def test_a_newer_file_is_never_overwritten(home):
    home.state.write_text(newer := '{"version": 3}')
    store, charge = opened(home)
    assert "version 3" in store.sync(charge(1)).failure
    assert home.state.read_text() == newer


def test_charges_wait_in_memory_while_the_disk_is_full(home):
    store, charge = opened(home)
    store.sync(charge(1))
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
    try:
        failure = store.sync(charge(2)).failure
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert "File too large" in failure and total(home) == usd(1)
    assert not store.sync(Facts()).failure
    assert total(home) == usd(3)


def test_a_stuck_lock_delays_a_write_and_does_not_prevent_a_reset(home):
    store_spend(home, "s", 1)
    store, charge = opened(home)
    with locked(home):
        assert "lock" in store.sync(charge(2)).failure
        assert budgeter("reset").stdout == "Cleared $1.00 of spend.\n"


def test_the_npm_packages_file_opens_with_its_total(home):
    sessions = {
        "a": {"cost": 4.5, "baseline": 1.0, "currency": "USD"},
        "b": {"cost": 2},
        "c": {"cost": 1, "baseline": 3},
        "d": {"cost": 9, "currency": "EUR"},
    }
    home.state.write_text(original := json.dumps({"version": 1, "sessions": sessions}))
    assert status()["spent"] == 5.5
    assert home.state.read_text() == original
    store_spend(home, "a", 5)
    assert status()["spent"] == 6
    assert [path.read_text() for path in home.path.glob("*.npm-*")] == [original]
