"""`status --watch`: the budgets and the running turns, drawn again and again."""

import time
from collections.abc import Iterator
from contextlib import suppress

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from hydra_budgeter.core.budgets.standing import Standing
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import MINUTE_MS, local
from hydra_budgeter.core.wording import amounts, limit_wording
from hydra_budgeter.core.wording.text import clipped, counted, inert
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.report import budget_text, status_forms
from hydra_budgeter.report.nearest import state
from hydra_budgeter.report.status import RunningTurn, Status, gather

REFRESH_SECONDS = 1.0
SHOWN_SUBAGENTS = 5
SHOWN_EVENTS = 3
_RATE_AFTER_MS = 5000
"""A rate over a turn's first moments would be noise."""
_COLOURS = {"ok": "green", "soft": "yellow", "hard": "red"}
_NARROW_COLUMNS, _WIDE_COLUMNS = 70, 100
_NARROW_BAR = 6


def watch(home: Home) -> None:
    """Draws the status until the user presses Ctrl-C."""
    console = Console(highlight=False)
    if not console.is_terminal or console.is_dumb_terminal:
        raise UserError("--watch needs a terminal. A script can ask `status --json` in a loop.")
    with (
        suppress(KeyboardInterrupt),
        Live(console=console, screen=True, auto_refresh=False) as live,
    ):
        while True:
            started = time.monotonic()
            try:
                shown = view(gather(home, has_turns=True), now_ms(), console.width, console.height)
            except (UserError, OSError) as error:
                shown = Text(f"Problem: {inert(str(error))}", "red")
            live.update(shown, refresh=True)
            # A very large ledger is asked less often, so that looking costs a fifth of a core.
            time.sleep(max(REFRESH_SECONDS, 4 * (time.monotonic() - started)))


def view(status: Status, at_ms: int, columns: int, lines: int) -> RenderableType:
    """The screen cuts off what is too long, so what matters most comes first."""
    clock = local(at_ms, status.rules.zone).strftime("%H:%M:%S")
    top = Table.grid(expand=True, padding=(0, 2))
    top.add_column()
    top.add_column(justify="right", no_wrap=True)
    guard = Text(status_forms.guard_line(status), "" if status.is_guarded else "yellow")
    top.add_row(guard, Text(f"{clock}  Ctrl-C quits", "dim"))
    parts: list[RenderableType] = [top]
    parts += [Text(f"Problem: {inert(text)}", "red") for text in status_forms.problems(status)]
    if status.pause:
        parts += [Text(line, "yellow") for line in status_forms.pause_lines(status.pause, status)]
    parts += ["", _budgets(status, is_narrow=columns < _NARROW_COLUMNS)]
    parts += [*(Text(line, "dim") for line in budget_text.quiet_lines(status)), ""]
    if status.turns:
        room = lines - len(parts) - 2 * len(status.budgets)
        parts.append(_turns(status, at_ms, room, is_wide=columns >= _WIDE_COLUMNS))
    else:
        parts.append(Text("No turn is running.", "dim"))
    if status.waiting:
        parts += ["", Text("Waiting prompts", "bold")]
        parts += map(_one_line, status_forms.waiting_lines(status, columns))
    if status.events:
        parts += ["", Text("Recent events", "bold")]
    for event, repeats in reversed(status.events[-SHOWN_EVENTS:]):
        parts += map(_one_line, status_forms.event_lines(event, repeats, status, columns))
    return Group(*parts)


def _one_line(line: str) -> Text:
    return Text(line, "dim" * line.startswith(" "), no_wrap=True, overflow="ellipsis")


def _budgets(status: Status, is_narrow: bool) -> Table:
    """In a narrow pane each has a short bar and no outlook, which leaves room for the turns."""
    bar_width = _NARROW_BAR if is_narrow else budget_text.BAR_WIDTH
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True, max_width=20)
    table.add_column(no_wrap=True)
    table.add_column()
    for standing in budget_text.with_bars(status):
        account = standing.account
        is_paused = status.is_paused(account.budget)
        colour = "yellow" if is_paused else _COLOURS[state(account)]
        figures = Text(budget_text.figures(account, status))
        if not is_narrow and (outlook := ", ".join(_outlook(standing, status))):
            figures.append(f"\n{outlook}", "dim")
        bar = Text(budget_text.bar(account, bar_width), colour)
        table.add_row(Text(budget_text.label(account.budget, status.rules), "bold"), bar, figures)
    return table


