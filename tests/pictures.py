"""`python -m tests.pictures` draws the pictures in docs/ from some months of made-up spend."""

import asyncio
import io
import os
import random
import tempfile
from pathlib import Path

from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.home import Home, now_ms
from tests.browser import browser_page
from tests.core.desk import Desk
from tests.daemon import Daemon
from tests.support import AGENT_VARIABLES, BUDGETER, budgeter
from tests.terminal import Terminal

DOCS = Path(__file__).parents[1] / "docs"
CONF = """STRICT=true
WINDOW=30d
SOFT=none
HARD=200
[daily]
PERIOD=day
SOFT=10
HARD=30
[shop]
PROJECT=acme/shop
WINDOW=7d
HARD=40
[one-question]
PER=turn
HARD=12
"""
PAGE_CONF = "MEMBER=platform-laptop\nPERIOD=month\nHARD=250\n[daily]\nPERIOD=day\nHARD=30\n"
WORK = [
    ("shop", "claude-acp", "claude-opus-4-6", "Move checkout to the new payments API"),
    ("shop", "claude-acp", "claude-sonnet-4-5", "Fix the flaky basket tests"),
    ("api", "codex-acp", "gpt-5", "Add rate limits to the search endpoint"),
    ("api", "claude-acp", "claude-opus-4-6", "Find the leak in the import worker"),
    ("docs", "claude-acp", "claude-sonnet-4-5", "Update the install guide"),
]
chance = random.Random(1)


def begin(desk, work):
    name, (project, agent, model, title) = f"hydra_session_{chance.getrandbits(64):016x}", work
    where = {"folder": f"/work/{project}", "project": f"example.org/acme/{project}"}
    desk.send(name, title=title, agent=agent, model=model, **where)
    return name


def calls(desk, name, model, count, subagent="", first_context=20_000):
    for number in range(count):
        desk.now += 4000
        context = first_context + 3000 * number
        written = context if number == 0 or chance.random() < 0.04 else 3000
        call_usage = CallUsage(Tokens(50, 900, written, context - written))
        desk.log(Call(f"{name}-{desk.now}", desk.now, model, call_usage, subagent), name=name)


def spend_some_months(desk):
    for days_ago in range(93, 0, -1):
        if days_ago == 30:
            desk.now = now_ms() - 31 * DAY_MS
            desk.reset()  # A forecast goes by the time since the last one.
        for number in range(chance.choice([0, 2, 3, 3, 4, 6])):
            desk.now = now_ms() - days_ago * DAY_MS + number * 900_000
            name = begin(desk, work := chance.choice(WORK))
            calls(desk, name, work[2], chance.randint(8, 45))
            if chance.random() < 0.3:
                desk.now += 400_000  # The cache expires, and the context is sent again.
                calls(desk, name, work[2], 1, first_context=160_000)
            calls(desk, name, "claude-haiku-4-5", chance.choice([0, 30]), "a41f09c2")
            desk.close(name)


def start_turns(desk):
    for number, work in enumerate(WORK[:3]):
        desk.now = now_ms() - 400_000 + number * 130_000
        name = begin(desk, work)
        calls(desk, name, work[2], 30 - 9 * number)
        for subagent in ("a41f09c2", "a7be3d10") if number == 0 else ():
            calls(desk, name, "claude-sonnet-4-5", chance.randint(15, 30), subagent)
    desk.flush()


def as_html(screen):
    console = Console(record=True, file=io.StringIO(), width=200)
    console.print(Text.from_ansi(screen.rstrip()))
    layout = '<body style="background:{background};color:{foreground}"><pre>{code}</pre></body>'
    return console.export_html(theme=MONOKAI, inline_styles=True, code_format=layout)


async def draw(folder):
    home = Home.find()
    daemon, desk = Daemon(home), Desk(CONF)
    spend_some_months(desk)
    desk.flush()
    await daemon.start(CONF)
    try:
        start_turns(desk)
        with Terminal(folder, [*BUDGETER, "status", "--watch"], 104, 28) as terminal:
            await terminal.shows("/min")
            screen = terminal.screen("-e")
    finally:
        await daemon.stop()
    home.conf.write_text(PAGE_CONF)
    budgeter("usage", "--month", "last-month", "--html", folder / "page.html")
    async with browser_page(860, 100) as page:
        await page.set_content(as_html(screen))
        await page.screenshot(path=DOCS / "watch.png", full_page=True)
        await page.set_viewport_size({"width": 860, "height": 1100})
        await page.goto((folder / "page.html").as_uri())
        edge = (await page.get_by_text("Most expensive sessions").bounding_box())["y"]
        await page.set_viewport_size({"width": 860, "height": int(edge)})
        await page.screenshot(path=DOCS / "page.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in (*AGENT_VARIABLES, *(each for each in os.environ if "HYDRA_ACP" in each)):
            os.environ.pop(name, None)
        os.environ.update(HOME=scratch, HYDRA_ACP_HOME=scratch)
        asyncio.run(draw(Path(scratch)))
