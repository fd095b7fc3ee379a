"""`usage --html`, in a real browser."""

import re

import pytest

from hydra_budgeter.core.periods import DAY_MS
from tests.browser import browser_page
from tests.core.desk import Desk
from tests.support import budgeter_here

MARKUP = '"><img src=x onerror=alert(1)></style><script>alert(2)</script>{{7*7}}'
PRICES = "[price:*]\nINPUT=1000\nOUTPUT=1000\n"


@pytest.fixture
def written(tmp_path):
    """$3 on the first day, none on the second, and $6 on the third."""
    desk = Desk(f"HARD=none\nESTIMATE=true\n{PRICES}")
    desk.send("a", title="Long" * 40, folder="/x", project="example.org/acme/app")
    desk.log(desk.logged(1, model="small"), desk.logged(2, model=MARKUP), name="a")
    desk.now += 2 * DAY_MS
    desk.send(MARKUP, title=f"\u202e{MARKUP}", folder="/y", project=MARKUP)
    desk.log(desk.logged(6, model="small", subagent="helper"), name=MARKUP)
    desk.flush()

    def write(*flags):
        budgeter_here("usage", *flags, "--html", tmp_path / "bill.html")
        return (tmp_path / "bill.html").as_uri()

    return write


async def rows(table):
    texts = await table.locator("tr").all_inner_texts()
    return [" ".join(text.split()) for text in texts]


async def test_it_shows_the_spend_and_loads_and_runs_nothing(written):
    url, asked, happened = written(), [], []
    async with browser_page(1000) as page:
        page.on("request", lambda request: asked.append(request.url))
        for event in "dialog", "console", "pageerror":
            page.on(event, lambda what: happened.append(what))
        await page.goto(url)
        assert await page.locator("script, img, a, iframe").count() == 0
        assert await page.inner_text(".total") == "$9.00"
        assert "Subagents spent $6.00" in await page.inner_text("header")
        headings = ["By day and model", "By project", "Dearest sessions", "Dearest turns"]
        assert await page.locator("h2").all_inner_texts() == headings
        projects, sessions, turns = [await rows(t) for t in await page.locator(".ranking").all()]
        assert projects == [f"{MARKUP} 67% $6.00", "example.org/acme/app 33% $3.00"]
        assert MARKUP in sessions[0] and "\u202e" not in sessions[0]
        assert turns[1].startswith("2026-07-15 12:00:00 LongLong")
        boxes = [await each.bounding_box() for each in await page.locator(".stack i").all()]
        dollar = boxes[0]["height"]
        assert [round(box["height"] / dollar) for box in boxes] == [1, 2, 6]
        assert boxes[0]["x"] == boxes[1]["x"] and await page.locator(".day").count() == 3
    assert (asked, happened) == ([url], [])


async def test_it_reads_on_a_phone_in_the_dark_and_in_print(written):
    async def brightness(part):
        colour = await page.evaluate(f"getComputedStyle(document.body).{part}")
        return sum(map(int, re.findall(r"\d+", colour)[:3])) / 3

    async with browser_page(320, color_scheme="dark", is_mobile=True) as page:
        await page.goto(written())
        assert await page.evaluate("document.documentElement.scrollWidth") == 320
        assert await brightness("backgroundColor") < 50 < 200 < await brightness("color")
        await page.emulate_media(media="print")
        assert await brightness("color") < 50 < 200 < await brightness("backgroundColor")
        bar = "getComputedStyle(document.querySelector('.stack i'))"
        assert await page.evaluate(f"{bar}.webkitPrintColorAdjust") == "exact"


async def test_it_answers_the_same_query_and_says_what_that_leaves_out(written):
    async with browser_page(1000) as page:
        await page.goto(written("--month", "2026-07", "--project", "*/acme/*"))
        assert await page.inner_text(".total") == "$3.00"
        header = await page.inner_text("header")
        assert "From 2026-07-01 00:00 to 2026-07-31 23:59" in header
        assert "Only spend in the project */acme/*." in header
        assert "/y" not in await page.content()
        await page.goto(written("--month", "2026-06"))
        assert await page.inner_text("main") == "No spend matches."


def test_a_file_that_cannot_be_written_is_named(tmp_path):
    said = budgeter_here("usage", "--html", tmp_path / "none" / "bill.html", code=1).stderr
    assert "bill.html" in said and "No such file" in said
