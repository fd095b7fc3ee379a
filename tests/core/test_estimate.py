import pytest

from hydra_budgeter.acp.incoming import result_from
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.core.metering.dialects import UNKNOWN, Result, Update
from hydra_budgeter.core.metering.estimator import Estimator
from hydra_budgeter.core.prices import Price, Step, TokenRates, Tokens
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, cut
from tests.support import usd

PRICE = Price("test", (Step(0, TokenRates(100, 1000, cache_creation=200, cache_read=10), 200),))
STEPPED = Price("test", (Step(0, TokenRates(1, 1, 1, 1), 1), Step(1000, TokenRates(2, 2, 2, 2), 2)))


def costs(agent, *sizes, gap_ms=1000):
    estimator = Estimator(dialect_of(agent))
    return [estimator.see(Update(size), PRICE, n * gap_ms) for n, size in enumerate(sizes)]


def test_a_pair_gives_the_context_and_then_the_output():
    assert costs("claude-acp", 1001, 1050, 1501, 1501) == [200_000, 50_000, 110_000, 1000]


@pytest.mark.parametrize("name", ["work", "kimi", "qwen", "copilot"])
def test_claudes_updates_are_pairs_under_another_agents_name_too(name):
    estimator = Estimator(dialect_of(name))
    updates = [Update(size, dialect=dialect_of("claude")) for size in (1001, 1050)]
    assert [estimator.see(each, PRICE, 0) for each in updates] == [200_000, 50_000]
    assert estimator.calls_seen == 1


@pytest.mark.parametrize("agent", ["codex-acp", "gemini", "never-heard-of"])
def test_single_updates_price_all_growth_as_written(agent):
    assert costs(agent, 1000, 1500, 0, 1400) == [200_000, 110_000, 0, 14_000]


def test_a_compacted_context_and_an_expired_cache_are_written_afresh():
    assert costs("codex", 1000, 400) == [200_000, 80_000]
    assert costs("claude", 1001, 1001, 1002, gap_ms=301_000)[2] == 200_200


def test_a_step_in_price_goes_by_the_context():
    price = STEPPED
    assert [Estimator(UNKNOWN).see(Update(size), price, 0) for size in (1000, 1001)] == [1000, 2002]
    estimator = Estimator(UNKNOWN)
    estimator.see(Update(900), price, 0)
    assert estimator.finish(Result(tokens=Tokens(input=5000)), lambda _: price) == 5000


@pytest.mark.parametrize(("is_cancelled", "cost"), [(True, 0), (False, 10_000)])
def test_codex_repeats_its_last_update_on_a_cancel(is_cancelled, cost):
    estimator = Estimator(dialect_of("codex"))
    estimator.see(Update(1000), PRICE, 0)
    assert estimator.finish(Result(), lambda _: PRICE) == 200_000
    estimator.see(Update(1000), PRICE, 0)
    assert estimator.finish(Result(is_cancelled), lambda _: PRICE) == cost


@pytest.mark.parametrize("agent", ["codex-acp", "gemini", "never-heard-of"])
def test_a_repeated_update_is_no_second_call(agent):
    assert costs(agent, 1000, 1000, 1500, 1500, 1500) == [200_000, 0, 110_000, 0, 0]


def test_a_quota_notice_does_not_shift_the_pairs():
    estimator = Estimator(dialect_of("claude"))
    updates = [Update(1001), Update(1001, is_notice=True), Update(1050), Update(1501)]
    assert [estimator.see(each, PRICE, 0) for each in updates] == [200_000, 0, 50_000, 110_000]


def test_a_gateway_may_open_each_pair_with_zero():
    assert costs("claude", 0, 1000, 0, 1500, 1601, 1700) == [
        *(0, 200_000),
        *(0, 110_000),
        *(35_000, 100_000),
    ]


def turn(estimator, sizes, tokens, price=PRICE):
    for size in sizes:
        estimator.see(Update(size), price, 0)
    return estimator.finish(estimator.of_this_turn(Result(tokens=tokens)), lambda _: price)


def test_a_result_that_holds_only_the_last_call_takes_no_earlier_call_back():
    assert turn(Estimator(UNKNOWN), [1000, 1500], Tokens(490, 10, 0, 1000)) == 310_000
    assert turn(Estimator(UNKNOWN), [1000, 1500], Tokens(1490, 10, 0, 1000)) == 169_000


def test_a_result_that_holds_the_sessions_sum_is_charged_its_rise():
    estimator = Estimator(UNKNOWN)
    assert turn(estimator, [1000], Tokens(990, 10)) == 109_000
    assert turn(estimator, [1500], Tokens(1480, 20, 0, 1000)) == 69_000
    assert turn(estimator, [2000, 2500], Tokens(1490, 30, 0, 3000)) == 209_000, (
        "the turn's own again"
    )


def test_a_turns_sum_is_shared_out_among_the_steps_of_its_calls():
    assert turn(Estimator(UNKNOWN), [900, 1200], Tokens(1200, 20, 0, 900), STEPPED) == 3330


