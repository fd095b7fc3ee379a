from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.dialects import Update
from hydra_budgeter.core.metering.history import History, Recorded
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.session import events
from tests.core.desk import Desk, key, texts
from tests.support import HARD, REFUSED, REFUSED_AT_DEFAULT, SOFT, usd


def test_each_limit_warns_once_and_then_prompts_are_refused():
    desk = Desk()
    assert [desk.texts(total) for total in (3, 6, 7, 11)] == [[], [SOFT], [], [HARD]]
    refusal = desk.refusal("other")
    assert refusal.message.text == REFUSED
    assert refusal.shown == REFUSED_AT_DEFAULT
    assert desk.texts(12) == []


def test_only_a_limit_that_nobody_chose_is_called_the_default():
    desk = Desk("HARD=10")
    desk.read(11)
    assert desk.refusal().shown == f"{REFUSED} To lift it: budgeter reset"
    desk = Desk("PERIOD=day")
    desk.read(34)
    assert "is the default" not in desk.refusal().message.text
    assert desk.refusal().shown.endswith("To change it: `budgeter set hard 40`.)")


def test_a_cut_off_is_one_message_and_its_warning_stays_on_record():
    desk = Desk("STRICT=true\nHARD=10")
    desk.send()
    warning, cut_off = desk.read(11)
    assert (warning.level, warning.is_shown) == ("hard", False)
    assert cut_off.message.text.startswith("Turn cut off.")


def test_a_turn_that_ends_by_itself_at_the_limit_is_shown_the_warning():
    desk = Desk("STRICT=true\nHARD=10")
    desk.send()
    assert desk.handle(events.UsageReported(key("s"), Update(0, True), Reading(usd(11)))) == []
    (warning,) = desk.end()
    assert (warning.message.text, warning.is_shown, desk.wait(100)) == (HARD, True, [])


def test_a_limit_is_reached_at_the_limit():
    desk = Desk()
    assert desk.texts(5)[0].startswith("Spent $5.00 of $5.00 soft")
    assert desk.texts(10)[0].startswith("Spent $10.00 ≥ $10.00")
    assert not desk.admits()


def test_one_jump_past_both_gives_only_the_hard_warning():
    assert Desk().texts(11) == [HARD]


def test_a_restart_does_not_warn_again_but_a_reset_does():
    desk = Desk()
    desk.read(6)
    desk.restart()
    assert desk.texts(7) == []
    desk.reset()
    assert desk.texts(13) == [SOFT]


def test_a_raised_limit_warns_again():
    desk = Desk("SOFT=1\nHARD=2")
    desk.read(2)
    desk.configure("")
    assert [desk.texts(6), desk.texts(11)] == [[SOFT], [HARD]]


def test_without_a_hard_limit_it_only_warns():
    desk = Desk("HARD=none")
    assert desk.texts(6) == ["Spent $6.00 of $5.00 soft."]
    desk.read(1e6)
    assert desk.admits()


def test_a_hard_limit_of_zero_refuses_everything_and_a_reset_is_not_the_way_out():
    assert Desk("HARD=0").refusal().shown.endswith("budgeter grant 1")


def test_a_tiny_limit_shows_the_digits_it_needs():
    desk = Desk("HARD=0.003")
    desk.read(0.004)
    assert "spent $0.004 ≥ $0.003 hard limit" in desk.refusal().message.text


def test_an_unseen_warning_survives_a_restart_and_is_given_out_once():
    desk = Desk()
    desk.handle(desk.read(6)[0].as_missed())
    desk.restart()
    assert texts(desk.send("other")) == [f"{SOFT} (2026-07-15 12:00 UTC, in s)"]
    desk.restart()
    assert desk.send("other") == []


def test_a_reset_answers_an_unseen_warning():
    desk = Desk()
    desk.handle(desk.read(11)[0].as_missed())
    desk.reset("total")
    assert desk.send() == []


def test_a_missed_soft_warning_does_not_come_after_the_hard_one():
    desk = Desk()
    (soft,) = desk.read(6)
    desk.read(11)
    desk.handle(soft.as_missed())
    assert texts(desk.send()) == [REFUSED]


def test_a_greeting_stands_for_the_unseen_warning_of_its_account():
    desk = Desk()
    desk.handle(desk.read(11)[0].as_missed())
    assert texts(desk.handle(events.ClientJoined(key("new")))) == [HARD]
    assert desk.handle(events.ClientJoined(key("new"))) == []
    assert texts(desk.send("new")) == [REFUSED]


def test_catching_up_warns_once_for_the_final_total():
    desk = Desk()
    for name, total in ("one", 6), ("two", 5):
        reading = Reading(usd(total))
        history = History(0, [Recorded(desk.now, reading)], reading, 1, desk.now)
        assert desk.handle(events.RecordsRead(key(name), SpendLabels(), history)) == []
    assert texts(desk.handle(events.RecordsDone())) == [HARD]
    assert texts(desk.send()) == [f"{HARD} (2026-07-15 12:00 UTC, in one)", REFUSED]


def test_a_closed_sessions_spend_stays():
    desk = Desk()
    desk.read(4)
    desk.handle(events.Closed(key("s")))
    assert desk.spent() == usd(4)
