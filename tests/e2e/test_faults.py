import os
import resource
import signal

from tests.support import until


async def test_a_frozen_guard_is_called_unguarded_until_it_wakes(daemon):
    await daemon.start()
    os.kill(pid := await daemon.guard_pid(), signal.SIGSTOP)
    try:
        await until(lambda: not daemon.status()["running"], 30)
        assert "no sign of life for" in await daemon.cli("status", "--check", code=3)
        report = " ".join((await daemon.cli("doctor", code=1)).split())
        assert "no sign of life" in report and "unguarded" in report
    finally:
        os.kill(pid, signal.SIGCONT)
    await daemon.guarded()


async def test_a_guard_without_room_counts_in_memory_and_fails_the_check(daemon):
    client = await daemon.start()
    session, pid = await client.begin(), await daemon.guard_pid()
    await client.ask(session, "spend 1")
    await daemon.expect(spent=1)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    await client.ask(session, "spend 11")
    await until(lambda: daemon.status()["problems"])
    await daemon.cli("status", "--check", code=3)
    assert await client.ask(session, "too late") == "refusal"
    assert "Can't save" in client.shown(session)
    await client.ask(session, "/hydra budgeter status")
    assert "$12.00 spent" in client.shown(session)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    await daemon.expect(spent=12)
    await until(lambda: not daemon.status()["problems"])
    await daemon.cli("status", "--check", code=1)


async def test_an_older_copy_of_the_state_file_is_told_of_in_the_session(daemon):
    client = await daemon.start()
    session = await client.begin()
    await client.ask(session, "spend 2")
    await daemon.in_state_file(2)
    copy = daemon.home.state.read_bytes()
    await client.ask(session, "spend 7")
    await daemon.in_state_file(9)
    daemon.home.state.write_bytes(copy)
    await client.ask(session, "spend 0.5")
    await daemon.expect(spent=9.5)
    assert client.shown(session).count("An older copy") == 1


async def test_steering_an_idle_session_holds_nothing(daemon):
    client = await daemon.start("STRICT=true\nRESERVE=10")
    steered, other = await client.begin(), await client.begin()
    await client.ask(steered, "first")
    params = {
        "sessionId": steered,
        "prompt": [],
        "_meta": {"steering": {"idleBehavior": "promptRequired"}},
    }
    await client.peer.call("_session/steering", params)
    assert await client.ask(other, "there is room") == "end_turn"


async def test_the_hydra_guard_and_a_wrap_share_their_holds(daemon, editor):
    client = await daemon.start("STRICT=true\nRESERVE=10")
    wrap, session = editor("wrap").begin(), await client.begin()
    turn = wrap.start_turn("running; hang")
    wrap.read()
    assert await client.ask(session, "held") == "refusal"
    wrap.write({"method": "session/cancel", "params": {"sessionId": wrap.session}})
    wrap.result(turn)
    await daemon.expect(held=0)
    assert await client.ask(session, "free") == "end_turn"
