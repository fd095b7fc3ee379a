"""A client that comes to a session after its cut-off, under hydra and under `wrap`."""

from tests.support import budgeter_here

CONF = "STRICT=true\nSOFT=none\nHARD=2"
STOPPED = "This session was stopped at"


async def test_a_client_that_attaches_is_told_why(daemon):
    first = await daemon.start(CONF)
    session = await first.begin()
    assert await first.ask(session, "drip 0.5 90") == "cancelled"
    second = await daemon.client()
    await second.attach(session)
    await second.sees(session, "There is no room")
    budgeter_here("grant", "9")
    third = await daemon.put_to_sleep_and_wake(session)
    await third.sees(session, "It can go on now")
    assert await third.ask(session, "spend 1") == "end_turn"
    assert third.shown(session).count(STOPPED) == 1


def test_a_client_that_loads_it_through_wrap_is_told_why(home, editor):
    home.conf.write_text(CONF)
    first = editor("wrap").begin()
    assert first.ask("drip 0.5 90") == "cancelled"
    first.quit()
    budgeter_here("grant", "9")
    second = editor("wrap").begin(load=first.session)
    assert second.ask("spend 1") == "end_turn"
    assert second.shown().count(STOPPED) == 1 and "It can go on now" in second.shown()
