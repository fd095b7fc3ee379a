"""`usage --html`, in a real browser."""

import re
from html import unescape
from zoneinfo import ZoneInfo

import pytest

from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.pricing import in_force
from hydra_budgeter.report.comparisons import window_before
from hydra_budgeter.report.providers import provider_of
from hydra_budgeter.report.query import window_of
from tests.browser import browser_page
from tests.core.desk import Desk
from tests.support import at, budgeter_here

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
    url, asked, happened = written("--titles"), [], []
    async with browser_page(1000) as page:
        page.on("request", lambda request: asked.append(request.url))
        for event in "dialog", "console", "pageerror":
            page.on(event, lambda what: happened.append(what))
        await page.goto(url)
        assert await page.locator("script, img, a, iframe").count() == 0
        assert await page.inner_text(".total") == "$9.00"
        assert "Subagents spent $6.00" in await page.inner_text("header")
        assert await page.locator("h2").all_inner_texts() == [
            "Budget",
            "By day and model",
            "By provider",
            "By project",
            "What the money paid for",
            "Most expensive sessions",
        ]
        projects, sessions = [await rows(page.locator(id)) for id in ("#projects", "#sessions")]
        assert projects == [f"{MARKUP} 67% $6.00", "example.org/acme/app 33% $3.00"]
        assert MARKUP in sessions[0] and "\u202e" not in sessions[0]
        assert sessions[1].startswith("LongLong")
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
        await page.goto(written("--titles"))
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
        assert await page.inner_text("#period") == "July 2026"
        assert "Only spend in the project */acme/*." in header
        assert "/y" not in await page.content()
        await page.goto(written("--month", "2026-06"))
        assert await page.inner_text(".total") == "No spend"


def test_a_file_that_cannot_be_written_is_named(tmp_path):
    said = budgeter_here("usage", "--html", tmp_path / "none" / "bill.html", code=1).stderr
    assert "bill.html" in said and "No such file" in said


@pytest.fixture
def months():
    """$8 in June. In July $1 and $5 in one session, $4 in another, and a fifth of a cent."""
    desk = Desk(f"HARD=none\nESTIMATE=true\n{PRICES}", "2026-06-10T12:00")
    for name, day, project, dollars in (
        ("june", "06-10", "acme/app", 8),
        ("long", "07-01", "acme/app", 1),
        ("long", "07-02", "acme/app", 5),
        ("whole", "07-03", "rival/site", 4),
        ("crumb", "07-04", "acme/crumb", 0.002),
    ):
        desk.now = at(f"2026-{day}T12:00")
        desk.send(name, title=f"Secret {name}", agent="claude", folder="/x", project=project)
        crumbs = {"model": "tiny", "subagent": "helper"} if name == "crumb" else {}
        desk.log(desk.logged(dollars, **crumbs), name=name)
        desk.close(name)
    desk.flush()


def source(*flags):
    return budgeter_here("usage", "--month", "2026-07", *flags, "--html", "-").stdout


def texts(page, name):
    """The text of each row of the element with this id."""
    found = re.search(rf'<(\w+) id="{name}".*?</\1>', page, re.DOTALL)[0]
    parts = (unescape(re.sub("<[^>]*>", " ", row)).split() for row in found.split("</tr>"))
    return [" ".join(words) for words in parts if words]


def test_titles_are_shown_only_when_they_are_asked_for(months):
    assert "Secret" not in source()
    assert texts(source(), "sessions") == [
        "claude in app, 2026-07-01 12:00 Session long 60% $6.00",
        "claude in site, 2026-07-03 12:00 Session whole 40% $4.00",
    ]
    assert texts(source("--titles"), "turns") == [
        "Secret long Session long, turn at 2026-07-02 12:00 50% $5.00",
        "Secret long Session long, turn at 2026-07-01 12:00 10% $1.00",
    ]


