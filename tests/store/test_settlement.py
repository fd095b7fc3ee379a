"""Any number of processes may read a call while its row grows. It is charged once, in full."""

from hypothesis import given, settings
from hypothesis import strategies as st

from hydra_budgeter.core.prices import CallUsage, Tokens
from tests.core.desk import Desk
from tests.support import usd

PRICES = "HARD=none\nSOFT=none\n[price:m]\nINPUT=100\nOUTPUT=1000\n"


def see(desk, output_tokens):
    """The call costs $1 for its input, and $1 for each thousand tokens of output."""
    desk.log(desk.logged(0, "call")._replace(call_usage=CallUsage(Tokens(10_000, output_tokens))))


def test_one_reader_sees_the_call_whole_and_the_other_in_two_steps():
    quick, slow = Desk(PRICES), Desk(PRICES)
    see(quick, 500), see(quick, 2000), see(slow, 2000)
    slow.flush(), quick.flush()
    assert (quick.spent(), slow.spent()) == (usd(3), usd(3))


def test_a_reader_that_has_seen_more_adds_the_rest():
    first, second = Desk(PRICES), Desk(PRICES)
    see(first, 500), see(second, 2000)
    first.flush(), second.flush()
    assert [entry.micro_cents for entry in first.entries()] == [usd(1.5), usd(1.5)]


@settings(max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from([0, 250, 1000, None])), max_size=9))
def test_in_any_order_of_reads_and_writes(steps):
    """Each step is a reader's. It writes, or it reads once the row has grown by some tokens."""
    first = Desk.in_new_home(PRICES)
    desks, output_tokens = [first, *(Desk(PRICES, home=first.home) for _ in range(2))], 0
    see(first, 0)
    for number, growth in steps:
        if growth is None:
            desks[number].flush()
        else:
            see(desks[number], output_tokens := output_tokens + growth)
    for desk in desks:
        desk.flush()
    assert {desk.spent() for desk in desks} == {usd(1 + output_tokens / 1000)}
    assert sum(entry.output_tokens for entry in first.entries()) == output_tokens
    for desk in desks:
        desk.kill()