def test_an_update_with_a_cost_is_never_estimated_and_neither_is_its_turn():
    estimator = Estimator(UNKNOWN)
    assert estimator.see(Update(1000, has_cost=True), PRICE, 0) == 0
    assert estimator.finish(Result(tokens=Tokens(1, 1)), lambda _: PRICE) is None


@pytest.mark.parametrize(
    ("dialect", "fresh", "total", "output"),
    [
        (dialect_of("codex"), 1000, 6200, 200),
        (dialect_of("gemini-cli"), 6000, 6200, 250),
        (UNKNOWN, 1000, 6200, 200),
        (UNKNOWN, 1000, 6250, 250),
        (UNKNOWN, 6000, 6200, 200),
        (UNKNOWN, 6000, 6250, 250),
    ],
)
def test_where_cache_and_thoughts_are_counted(dialect, fresh, total, output):
    usage = {"inputTokens": fresh, "outputTokens": 200, "cachedReadTokens": 5000}
    result = {"usage": usage | {"thoughtTokens": 50, "totalTokens": total}}
    assert result_from(result, dialect).tokens == Tokens(1000, output, 0, 5000)


def test_each_model_pays_for_its_own_input_and_output_and_an_unpriced_one_spoils_nothing():
    counts = {"big": (1000, 100), "small": (8000, 0), "unpriced": (1000, 0)}
    entries = [
        {"model": name, "token_count": {"input_tokens": read, "output_tokens": written}}
        for name, (read, written) in counts.items()
    ]
    result = {"usage": {"inputTokens": 10_000, "outputTokens": 100}}
    result["_meta"] = {"quota": {"model_usage": entries}}
    prices = {"big": PRICE, "small": STEPPED}
    assert (
        Estimator(dialect_of("gemini")).finish(result_from(result, UNKNOWN), prices.get) == 208_000
    )


@pytest.mark.parametrize(("idle_ms", "cost"), [(1000, 10_000), (301_000, 200_000)])
def test_a_session_loaded_soon_after_its_last_turn_is_still_cached(idle_ms, cost):
    estimator = Estimator(dialect_of("claude"))
    estimator.last_used_at(5000)
    assert estimator.see(Update(1001), PRICE, 5000 + idle_ms) == cost


def test_an_estimate_that_has_cut_a_turn_off_is_not_taken_back():
    desk = Desk(f"STRICT=true\nRESERVE=20\n{DOLLAR_A_THOUSAND}")
    desk.send(model="m")
    warning, cut_off = desk.call(10_500)
    assert warning.message.text.startswith("Spent ~$10.50 ≥ $10.00") and cut([cut_off]) == ["s"]
    assert desk.account().held_micro_cents == usd(9.5)
    assert desk.texts(9) == []
    assert (desk.spent(), desk.account().estimated_micro_cents) == (usd(10.5), usd(1.5))
    assert not desk.admits()
    desk.reset()
    assert desk.admits()
    desk.read(10)
    assert desk.spent() == usd(1), "what was never confirmed pays for no later turn"


def test_an_estimate_that_has_cut_nothing_off_gives_way_without_rearming():
    desk = Desk(f"ESTIMATE=true\n{DOLLAR_A_THOUSAND}")
    desk.send(model="m")
    assert len(desk.call(10_500)) == 1 and not desk.admits("other")
    assert desk.texts(9) == []
    assert (desk.spent(), desk.account().estimated_micro_cents) == (usd(9), 0)
    assert desk.admits() and desk.texts(10) == []


def charge_estimate(desk, context_tokens, **labels):
    desk.send(model="m", **labels)
    desk.call(context_tokens)
    desk.end()


def test_a_charged_estimate_and_a_later_cost_are_not_added():
    desk = Desk(f"ESTIMATE=true\n{DOLLAR_A_THOUSAND}")
    charge_estimate(desk, 3000)
    desk.restart()
    for total, spent, estimated in (2, 3, 1), (4, 4, 0):
        desk.read(total)
        assert (desk.spent(), desk.account().estimated_micro_cents) == (usd(spent), usd(estimated))
    desk.restart()
    assert desk.account().estimated_micro_cents == 0


def test_the_next_agents_cost_is_added():
    desk = Desk(f"ESTIMATE=true\n{DOLLAR_A_THOUSAND}")
    charge_estimate(desk, 3000, agent="codex")
    desk.read(2, agent="claude")
    assert desk.spent() == usd(5)


def test_an_earlier_turns_estimate_is_not_this_turns():
    desk = Desk(f"[ask]\nPER=turn\nHARD=1\n{DOLLAR_A_THOUSAND}")
    desk.read(0.1)
    for context_tokens in (900, 1800):
        assert desk.admits(model="m")
        assert desk.call(context_tokens) == []
        assert desk.read(0.1) == [], "a repeated total leaves the estimate waiting"
    assert desk.spent() == usd(1.9)


def test_a_sessions_log_tells_its_dialect_where_its_name_misleads():
    desk = Desk()
    desk.describe(agent="kimi")
    desk.log(agent="kimi", dialect=dialect_of("opencode"))
    (session,) = desk.sessions.live.values()
    assert session.counter.estimator.dialect is dialect_of("opencode")
