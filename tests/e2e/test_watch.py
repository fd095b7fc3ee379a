"""`status --watch`, in a real terminal."""

import asyncio
import json
import re

from tests.support import AGENT, BUDGETER, budgeter
from tests.terminal import Terminal

WATCH = [*BUDGETER, "status", "--watch"]
CONF = "STRICT=true\nSOFT=none\nHARD=10\n[price:gpt-*]\nINPUT=1000\nOUTPUT=1000\n"


async def test_it_follows_a_turn_and_its_subagent(daemon, tmp_path):
    flags = [*AGENT[1:], "--name", "codex", "--model", "gpt-5"]
    entry = {"command": AGENT[0], "args": flags, "env": {"CODEX_HOME": str(tmp_path)}}
    client = await daemon.start(CONF, agents={"work": entry}, defaultAgent="work")
    session = await client.begin()
    title = {"sessionUpdate": "session_info_update", "title": "[red]Tidy \x1b[2J up"}
    with Terminal(tmp_path, WATCH) as terminal:
        await terminal.shows("connected to hydra", "░" * 20, "No turn is running.")
        steps = f"send {json.dumps(title)}; logged 1000; subagent 2000 2; hang"
        turn = asyncio.create_task(client.ask(session, steps))
        screen = await terminal.shows("█" * 10 + "░" * 10, "$5.00 spent of $10.00", "/min")
        assert re.search(r"\[red\]Tidy.* gpt-5 +0:\d\d +\$5\.00 +\$[\d.]+/min", screen)
        assert re.search(r"└ subagent .*\$4\.00", screen)
        terminal.tmux("resize-window", "-x", "50", "-y", "16")
        await terminal.shows("███░░░  $5.00 spent of $10.00", "$4.00", "Rate")
        await client.peer.notify("session/cancel", {"sessionId": session})
        await turn
        await terminal.shows("No turn is running.")
        await daemon.stop_guard()
        await terminal.shows("not connected")
        terminal.tmux("send-keys", "C-c")
        await terminal.shows("exit code 0")
        assert "Traceback" not in terminal.screen()


async def test_it_stays_up_while_the_settings_are_bad(home, tmp_path):
    home.conf.write_text("HARD=lots")
    with Terminal(tmp_path, WATCH) as terminal:
        await terminal.shows("Problem:", "lots")
        home.conf.write_text("HARD=20")
        assert "Problem" not in await terminal.shows("$0.00 spent of $20.00")


def test_it_needs_a_terminal():
    assert "needs a terminal" in budgeter("status", "--watch", code=1).stderr
