"""Calls that are found after the event are charged in runs, which must change no figure."""

from hypothesis import given, settings
from hypothesis import strategies as st

from hydra_budgeter.core.ledger.rows import Entry, Reset
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.prices import CallUsage, Tokens
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, key
from tests.support import usd

CONF = f"HARD=none\n{DOLLAR_A_THOUSAND}"
MINUTE_MS = 60_000
COUNTS = st.sampled_from([0, 3000, 250_000])
FIELDS = st.fixed_dictionaries(
    {
        "model": st.sampled_from(["m", "m", "claude-sonnet-4-5", "claude-opus-9-9", "unheard-of"]),
        "call_usage": st.builds(Tokens, COUNTS, COUNTS, COUNTS, COUNTS).map(CallUsage),
        "subagent": st.sampled_from(["", "", "helper"]),
        "reported_micro_cents": st.sampled_from([None, None, 0, 700]),
        "branch": st.sampled_from(["main", "main", "fix"]),
    }
)


def charged(steps, is_one_by_one):
    desk = Desk.in_new_home(CONF)
    start_ms = at_ms = desk.now - 200 * MINUTE_MS
    desk.ledger.post(Reset("r", start_ms + 8 * MINUTE_MS, 2))
    calls = []
    for fields, gaps in steps:
        for minutes in gaps:
            at_ms += minutes * MINUTE_MS
            calls.append(Call(f"call-{len(calls)}", at_ms, **fields))
    prompts_ms = [start_ms + minutes * MINUTE_MS for minutes in (2, 5, 30)]
    details = {"prompts_ms": prompts_ms, "budgets_from_ms": start_ms + 4 * MINUTE_MS}
    for some in [[call] for call in calls] if is_one_by_one else [calls]:
        desk.log(*some, is_missed=True, **details)
    counted = desk.ledger.facts.counted.get(key("s"))
    return desk.entries(), counted, desk.spent()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(FIELDS, st.lists(st.sampled_from([1, 1, 7]), max_size=5)), max_size=4))
def test_a_run_is_charged_as_its_calls_would_be_one_by_one(steps):
    assert charged(steps, is_one_by_one=False) == charged(steps, is_one_by_one=True)


def test_each_figure_of_a_call_is_in_its_own_field():
    desk = Desk("HARD=none")
    desk.describe(agent="a", folder="/f", project="p", main_folder="/m")
    at_ms, model = desk.now - 70 * MINUTE_MS, "claude-opus-4-5"
    first = Call("one", at_ms, model, CallUsage(Tokens(10_000)), "helper", "standard", branch="b")
    call_usage = CallUsage(Tokens(1000, 2000, 11_000, 3000), 4000, 5, is_us_only=True)
    second = first._replace(id="two", at_ms=at_ms + 6 * MINUTE_MS, call_usage=call_usage)
    desk.log(first, second, is_missed=True, prompts_ms=[at_ms])
    assert desk.entries()[1] == Entry(
        *("two#0", second.at_ms, 1, "hydra", "s", "a", model, "/f", "p", "/m", "USD"),
        micro_cents=usd(0.204275),
        source="hydra",
        basis="call",
        turn=f"@{at_ms}",
        subagent="helper",
        branch="b",
        context_tokens=15_000,
        input_tokens=1000,
        output_tokens=2000,
        cache_write_tokens=11_000,
        cache_read_tokens=3000,
        miss_micro_cents=5_309_791,
        origin="found",
        tier="standard",
        hour_write_tokens=4000,
        web_searches=5,
        is_us_only=True,
        missed_tokens=7000,
        expired_micro_cents=5_309_791,
    )