def test_it_says_nothing_of_amounts_under_a_cent(months):
    assert not re.search(r"\$0\.00|Subagents|crumb|tiny", source())
    assert not re.search(r"\$0\.00", source("--model", "tiny"))


def test_it_says_whose_spend_it_is_and_what_the_month_before_cost(months, home):
    home.conf.write_text("MEMBER=<Ann>")
    assert texts(source(), "whose") == ["<Ann>"]
    assert texts(source("--project", "app"), "before") == [
        "The period before, June 2026, cost $8.00. Spending is down by $2.00 (25%)."
    ]
    assert 'id="before"' not in budgeter_here("usage", "--html", "-").stdout


def test_a_limit_is_set_against_the_spend_only_if_the_page_has_all_of_its_window(months, home):
    home.conf.write_text(
        "PERIOD=month\nHARD=40\n[day]\nPERIOD=day\nHARD=9\n"
        "[acme]\nPROJECT=acme/*\nPERIOD=month\nHARD=4\n"
        "[rival]\nPROJECT=rival/*\nPERIOD=month\nSTARTS=15\nHARD=7\n"
    )
    acme = "$4.00 a month in the project acme/* 150% $6.00 spent"
    assert texts(source(), "limits") == [
        "$40.00 a month 25% $10.00 spent",
        "$9.00 a day",
        acme,
        "$7.00 a month in the project rival/*",
    ]
    wider = "Spend that this page leaves out counts toward it too."
    page = source("--project", "acme/*")
    assert texts(page, "limits") == [f"$40.00 a month {wider}", f"$9.00 a day {wider}", acme]
    assert "rival" not in page
    for flags in ("--min", "1"), ("--tz", "Asia/Tokyo"), ("--session", "long"):
        assert "spent" not in str(texts(source(*flags), "limits"))


def test_bad_settings_cost_the_page_only_its_budgets(months, home):
    home.conf.write_text("HARD=ten")
    done = budgeter_here("usage", "--html", "-")
    assert "$18.00" in done.stdout and "Budget" not in done.stdout and "HARD" in done.stderr


@pytest.mark.parametrize(
    ("since", "until", "before"),
    [
        ("2026-03", "2026-03", ("2026-01-31T23:00", "2026-02-28T23:00")),
        ("2026-01", "2026-03", ("2025-09-30T22:00", "2025-12-31T23:00")),
        ("2026-03-30", "2026-04-05", ("2026-03-22T23:00", "2026-03-29T22:00")),
        ("this-month", None, ("2026-02-28T23:00", "2026-03-08T11:00")),
        ("this-week", None, ("2026-03-29T22:00", "2026-04-01T10:00")),
        ("24h", None, ("2026-04-06T10:00", "2026-04-07T10:00")),
        (None, "2026-03", None),
        ("40y", None, None),
    ],
)
def test_the_period_before_is_like_for_like(since, until, before):
    zone, now_ms = ZoneInfo("Europe/Amsterdam"), at("2026-04-08T10:00")
    window = window_of(since, until, None, zone, now_ms)
    assert window_before(window, zone, now_ms) == (before and tuple(map(at, before)))


@pytest.mark.parametrize(
    ("model", "provider"),
    [
        ("claude-opus-4-6[1m]", "Anthropic"),
        ("anthropic/claude-of-next-year", "Anthropic"),
        ("gpt-5/high", "OpenAI"),
        ("gemini-2.5-pro", "Google"),
        ("us.anthropic.claude-sonnet-4-5-20250929-v1:0", "AWS Bedrock"),
        ("openrouter/anthropic/claude-sonnet-4.5", "OpenRouter"),
        ("github-copilot/gpt-5", "GitHub Copilot"),
        ("ollama/qwen3", "(local models)"),
        ("default", "(unknown)"),
        ("(unknown)", "(unknown)"),
    ],
)
def test_a_models_provider(model, provider):
    assert provider_of(model, in_force.current()) == provider
