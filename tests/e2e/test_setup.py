import os
import sys

from hydra_budgeter.home import NAME

ON_PATH = {"PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}


async def test_setup_takes_over_in_a_running_daemon_and_remove_undoes_it(daemon):
    client = await daemon.start(transformers={}, defaultTransformers=[])
    session = await client.begin()
    await client.ask(session, "spend 50")
    await daemon.recorded(session, 50)
    earlier = {"name": NAME, "command": [sys.executable, "-c", "import signal; signal.pause()"]}
    await daemon.rest("/v1/transformers", "POST", earlier)
    assert "it is unguarded" in await daemon.cli("doctor", code=1)

    assert "the guard is running" in await daemon.cli("setup", "--hard", "2")
    await daemon.has(session, attachedClients=2)
    # Or just before midnight, a prompt would wait for the next day.
    await daemon.cli("set", "wait", "")
    await client.ask(session, "spend 2")
    assert await client.ask(session, "too late") == "refusal"
    await daemon.expect(spent=2, period="day")
    report = await daemon.cli("doctor", env=ON_PATH)
    assert str(daemon.home.path) in report and "\nYou are protected in " in report
    assert "under hydra: up to $2.00 a day and $1.00 for one turn." in " ".join(report.split())

    pid = await daemon.guard_pid()
    await daemon.cli("setup")
    assert await daemon.guard_pid() == pid
    await daemon.cli("setup", "--remove")
    assert await client.ask(session, "free") == "end_turn"