def _outlook(standing: Standing, status: Status) -> Iterator[str]:
    account, rules = standing.account, status.rules
    if coverage := budget_text.coverage(account.budget):
        yield coverage
    if account.budget.rolling_ms:
        yield limit_wording.lately(account.budget).strip()
    if account.key.scope:
        session = account.key.session
        whose = status.names[session].within() if session else clipped(account.key.scope)
        yield f"for each {account.budget.per}; this is {whose}"
    if account.budget.turns is not None:
        yield f"{account.turns} of {counted(account.budget.turns, 'turn')}"
    if account.held_micro_cents:
        yield f"{amounts.held(account, rules)} held"
    if (closes_ms := account.reopens_ms) is None:
        return
    if standing.forecast_micro_cents is None or account.is_exhausted:
        yield budget_text.reopening_of(account, rules)
    elif standing.limit_at_ms and account.hard_micro_cents is not None:
        limit = amounts.limit(account.hard_micro_cents, account, rules)
        yield f"on course to reach {limit} at {limit_wording.moment(standing.limit_at_ms, rules)}"
    else:
        forecast = spell(standing.forecast_micro_cents, account.budget.unit(rules.currency))
        yield f"on course for {forecast} by {limit_wording.moment(closes_ms, rules)}"


def _turns(status: Status, at_ms: int, room: int, is_wide: bool) -> Table:
    """Shows as many running turns as there is room for, the most expensive first."""
    table = Table(box=None, padding=(0, 1), pad_edge=False, expand=True)
    table.add_column("Running turns", no_wrap=True, ratio=3)
    table.add_column("Session", no_wrap=True, max_width=16)
    table.add_column("Model", no_wrap=True, ratio=2)
    for name in ("Time", "Cost", "Rate"):
        table.add_column(name, justify="right", no_wrap=True)
    for number, turn in enumerate(status.turns):
        rows = list(_rows_of(turn, status, at_ms, is_wide))
        if number and table.row_count + len(rows) >= room - 1:
            table.add_row(Text(f"and {len(status.turns) - number} more", "dim"))
            break
        for row in rows:
            table.add_row(*(Text(inert(cell)) for cell in row), style="dim" * (row is not rows[0]))
    return table


def _rows_of(
    turn: RunningTurn, status: Status, at_ms: int, is_wide: bool
) -> Iterator[tuple[str, ...]]:
    running, labels, currency = turn.running, turn.running.labels, status.rules.currency
    elapsed_ms = max(0, at_ms - running.began_ms) if running.began_ms else 0

    def figures(micro_cents: int, prefix: str = "") -> tuple[str, str]:
        if elapsed_ms < _RATE_AFTER_MS:
            return prefix + spell(micro_cents, currency), ""
        rate = spell(micro_cents * MINUTE_MS // elapsed_ms, currency)
        return prefix + spell(micro_cents, currency), f"{rate}/min"

    label, short_id = status.names[turn.named.session]
    if turn.named.title and (where := (labels.project or labels.folder).rpartition("/")[2]):
        label = f"{where}: {label}"
    model = f"{labels.agent} {labels.model}" if is_wide else labels.model or labels.agent
    minutes, seconds = divmod(elapsed_ms // 1000, 60)
    cost = figures(running.turn_micro_cents, "~" * bool(running.estimate_micro_cents))
    yield label, short_id, model, f"{minutes}:{seconds:02}", *cost
    for name, its_model, micro_cents in turn.subagents[:SHOWN_SUBAGENTS]:
        yield f"  └ subagent {name}", "", its_model, "", *figures(micro_cents)
    if others := turn.subagents[SHOWN_SUBAGENTS:]:
        yield f"  └ {len(others)} more", "", "", "", *figures(sum(each[2] for each in others))
